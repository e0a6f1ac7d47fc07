/* Where a miss's time goes, seen through the public API alone. Hooks, and a store stacked on the file's, each
 * read the clock and charge the time since the thread's last reading to one part. */
#include "source.h"

#include <errno.h>
#include <string.h>
#include <sys/mman.h>

enum part { CHOOSING, WRITING, PAGE_TABLES, READING, BOOKKEEPING, PARTS };

static const char *const part_names[PARTS] = {"choosing", "writing", "page tables", "reading", "bookkeeping"};

struct ledger {
    _Atomic uint64_t ns[PARTS];
};

static struct ledger own, others; /* of the thread that misses, and of the cache's threads */

static _Thread_local struct {
    bool is_own;
    bool has_victims;    /* claimed, and not yet dropped */
    enum part in_flight; /* what a poll waits for */
    uint64_t last_ns;
} this_thread;

static void charge(enum part part)
{
    const uint64_t now_ns = timing_now_ns();
    if (this_thread.last_ns)
        (this_thread.is_own ? &own : &others)->ns[part] += now_ns - this_thread.last_ns;
    this_thread.last_ns = now_ns;
}

static size_t choose(void *context, ucache_region *region, uint64_t *pages, size_t capacity)
{
    charge(BOOKKEEPING);
    const size_t count = ucache_policy_named("sweep")->choose_eviction_pages(context, region, pages, capacity);
    charge(CHOOSING);
    return count;
}

/* Between a batch's last is_evictable and its first on_evict, the core drops the victims' memory. */
static bool is_evictable(void *context, ucache_region *region, uint64_t page)
{
    (void)context, (void)region, (void)page;
    charge(BOOKKEEPING);
    this_thread.has_victims = true;
    return true;
}

static void on_evict(void *context, ucache_region *region, uint64_t page)
{
    (void)context, (void)region, (void)page;
    if (this_thread.has_victims)
        charge(PAGE_TABLES);
    this_thread.has_victims = false;
}

static ucache_store file;
static bool is_area;

/* Does ahead of a read what the kernel would do inside it, where no clock could tell it from the transfer. */
static void fault_in(void *buffer, size_t bytes)
{
    if (!is_area)
        return;
    if (madvise(buffer, bytes, MADV_POPULATE_WRITE) != 0)
        trial_skip("the kernel refuses this advice: %s", strerror(errno));
    charge(PAGE_TABLES);
}

static ssize_t clocked_read(void *context, void *buffer, size_t bytes, uint64_t offset)
{
    charge(BOOKKEEPING);
    fault_in(buffer, bytes);
    const ssize_t moved = file.read(context, buffer, bytes, offset);
    charge(READING);
    return moved;
}

static ssize_t clocked_write(void *context, const void *buffer, size_t bytes, uint64_t offset)
{
    charge(BOOKKEEPING);
    const ssize_t moved = file.write(context, buffer, bytes, offset);
    charge(WRITING);
    return moved;
}

static size_t clocked_submit(void *context, ucache_io *const *requests, size_t count)
{
    charge(BOOKKEEPING);
    for (size_t i = 0; i < count; i++) {
        this_thread.in_flight = requests[i]->op == UCACHE_OP_READ ? READING : WRITING;
        for (uint32_t part = 0; requests[i]->op == UCACHE_OP_READ && part < requests[i]->part_count; part++)
            fault_in(requests[i]->parts[part].iov_base, requests[i]->parts[part].iov_len);
    }
    const size_t taken = file.submit(context, requests, count);
    charge(this_thread.in_flight);
    return taken;
}

static void clocked_poll(void *context, uint32_t timeout_ms)
{
    charge(BOOKKEEPING);
    file.poll(context, timeout_ms);
    charge(this_thread.in_flight);
}

static struct source open_clocked(const struct trial *trial, const char *path, bool writable)
{
    const ucache_policy policy = {
        .choose_eviction_pages = choose, .is_evictable = is_evictable, .on_evict = on_evict};
    const ucache_region_config config = {.page_size = PAGE_BYTES,
                                         .flags = trial->contender->flags | (writable ? 0 : UCACHE_READ_ONLY),
                                         .policy = &policy};
    struct source source = {.way = WAY_UCACHE, .bytes = data_make_cold(path), .fd = -1};
    is_area = !(config.flags & UCACHE_POOLED);
    trial_require_ucache(
        ucache_create(&(ucache_config){.budget = trial->options->memory_bytes}, &source.cache));
    trial_require_ucache(ucache_open_file_store(source.cache, path, &config, &file));
    ucache_store store = file;
    store.read = clocked_read;
    store.write = file.write ? clocked_write : NULL;
    store.submit = file.submit ? clocked_submit : NULL;
    store.poll = file.poll ? clocked_poll : NULL;
    trial_require_ucache(ucache_map_store(source.cache, &store, &config, &source.region));
    return source;
}

