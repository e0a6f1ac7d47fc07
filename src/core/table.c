/* A region's table of state words: which spans of it are live, what they cost, and giving them back. */
#include "core.h"

enum {
    UC_SPAN_ONE_USER = 1,
    UC_SPAN_USERS = 0xffff,
    UC_SPAN_ONE_DIRTY = 1 << 16,
    UC_SPAN_DIRTY = 0x3fff << 16,
    UC_SPAN_LIVE = 1 << 30,
    UC_GROUP_SPANS = 512,    /* spans that share a page of upper-level page tables */
    UC_RELEASE_SPANS = 1024, /* spans that share a page of span records */
    UC_REGION_OS_PAGES = 6,  /* the region itself, the bitmap, and the page tables above its groups */
    UC_LARGE_PAGE_OS_PAGES = 16,
    UC_TRIM_SPANS = 256, /* retired at a time, so that a thread which needs a new span waits little */
};

/* Where large pages lie at fixed addresses, the middle page tables of a whole group would be far more than a
 * few spans need. Each span then pays for one of its own. */
static bool uc_spans_pay_middle_tables(const ucache_region *region)
{
    return !region->head.frames && region->head.page_size >= UC_LARGE_PAGE_OS_PAGES * uc_os_page_size();
}

/* Its words; and its frame numbers, or the page tables of its pages, which come to one page's size. */
static int64_t uc_span_bytes(const ucache_region *region)
{
    return (int64_t)(uc_os_page_size() * (uc_spans_pay_middle_tables(region) ? 2 : 1) +
                     (region->head.frames ? uc_os_page_size() : region->head.page_size));
}

/* The page tables above a group's spans. */
static int64_t uc_group_bytes(const ucache_region *region)
{
    const int64_t os_page = (int64_t)uc_os_page_size();
    return uc_spans_pay_middle_tables(region) ? 3 * os_page : uc_span_bytes(region) + os_page;
}

static void uc_table_charge(ucache_region *region, int64_t bytes)
{
    uc_count(&region->stats.table_bytes, bytes);
    atomic_fetch_add_explicit(&region->cache->table_bytes, (uint64_t)bytes, memory_order_relaxed);
}

int uc_table_create(ucache_region *region, uint64_t pages)
{
    uc_table *const table = &region->table;
    const size_t os_page = uc_os_page_size();
    table->span_shift = (uint32_t)__builtin_ctzll(os_page / sizeof(uint64_t));
    const uint64_t spans = uc_round_up((pages >> table->span_shift) + 1, UC_RELEASE_SPANS);
    const size_t word_bytes = spans * os_page, frame_bytes = region->placement.has_frames ? word_bytes / 2 : 0;
    const size_t record_bytes = spans * sizeof(uint32_t);
    table->bytes = word_bytes + frame_bytes + record_bytes + spans / 8;
    int error = uc_os_reserve(table->bytes, UC_MEMORY_TABLE, &table->memory);
    if (!error)
        error = uc_os_commit(table->memory + word_bytes + frame_bytes, record_bytes + spans / 8);
    if (error) {
        uc_os_unreserve(table->memory, table->bytes);
        table->memory = NULL;
        return error;
    }
    region->head.states = (uint64_t *)(void *)table->memory;
    region->head.frames = frame_bytes ? (uint32_t *)(void *)(table->memory + word_bytes) : NULL;
    table->spans = (_Atomic uint32_t *)(void *)(table->memory + word_bytes + frame_bytes);
    table->live = (_Atomic uint64_t *)(void *)(table->memory + word_bytes + frame_bytes + record_bytes);
    pthread_mutex_init(&table->mutex, NULL);
    uc_table_charge(region, UC_REGION_OS_PAGES * (int64_t)os_page);
    return 0;
}

/* Two spans share an OS page of frame numbers. */
static uint64_t uc_writable_pages(const uc_table *table, uint64_t pages)
{
    return uc_round_up(pages, UINT64_C(2) << table->span_shift);
}

