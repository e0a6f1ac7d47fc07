/* CLOCK: FIFO, but a page that has had a hit goes round again. */
#include "policy.h"

static void uc_clock_insert(ucache_toolkit *kit, ucache_entry *entry)
{
    ucache_list_push_back(kit, 0, entry);
}

void uc_visit(ucache_toolkit *kit, ucache_entry *entry)
{
    (void)kit;
    entry->data[0] = true;
}

ucache_verdict uc_second_chance(ucache_toolkit *kit, ucache_entry *entry)
{
    (void)kit;
    const bool visited = entry->data[0];
    entry->data[0] = false;
    return visited ? UCACHE_WALK_MOVE : UCACHE_WALK_NOMINATE;
}

static ucache_entry *uc_clock_victim(ucache_toolkit *kit)
{
    ucache_entry *const victim = ucache_list_walk(kit, 0, 0, uc_second_chance);
    return victim ? victim : ucache_list_front(kit, 0);
}

UCACHE_RULES(uc_clock_rules) = {.insert = uc_clock_insert, .hit = uc_visit, .choose = uc_clock_victim};
