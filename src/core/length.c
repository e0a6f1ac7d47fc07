/* The one owner of a region's length: growth, appends, shrinking, and adopting the store's (I11).
 *
 * The size changes only under the length's mutex, and only once the bytes behind it are right:
 *
 *   1. The table and the store grow. Nobody can see that yet, and a failure ends here.
 *   2. An append copies its bytes, under the last page's latch or a new page's claim.
 *   3. Under the tail's mutex, the rest of the old last page is made right, and the size is published.
 *
 * Growth waits for no latch, so a caller may hold one. The tail's mutex is what keeps step 3 apart from those
 * who clear the tail of that page, drop it or protect it. Whatever makes cached bytes wrong goes through cut.c.
 */
#include "core.h"

enum { UC_CUT_ATTEMPTS = 1000 }; /* that give way to an appender */

/* ---- The store ---- */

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
    if (!error)
        region->length.store_bytes = bytes;
    return error;
}

static int uc_trim_store(ucache_region *region)
{
    return region->length.store_bytes > region->size ? uc_store_resize(region, region->size) : 0;
}

static int uc_ask_store_size(ucache_region *region, uint64_t *bytes)
{
    int error = uc_trim_store(region);
    uc_callout callout;
    uc_callout_begin(&callout, region->cache, region);
    if (!error)
        error = uc_store_size(&region->store, region->name, bytes);
    uc_callout_end(&callout);
    return error;
}

/* ---- The steps ---- */

static int uc_length_lock(ucache_region *region)
{
    if (uc_inside(region->cache, region))
        return UCACHE_FAIL(-EDEADLK, "cannot resize %s from inside its own hook or store", region->name);
    pthread_mutex_lock(&region->length.mutex);
    return 0;
}

static int uc_length_unlock(ucache_region *region, int result)
{
    pthread_mutex_unlock(&region->length.mutex);
    return result;
}

/* Checks a new length, and makes the table and the placement cover it. */
static int uc_cover(ucache_region *region, uint64_t bytes)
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
    const uint64_t pages = uc_divide_up(bytes, region->head.page_size);
    int error = 0;
    if (pages <= region->table.covered_pages || (error = uc_placement_extend(&region->placement, pages)))
        return error;
    if ((error = uc_table_extend(region, pages)))
        return UCACHE_FAIL(error,
                           "cannot make a table for %" PRIu64
                           " pages of %s: %s; see vm.overcommit_memory, vm.max_map_count and `ulimit -d`",
                           pages, region->name, strerror(-error));
    return 0;
}

static int uc_prepare_growth(ucache_region *region, uint64_t bytes)
{
    const int error = uc_cover(region, bytes);
    return error || bytes <= region->length.store_bytes ? error : uc_store_resize(region, bytes);
}

static bool uc_is_zero(const char *data, size_t bytes)
{
    ucache_racy_reads_begin();
    const bool zero = !bytes || (!data[0] && !memcmp(data, data + 1, bytes - 1));
    ucache_racy_reads_end();
    return zero;
}

/* How much of the last page's tail lies before `end`. */
static size_t uc_tail_bytes(const ucache_region *region, uint64_t end)
{
    const uint64_t size = region->size;
    return end > size ? uc_min(end, uc_round_up(size, region->head.page_size)) - size : 0;
}

static char *uc_tail_data(const ucache_region *region)
{
    return uc_page_data(region, region->size / region->head.page_size) + region->size % region->head.page_size;
}

/* Takes the tail's mutex, and returns the last page's state. If that is cached it is under no I/O, and its
 * memory stays until uc_publish_size. */
static uint64_t uc_lock_tail(ucache_region *region)
{
    const uint64_t page = region->size / region->head.page_size;
    for (uint64_t state;; uc_wait_for_io(region, page, &state)) {
        pthread_mutex_lock(&region->length.tail_mutex);
        state = uc_peek(region, page);
        if ((state & UCACHE_STATE_PRESENT) != UCACHE_STATE_PRESENT)
            return state;
        pthread_mutex_unlock(&region->length.tail_mutex);
    }
}

static void uc_publish_size(ucache_region *region, uint64_t bytes)
{
    UCACHE_ASSERT(I11, bytes <= region->length.store_bytes);
    region->size = bytes;
    pthread_mutex_unlock(&region->length.tail_mutex);
    uc_update_inline_pages(region);
}

/* New bytes before `written_from` are to be zero, whatever a caller has stored past the end. With plain access
 * such stores stay: the program may have grown the file itself before it made them. */
static void uc_publish_growth(ucache_region *region, uint64_t bytes, uint64_t written_from)
{
    const size_t gap_bytes = region->placement.plain_access ? 0 : uc_tail_bytes(region, written_from);
    if (!gap_bytes)
        pthread_mutex_lock(&region->length.tail_mutex);
    else if ((uc_lock_tail(region) & UCACHE_STATE_RESIDENT) && !uc_is_zero(uc_tail_data(region), gap_bytes))
        memset(uc_tail_data(region), 0, gap_bytes);
    uc_publish_size(region, bytes);
}

