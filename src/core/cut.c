/* Taking pages off the end of a region, for a shrink or because the store has changed from outside.
 *
 * Every page that is touched is claimed first. So no transfer is in flight there, and no late write can extend
 * the store again. The size stays until nothing can fail, so a cut that fails is never seen (I11). */
#include "core.h"

/* ucache_read and the like hold a latch for a moment, which should not fail a cut. */
enum { UC_CUT_TRIES = 20 };

static int uc_claim_to_cut(ucache_region *region, uint64_t page, bool even_dirty)
{
    for (uint32_t tries = 0;;) {
        uint64_t seen;
        const int error = uc_wait_for_io(region, page, &seen);
        if (error)
            return error;
        const uc_victim victim = uc_claim_victim(region, page, even_dirty, &seen);
        if (victim == UC_VICTIM_CLAIMED || victim == UC_VICTIM_GONE)
            return 0;
        if (victim == UC_VICTIM_BUSY)
            continue;
        if (uc_state_is_latched(seen) && region->length.waiting_appenders)
            return UC_RETRY;
        if (victim == UC_VICTIM_DIRTY || ++tries == UC_CUT_TRIES)
            return UCACHE_FAIL(
                -EBUSY, "cannot change the length of %s: page %" PRIu64 " is %s", region->name, page,
                victim == UC_VICTIM_DIRTY ? "dirty" : "latched or pinned, or held back by a hook");
        uc_os_sleep(UC_MILLISECOND);
    }
}

/* Claims every cached page from `first` on. On failure, *end is the page where it stopped. */
static int uc_claim_cut_pages(ucache_region *region, uint64_t first, bool even_dirty, uint64_t *end)
{
    uint64_t pages[UC_BATCH];
    for (size_t count; (count = uc_find_present(region, &first, pages));)
        for (size_t i = 0; i < count; i++) {
            const int result = uc_claim_to_cut(region, pages[i], even_dirty);
            if (result) {
                *end = pages[i];
                return result;
            }
        }
    return 0;
}

static void uc_end_cut_claims(ucache_region *region, uint64_t first, uint64_t end, bool cut)
{
    uint64_t pages[UC_BATCH];
    for (size_t count; (count = uc_table_find(region, &first, end, UCACHE_STATE_RESIDENT, pages, UC_BATCH));)
        if (cut)
            uc_evict_claimed(region, pages, count, true);
        else
            for (size_t i = 0; i < count; i++)
                uc_state_unclaim(region, pages[i], false);
}

/* A clean last page is simply read again. A dirty one stays, without its tail. */
static bool uc_keep_last_page(ucache_region *region, uint64_t page)
{
    if (!uc_page_exists(region, page) || !(uc_peek(region, page) & UCACHE_STATE_DIRTY))
        return false;
    uc_await_protection(region, page);
    UCACHE_FENCE(__ATOMIC_RELEASE); /* an optimistic reader that sees the zeros must see the claim */
    uc_clear_tail(region, page);
    uc_state_unclaim(region, page, true);
    return true;
}

int uc_cut(ucache_region *region, uint64_t bytes, int (*change_store)(ucache_region *region, uint64_t bytes))
{
    uint64_t first = uc_min(bytes, region->size) / region->head.page_size, end = UINT64_MAX;
    region->length.cut_from = first;
    int result = uc_claim_cut_pages(region, first, change_store != NULL, &end);
    if (!result && change_store)
        result = change_store(region, bytes);
    if (!result) {
        region->size = region->length.store_bytes = bytes;
        uc_update_inline_pages(region);
        first += uc_keep_last_page(region, first);
    }
    uc_end_cut_claims(region, first, end, !result);
    region->length.cut_from = UINT64_MAX;
    uc_table_trim(region, !result);
    return result;
}