struct work {
    uint32_t pages_per_step;
    bool updates;
};

struct run {
    struct source source;
    const struct work *work;
    bool clocked;
};

static uint64_t timed_misses, others_ns;

static void visit(const struct run *run, uint64_t page)
{
    ucache_guard guard;
    trial_require_ucache(ucache_latch(run->source.region, page,
                                      run->work->updates ? UCACHE_EXCLUSIVE : UCACHE_OPTIMISTIC, &guard));
    if (run->clocked)
        charge(BOOKKEEPING);
    uint64_t *const words = guard.data;
    ucache_racy_reads_begin();
    const uint64_t word = *(volatile uint64_t *)words;
    ucache_racy_reads_end();
    if (run->work->updates)
        words[STAMP_SLOT]++;
    if (run->clocked)
        charge(PAGE_TABLES); /* a hypervisor fills its own at the first touch */
    if (run->work->updates || ucache_validate(&guard))
        data_check(page * PAGE_WORDS, word);
    ucache_unlatch(&guard);
}

static bool warmed_up;

static void note_warmed_up(const void *context)
{
    (void)context;
    warmed_up = true;
}

static void step(struct worker *worker)
{
    const struct run *const run = worker->context;
    if (warmed_up) {
        warmed_up = false;
        for (enum part part = 0; part < PARTS; part++)
            own.ns[part] = others.ns[part] = 0;
        this_thread.is_own = true;
        this_thread.last_ns = timing_now_ns();
        timed_misses = 0;
    }
    const uint32_t count = run->work->pages_per_step;
    uint64_t pages[SOURCE_LIST_PAGES];
    source_next_list(worker, pages, count);
    if (count > 1)
        trial_require_ucache(ucache_ensure_cached_list(run->source.region, pages, count));
    for (uint32_t i = 0; i < count; i++)
        visit(run, pages[i]);
    timed_misses += count;
}

/* Returns microseconds a miss, by the clock that times every workload. */
static double measure(const struct trial *trial, bool clocked)
{
    const struct work *const work = trial->workload->detail;
    const struct path path = work->updates ? data_updated_path(trial) : data_large_path(trial);
    const struct run run = {
        .source = clocked ? open_clocked(trial, path.text, work->updates)
                          : source_open(trial, path.text, trial->options->memory_bytes, work->updates),
        .work = work,
        .clocked = clocked};
    const uint64_t visits = source_fill(trial, &run.source);
    /* Updates must first make the cache as dirty as it will stay. */
    const uint64_t warm_up_visits = work->updates ? data_visits_to_fill(trial) : visits;
    timing_measure(trial, &(struct loop){.context = &run,
                                         .step = step,
                                         .units_per_step = work->pages_per_step,
                                         .warm_up_steps = warm_up_visits / work->pages_per_step + 1,
                                         .settle = note_warmed_up,
                                         .least_steps = data_visits_to_fill(trial) / 4 / work->pages_per_step});
    /* Before closing writes the rest. Their bookkeeping cannot be told from their sleep. */
    others_ns = others.ns[CHOOSING] + others.ns[WRITING] + others.ns[PAGE_TABLES];
    source_close(&run.source);
    struct figure *const rate = &trial->result->figures[--trial->result->figure_count];
    const double us = 1e6 / rate->measures[MEASURE_VALUE];
    *rate = (struct figure){0};
    return us;
}

static void run_parts(const struct trial *trial)
{
    const double unclocked_us = measure(trial, false), total_us = measure(trial, true);
    for (enum part part = 0; part < PARTS; part++)
        trial_add_figure(part_names[part], (double)own.ns[part] / 1e3 / (double)timed_misses);
    trial_add_figure("measured", total_us);
    trial_add_figure("without clocks", unclocked_us);
    trial_add_figure("on other threads", (double)others_ns / 1e3 / (double)timed_misses);
}

/* One trial, since the medians of several would not add up. */
#define PARTS_OF(suffix, text, prepare_file, ...)                                                              \
    {                                                                                                          \
        .name = "parts-" suffix, .summary = "where the time goes: " text, .unit = "us", .threads = 1,          \
        .slow = true, .detail = &(const struct work){__VA_ARGS__}, .prepare = (prepare_file),                  \
        .run = run_parts, .contenders = (const struct contender[]){POOL, AREA, {0}},                           \
        .comparisons = (const struct comparison[])                                                             \
        {                                                                                                      \
            {                                                                                                  \
                0                                                                                              \
            }                                                                                                  \
        }                                                                                                      \
    }

const struct workload parts_workloads[] = {
    PARTS_OF("miss", "a read miss", data_prepare_large, .pages_per_step = 1),
    PARTS_OF("list", "a miss in a list of 64", data_prepare_large, .pages_per_step = SOURCE_LIST_PAGES),
    PARTS_OF("update", "an update", data_prepare_updated, .pages_per_step = 1, .updates = true),
    {0},
};