static int uc_grow_locked(ucache_region *region, uint64_t bytes)
{
    const int error = uc_prepare_growth(region, bytes);
    if (!error && bytes > region->size)
        uc_publish_growth(region, bytes, bytes);
    return error;
}

/* Runs a change under the mutex. It lets go between attempts, for an appender whose latch is in the way. */
static int uc_change_length(ucache_region *region, int (*change)(ucache_region *, uint64_t), uint64_t bytes)
{
    for (uint32_t attempt = 0; attempt < UC_CUT_ATTEMPTS; attempt++) {
        int result = uc_length_lock(region);
        if (result || (result = uc_length_unlock(region, change(region, bytes))) != UC_RETRY)
            return result;
        uc_os_sleep(100 * UC_MICROSECOND);
    }
    return UCACHE_FAIL(-EBUSY, "cannot change the length of %s: its pages stay latched", region->name);
}

/* ---- Growing and shrinking ---- */

uint64_t uc_length_to_hold(const ucache_region *region, uint64_t bytes)
{
    const bool whole_pages = (region->flags & UCACHE_CHECKSUMS) && bytes <= region->max_size;
    return whole_pages ? uc_round_up(bytes, region->head.page_size) : bytes;
}

int uc_length_grow(ucache_region *region, uint64_t bytes)
{
    if (bytes <= region->size)
        return 0;
    const int error = uc_check_writable(region);
    return error ? error : uc_change_length(region, uc_grow_locked, uc_length_to_hold(region, bytes));
}

int ucache_grow(ucache_region *region, uint64_t bytes)
{
    const int error = uc_check_region(region, region, "ucache_grow");
    return error ? error : uc_length_grow(region, bytes);
}

static int uc_resize_locked(ucache_region *region, uint64_t bytes)
{
    if (bytes >= region->size)
        return uc_grow_locked(region, bytes);
    const int error = uc_cover(region, bytes);
    return error ? error : uc_cut(region, bytes, uc_store_resize);
}

int ucache_resize(ucache_region *region, uint64_t bytes)
{
    int error = uc_check_region(region, region, "ucache_resize");
    if (error || (error = uc_check_writable(region)))
        return error;
    return uc_change_length(region, uc_resize_locked, bytes);
}

int uc_length_trim_store(ucache_region *region)
{
    if (region->length.store_bytes <= region->size)
        return 0;
    const int error = uc_length_lock(region);
    return error ? error : uc_length_unlock(region, uc_trim_store(region));
}

/* ---- Appends ---- */

static void uc_publish_piece(ucache_region *region, const uc_piece *piece)
{
    const uint64_t page_start = piece->page * region->head.page_size;
    const uint64_t end = uc_min(piece->length, page_start + region->head.page_size);
    if (end > region->size)
        uc_publish_growth(region, end, page_start + piece->start);
}

int uc_length_append_in_page(ucache_region *region, const uc_piece *piece)
{
    region->length.waiting_appenders++;
    int error = uc_length_lock(region);
    region->length.waiting_appenders--;
    if (error)
        return error;
    if (!(error = uc_prepare_growth(region, piece->length))) {
        memcpy(uc_page_data(region, piece->page) + piece->start, piece->data, piece->bytes);
        uc_publish_piece(region, piece);
    }
    return uc_length_unlock(region, error);
}

static int uc_fill_new_page(ucache_region *region, const uc_piece *piece)
{
    uc_placement *const placement = &region->placement;
    const size_t page_size = region->head.page_size, end = piece->start + piece->bytes;
    char *const data =
        placement->plain_access ? uc_placement_take_stage(placement) : uc_page_data(region, piece->page);
    memset(data, 0, piece->start);
    memset(data + end, 0, page_size - end);
    memcpy(data + piece->start, piece->data, piece->bytes);
    if (!placement->plain_access)
        return 0;
    const int error = uc_placement_fill(placement, piece->page, data);
    uc_placement_give_stage(placement, data, page_size);
    return error;
}

/* Takes over the reservation. On success the page is still claimed. */
static int uc_append_page_locked(ucache_region *region, const uc_piece *piece, uint32_t frame)
{
    int result = uc_page_exists(region, piece->page) ? UC_RETRY : uc_prepare_growth(region, piece->length);
    if (result) {
        uc_load_unreserve(region, piece->page, frame);
        return result;
    }
    if (!uc_load_claim(region, piece->page, frame, true)) /* a load that a shrink has overtaken is leaving */
        return UC_RETRY;
    if ((result = uc_fill_new_page(region, piece)))
        uc_load_abort(region, piece->page, 0);
    else
        uc_publish_piece(region, piece);
    return result;
}