/* Only what the region's length needs is made writable: strict overcommit and mlockall count all of that. */
int uc_table_extend(ucache_region *region, uint64_t pages)
{
    uc_table *const table = &region->table;
    const uint64_t before = uc_writable_pages(table, table->covered_pages),
                   after = uc_writable_pages(table, pages);
    int error = 0;
    if (after > before)
        error = uc_os_commit(&region->head.states[before], (after - before) * sizeof(uint64_t));
    if (after > before && !error && region->head.frames)
        error = uc_os_commit(&region->head.frames[before], (after - before) * sizeof(uint32_t));
    if (!error)
        table->covered_pages = uc_max(table->covered_pages, pages);
    return error;
}

void uc_table_destroy(ucache_region *region)
{
    if (!region->table.memory)
        return;
    uc_table_charge(region, -(int64_t)uc_counted(&region->stats.table_bytes));
    uc_os_unreserve(region->table.memory, region->table.bytes);
    pthread_mutex_destroy(&region->table.mutex);
    region->table.memory = NULL;
}

void uc_update_inline_pages(ucache_region *region)
{
    /* A resize and a change of policy can race here, so each checks that what it stored is still right. */
    for (uint64_t stored = UINT64_MAX;;) {
        const uint64_t pages = uc_has_hook(&region->hooks, UC_HOOK_HIT) || region->recording || region->closing
                                   ? 0
                                   : uc_page_count(region);
        if (pages == stored)
            return;
        __atomic_store_n(&region->head.inline_pages, stored = pages, __ATOMIC_SEQ_CST);
    }
}

static bool uc_span_is_live(const uc_table *table, uint64_t span)
{
    return atomic_load(&table->live[span / 64]) >> span % 64 & 1;
}

/* The first live span from `span` on, or `end`. */
static uint64_t uc_next_live(const uc_table *table, uint64_t span, uint64_t end)
{
    for (; span < end; span = (span | 63) + 1) {
        const uint64_t bits = atomic_load(&table->live[span / 64]) >> span % 64;
        if (bits)
            return uc_min(span + (uint64_t)__builtin_ctzll(bits), end);
    }
    return end;
}

static uint64_t uc_span_count(const uc_table *table)
{
    return uc_divide_up(table->covered_pages, UINT64_C(1) << table->span_shift);
}

/* What a span that is not live adds by becoming so. */
static int64_t uc_span_cost(const ucache_region *region, uint64_t span)
{
    const uint64_t group = uc_round_down(span, UC_GROUP_SPANS);
    const bool alone = uc_next_live(&region->table, group, group + UC_GROUP_SPANS) == group + UC_GROUP_SPANS;
    return uc_span_bytes(region) + (alone ? uc_group_bytes(region) : 0);
}

static bool uc_span_try_use(uc_table *table, uint64_t span)
{
    uint32_t record = atomic_load(&table->spans[span]);
    while (record & UC_SPAN_LIVE)
        if (atomic_compare_exchange_weak(&table->spans[span], &record, record + UC_SPAN_ONE_USER)) {
            if (!(record & UC_SPAN_USERS))
                atomic_fetch_sub_explicit(&table->idle_spans, 1, memory_order_relaxed);
            return true;
        }
    return false;
}

void uc_span_use(ucache_region *region, uint64_t page)
{
    uc_table *const table = &region->table;
    const uint64_t span = page >> table->span_shift;
    if (uc_span_try_use(table, span))
        return;
    uc_table_trim(region, false); /* failed loads leave idle spans too, and evict nothing */
    pthread_mutex_lock(&table->mutex);
    if (!uc_span_try_use(table, span)) {
        uc_table_charge(region, uc_span_cost(region, span));
        table->live_spans++;
        atomic_fetch_or(&table->live[span / 64], UINT64_C(1) << span % 64);
        atomic_store(&table->spans[span], UC_SPAN_LIVE | UC_SPAN_ONE_USER);
    }
    pthread_mutex_unlock(&table->mutex);
}

