/* Multi-generational LRU, after Linux's. Pages age through four generations, and hits sort them into tiers. In
 * the oldest generation a page is spared if its tier is the top one, or if pages evicted from its tier come
 * back more often than those that had no hit. A page that comes back soon starts in the youngest generation. */
#include "policy.h"

enum { UC_GENERATIONS = 4, UC_TIERS = 4, UC_MGLRU_GHOSTS = UC_GENERATIONS };

typedef struct uc_mglru {
    unsigned oldest;
    uint64_t judged[UC_TIERS]; /* evicted or spared; these halve with each generation */
    uint64_t returned[UC_TIERS];
} uc_mglru;

static unsigned uc_mglru_generation(const ucache_toolkit *kit, unsigned from_oldest)
{
    return (((const uc_mglru *)kit->state)->oldest + from_oldest) % UC_GENERATIONS;
}

/* By hits: none, one, two or three, more. */
static unsigned uc_mglru_tier(const ucache_entry *entry)
{
    return entry->data[0] ? 64 - (unsigned)__builtin_clzll(entry->data[0]) : 0;
}

static void uc_mglru_insert(ucache_toolkit *kit, ucache_entry *entry)
{
    const bool returns = entry->list == UC_MGLRU_GHOSTS;
    ((uc_mglru *)kit->state)->returned[uc_mglru_tier(entry)] += returns;
    ucache_list_push_back(kit, uc_mglru_generation(kit, returns ? UC_GENERATIONS - 1 : 1), entry);
}

static void uc_mglru_hit(ucache_toolkit *kit, ucache_entry *entry)
{
    (void)kit;
    entry->data[0] += uc_mglru_tier(entry) < UC_TIERS - 1;
}

static ucache_verdict uc_mglru_judge(ucache_toolkit *kit, ucache_entry *entry)
{
    uc_mglru *const mglru = kit->state;
    const unsigned tier = uc_mglru_tier(entry);
    const bool spared = tier == UC_TIERS - 1 ||
                        mglru->returned[tier] * mglru->judged[0] > mglru->returned[0] * mglru->judged[tier];
    mglru->judged[tier]++;
    if (!spared)
        return UCACHE_WALK_NOMINATE;
    entry->data[0] = 0;
    return UCACHE_WALK_MOVE;
}

static ucache_entry *uc_mglru_choose(ucache_toolkit *kit)
{
    uc_mglru *const mglru = kit->state;
    for (uint32_t walks = 0; walks < 2 * UC_GENERATIONS; walks++) {
        ucache_entry *const victim =
            ucache_list_walk(kit, mglru->oldest, uc_mglru_generation(kit, UC_GENERATIONS - 1), uc_mglru_judge);
        if (victim)
            return victim;
        mglru->oldest = uc_mglru_generation(kit, 1);
        for (size_t tier = 0; tier < UC_TIERS; tier++) {
            mglru->judged[tier] /= 2;
            mglru->returned[tier] /= 2;
        }
    }
    return NULL;
}

static void uc_mglru_evict(ucache_toolkit *kit, ucache_entry *entry, unsigned from)
{
    (void)from;
    uc_keep_ghost(kit, UC_MGLRU_GHOSTS, entry, kit->capacity);
}

UCACHE_RULES(uc_mglru_rules) = {.state_bytes = sizeof(uc_mglru),
                                .insert = uc_mglru_insert,
                                .hit = uc_mglru_hit,
                                .choose = uc_mglru_choose,
                                .evict = uc_mglru_evict};
