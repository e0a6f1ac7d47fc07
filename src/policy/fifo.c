/* FIFO: pages go in the order in which they came. */
#include "policy.h"

static void uc_fifo_insert(ucache_toolkit *kit, ucache_entry *entry)
{
    ucache_list_push_back(kit, 0, entry);
}

static ucache_entry *uc_fifo_choose(ucache_toolkit *kit)
{
    return ucache_list_front(kit, 0);
}

UCACHE_RULES(uc_fifo_rules) = {.insert = uc_fifo_insert, .choose = uc_fifo_choose};