void uc_span_leave(ucache_region *region, uint64_t page)
{
    uc_table *const table = &region->table;
    if ((atomic_fetch_sub(&table->spans[page >> table->span_shift], UC_SPAN_ONE_USER) & UC_SPAN_USERS) == 1)
        atomic_fetch_add_explicit(&table->idle_spans, 1, memory_order_relaxed);
}

void uc_count_dirty(ucache_region *region, uint64_t page, int32_t change)
{
    atomic_fetch_add(&region->table.spans[page >> region->table.span_shift],
                     (uint32_t)(change * UC_SPAN_ONE_DIRTY));
    uc_counts *const counts = uc_own_counts(region);
    uc_count(change > 0 ? &counts->dirtied_bytes : &counts->cleaned_bytes, (int64_t)region->head.page_size);
}

uint64_t uc_peek(const ucache_region *region, uint64_t page)
{
    const uc_table *const table = &region->table;
    if (page >= table->covered_pages || !uc_span_is_live(table, page >> table->span_shift))
        return 0;
    return uc_state_of(region, page);
}

size_t uc_table_find(const ucache_region *region, uint64_t *from, uint64_t end, uint64_t bits, uint64_t *pages,
                     size_t capacity)
{
    const uc_table *const table = &region->table;
    end = uc_min(end, table->covered_pages);
    const uint64_t end_span = uc_divide_up(end, UINT64_C(1) << table->span_shift);
    uint64_t page = *from;
    size_t count = 0;
    UCACHE_FENCE(__ATOMIC_SEQ_CST); /* so that the loads below need none */
    while (page < end && count < capacity) {
        const uint64_t span = uc_next_live(table, page >> table->span_shift, end_span);
        const uint64_t stop = uc_min((span + 1) << table->span_shift, end);
        page = uc_max(page, span << table->span_shift);
        if (page < end &&
            !(atomic_load(&table->spans[span]) & (bits == UCACHE_STATE_DIRTY ? UC_SPAN_DIRTY : UC_SPAN_USERS)))
            page = stop;
        for (const uint64_t *const words = region->head.states; page < stop && count < capacity; page++)
            if (__atomic_load_n(&words[page], __ATOMIC_RELAXED) & bits)
                pages[count++] = page;
    }
    UCACHE_FENCE(__ATOMIC_ACQUIRE);
    *from = page;
    return count;
}

size_t uc_find_present(const ucache_region *region, uint64_t *from, uint64_t pages[UC_BATCH])
{
    return uc_table_find(region, from, UINT64_MAX, UCACHE_STATE_PRESENT, pages, UC_BATCH);
}

/* The words are about to become zero. Later loads start from the floor instead, so no version returns (I2). */
static bool uc_span_retire(ucache_region *region, uint64_t span)
{
    uc_table *const table = &region->table;
    uint32_t idle = UC_SPAN_LIVE;
    if (atomic_load(&table->spans[span]) != idle ||
        !atomic_compare_exchange_strong(&table->spans[span], &idle, 0))
        return false;
    uint64_t floor = table->version_floor;
    for (uint64_t page = span << table->span_shift; page < (span + 1) << table->span_shift; page++) {
        UCACHE_ASSERT(I2, uc_state_is_evicted(uc_state_of(region, page)));
        const uint64_t version =
            __atomic_load_n(uc_word(region, page), __ATOMIC_RELAXED) & UCACHE_STATE_VERSION;
        if (version && (int64_t)(version - floor) > 0)
            floor = version;
    }
    table->version_floor = floor;
    atomic_fetch_and(&table->live[span / 64], ~(UINT64_C(1) << span % 64));
    table->live_spans--;
    atomic_fetch_sub_explicit(&table->idle_spans, 1, memory_order_relaxed);
    uc_table_charge(region, -uc_span_cost(region, span));
    return true;
}

