/* What the library asks of the kernel, and what it does when one particular request is refused. */
#include "host.h"

static const char *watched;
static atomic_int answer, seen;

static int watch_call(const char *call)
{
    if (!strstr(watched, call))
        return 0;
    seen++;
    return answer;
}

/* Counts the calls whose names are in `calls`, and fails them with `error`. */
static void watch(const char *calls, int error)
{
    uc_test_fault = NULL;
    watched = calls;
    answer = error;
    seen = 0;
    uc_test_fault = watch_call;
}

static char flush_order[16];

static int note_flush_order(const char *call)
{
    const char *const letter = !strcmp(call, "pwrite")      ? "w"
                               : !strcmp(call, "fdatasync") ? "f"
                               : !strcmp(call, "fsync")     ? "d"
                                                            : "";
    const size_t used = strlen(flush_order);
    snprintf(flush_order + used, sizeof flush_order - used, "%s", letter);
    return 0;
}

static void sync_writes_then_flushes_the_file_and_once_its_directory(rig *t)
{
    rig_create(t, MIB);
    rig_map(t, (ucache_region_config){.size = MIB});
    flush_order[0] = '\0';
    uc_test_fault = note_flush_order;
    for (uint64_t page = 0; page < 2; page++) {
        OK(page_write(t->region, 9 * page, 2));
        OK(ucache_sync(t->region, 0, UCACHE_ALL));
    }
    uc_test_fault = NULL;
    assert_string_equal(flush_order, "wfdwf");
}

static void a_failed_fdatasync_sticks_though_the_next_would_succeed(rig *t)
{
    rig_open(t, 16, 4);
    OK(page_write(t->region, 0, 2));
    watch("fdatasync", -EIO);
    EXPECT(-EIO, ucache_sync(t->region, 0, UCACHE_ALL));
    uc_test_fault = NULL;
    EXPECT(-EIO, ucache_sync(t->region, 0, UCACHE_ALL));
    SAYS(t->path);
    OK(ucache_abandon(t->region));
}

static void an_area_drops_its_victims_in_batches(rig *t)
{
    rig_open(t, 2048, 4096);
    ucache_cache_info info;
    OK(ucache_describe_cache(t->cache, &info));
    for (uint64_t page = 0; page < 2048; page += 2)
        EXPECT(1, page_read(t->region, page));
    watch("process_madvise", 0); /* which matches madvise too */
    OK(ucache_evict(t->region, 0, 2048));
    uc_test_fault = NULL;
    EXPECT(info.vectored_eviction ? 1024 / 128 : 1024, seen);
}

static void memory_that_the_kernel_will_not_take_back_is_an_error_and_no_hang(rig *t)
{
    rig_open(t, 64, 64);
    OK(ucache_ensure_cached(t->region, 0, UCACHE_ALL));
    watch("process_madvise", -EPERM);
    EXPECT(-ENOMEM, ucache_set_budget(t->cache, 8 * PAGE));
    SAYS("MADV_DONTNEED");
    uc_test_fault = NULL;
    OK(ucache_set_budget(t->cache, 8 * PAGE));
}

static void a_refused_engine_is_explained(rig *t)
{
    (void)t;
    const struct {
        int error;
        const char *text;
    } refusals[] = {
        {-EPERM, "seccomp"}, {-ENOSYS, "lacks it"}, {-EAGAIN, "aio-max-nr"}, {-ENOMEM, "ulimit -l"}};
    for (size_t i = 0; i < COUNT_OF(refusals); i++) {
        ucache *cache;
        watch("io_setup", refusals[i].error);
        EXPECT(refusals[i].error, ucache_create(&(ucache_config){.io_engine = "aio"}, &cache));
        SAYS(refusals[i].text);
    }
    uc_test_fault = NULL;
}

static void a_refused_default_reservation_is_tried_smaller(rig *t)
{
    rig_create(t, MIB);
    watch("mprotect", -ENOMEM);
    EXPECT(-ENOMEM, ucache_map_scratch(t->cache, NULL, NULL, &t->region));
    uc_test_fault = NULL;
    SAYS("max_size of 2097152 bytes");
}

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
        EACH_PLACEMENT(sync_writes_then_flushes_the_file_and_once_its_directory),
        EACH_ENGINE(a_failed_fdatasync_sticks_though_the_next_would_succeed),
        ONCE(an_area_drops_its_victims_in_batches),
        EACH_PLACEMENT(memory_that_the_kernel_will_not_take_back_is_an_error_and_no_hang),
        ONCE(a_refused_engine_is_explained),
        ONCE(a_refused_default_reservation_is_tried_smaller),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
