/* A file or a cache that others can reach too: the host's own descriptors, a second mapping, a forked child. */
#include "faulty_store.h"
#include "host.h"

#include <fcntl.h>
#include <signal.h>

/* Through a description of its own, to which this process's fcntl locks are someone else's. Closing it would
 * drop them, so the caller opens it first. */
static bool is_locked(int witness)
{
    struct flock lock = {.l_type = F_WRLCK, .l_len = 1};
    OK(fcntl(witness, F_OFD_GETLK, &lock));
    return lock.l_type != F_UNLCK && lock.l_pid == getpid();
}

static void the_hosts_lock_flags_and_offset_survive_map_and_unmap(rig *t)
{
    file_write_stamped(t->path, 32, PAGE, 1);
    const int witness = open(t->path, O_RDWR), fd = open(t->path, O_RDWR | O_APPEND | O_NONBLOCK);
    const int flags = fcntl(fd, F_GETFL);
    const size_t descriptors = open_descriptors();
    EXPECT(77, lseek(fd, 77, SEEK_SET));
    OK(fcntl(fd, F_SETLK, &(struct flock){.l_type = F_WRLCK}));
    rig_create(t, 16 * PAGE);
    for (uint64_t round = 0; round < 6; round++) {
        const ucache_region_config config = {.flags = t->placement, .length = round % 3 ? 0 : 32 * PAGE};
        OK(round % 2 ? ucache_map(t->cache, t->path, &config, &t->region)
                     : ucache_map_fd(t->cache, fd, &config, &t->region));
        round_trip(t->region, 32, round + 2);
        EXPECT(flags, fcntl(fd, F_GETFL));
        rig_unmap(t);
        CHECK(is_locked(witness));
    }
    rig_destroy(t);
    CHECK(is_locked(witness));
    EXPECT(flags, fcntl(fd, F_GETFL));
    EXPECT(0, fcntl(fd, F_GETFD));
    EXPECT(77, lseek(fd, 0, SEEK_CUR));
    EXPECT(32 * PAGE, file_size(t->path));
    /* A part's two descriptors wait for the lock to go, however often the file was mapped. */
    CHECK(open_descriptors() <= descriptors + 2);
    OK(fcntl(fd, F_SETLK, &(struct flock){.l_type = F_UNLCK}));
    rig_create(t, 16 * PAGE);
    rig_destroy(t);
    EXPECT(descriptors, open_descriptors());
    close(fd);
    close(witness);
}

static void a_refused_map_leaves_the_hosts_lock_alone(rig *t)
{
    rig_open(t, 16, 4);
    const int witness = open(t->path, O_RDWR), fd = open(t->path, O_RDWR);
    OK(fcntl(fd, F_SETLK, &(struct flock){.l_type = F_RDLCK, .l_len = 1}));
    ucache_region *second;
    EXPECT(-EBUSY, ucache_map_fd(t->cache, fd, NULL, &second));
    CHECK(is_locked(witness));
    close(fd);
    close(witness);
}

static int map_with(rig *t, const char *path, ucache_region_config config)
{
    ucache_region *region;
    config.flags |= t->placement;
    const int error = ucache_map(t->cache, path, &config, &region);
    return error ? error : ucache_unmap(region);
}

static void a_second_writer_in_this_process_is_refused_under_any_name(rig *t)
{
    rig_open(t, 16, 4);
    char alias[PATH_MAX];
    snprintf(alias, sizeof alias, "%s/alias", t->directory);
    OK(link(t->path, alias));
    for (int attempt = 0; attempt < 2; attempt++) { /* a refusal must not lift the first one's lock */
        EXPECT(-EBUSY, map_with(t, attempt ? alias : t->path, (ucache_region_config){0}));
        SAYS("already mapped for writing");
        SAYS(attempt ? alias : t->path);
        OK(map_with(t, t->path, (ucache_region_config){.flags = UCACHE_READ_ONLY}));
    }
    rig_unmap(t);
    OK(map_with(t, alias, (ucache_region_config){0}));
}