/* Room is found without the mutex: a page's before_write may have to append to this region first. */
int uc_length_append_page(ucache_region *region, const uc_piece *piece)
{
    uint32_t frame = 0;
    uint64_t state;
    int result = uc_change_length(region, uc_cover, piece->length);
    if (result)
        return result;
    uc_evict_if_asked(region, 1);
    if ((result = uc_load_reserve(region, piece->page, UC_NEED_TO_WRITE, &frame)))
        return result;
    pthread_mutex_lock(&region->length.mutex);
    if ((result = uc_length_unlock(region, uc_append_page_locked(region, piece, frame))))
        return result;
    uc_load_publish(region, piece->page, UCACHE_STATE_EXCLUSIVE, UC_ARRIVES_IN_USE);
    uc_record(region, piece->page);
    uc_set_dirty(region, piece->page, &state);
    uc_state_release_exclusive(region, piece->page, 0);
    return 0;
}

/* ---- Adopting the store's length ---- */

static int uc_adopt_locked(ucache_region *region, uint64_t bytes)
{
    int error = uc_ask_store_size(region, &bytes);
    if (error || bytes == region->size || (error = uc_cover(region, bytes)))
        return error;
    return uc_cut(region, bytes, NULL);
}

int uc_adopt_length(ucache_region *region)
{
    return uc_change_length(region, uc_adopt_locked, 0);
}

/* ThreadSanitizer knows nothing of the fault that orders this after its thread's own stores. */
__attribute__((no_sanitize("thread"), noinline)) static void uc_fill_zero_bytes(char *to, const char *from,
                                                                                size_t bytes)
{
    for (size_t i = 0; i < bytes; i++)
        if (!to[i])
            __atomic_compare_exchange_n(&to[i], &(char){0}, from[i], false, __ATOMIC_RELAXED, __ATOMIC_RELAXED);
}

/* Puts the store's bytes in the tail of a cached last page. `stage` is a page that has them there. A dirty page
 * may hold the program's own stores in its tail, and those win. A clean one is write-protected, so it is
 * replaced. */
static int uc_refresh_tail(ucache_region *region, char *stage, size_t tail_bytes)
{
    uc_placement *const placement = &region->placement;
    const size_t page_size = region->head.page_size, kept_bytes = region->size % page_size;
    const uint64_t page = region->size / page_size;
    int error = 0;
    uc_placement_lock_page(placement, page);
    if (uc_state_of(region, page) & UCACHE_STATE_DIRTY) {
        uc_fill_zero_bytes(uc_tail_data(region), stage + kept_bytes, tail_bytes);
    } else {
        ucache_racy_reads_begin();
        memcpy(stage, uc_page_data(region, page), kept_bytes);
        ucache_racy_reads_end();
        memset(stage + kept_bytes + tail_bytes, 0, page_size - kept_bytes - tail_bytes);
        error = uc_placement_replace(placement, page, stage);
    }
    uc_placement_unlock_page(placement, page);
    return error;
}

/* A fault waits for no latch, so a cached last page is mended in place. A cut keeps loads off any other. */
static int uc_adopt_tail(ucache_region *region, uint64_t bytes, char *stage, size_t tail_bytes)
{
    const uint64_t page = region->size / region->head.page_size;
    const bool is_right = uc_is_zero(stage + region->size % region->head.page_size, tail_bytes);
    const uint64_t state = uc_lock_tail(region);
    int result = 0;
    if (!is_right && !(state & UCACHE_STATE_RESIDENT)) {
        pthread_mutex_unlock(&region->length.tail_mutex);
        result = uc_cut(region, bytes, NULL);
        return result == -EBUSY && ucache_is_cached(region, page) ? UC_RETRY : result;
    }
    if (!is_right && (result = uc_refresh_tail(region, stage, tail_bytes))) {
        pthread_mutex_unlock(&region->length.tail_mutex);
        return result;
    }
    region->length.store_bytes = bytes;
    uc_publish_size(region, bytes);
    return 0;
}

static int uc_adopt_growth_locked(ucache_region *region, uint64_t bytes)
{
    int result = uc_ask_store_size(region, &bytes);
    bytes = uc_min(bytes, region->max_size);
    if (result || bytes <= region->size || (result = uc_cover(region, bytes)))
        return result;
    const size_t tail_bytes = uc_tail_bytes(region, bytes);
    char *const stage = uc_placement_take_stage(&region->placement);
    char *const stored = stage + region->size % region->head.page_size;
    uc_callout callout;
    uc_callout_begin(&callout, region->cache, region);
    result = uc_store_move(&region->store, UCACHE_OP_READ, stored, tail_bytes, region->size);
    uc_callout_end(&callout);
    result = result ? UCACHE_FAIL(result, "cannot read what was appended to %s: %s", region->name,
                                  ucache_last_error())
                    : uc_adopt_tail(region, bytes, stage, tail_bytes);
    uc_placement_give_stage(&region->placement, stage, region->head.page_size);
    return result;
}

int uc_length_adopt_growth(ucache_region *region)
{
    return uc_change_length(region, uc_adopt_growth_locked, 0);
}
