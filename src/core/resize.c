/* Growing and shrinking a region. Each either happens whole or changes nothing. */
#include "core.h"

/* ucache_read and the like hold a latch for a moment, which should not fail a shrink. */
enum { UC_SHRINK_TRIES = 20 };

static int uc_store_failed(const char *what, const char *name, uint32_t mark, int error)
{
    error = error < 0 ? error : -EIO;
    return UCACHE_FAIL(error, "cannot %s %s: %s", what, name, uc_error_cause(mark, error));
}

int uc_store_size(const ucache_store *store, const char *name, uint64_t *bytes)
{
    const uint32_t mark = uc_error_mark();
    const int error = store->size(store->context, bytes);
    return error ? uc_store_failed("find the size of", name, mark, error) : 0;
}

static int uc_store_set_size(const ucache_store *store, const char *name, uint64_t bytes)
{
    if (!store->resize)
        return UCACHE_FAIL(-ENOTSUP,
                           "cannot resize %s to %" PRIu64 " bytes: a device, a part of a file, and a store "
                           "without resize have a fixed size",
                           name, bytes);
    const uint32_t mark = uc_error_mark();
    const int error = store->resize(store->context, bytes);
    return error ? uc_store_failed("resize", name, mark, error) : 0;
}

int uc_store_grow(const ucache_store *store, uint64_t bytes)
{
    uint64_t size = 0;
    const int error = uc_store_size(store, store->name, &size);
    return error || size >= bytes ? error : uc_store_set_size(store, store->name, bytes);
}

static int uc_store_resize(ucache_region *region, uint64_t bytes)
{
    uc_callout callout;
    uc_callout_begin(&callout, region->cache, region);
    const int error = uc_store_set_size(&region->store, region->name, bytes);
    uc_callout_end(&callout);
    region->unflushed = true;
    return error;
}

static int uc_extend(ucache_region *region, uint64_t bytes, bool store_too)
{
    const uint64_t pages = uc_divide_up(bytes, region->head.page_size);
    int error = region->pool ? 0 : uc_area_extend(&region->area, pages);
    if (error)
        return UCACHE_FAIL(error,
                           "cannot make an area of %" PRIu64 " bytes for %s: %s; strict overcommit "
                           "(vm.overcommit_memory=2) and `ulimit -d` count all of it, so use UCACHE_POOLED",
                           bytes, region->name, strerror(-error));
    if ((error = uc_table_extend(region, pages)))
        return UCACHE_FAIL(error,
                           "cannot make a table for %" PRIu64
                           " pages of %s: %s; see vm.overcommit_memory, vm.max_map_count and `ulimit -d`",
                           pages, region->name, strerror(-error));
    if (store_too && (error = uc_store_resize(region, bytes)))
        return error;
    region->size = bytes;
    uc_update_inline_pages(region);
    return 0;
}

/* Claims a page that a shrink cuts. An evicted one is claimed too if `even_evicted`, to keep loads off it. */
static int uc_claim_to_cut(ucache_region *region, uint64_t page, bool even_evicted)
{
    for (uint32_t tries = 0;;) {
        uint64_t seen;
        const int error = uc_wait_for_io(region, page, &seen);
        if (error)
            return error;
        if (uc_state_is_evicted(seen)) {
            if (!even_evicted)
                return 0;
            uc_span_use(region, page);
            if (uc_claim_evicted(region, page))
                return 0;
        } else if (!uc_state_is_held(seen)) {
            if (uc_state_swap(uc_word(region, page), &seen, seen | UCACHE_STATE_CLAIMED))
                return 0;
        } else if (++tries < UC_SHRINK_TRIES) {
            uc_os_sleep(UC_MILLISECOND);
        } else {
            return UCACHE_FAIL(-EBUSY, "cannot shrink %s: page %" PRIu64 " is latched or pinned", region->name,
                               page);
        }
    }
}