static void parts_of_a_file_are_refused_only_where_they_overlap(rig *t)
{
    file_write_stamped(t->path, 12, PAGE, 1);
    rig_create(t, 16 * PAGE);
    rig_map(t, (ucache_region_config){.offset = 4 * PAGE, .length = 4 * PAGE});
    EXPECT(-EBUSY, map_with(t, t->path, (ucache_region_config){0}));
    OK(map_with(t, t->path, (ucache_region_config){.length = 4 * PAGE}));
    OK(map_with(t, t->path, (ucache_region_config){.offset = 8 * PAGE}));
    EXPECT(-EBUSY, map_with(t, t->path, (ucache_region_config){.offset = 7 * PAGE}));
}

static void a_writer_in_another_process_is_refused_until_it_dies(rig *t)
{
    int mapped[2];
    char byte = 0;
    OK(pipe(mapped));
    const pid_t child = child_start();
    if (!child) {
        rig_open(t, 16, 4);
        EXPECT(1, write(mapped[1], &byte, 1));
        pause();
        _exit(1);
    }
    close(mapped[1]);
    EXPECT(1, read(mapped[0], &byte, 1));
    close(mapped[0]);
    rig_create(t, 16 * PAGE);
    EXPECT(-EBUSY, map_with(t, t->path, (ucache_region_config){0}));
    SAYS("already mapped for writing");
    OK(kill(child, SIGKILL));
    EXPECT(-SIGKILL, child_wait(child));
    OK(map_with(t, t->path, (ucache_region_config){0}));
}

static void a_forked_child_does_not_keep_an_unmapped_file_locked(rig *t)
{
    rig_open(t, 16, 4);
    const pid_t child = child_start();
    if (!child) {
        pause();
        _exit(1);
    }
    rig_unmap(t);
    OK(map_with(t, t->path, (ucache_region_config){0}));
    OK(kill(child, SIGKILL));
    EXPECT(-SIGKILL, child_wait(child));
}

static void expect_every_call_refused(rig *t, ucache_guard *held, const ucache_guard *optimistic)
{
    ucache_guard guard;
    char bytes[8] = "";
    for (uint64_t page = 0; page < 64; page++) {
        EXPECT(-ECHILD, ucache_latch(t->region, page, UCACHE_OPTIMISTIC, &guard));
        EXPECT(-ECHILD, ucache_ensure_cached(t->region, page, 1));
        EXPECT(-ECHILD, page_write(t->region, page, 9));
        EXPECT(-ECHILD, ucache_read(t->region, bytes, sizeof bytes, page * PAGE));
    }
    SAYS("after fork");
    CHECK(!ucache_validate(optimistic));
    ucache_unlatch(held);
    EXPECT(-ECHILD, ucache_write(t->region, bytes, sizeof bytes, 0));
    EXPECT(-ECHILD, ucache_prefetch(t->region, 0, UCACHE_ALL));
    EXPECT(-ECHILD, ucache_writeback(t->region, 0, UCACHE_ALL));
    EXPECT(-ECHILD, ucache_evict(t->region, 0, UCACHE_ALL));
    EXPECT(-ECHILD, ucache_sync(t->region, 0, UCACHE_ALL));
    EXPECT(-ECHILD, ucache_resize(t->region, 0));
    EXPECT(-ECHILD, ucache_set_policy(t->region, NULL));
    EXPECT(-ECHILD, ucache_set_budget(t->cache, MIB));
    EXPECT(-ECHILD, map_with(t, t->path, (ucache_region_config){0}));
    EXPECT(-ECHILD, ucache_unmap(t->region));
    EXPECT(-ECHILD, ucache_destroy(t->cache));
}