/* Frees retired spans, with the dead ones around them: page tables go only when all that they map does. */
static void uc_spans_release(ucache_region *region, uint64_t first, uint64_t end)
{
    uc_table *const table = &region->table;
    while (first % UC_RELEASE_SPANS && !uc_span_is_live(table, first - 1))
        first--;
    end = uc_next_live(table, end, uc_round_up(end, UC_RELEASE_SPANS));
    const uint64_t page = first << table->span_shift;
    const uint64_t pages =
        uc_min(end << table->span_shift, uc_writable_pages(table, table->covered_pages)) - page;
    uc_os_release(&region->head.states[page], pages * sizeof(uint64_t), UC_MEMORY_TABLE);
    uc_os_release((void *)&table->spans[first], (end - first) * sizeof(uint32_t), UC_MEMORY_TABLE);
    if (region->head.frames)
        uc_os_release(&region->head.frames[page], pages * sizeof(uint32_t), UC_MEMORY_TABLE);
    uc_placement_release(&region->placement, page, page + pages);
}

/* Retires idle spans from `span` on, and returns where it stopped. */
static uint64_t uc_table_trim_from(ucache_region *region, uint64_t span, uint64_t end, size_t *allowed)
{
    while (*allowed && (span = uc_next_live(&region->table, span, end)) < end) {
        const uint64_t first = span;
        uint64_t retired_end = first;
        for (; *allowed && span < end && uc_span_retire(region, span); --*allowed) {
            retired_end = span + 1;
            span = uc_next_live(&region->table, retired_end, end);
        }
        if (retired_end > first)
            uc_spans_release(region, first, retired_end);
        if (*allowed)
            span++;
    }
    return span;
}

/* Idle spans are kept while tables cost the budget nothing, since they may soon be used again. */
void uc_table_trim(ucache_region *region, bool everything)
{
    uc_table *const table = &region->table;
    const int64_t idle = atomic_load_explicit(&table->idle_spans, memory_order_relaxed);
    if (idle <= 0 || (!everything && (idle < table->live_spans / 32 ||
                                      !uc_tables_crowd_pages(region->cache, region->cache->budget))))
        return;
    size_t allowed = everything ? SIZE_MAX : UC_TRIM_SPANS;
    pthread_mutex_lock(&table->mutex);
    const uint64_t start = everything ? 0 : table->trim_span;
    table->trim_span = uc_table_trim_from(region, start, uc_span_count(table), &allowed);
    if (allowed)
        table->trim_span = uc_table_trim_from(region, 0, start, &allowed);
    pthread_mutex_unlock(&table->mutex);
}

int uc_table_check(ucache_region *region)
{
    const uc_table *const table = &region->table;
    const uint64_t end = uc_span_count(table);
    int64_t live = 0, idle = 0, bytes = UC_REGION_OS_PAGES * (int64_t)uc_os_page_size();
    uint64_t group = UINT64_MAX;
    for (uint64_t span = 0; (span = uc_next_live(table, span, end)) < end; span++) {
        uint32_t record = UC_SPAN_LIVE;
        for (uint64_t page = span << table->span_shift; page < (span + 1) << table->span_shift; page++) {
            const uint64_t state = uc_state_of(region, page);
            record += uc_state_is_evicted(state) ? 0 : UC_SPAN_ONE_USER;
            record += state & UCACHE_STATE_DIRTY ? UC_SPAN_ONE_DIRTY : 0;
        }
        if (record != table->spans[span])
            return UCACHE_FAIL(-EUCLEAN,
                               "%s: span %" PRIu64 " has the record %#" PRIx32 ", but its words make %#" PRIx32,
                               region->name, span, atomic_load(&table->spans[span]), record);
        live++;
        idle += record == UC_SPAN_LIVE;
        bytes += uc_span_bytes(region);
        if (group != span / UC_GROUP_SPANS)
            bytes += uc_group_bytes(region);
        group = span / UC_GROUP_SPANS;
    }
    if (live != table->live_spans || idle != table->idle_spans ||
        (uint64_t)bytes != uc_counted(&region->stats.table_bytes))
        return UCACHE_FAIL(-EUCLEAN,
                           "%s: the counts disagree with %" PRId64 " live spans, %" PRId64 " of them idle",
                           region->name, live, idle);
    return 0;
}
