/* auto: LIRS whose cold part finds its own size, after DLIRS (Li, SYSTOR 2018). With one cold page it holds on
 * to loops and shrugs off scans; with all pages cold it is LRU.
 *
 * A ghost that comes back speaks for a larger cold part, and a hit on a page that was demoted, or is next to
 * be, for a larger hot one. Each moves the border by the capacity over the number of pages of its kind. So the
 * border rests where both kinds are hit equally often, and there is nothing to tune. */
#include "policy.h"

enum { UC_AUTO_GHOSTS_PER_PAGE = 3 }; /* just under the toolkit's limit */

static void uc_auto_use(ucache_toolkit *kit, ucache_entry *entry)
{
    uc_lirs *const lirs = kit->state;
    if (entry->list == UC_LIRS_GHOSTS && uc_lirs_in_stack(kit, entry))
        lirs->cold_pages += uc_max(kit->capacity / ucache_list_length(kit, UC_LIRS_GHOSTS), 1);
    else if (entry->data[UC_LIRS_DEMOTED] || entry == ucache_list_front(kit, UC_LIRS_HOT))
        lirs->cold_pages -= uc_min(uc_max(kit->capacity / (lirs->demoted + 1), 1), lirs->cold_pages);
    lirs->cold_pages = uc_min(lirs->cold_pages, kit->capacity - 1);
    uc_lirs_use(kit, entry);
}

/* A new loop displaces stale hot pages only if the ghosts span it. */
static void uc_auto_evict(ucache_toolkit *kit, ucache_entry *entry, unsigned from)
{
    (void)from;
    uc_lirs_leave(kit, entry, UC_AUTO_GHOSTS_PER_PAGE * kit->capacity);
}

UCACHE_RULES(uc_auto_rules) = {.state_bytes = sizeof(uc_lirs),
                               .insert = uc_auto_use,
                               .hit = uc_auto_use,
                               .choose = uc_lirs_choose,
                               .evict = uc_auto_evict};
