/* S3-FIFO (Yang et al., SOSP 2023): new pages pass through a small queue. Those that get two hits there, or
 * come back as ghosts, enter the main queue, where each hit buys another round. */
#include "policy.h"

enum { UC_S3_SMALL, UC_S3_MAIN, UC_S3_GHOSTS };
enum { UC_S3_SMALL_SHARE = 10, UC_S3_HITS_TO_STAY = 2, UC_S3_MOST_HITS = 3 };

static uint64_t uc_s3_main_pages(const ucache_toolkit *kit)
{
    return kit->capacity - kit->capacity / UC_S3_SMALL_SHARE;
}

static void uc_s3_insert(ucache_toolkit *kit, ucache_entry *entry)
{
    entry->data[0] = 0;
    ucache_list_push_back(kit, entry->list == UC_S3_GHOSTS ? UC_S3_MAIN : UC_S3_SMALL, entry);
}

static void uc_s3_hit(ucache_toolkit *kit, ucache_entry *entry)
{
    (void)kit;
    entry->data[0] = uc_min(entry->data[0] + 1, UC_S3_MOST_HITS);
}

static ucache_entry *uc_s3_choose(ucache_toolkit *kit)
{
    for (;;) {
        const bool from_main = ucache_list_length(kit, UC_S3_MAIN) > uc_s3_main_pages(kit) ||
                               !ucache_list_length(kit, UC_S3_SMALL);
        ucache_entry *const entry = ucache_list_front(kit, from_main ? UC_S3_MAIN : UC_S3_SMALL);
        if (!entry || entry->data[0] < (from_main ? 1 : UC_S3_HITS_TO_STAY))
            return entry;
        entry->data[0] = from_main ? entry->data[0] - 1 : 0;
        ucache_list_push_back(kit, UC_S3_MAIN, entry);
    }
}

static void uc_s3_evict(ucache_toolkit *kit, ucache_entry *entry, unsigned from)
{
    if (from == UC_S3_SMALL)
        uc_keep_ghost(kit, UC_S3_GHOSTS, entry, uc_s3_main_pages(kit));
}

UCACHE_RULES(uc_s3fifo_rules) = {
    .insert = uc_s3_insert, .hit = uc_s3_hit, .choose = uc_s3_choose, .evict = uc_s3_evict};
