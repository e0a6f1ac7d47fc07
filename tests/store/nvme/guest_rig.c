/* Mapping drives, and counting the kernel's events. */
#include "guest_rig.h"

#include "tracepoint.h"

#include <sys/utsname.h>

static int counters[KERNEL_EVENTS];
static uint64_t counts_at_reset[KERNEL_EVENTS];

int guest_map(rig *t, const char *path, ucache_region_config config)
{
    if (!t->cache)
        rig_create(t, 16 * MIB);
    config.flags |= t->placement;
    return ucache_map(t->cache, path, &config, &t->region);
}

ucache_store_info guest_store_info(const rig *t)
{
    ucache_region_info info;
    OK(ucache_describe_region(t->region, &info));
    return info.store;
}

void guest_write_pages(const rig *t, uint64_t first, uint64_t count, uint64_t counter)
{
    for (uint64_t page = first; page < first + count; page++) {
        ucache_guard guard;
        OK(ucache_latch(t->region, page, UCACHE_EXCLUSIVE | UCACHE_FRESH, &guard));
        stamp(guard.data, ucache_usable_page_size(t->region), page, counter);
        ucache_unlatch(&guard);
    }
    OK(ucache_evict(t->region, first, count));
}

void guest_expect_pages(const rig *t, uint64_t first, uint64_t count, uint64_t counter)
{
    OK(ucache_ensure_cached(t->region, first, count));
    for (uint64_t page = first; page < first + count; page++)
        EXPECT(counter, page_read(t->region, page));
}

bool guest_is_linux_6_1(void)
{
    struct utsname host;
    OK(uname(&host));
    return strncmp(host.release, "6.1.", 4) == 0;
}

void events_start(void)
{
    static const char *const names[KERNEL_EVENTS] = {"block/block_bio_queue", NULL, "nvme/nvme_setup_cmd",
                                                     "syscalls/sys_enter_io_uring_enter",
                                                     "syscalls/sys_enter_ioctl"};
    const char *const entries =
        guest_is_linux_6_1() ? "io_uring/io_uring_submit_sqe" : "io_uring/io_uring_submit_req";
    for (size_t i = 0; i < KERNEL_EVENTS; i++) {
        if (!counters[i])
            counters[i] = tracepoint_open(names[i] ? names[i] : entries);
        CHECK(counters[i] > 0);
    }
    events_reset();
}

void events_reset(void)
{
    for (size_t i = 0; i < KERNEL_EVENTS; i++)
        counts_at_reset[i] = tracepoint_count(counters[i]);
}

uint64_t events_seen(kernel_event event)
{
    return tracepoint_count(counters[event]) - counts_at_reset[event];
}
