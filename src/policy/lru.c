/* LRU: the page that was used longest ago goes first. */
#include "policy.h"

static void uc_lru_use(ucache_toolkit *kit, ucache_entry *entry)
{
    ucache_list_push_back(kit, 0, entry);
}

static ucache_entry *uc_lru_choose(ucache_toolkit *kit)
{
    return ucache_list_front(kit, 0);
}

UCACHE_RULES(uc_lru_rules) = {.insert = uc_lru_use, .hit = uc_lru_use, .choose = uc_lru_choose};
