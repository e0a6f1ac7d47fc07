/* One scenario over the whole API, run with its Nth store operation, allocation or system call failing: for
 * every N, once and from then on. */
#include "faulty_store.h"
#include "host.h"

#include <fcntl.h>
#include <glob.h>
#include <malloc.h>
#include <poll.h>

enum { BUDGET_PAGES = 6, FIRST_PAGES = 8, MOST_PAGES = 1024 };

typedef enum way { BY_PATH, BY_DESCRIPTOR, AS_SCRATCH, ON_A_STORE } way;

typedef struct scenario {
    rig *t;
    way way;
    int fd;
    uint64_t pages;                /* what the calls that succeeded have made of the region */
    uint64_t counters[MOST_PAGES]; /* the same */
} scenario;

static struct {
    bool (*covers)(const char *call);
    atomic_int nth; /* zero: lifted */
    atomic_bool from_then_on;
    atomic_int calls;
    atomic_bool struck, struck_a_flush;
} plan;

static faulty_store store;
static int nth_in_hand;

/* Every failed check says which run it was. */
#define rig_fail(...)                                                                                          \
    (fprintf(stderr, "with call %d failing %s:\n", nth_in_hand, plan.from_then_on ? "from then on" : "once"),  \
     rig_fail(__VA_ARGS__))

static int fail_by_plan(const char *call)
{
    const int nth = plan.nth;
    if (!nth || !plan.covers(call))
        return 0;
    const int number = ++plan.calls;
    if (number < nth || (number > nth && !plan.from_then_on))
        return 0;
    plan.struck = true;
    if (strstr(call, "sync"))
        plan.struck_a_flush = true;
    return call[0] == 'm' || !strcmp(call, "allocate") ? -ENOMEM : -EIO;
}

static int fail_store_by_plan(faulty_store *self, store_call call)
{
    (void)self;
    return fail_by_plan(call == CALL_SYNC ? "store_sync" : "store_call");
}

static bool judge(int64_t result)
{
    if (result >= 0)
        return true;
    EXPECT(0, plan.struck && (result == -EIO || result == -ENOMEM) ? 0 : result);
    const char *const message = ucache_last_error();
    CHECK(strstr(message, strerror((int)-result)) || strstr(message, "out of memory") ||
          strstr(message, "refuses MADV_DONTNEED") || strstr(message, "address space"));
    return false;
}

/* Whether the call succeeded. If not, the fault must be to blame, and the message must be this call's. */
#define TRY(call) (ucache_set_error(0, "%s", ""), judge(call))

static int map(scenario *s)
{
    rig *const t = s->t;
    const unsigned flags = t->placement | UCACHE_CREATE | (s->way == BY_DESCRIPTOR ? UCACHE_CHECKSUMS : 0);
    const ucache_region_config config = {.size = FIRST_PAGES * PAGE, .max_size = 64 * MIB, .flags = flags};
    if (s->way == BY_PATH)
        return ucache_map(t->cache, t->path, &config, &t->region);
    if (s->way == BY_DESCRIPTOR)
        return ucache_map_fd(t->cache, s->fd, &config, &t->region);
    if (s->way == AS_SCRATCH)
        return ucache_map_scratch(t->cache, t->directory, &config, &t->region);
    const ucache_store table = faulty_open(t, &store);
    store.decide = fail_store_by_plan;
    const int error = ucache_map_store(t->cache, &table, &config, &t->region);
    if (error)
        table.close(table.context);
    return error;
}

static void put(scenario *s, uint64_t page)
{
    if (page < s->pages && TRY(page_write(s->t->region, page, s->counters[page] + 1)))
        s->counters[page]++;
}

static void get(const scenario *s, uint64_t page)
{
    int64_t found;
    if (page < s->pages && TRY(found = page_read(s->t->region, page)))
        EXPECT(s->counters[page], found);
}

static void resize(scenario *s, uint64_t pages)
{
    if (TRY(ucache_resize(s->t->region, pages * PAGE)))
        s->pages = pages;
    EXPECT(s->pages * PAGE, ucache_size(s->t->region));
    memset(s->counters + s->pages, 0, (MOST_PAGES - s->pages) * sizeof *s->counters);
}

static void use_guards(scenario *s)
{
    ucache_region *const region = s->t->region;
    ucache_guard guard;
    if (TRY(ucache_latch(region, 1, UCACHE_OPTIMISTIC, &guard)) && !ucache_upgrade(&guard)) {
        stamp(guard.data, ucache_usable_page_size(region), 1, ++s->counters[1]);
        OK(ucache_downgrade(&guard));
    }
    ucache_unlatch(&guard);
    int events, error;
    if (TRY(events = ucache_event_fd(s->t->cache))) {
        for (uint64_t count;
             (error = ucache_latch(region, 5, UCACHE_SHARED | UCACHE_NOWAIT, &guard)) == -EAGAIN;) {
            EXPECT(1, poll(&(struct pollfd){.fd = events, .events = POLLIN}, 1, -1));
            EXPECT(sizeof count, read(events, &count, sizeof count));
        }
        if (judge(error))
            EXPECT(s->counters[5], stamp_of(guard.data, ucache_usable_page_size(region), 5));
        ucache_unlatch(&guard);
    }
    if (TRY(ucache_pin(region, 6, 2))) {
        OK(ucache_mark_dirty(region, 6, 1));
        OK(ucache_unpin(region, 6, 2));
    }
}