static void a_child_forked_amid_io_gets_errors_and_harms_nothing(rig *t)
{
    static faulty_store store;
    rig_open_faulty(t, &store, 128, 64);
    write_pages(t->region, 16, 2);
    ucache_guard held, optimistic;
    OK(ucache_latch(t->region, 20, UCACHE_EXCLUSIVE, &held));
    OK(ucache_latch(t->region, 10, UCACHE_OPTIMISTIC, &optimistic));
    store.hold[CALL_READ] = store.hold[CALL_WRITE] = true;
    OK(ucache_writeback(t->region, 0, 4));
    OK(ucache_prefetch(t->region, 60, 4));
    AWAIT(store.held >= 2);
    const pid_t child = child_start();
    if (!child) {
        expect_every_call_refused(t, &held, &optimistic);
        _exit(0);
    }
    OK(child_wait(child));
    EXPECT(1, file_stamp(t->path, 10, PAGE));
    EXPECT(-EBUSY, map_with(t, t->path, (ucache_region_config){0}));
    store.hold[CALL_READ] = store.hold[CALL_WRITE] = false;
    ucache_unlatch_unchanged(&held);
    rig_unmap(t);
    for (uint64_t page = 0; page < 64; page++)
        EXPECT(page < 16 ? 2 : 1, file_stamp(t->path, page, PAGE));
}

static void a_child_that_touches_page_memory_faults_and_never_reads_zeros(rig *t)
{
    rig_open(t, 16, 2048);
    for (int trimmed = 0; trimmed < 2; trimmed++) { /* memory that is given back is mapped afresh */
        ucache_guard guard;
        OK(ucache_latch(t->region, 600, UCACHE_SHARED, &guard));
        for (size_t neighbour = 0; neighbour < 2; neighbour++) {
            const pid_t child = child_start();
            if (!child)
                _exit(((volatile char *)guard.data)[neighbour * PAGE]);
            EXPECT(-SIGSEGV, child_wait(child));
        }
        ucache_unlatch(&guard);
        OK(ucache_evict(t->region, 0, UCACHE_ALL));
    }
}

static void keep_busy(void *context, size_t index)
{
    rig *const t = context;
    for (uint64_t round = 2; round < 7; round++) {
        if (index) {
            round_trip(t->region, 128, round);
            continue;
        }
        const pid_t child = child_start();
        if (!child) {
            /* Neither the file nor a ring may reach the new program. */
            execl("/bin/sh", "sh", "-c", "! ls -l /proc/$$/fd/ | grep -e io_uring -e pidfd -e \"$0\"", t->path,
                  (char *)NULL);
            _exit(127);
        }
        OK(child_wait(child));
    }
}

static void fork_and_exec_beside_io_inherits_no_descriptor(rig *t)
{
    rig_open(t, 64, 128);
    run_threads(2, keep_busy, t);
}

/* ThreadSanitizer does not let the child of a threaded process start threads, and the allocator of
 * AddressSanitizer can be left locked in it. */
#ifndef SHADOW_MEMORY
static void a_child_can_make_a_cache_of_its_own_while_the_parent_goes_on(rig *t)
{
    rig_open(t, 4096, 128);
    round_trip(t->region, 128, 2);
    OK(ucache_evict(t->region, 0, UCACHE_ALL));
    OK(ucache_prefetch(t->region, 0, UCACHE_ALL));
    const pid_t child = child_start();
    if (!child) {
        snprintf(t->path, sizeof t->path, "%s/child", t->directory);
        rig_open(t, 4096, 128);
        round_trip(t->region, 128, 7);
        rig_destroy(t);
        _exit(0);
    }
    round_trip(t->region, 128, 3);
    OK(child_wait(child));
    round_trip(t->region, 128, 4);
}
#endif

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
        EACH_PLACEMENT(the_hosts_lock_flags_and_offset_survive_map_and_unmap),
        EACH_PLACEMENT(a_refused_map_leaves_the_hosts_lock_alone),
        EACH_PLACEMENT(a_second_writer_in_this_process_is_refused_under_any_name),
        EACH_PLACEMENT(parts_of_a_file_are_refused_only_where_they_overlap),
        EACH_PLACEMENT(a_writer_in_another_process_is_refused_until_it_dies),
        EACH_PLACEMENT(a_forked_child_does_not_keep_an_unmapped_file_locked),
        EACH_PLACEMENT(a_child_forked_amid_io_gets_errors_and_harms_nothing),
        EACH_PLACEMENT(a_child_that_touches_page_memory_faults_and_never_reads_zeros),
        EACH_ENGINE(fork_and_exec_beside_io_inherits_no_descriptor),
#ifndef SHADOW_MEMORY
        EACH_ENGINE(a_child_can_make_a_cache_of_its_own_while_the_parent_goes_on),
#endif
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
