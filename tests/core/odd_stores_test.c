/* Callers' stores that finish on threads of their own, answer nonsense, or call back in. */
#include "faulty_store.h"

enum { PAGES = 32 };

static struct {
    char data[PAGES * PAGE];
    ssize_t answer; /* if not zero, what every plain read returns */
    uint64_t bad_offset;
    ucache_region *region;
} odd;

static int odd_size(void *context, uint64_t *bytes)
{
    (void)context;
    *bytes = sizeof odd.data;
    return 0;
}

static size_t odd_alignment(void *context)
{
    (void)context;
    return 2 * PAGE;
}

static ssize_t odd_read(void *context, void *buffer, size_t bytes, uint64_t offset)
{
    (void)context;
    memcpy(buffer, odd.data + offset, bytes);
    return odd.answer ? odd.answer : (ssize_t)bytes;
}

static void *finish_request(void *argument)
{
    ucache_io *const request = argument;
    usleep(2000);
    uint64_t offset = request->offset;
    for (uint32_t i = 0; i < request->part_count; offset += request->parts[i++].iov_len)
        memcpy(request->parts[i].iov_base, odd.data + offset, request->parts[i].iov_len);
    const bool bad = request->offset == odd.bad_offset;
    request->done(request, bad ? -ENODATA : (ssize_t)request->bytes, bad ? "the tape snapped" : NULL);
    return NULL;
}

static size_t submit_to_threads(void *context, ucache_io *const *requests, size_t count)
{
    (void)context;
    for (size_t i = 0; i < count; i++) {
        pthread_t thread;
        OK(pthread_create(&thread, NULL, finish_request, requests[i]));
        OK(pthread_detach(thread));
    }
    return count;
}

static int map_odd(rig *t, ucache_store store, ucache_region_config config)
{
    for (uint64_t page = 0; page < PAGES; page++)
        stamp(odd.data + page * PAGE, PAGE, page, 1);
    odd.answer = 0;
    store.size = odd_size;
    store.read = odd_read;
    config.flags = t->placement | UCACHE_READ_ONLY;
    if (!t->cache)
        rig_create(t, MIB);
    return ucache_map_store(t->cache, &store, &config, &t->region);
}

static void a_store_may_finish_on_its_own_threads_and_explain_a_failure(rig *t)
{
    OK(map_odd(t, (ucache_store){.submit = submit_to_threads}, (ucache_region_config){0}));
    odd.bad_offset = 9 * PAGE;
    const uint64_t pages[] = {1, 2, 5, 9, 20};
    EXPECT(-ENODATA, ucache_ensure_cached_list(t->region, pages, COUNT_OF(pages)));
    SAYS("page 9 of the caller's store: the tape snapped");
    EXPECT(4 * PAGE, rig_stats(t).resident_bytes);
    for (size_t i = 0; i < COUNT_OF(pages); i++)
        EXPECT(1, page_read(t->region, pages[i]));
}

static void nonsense_from_a_store_is_an_error_and_never_a_hang(rig *t)
{
    OK(map_odd(t, (ucache_store){0}, (ucache_region_config){0}));
    const ssize_t answers[] = {PAGE + 1, -100000, -EINTR, -EAGAIN};
    for (size_t i = 0; i < COUNT_OF(answers); i++) {
        odd.answer = answers[i];
        EXPECT(-EIO, page_read(t->region, 0));
        SAYS(i < 2 ? "the store answered" : "keeps answering");
    }
}

static void what_a_store_cannot_do_is_refused_at_map(rig *t)
{
    EXPECT(-EINVAL, map_odd(t, (ucache_store){.alignment = odd_alignment}, (ucache_region_config){0}));
    SAYS("alignment");
    EXPECT(-EINVAL, map_odd(t, (ucache_store){0}, (ucache_region_config){.offset = PAGE}));
    EXPECT(-EINVAL, map_odd(t, (ucache_store){.reserved[0] = 1}, (ucache_region_config){0}));
    EXPECT(-EFBIG, map_odd(t, (ucache_store){0}, (ucache_region_config){.max_size = PAGE}));
    SAYS("max_size");
    EXPECT(-EROFS, map_odd(t, (ucache_store){0}, (ucache_region_config){.size = MIB}));
    OK(map_odd(t, (ucache_store){0}, (ucache_region_config){0}));
    EXPECT(-EROFS, page_write(t->region, 0, 2));
    file_write_stamped(t->path, 4, PAGE, 1);
    OK(ucache_map(t->cache, t->path, &(ucache_region_config){.length = PAGE}, &t->region));
    EXPECT(-ENOTSUP, ucache_resize(t->region, 2 * PAGE));
    SAYS("fixed size");
}

static void a_store_that_returns_minus_one_is_told_so(rig *t)
{
    OK(map_odd(t, (ucache_store){0}, (ucache_region_config){0}));
    odd.answer = -1;
    EXPECT(-EPERM, page_read(t->region, 0));
    SAYS("in place of a negative errno");
}

static void a_file_store_takes_its_size_and_cannot_be_written_if_read_only(rig *t)
{
    ucache_store store;
    rig_create(t, MIB);
    OK(ucache_open_file_store(t->cache, t->path,
                              &(ucache_region_config){.size = 3 * PAGE, .flags = UCACHE_CREATE}, &store));
    store.close(store.context);
    EXPECT(3 * PAGE, file_size(t->path));
    OK(ucache_open_file_store(t->cache, t->path,
                              &(ucache_region_config){.size = PAGE, .flags = UCACHE_READ_ONLY}, &store));
    EXPECT(-EINVAL, ucache_map_store(t->cache, &store, NULL, &t->region));
    OK(ucache_map_store(t->cache, &store, &(ucache_region_config){.flags = UCACHE_READ_ONLY}, &t->region));
    EXPECT(3 * PAGE, ucache_size(t->region));
}

static int call_back_in(faulty_store *store, store_call call)
{
    (void)store;
    ucache_guard guard;
    if (odd.region && call == CALL_RESIZE) {
        EXPECT(-EDEADLK, page_read(odd.region, 3));
        EXPECT(-EAGAIN, ucache_latch(odd.region, 3, UCACHE_FRESH | UCACHE_NOWAIT, &guard));
    }
    if (odd.region && call == CALL_WRITE) {
        EXPECT(-EDEADLK, ucache_invalidate(odd.region, 1, UCACHE_ALL));
        EXPECT(-EDEADLK, ucache_evict(odd.region, 0, 1));
        SAYS("around a hook or store call");
    }
    return 0;
}

static void a_store_that_waits_for_its_own_pages_gets_edeadlk(rig *t)
{
    static faulty_store store;
    rig_open_faulty(t, &store, 8, 4);
    store.decide = call_back_in;
    odd.region = t->region;
    OK(ucache_resize(t->region, 2 * PAGE));
    OK(page_write(t->region, 0, 2));
    rig_unmap(t);
    EXPECT(2, file_stamp(t->path, 0, PAGE));
}

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
        EACH_PLACEMENT(a_store_may_finish_on_its_own_threads_and_explain_a_failure),
        EACH_PLACEMENT(nonsense_from_a_store_is_an_error_and_never_a_hang),
        ONCE(what_a_store_cannot_do_is_refused_at_map),
        ONCE(a_store_that_returns_minus_one_is_told_so),
        ONCE(a_file_store_takes_its_size_and_cannot_be_written_if_read_only),
        ONCE(a_store_that_waits_for_its_own_pages_gets_edeadlk),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