static void use_bytes(scenario *s)
{
    ucache_region *const region = s->t->region;
    uint64_t data[PAGE / sizeof(uint64_t)];
    const size_t bytes = ucache_usable_page_size(region);
    stamp(data, bytes, FIRST_PAGES, 1);
    if (TRY(ucache_write(region, data, bytes, FIRST_PAGES * PAGE)))
        s->counters[FIRST_PAGES] = 1;
    s->pages = ucache_size(region) / PAGE; /* a write that fails may have grown the region first */
    if (TRY(ucache_read(region, data, bytes, 2 * PAGE)))
        EXPECT(s->counters[2], stamp_of(data, bytes, 2));
}

static void use_primitives(scenario *s)
{
    ucache_region *const region = s->t->region;
    static const uint64_t pages[] = {4, 0, 2};
    TRY(ucache_ensure_cached_list(region, pages, COUNT_OF(pages)));
    for (size_t i = 0; i < COUNT_OF(pages); i++)
        put(s, pages[i]);
    TRY(ucache_sync_list(region, pages, COUNT_OF(pages)));
    put(s, 0);
    OK(ucache_writeback(region, 0, UCACHE_ALL));
    if (TRY(ucache_evict_list(region, pages, COUNT_OF(pages)))) {
        OK(ucache_prefetch_list(region, pages, COUNT_OF(pages)));
        TRY(ucache_check(s->t->cache));
        TRY(ucache_discard(region, 2, 1));
    }
    TRY(ucache_ensure_cached(region, 3, 2));
    put(s, 3);
    if (TRY(ucache_evict(region, 0, UCACHE_ALL)))
        TRY(ucache_invalidate(region, 0, UCACHE_ALL));
}

static void use_everything(scenario *s)
{
    static const uint64_t scattered[] = {0, 2, 4, 6, 3, 7, 1};
    s->pages = FIRST_PAGES;
    for (size_t i = 0; i < COUNT_OF(scattered); i++)
        put(s, scattered[i]);
    use_guards(s);
    use_bytes(s);
    use_primitives(s);
    TRY(ucache_set_policy(s->t->region, ucache_policy_named("clock")));
    /* Large enough for a second span of the table, and for a huge page in the pool. */
    TRY(ucache_set_budget(s->t->cache, 8 * MIB));
    resize(s, MOST_PAGES);
    put(s, MOST_PAGES - 1);
    put(s, 5);
    resize(s, FIRST_PAGES);
    TRY(ucache_set_budget(s->t->cache, 2 * MIB - PAGE));
    get(s, 4);
    put(s, 4);
}

static void expect_all_data(const scenario *s)
{
    EXPECT(s->pages * PAGE, ucache_size(s->t->region));
    for (uint64_t page = 0; page < s->pages; page += page <= FIRST_PAGES ? 1 : MOST_PAGES - FIRST_PAGES - 2)
        EXPECT(s->counters[page], page_read(s->t->region, page));
}

/* Lifts the fault. Whether or not the unmap got through, nothing may be missing. */
static void recover(scenario *s)
{
    rig *const t = s->t;
    const bool unmapped = s->way != AS_SCRATCH && TRY(ucache_unmap(t->region));
    plan.nth = 0;
    OK(ucache_check(t->cache));
    if (!unmapped) {
        OK(ucache_evict(t->region, 0, UCACHE_ALL));
        expect_all_data(s);
        if (ucache_unmap(t->region)) {
            CHECK(plan.struck_a_flush);
            SAYS("ucache_abandon");
            OK(ucache_abandon(t->region));
        }
    }
    if (s->way == AS_SCRATCH)
        return;
    const unsigned flags = UCACHE_READ_ONLY | (s->way == BY_DESCRIPTOR ? UCACHE_CHECKSUMS : 0);
    rig_map(t, (ucache_region_config){.max_size = 64 * MIB, .flags = flags});
    expect_all_data(s);
}

static void run_scenario(rig *t, way way)
{
    static scenario s;
    s = (scenario){.t = t, .way = way, .fd = way == BY_DESCRIPTOR ? open(t->path, O_RDWR | O_CREAT, 0600) : -1};
    const ucache_config config = {.budget = BUDGET_PAGES * PAGE, .io_engine = t->engine, .io_threads = 2};
    if (TRY(ucache_create(&config, &t->cache)) && TRY(map(&s))) {
        use_everything(&s);
        recover(&s);
    }
    plan.nth = 0;
    rig_destroy(t);
    if (s.fd >= 0)
        close(s.fd);
    unlink(t->path);
}

