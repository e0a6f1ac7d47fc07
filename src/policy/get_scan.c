/* GET-SCAN (Zussman et al., cache_ext, SOSP 2025): pages that only scanning threads have used go first, and the
 * others by LFU. A scan's hit counts for nothing. */
#include "policy.h"

enum { UC_SCANNED };

static void uc_get_scan_hit(ucache_toolkit *kit, ucache_entry *entry)
{
    if (kit->scanning)
        return;
    ucache_list_remove(kit, entry);
    uc_lfu_rules.hit(kit, entry);
}

static void uc_get_scan_insert(ucache_toolkit *kit, ucache_entry *entry)
{
    if (kit->scanning)
        ucache_list_push_back(kit, UC_SCANNED, entry);
    else
        uc_lfu_rules.insert(kit, entry);
}

static ucache_entry *uc_get_scan_choose(ucache_toolkit *kit)
{
    ucache_entry *const scanned = ucache_list_front(kit, UC_SCANNED);
    return scanned ? scanned : uc_lfu_rules.choose(kit);
}

UCACHE_RULES(uc_get_scan_rules) = {
    .insert = uc_get_scan_insert, .hit = uc_get_scan_hit, .choose = uc_get_scan_choose};
