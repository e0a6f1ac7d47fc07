/* LIRS (Jiang and Zhang, SIGMETRICS 2002): a page turns hot (LIR) if its last two uses both came after the last
 * use of the oldest hot page, which then turns cold (HIR). Only cold pages go. The paper's stack is implicit: a
 * page is in it if it was used after the oldest hot page. */
#include "policy.h"

enum { UC_LIRS_COLD_SHARE = 100, UC_LIRS_SLACK_SHARE = 8 };

bool uc_lirs_in_stack(ucache_toolkit *kit, const ucache_entry *entry)
{
    const ucache_entry *const oldest = ucache_list_front(kit, UC_LIRS_HOT);
    return entry->data[UC_LIRS_USED_AT] > (oldest ? oldest->data[UC_LIRS_USED_AT] : 0);
}

static uint64_t uc_lirs_hot_pages(const ucache_toolkit *kit)
{
    return kit->capacity - uc_min(uc_max(((const uc_lirs *)kit->state)->cold_pages, 1), kit->capacity);
}

static void uc_lirs_set_demoted(ucache_toolkit *kit, ucache_entry *entry, bool demoted)
{
    ((uc_lirs *)kit->state)->demoted += demoted - entry->data[UC_LIRS_DEMOTED];
    entry->data[UC_LIRS_DEMOTED] = demoted;
}

static void uc_lirs_demote(ucache_toolkit *kit)
{
    while (ucache_list_length(kit, UC_LIRS_HOT) > uc_lirs_hot_pages(kit)) {
        ucache_entry *const oldest = ucache_list_front(kit, UC_LIRS_HOT);
        uc_lirs_set_demoted(kit, oldest, true);
        ucache_list_push_back(kit, UC_LIRS_COLD, oldest);
    }
}

/* Whether any page may turn hot. Batches and readahead make a live region's room come and go. If each rise were
 * filled, each fall would push out the oldest hot pages, and a loop would be left with none. */
static bool uc_lirs_has_vacancy(const ucache_toolkit *kit)
{
    const uint64_t slack = ((const uc_lirs *)kit->state)->has_chosen ? kit->capacity / UC_LIRS_SLACK_SHARE : 0;
    return ucache_list_length(kit, UC_LIRS_HOT) + slack < uc_lirs_hot_pages(kit);
}

void uc_lirs_use(ucache_toolkit *kit, ucache_entry *entry)
{
    const bool hot = entry->list == UC_LIRS_HOT || uc_lirs_in_stack(kit, entry) || uc_lirs_has_vacancy(kit);
    entry->data[UC_LIRS_USED_AT] = kit->now;
    uc_lirs_set_demoted(kit, entry, false);
    ucache_list_push_back(kit, hot ? UC_LIRS_HOT : UC_LIRS_COLD, entry);
    uc_lirs_demote(kit);
}

ucache_entry *uc_lirs_choose(ucache_toolkit *kit)
{
    ((uc_lirs *)kit->state)->has_chosen = true;
    uc_lirs_demote(kit);
    return ucache_list_front(kit, ucache_list_length(kit, UC_LIRS_COLD) ? UC_LIRS_COLD : UC_LIRS_HOT);
}

void uc_lirs_leave(ucache_toolkit *kit, ucache_entry *entry, uint64_t most_ghosts)
{
    uc_lirs_set_demoted(kit, entry, false);
    if (uc_lirs_in_stack(kit, entry))
        uc_keep_ghost(kit, UC_LIRS_GHOSTS, entry, most_ghosts);
    for (ucache_entry *ghost;
         (ghost = ucache_list_front(kit, UC_LIRS_GHOSTS)) && !uc_lirs_in_stack(kit, ghost);)
        ucache_list_remove(kit, ghost);
}

static void uc_lirs_evict(ucache_toolkit *kit, ucache_entry *entry, unsigned from)
{
    (void)from;
    uc_lirs_leave(kit, entry, kit->capacity);
}

static void uc_lirs_access(ucache_toolkit *kit, ucache_entry *entry)
{
    ((uc_lirs *)kit->state)->cold_pages = kit->capacity / UC_LIRS_COLD_SHARE;
    uc_lirs_use(kit, entry);
}

UCACHE_RULES(uc_lirs_rules) = {.state_bytes = sizeof(uc_lirs),
                               .insert = uc_lirs_access,
                               .hit = uc_lirs_access,
                               .choose = uc_lirs_choose,
                               .evict = uc_lirs_evict};
