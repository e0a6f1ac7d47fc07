/* LFU: of a sample, the page with the fewest uses goes, and of equals the one that was used longest ago. Counts
 * halve at intervals, so pages that were once hot do not stay for ever. */
#include "policy.h"

enum { UC_LFU_USES, UC_LFU_USED_AT }; /* an entry's data */
enum {
    UC_LFU_SAMPLE = 32,
    UC_LFU_HALF_LIFE = 16 /* uses for each page of capacity, to within a factor of two */
};

static uint64_t uc_lfu_uses(const ucache_toolkit *kit, const ucache_entry *entry)
{
    const int shift = 64 - __builtin_clzll(UC_LFU_HALF_LIFE * kit->capacity);
    return entry->data[UC_LFU_USES] >> uc_min((kit->now >> shift) - (entry->data[UC_LFU_USED_AT] >> shift), 63);
}

static void uc_lfu_use(ucache_toolkit *kit, ucache_entry *entry)
{
    entry->data[UC_LFU_USES] = uc_lfu_uses(kit, entry) + 1;
    entry->data[UC_LFU_USED_AT] = kit->now;
}

static double uc_lfu_score(ucache_toolkit *kit, ucache_entry *entry)
{
    return (double)uc_lfu_uses(kit, entry) + (double)entry->data[UC_LFU_USED_AT] / (double)(kit->now + 1);
}

static ucache_entry *uc_lfu_choose(ucache_toolkit *kit)
{
    return ucache_sample_entries(kit, UC_LFU_SAMPLE, uc_lfu_score);
}

UCACHE_RULES(uc_lfu_rules) = {.insert = uc_lfu_use, .hit = uc_lfu_use, .choose = uc_lfu_choose};
