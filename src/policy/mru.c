/* MRU: the page that was used last goes first, so a loop keeps as much of itself as fits. Where hits cannot be
 * seen, the page that was loaded last goes first, to the same effect. */
#include "policy.h"

static void uc_mru_use(ucache_toolkit *kit, ucache_entry *entry)
{
    ucache_list_push_front(kit, 0, entry);
}

static ucache_entry *uc_mru_choose(ucache_toolkit *kit)
{
    return ucache_list_front(kit, 0);
}

UCACHE_RULES(uc_mru_rules) = {.insert = uc_mru_use, .hit = uc_mru_use, .choose = uc_mru_choose};
