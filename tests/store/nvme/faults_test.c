/* Errors from the emulated device (see the rules in run.sh), statuses that it cannot give, and a kernel that
 * refuses for a while. */
#include "guest_rig.h"

#include "src/os/os.h"

enum { UNREADABLE_PAGE = 1000, UNREADABLE_ONCE_PAGE = 1100, UNWRITABLE_PAGE = 1200, TRIES = 6 };

static const ucache_region_config polled = {.flags = UCACHE_NVME_POLL};

static struct {
    const char *call;
    int result;
    atomic_int left;
} faults[2];

static int inject(const char *call)
{
    call = strcmp(call, "nvme_fixed_result") ? call : "nvme_result";
    for (size_t i = 0; i < COUNT_OF(faults); i++)
        if (faults[i].call && !strcmp(call, faults[i].call) && faults[i].left-- > 0)
            return faults[i].result;
    return 0;
}

/* Fails `call` so many times, and then the ioctl that repeats a command. */
static void arm(const char *call, int result, int times, int ioctl_times)
{
    faults[0].call = call, faults[0].result = result, faults[0].left = times;
    faults[1].call = "nvme_ioctl", faults[1].result = result, faults[1].left = ioctl_times;
    uc_test_fault = inject;
}

static void an_unreadable_block_fails_its_own_page_after_bounded_tries(rig *t)
{
    events_start();
    OK(guest_map(t, "/drive/faulty-node", polled));
    events_reset();
    EXPECT(-EIO, page_read(t->region, UNREADABLE_PAGE));
    SAYS("read of 8 blocks at block 8000 failed with status 0x281 (unrecovered read error)");
    EXPECT(TRIES, events_seen(COMMANDS));
    EXPECT(-EIO, ucache_ensure_cached_list(t->region, (uint64_t[]){990, 999, UNREADABLE_PAGE, 1001}, 4));
    SAYS("page 1000");
    CHECK(ucache_is_cached(t->region, 990) && ucache_is_cached(t->region, 999));
    CHECK(ucache_is_cached(t->region, 1001) && !ucache_is_cached(t->region, UNREADABLE_PAGE));
}

static void a_read_that_fails_once_is_repeated(rig *t)
{
    events_start();
    OK(guest_map(t, "/drive/faulty", polled));
    guest_write_pages(t, UNREADABLE_ONCE_PAGE, 1, 2);
    events_reset();
    EXPECT(2, page_read(t->region, UNREADABLE_ONCE_PAGE));
    EXPECT(2, events_seen(COMMANDS));
}

static void an_unwritable_page_stays_dirty_and_the_others_are_written(rig *t)
{
    OK(guest_map(t, "/drive/faulty", polled));
    OK(page_write(t->region, UNWRITABLE_PAGE, 3));
    OK(page_write(t->region, UNWRITABLE_PAGE + 2, 3));
    EXPECT(-EIO, ucache_sync(t->region, 0, UCACHE_ALL));
    SAYS("write of 8 blocks at block 9600 failed with status 0x280 (write fault)");
    EXPECT(PAGE, rig_stats(t).dirty_bytes);
    EXPECT(3, page_read(t->region, UNWRITABLE_PAGE));
    EXPECT(3, file_stamp("/drive/faulty", UNWRITABLE_PAGE + 2, PAGE));
    OK(ucache_abandon(t->region));
}

static void a_failed_flush_fails_sync_for_good(rig *t)
{
    OK(guest_map(t, "/drive/noflush-node", polled));
    guest_write_pages(t, 0, 4, 4);
    for (int i = 0; i < 2; i++) {
        EXPECT(-EIO, ucache_sync(t->region, 0, UCACHE_ALL));
        SAYS("the NVMe flush failed with status 0x");
    }
    OK(ucache_abandon(t->region));
}

static void every_status_is_an_error_and_one_marked_final_is_not_repeated(rig *t)
{
    static const int known[][2] = {{0x001, -ENOTSUP}, {0x020, -EROFS},  {0x080, -ENXIO},   {0x081, -ENOSPC},
                                   {0x083, -EACCES},  {0x282, -EILSEQ}, {0x302, -ENOLINK}, {0x7c1, -EIO}};
    events_start();
    OK(guest_map(t, "/drive/plain", polled));
    events_reset();
    for (int code = 1; code <= 0x7ff; code++) {
        char text[32];
        snprintf(text, sizeof text, "status %#x (", 0x4000 | code);
        arm("nvme_result", 0x4000 | code, 1, 0);
        const int64_t error = page_read(t->region, 3);
        CHECK(error < 0);
        SAYS(text);
        for (size_t i = 0; i < COUNT_OF(known); i++)
            CHECK(known[i][0] != code || known[i][1] == error);
    }
    EXPECT(0, events_seen(IOCTLS));
    uc_test_fault = NULL;
}