/* The heap aside: it never shrinks to the byte, and LeakSanitizer watches it. */
static uint64_t mapped_bytes(void)
{
#ifdef SHADOW_MEMORY
    return uc_os_reserved_bytes();
#else
    const uint64_t kib = process_status("VmSize") - process_status("VmStk");
    return kib * KIB - uc_round_up((uintptr_t)sbrk(0), PAGE);
#endif
}

/* By name, since the kernel's helpers for io_uring count as threads too. */
static bool has_io_thread(void)
{
    glob_t names;
    OK(glob("/proc/self/task/*/comm", 0, NULL, &names));
    bool found = false;
    for (size_t i = 0; i < names.gl_pathc; i++) {
        char name[32] = "";
        const int fd = open(names.gl_pathv[i], O_RDONLY);
        found |= fd >= 0 && read(fd, name, sizeof name - 1) > 0 && !strcmp(name, "ucache-io\n");
        if (fd >= 0)
            close(fd);
    }
    globfree(&names);
    return found;
}

static void sweep(rig *t, way way, bool (*covers)(const char *call))
{
    plan.covers = covers;
    uc_test_fault = fail_by_plan;
    /* The C library keeps the stacks of threads, and a slow run may start a few more than another. */
    plan.nth = 0;
    OK(ucache_create(&(ucache_config){.io_threads = 32}, &t->cache));
    rig_destroy(t);
    /* A run without a fault counts the calls. */
    plan.calls = 0;
    plan.nth = INT_MAX;
    run_scenario(t, way);
    const size_t descriptors = open_descriptors();
    const uint64_t bytes = mapped_bytes();
    /* Background work makes the number of calls vary, so N goes up to the most that a run has made. */
    int most_calls = plan.calls;
    for (nth_in_hand = 1; nth_in_hand <= most_calls; nth_in_hand++) {
        for (int from_then_on = 0; from_then_on < 2; from_then_on++) {
            plan.calls = 0;
            plan.struck = plan.struck_a_flush = false;
            plan.from_then_on = from_then_on;
            plan.nth = nth_in_hand;
            run_scenario(t, way);
            if (!from_then_on && plan.calls > most_calls)
                most_calls = plan.calls;
            EXPECT(descriptors, open_descriptors());
            EXPECT(bytes, mapped_bytes());
            AWAIT(!has_io_thread()); /* a joined thread is listed for a moment longer */
        }
    }
    uc_test_fault = NULL;
    CHECK(most_calls >= 4);
    printf("%d calls were failed in turn\n", most_calls);
}

static bool is_store_call(const char *call)
{
    return !strncmp(call, "store_", strlen("store_"));
}

static bool is_allocation(const char *call)
{
    return !strcmp(call, "allocate");
}

static bool is_queue_call(const char *call)
{
    return !strncmp(call, "io_", strlen("io_")) || !strncmp(call, "queued_", strlen("queued_"));
}

static bool is_system_call(const char *call)
{
    return !is_allocation(call) && strcmp(call, "transfer_length") != 0;
}

/* Making and closing a queue is slow, so only its own test has one. */
static void sweep_without_queues(rig *t, way way, bool (*covers)(const char *call))
{
    t->engine = "sync";
    sweep(t, way, covers);
}

static void every_store_operation_can_fail(rig *t)
{
    sweep_without_queues(t, ON_A_STORE, is_store_call);
}

static void every_allocation_can_fail(rig *t)
{
    for (way way = BY_PATH; way <= AS_SCRATCH; way++)
        sweep_without_queues(t, way, is_allocation);
}

static void every_system_call_can_fail_on_a_file_mapped_by_path(rig *t)
{
    sweep_without_queues(t, BY_PATH, is_system_call);
}

static void every_system_call_can_fail_on_a_descriptor_with_checksums(rig *t)
{
    sweep_without_queues(t, BY_DESCRIPTOR, is_system_call);
}

static void every_system_call_can_fail_on_a_scratch_region(rig *t)
{
    sweep_without_queues(t, AS_SCRATCH, is_system_call);
}

static void every_call_of_the_best_engine_can_fail(rig *t)
{
    sweep(t, BY_PATH, is_queue_call);
}

static void every_call_of_libaio_can_fail(rig *t)
{
    t->engine = "aio";
    sweep(t, BY_PATH, is_queue_call);
}

int main(int argc, char **argv)
{
#ifndef SHADOW_MEMORY
    mallopt(M_ARENA_MAX, 1); /* so that all of the heap is in one place */
    mallopt(M_MMAP_MAX, 0);
#endif
    static const rig_test tests[] = {
        EACH_PLACEMENT(every_store_operation_can_fail),
        EACH_PLACEMENT(every_allocation_can_fail),
        EACH_PLACEMENT(every_system_call_can_fail_on_a_file_mapped_by_path),
        EACH_PLACEMENT(every_system_call_can_fail_on_a_descriptor_with_checksums),
        EACH_PLACEMENT(every_system_call_can_fail_on_a_scratch_region),
        EACH_PLACEMENT(every_call_of_the_best_engine_can_fail),
        EACH_PLACEMENT(every_call_of_libaio_can_fail),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