/* Claims every cached page from `first` on. On failure, *end is the page where it stopped. */
static int uc_claim_cut_pages(ucache_region *region, uint64_t first, uint64_t *end)
{
    uc_pages cut = {NULL, first, *end};
    uint64_t pages[UC_BATCH];
    for (size_t count; (count = uc_pages_next(region, &cut, UC_PRESENT_PAGES, pages));)
        for (size_t i = 0; i < count; i++) {
            const int error = uc_claim_to_cut(region, pages[i], false);
            if (error) {
                *end = pages[i];
                return error;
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
                uc_state_release(region, pages[i], UCACHE_STATE_CLAIMED, 0);
}

static void uc_end_last_page_claim(ucache_region *region, uint64_t page, size_t kept_bytes, bool cut)
{
    if (!(uc_peek(region, page) & UCACHE_STATE_RESIDENT)) {
        uc_publish_evicted(region, page, 0);
        return;
    }
    if (cut && region->faults) {
        /* A clean page is write-protected. It can simply go, and be read again. */
        uc_await_protection(region, page);
        if (!(uc_peek(region, page) & UCACHE_STATE_DIRTY)) {
            uc_evict_claimed(region, &page, 1, true);
            return;
        }
    }
    UCACHE_FENCE(__ATOMIC_RELEASE); /* an optimistic reader that sees the zeros must see the claim */
    if (cut)
        memset(uc_page_data(region, page) + kept_bytes, 0, region->head.page_size - kept_bytes);
    uc_state_release(region, page, UCACHE_STATE_CLAIMED, UCACHE_STATE_ONE_VERSION);
}

/* Every page that the cut touches is claimed before the store shrinks, so no transfer is in flight there, and
 * no late write can extend it again. `size` stays until then, so a shrink that fails is never seen. */
static int uc_shrink(ucache_region *region, uint64_t bytes, bool store_too)
{
    const size_t page_size = region->head.page_size, kept_bytes = bytes % page_size;
    const uint64_t last = bytes / page_size, first_cut = uc_divide_up(bytes, page_size);
    uint64_t end = uc_page_count(region);
    int error = kept_bytes ? uc_claim_to_cut(region, last, true) : 0;
    if (error)
        return error;
    region->cut_from = first_cut;
    error = uc_claim_cut_pages(region, first_cut, &end);
    if (!error && store_too)
        error = uc_store_resize(region, bytes);
    if (!error)
        region->size = bytes;
    uc_end_cut_claims(region, first_cut, end, !error);
    if (kept_bytes)
        uc_end_last_page_claim(region, last, kept_bytes, !error);
    region->cut_from = UINT64_MAX;
    uc_update_inline_pages(region);
    uc_table_trim(region, !error);
    return error;
}

/* The caller holds size_mutex. */
static int uc_set_size(ucache_region *region, uint64_t bytes, bool store_too)
{
    if (bytes > region->max_size)
        return UCACHE_FAIL(
            -EFBIG, "%s cannot have %" PRIu64 " bytes: its max_size is %" PRIu64 "; map it with a larger one",
            region->name, bytes, region->max_size);
    if ((region->flags & UCACHE_CHECKSUMS) && bytes % region->head.page_size)
        return UCACHE_FAIL(-EINVAL,
                           "%s cannot have %" PRIu64
                           " bytes: with UCACHE_CHECKSUMS it must be whole pages of %" PRIu64,
                           region->name, bytes, region->head.page_size);
    if (bytes == region->size)
        return 0;
    return bytes > region->size ? uc_extend(region, bytes, store_too) : uc_shrink(region, bytes, store_too);
}

static int uc_lock_size(ucache_region *region)
{
    if (uc_inside(region->cache, region))
        return UCACHE_FAIL(-EDEADLK, "cannot resize %s from inside its own hook or store", region->name);
    pthread_mutex_lock(&region->size_mutex);
    return 0;
}

int uc_grow(ucache_region *region, uint64_t bytes)
{
    if ((region->flags & UCACHE_CHECKSUMS) && bytes <= region->max_size)
        bytes = uc_round_up(bytes, region->head.page_size);
    int error = 0;
    if (bytes <= region->size || (error = uc_check_writable(region)) || (error = uc_lock_size(region)))
        return error;
    error = uc_set_size(region, uc_max(bytes, region->size), true);
    pthread_mutex_unlock(&region->size_mutex);
    return error;
}

int uc_adopt_store_size(ucache_region *region, bool only_growth)
{
    int error = uc_lock_size(region);
    if (error)
        return error;
    uint64_t bytes = 0;
    if (!(error = uc_store_size(&region->store, region->name, &bytes)))
        error = uc_set_size(region, only_growth ? uc_max(uc_min(bytes, region->max_size), region->size) : bytes,
                            false);
    pthread_mutex_unlock(&region->size_mutex);
    return error;
}

int ucache_resize(ucache_region *region, uint64_t bytes)
{
    int error = uc_check_region(region, region, "ucache_resize");
    if (error || (error = uc_check_writable(region)) || (error = uc_lock_size(region)))
        return error;
    error = uc_set_size(region, bytes, true);
    pthread_mutex_unlock(&region->size_mutex);
    return error;
}