static int64_t read_list(ucache_region *region, uint64_t counter)
{
    const uint64_t pages[] = {0, 1, 2, 5, 9, 20, 21};
    OK(ucache_evict(region, 0, UCACHE_ALL));
    EXPECT(counter, page_read(region, 1));
    OK(ucache_ensure_cached_list(region, pages, COUNT_OF(pages)));
    for (size_t i = 0; i < COUNT_OF(pages); i++) {
        EXPECT(counter, page_read(region, pages[i]));
        OK(page_write(region, pages[i], counter + 1));
    }
    return ucache_sync(region, 0, UCACHE_ALL);
}

static void a_refusal_by_the_kernel_fails_no_page_and_uses_no_bio(rig *t)
{
    static const struct {
        const char *call;
        int result, ioctl_times;
    } refusals[] = {{"io_uring_setup", -EMFILE, 0},    {"io_uring_submit", -EAGAIN, 0},
                    {"io_uring_submit", 1, 0},         {"io_uring_wait", -EINTR, 0},
                    {"io_uring_register", -ENOMEM, 0}, {"nvme_result", -EAGAIN, 20},
                    {"nvme_result", -ENOMEM, 20},      {"nvme_result", -EINTR, 2},
                    {"nvme_result", -EINVAL, 0},       {"nvme_result", -ECANCELED, 0}};
    events_start();
    OK(guest_map(t, "/drive/plain", polled));
    guest_write_pages(t, 0, 32, 1);
    events_reset();
    for (size_t i = 0; i < COUNT_OF(refusals); i++) {
        task reader; /* a new thread, which has no ring yet */
        arm(refusals[i].call, refusals[i].result, INT_MAX, refusals[i].ioctl_times);
        task_start(&reader, read_list, t->region, 1 + i);
        OK(task_join(&reader));
        CHECK(faults[0].left < INT_MAX || !strcmp(refusals[i].call, "io_uring_register"));
        OK(ucache_check(t->cache));
        uc_test_fault = NULL;
    }
    EXPECT(0, events_seen(BIOS));
}

static void a_command_that_is_always_cancelled_times_out(rig *t)
{
    OK(guest_map(t, "/drive/plain", polled));
    arm("nvme_result", -EINTR, INT_MAX, INT_MAX);
    EXPECT(-ETIMEDOUT, page_read(t->region, 0));
    SAYS("cancelled");
    uc_test_fault = NULL;
}

static void reset_or_work(void *context, size_t index)
{
    static atomic_bool was_reset;
    const rig *const t = context;
    if (index) {
        for (uint64_t counter = 1; !was_reset || counter < 4; counter++) {
            guest_write_pages(t, index * 128, 16, counter);
            guest_expect_pages(t, index * 128, 16, counter);
        }
        return;
    }
    AWAIT(rig_stats(t).read_requests > 4);
    FILE *const control = fopen("/drive/plain-sysfs/reset_controller", "we");
    CHECK(control && fputs("1", control) >= 0);
    OK(fclose(control));
    was_reset = true;
}

static void a_controller_reset_under_load_loses_nothing(rig *t)
{
    const ucache_region_config config = {.flags = UCACHE_NVME_STRICT};
    OK(guest_map(t, "/drive/plain", config));
    run_threads(4, reset_or_work, t);
}

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
        EACH_PLACEMENT(an_unreadable_block_fails_its_own_page_after_bounded_tries),
        ONCE(a_read_that_fails_once_is_repeated),
        ONCE(an_unwritable_page_stays_dirty_and_the_others_are_written),
        ONCE(a_failed_flush_fails_sync_for_good),
        ONCE(every_status_is_an_error_and_one_marked_final_is_not_repeated),
        EACH_PLACEMENT(a_refusal_by_the_kernel_fails_no_page_and_uses_no_bio),
        ONCE(a_command_that_is_always_cancelled_times_out),
        ONCE(a_controller_reset_under_load_loses_nothing),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
