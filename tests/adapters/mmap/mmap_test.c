/* The mmap calls, beside the kernel's: the same calls on two files must give the same results. */
#include "rig.h"

#include <fcntl.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/wait.h>

enum { KERNEL, OURS, SIDES };
enum { FILE_PAGES = 48, MOST_MAPS = 6, BUDGET_PAGES = 16, READ_WRITE = PROT_READ | PROT_WRITE };

typedef struct calls {
    void *(*map)(void *, size_t, int, int, int, off_t);
    int (*unmap)(void *, size_t);
    int (*sync)(void *, size_t, int);
    int (*advise)(void *, size_t, int);
    ssize_t (*read)(int, void *, size_t, off_t);
    ssize_t (*write)(int, const void *, size_t, off_t);
} calls;

static const calls CALLS[SIDES] = {
    {mmap, munmap, msync, madvise, pread, pwrite},
    {ucache_mmap, ucache_munmap, ucache_msync, ucache_madvise, ucache_pread, ucache_pwrite}};

static sigjmp_buf after_signal;

static void on_signal(int number)
{
    siglongjmp(after_signal, number);
}

/* Loads a byte, or stores one if `value` is not negative. Returns it, or minus the signal. */
static int touch(volatile char *address, int value)
{
    struct sigaction bus, segv, ours = {.sa_handler = on_signal, .sa_flags = SA_NODEFER};
    sigaction(SIGBUS, &ours, &bus);
    sigaction(SIGSEGV, &ours, &segv);
    volatile int result = 0;
    switch (sigsetjmp(after_signal, 1)) {
    case 0:
        if (value >= 0)
            *address = (char)value;
        result = (unsigned char)*address;
        break;
    case SIGBUS:
        result = -SIGBUS;
        break;
    default:
        result = -SIGSEGV;
    }
    sigaction(SIGBUS, &bus, NULL);
    sigaction(SIGSEGV, &segv, NULL);
    return result;
}

static int open_file(const rig *t, const char *name, uint64_t pages)
{
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/%s", t->directory, name);
    file_write_stamped(path, pages, PAGE, 1);
    const int fd = open(path, O_RDWR);
    CHECK(fd >= 0);
    return fd;
}

static int begin(rig *t, ucache_mmap_config config)
{
    rig_create(t, BUDGET_PAGES * (config.page_size ? config.page_size : PAGE));
    config.cache = t->cache;
    config.max_size = 64 * MIB;
    OK(ucache_set_mmap_config(&config));
    return open_file(t, "data", FILE_PAGES);
}

static void end(int fd)
{
    OK(ucache_set_mmap_config(NULL));
    close(fd);
}

static char *map_shared(int fd, size_t pages, int protection)
{
    char *const map = ucache_mmap(NULL, pages * PAGE, protection, MAP_SHARED, fd, 0);
    CHECK(map != MAP_FAILED);
    return map;
}

#define FAILS_WITH(cause, call)                                                                                \
    do {                                                                                                       \
        EXPECT(-1, (intptr_t)(call));                                                                          \
        EXPECT(cause, errno);                                                                                  \
    } while (0)

/* ---- Seeded sequences ---- */

typedef struct twin_map {
    char *address[SIDES];
    size_t first, pages; /* in the file; no pages means no map */
    int protection, type;
} twin_map;

typedef struct twins {
    rig *t;
    int fd[SIDES];
    size_t file_bytes;
    twin_map maps[MOST_MAPS];
} twins;

static size_t below(twins *pair, size_t bound)
{
    return rig_random(&pair->t->random) % bound;
}

static void unmap_pages(twin_map *map, size_t first, size_t pages)
{
    for (int side = 0; side < SIDES; side++)
        OK(CALLS[side].unmap(map->address[side] + first * PAGE, pages * PAGE));
}

/* Cuts a piece out. What lies after it becomes another map, or goes too if there is no room for one. */
static void step_unmap(twins *pair, twin_map *map)
{
    const size_t first = below(pair, map->pages);
    twin_map *const rest = &pair->maps[below(pair, MOST_MAPS)];
    const size_t after = rest->pages ? map->pages : first + 1 + below(pair, map->pages - first);
    unmap_pages(map, first, after - first);
    if (!rest->pages) {
        *rest = *map;
        rest->first += after;
        rest->pages -= after;
        for (int side = 0; side < SIDES; side++)
            rest->address[side] += after * PAGE;
    }
    map->pages = first;
}

static void step_map(twins *pair, twin_map *map)
{
    *map = (twin_map){.first = below(pair, FILE_PAGES),
                      .pages = 1 + below(pair, FILE_PAGES),
                      .protection = below(pair, 3) ? READ_WRITE : PROT_READ,
                      .type = below(pair, 4) ? MAP_SHARED : MAP_PRIVATE};
    const size_t length = map->pages * PAGE - below(pair, PAGE);
    for (int side = 0; side < SIDES; side++) {
        map->address[side] = CALLS[side].map(NULL, length, map->protection, map->type, pair->fd[side],
                                             (off_t)(map->first * PAGE));
        CHECK(map->address[side] != MAP_FAILED);
    }
}

static bool copies(const twin_map *map)
{
    return map->pages && map->type == MAP_PRIVATE && map->protection == READ_WRITE;
}

/* Whether a private map sees later changes to the file is unspecified, so those maps go before each one. */
static void before_file_changes(twins *pair)
{
    for (twin_map *map = pair->maps; map < pair->maps + MOST_MAPS; map++)
        if (copies(map)) {
            unmap_pages(map, 0, map->pages);
            map->pages = 0;
        }
}

static void step_touch(twins *pair, twin_map *map, bool stores)
{
    const size_t at = below(pair, map->pages * PAGE), in_file = map->first * PAGE + at;
    /* What becomes of a store between the file's end and its page's is unspecified too. */
    stores &=
        map->protection == READ_WRITE && (in_file < pair->file_bytes || in_file >= pair->file_bytes + PAGE);
    if (stores && !copies(map))
        before_file_changes(pair);
    const int value = stores ? (int)below(pair, 256) : -1;
    EXPECT(touch(map->address[KERNEL] + at, value), touch(map->address[OURS] + at, value));
}

static void step_compare(twins *pair, const twin_map *map)
{
    const size_t start = map->first * PAGE, rest = pair->file_bytes > start ? pair->file_bytes - start : 0;
    OK(memcmp(map->address[KERNEL], map->address[OURS], rest < map->pages * PAGE ? rest : map->pages * PAGE));
}

static void step_advise(twins *pair, const twin_map *map)
{
    static const int advice[] = {MADV_NORMAL, MADV_RANDOM, MADV_SEQUENTIAL, MADV_WILLNEED, MADV_DONTNEED, 9999};
    static const int flags[] = {MS_ASYNC, MS_ASYNC, MS_SYNC, MS_INVALIDATE, MS_SYNC | MS_ASYNC, 64};
    const size_t first = below(pair, map->pages), choice = below(pair, COUNT_OF(advice));
    const size_t at = first * PAGE + !below(pair, 8), bytes = 1 + below(pair, (map->pages - first) * PAGE);
    const bool syncs = below(pair, 2);
    int result[SIDES];
    for (int side = 0; side < SIDES; side++) {
        char *const address = map->address[side] + at;
        const int failed = syncs ? CALLS[side].sync(address, bytes, flags[choice])
                                 : CALLS[side].advise(address, bytes, advice[choice]);
        result[side] = failed ? errno : 0;
    }
    EXPECT(result[KERNEL], result[OURS]);
}

static void step_remap(twins *pair, twin_map *map)
{
    const size_t pages = 1 + below(pair, copies(map) ? map->pages : FILE_PAGES);
    /* Advice splits a map of the kernel's, which then refuses to grow it. */
    OK(madvise(map->address[KERNEL], map->pages * PAGE, MADV_NORMAL));
    map->address[KERNEL] = mremap(map->address[KERNEL], map->pages * PAGE, pages * PAGE, MREMAP_MAYMOVE);
    map->address[OURS] = ucache_mremap(map->address[OURS], map->pages * PAGE, pages * PAGE, MREMAP_MAYMOVE);
    CHECK(map->address[KERNEL] != MAP_FAILED && map->address[OURS] != MAP_FAILED);
    map->pages = pages;
}

static void step_transfer(twins *pair, bool writes)
{
    char data[SIDES][3 * PAGE];
    const size_t bytes = 1 + below(pair, sizeof *data), offset = below(pair, FILE_PAGES * PAGE);
    memset(data, (int)below(pair, 256), sizeof data);
    if (writes)
        before_file_changes(pair);
    ssize_t moved[SIDES];
    for (int side = 0; side < SIDES; side++)
        moved[side] = writes ? CALLS[side].write(pair->fd[side], data[side], bytes, (off_t)offset)
                             : CALLS[side].read(pair->fd[side], data[side], bytes, (off_t)offset);
    EXPECT(moved[KERNEL], moved[OURS]);
    OK(memcmp(data[KERNEL], data[OURS], bytes));
    if (writes && offset + bytes > pair->file_bytes)
        pair->file_bytes = offset + bytes;
}

static ssize_t truncate_ours(void *context)
{
    const twins *const pair = context;
    return ftruncate(pair->fd[OURS], (off_t)pair->file_bytes);
}

static void step_truncate(twins *pair)
{
    before_file_changes(pair);
    pair->file_bytes = below(pair, FILE_PAGES * PAGE * 3 / 2);
    OK(ftruncate(pair->fd[KERNEL], (off_t)pair->file_bytes));
    OK(ucache_mmap_change_file(pair->fd[OURS], 0, 0, truncate_ours, pair));
}

static void step(twins *pair)
{
    twin_map *const map = &pair->maps[below(pair, MOST_MAPS)];
    const size_t kind = below(pair, 32);
    if (!map->pages)
        step_map(pair, map);
    else if (kind < 16)
        step_touch(pair, map, kind < 10);
    else if (kind < 19)
        step_compare(pair, map);
    else if (kind < 23)
        step_advise(pair, map);
    else if (kind < 27)
        step_transfer(pair, kind < 25);
    else if (kind < 29)
        step_unmap(pair, map);
    else if (kind < 31)
        step_remap(pair, map);
    else
        step_truncate(pair);
}

static void seeded_calls_give_what_the_kernel_gives(rig *t)
{
    const int fd = begin(t, (ucache_mmap_config){.sole_writer = true});
    twins pair = {.t = t, .fd = {open_file(t, "twin", FILE_PAGES), fd}, .file_bytes = FILE_PAGES * PAGE};
    for (int i = 0; i < 4000; i++)
        step(&pair);
    for (twin_map *map = pair.maps; map < pair.maps + MOST_MAPS; map++)
        if (map->pages)
            unmap_pages(map, 0, map->pages);
    static char contents[SIDES][2 * FILE_PAGES * PAGE];
    for (int side = 0; side < SIDES; side++)
        EXPECT(pair.file_bytes, pread(pair.fd[side], contents[side], sizeof *contents, 0));
    OK(memcmp(contents[KERNEL], contents[OURS], pair.file_bytes));
    ucache_stats stats;
    OK(ucache_cache_stats(t->cache, &stats));
    CHECK(stats.evictions > BUDGET_PAGES && stats.written_bytes);
    close(pair.fd[KERNEL]);
    end(fd);
}

/* ---- One behaviour each ---- */

static void bad_arguments_get_the_kernels_errno(rig *t)
{
    const int fd = begin(t, (ucache_mmap_config){0});
    const int reads = open(t->path, O_RDONLY), writes = open(t->path, O_WRONLY), path = open(t->path, O_PATH);
    const int folder = open(t->directory, O_RDONLY);
    const struct {
        size_t length;
        int protection, flags, fd;
        off_t offset;
    } cases[] = {{0, PROT_READ, MAP_SHARED, fd, 0},
                 {PAGE, PROT_READ, MAP_SHARED, fd, 1},
                 {PAGE, PROT_READ, 0, fd, 0},
                 {PAGE, PROT_READ, MAP_SHARED, -1, 0},
                 {PAGE, PROT_READ, MAP_SHARED, path, 0},
                 {PAGE, READ_WRITE, MAP_SHARED, reads, 0},
                 {PAGE, PROT_READ, MAP_PRIVATE, writes, 0},
                 {PAGE, PROT_READ, MAP_SHARED, folder, 0},
                 {SIZE_MAX, PROT_READ, MAP_SHARED, fd, 0},
                 {PAGE, PROT_READ, MAP_SHARED, fd, -(off_t)PAGE}};
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        int cause[SIDES];
        for (int side = 0; side < SIDES; side++) {
            CHECK(CALLS[side].map(NULL, cases[i].length, cases[i].protection, cases[i].flags, cases[i].fd,
                                  cases[i].offset) == MAP_FAILED);
            cause[side] = errno;
        }
        EXPECT(cause[KERNEL], cause[OURS]);
    }
    char *const map = map_shared(fd, 4, READ_WRITE);
    FAILS_WITH(EINVAL, ucache_munmap(map + 1, PAGE));
    FAILS_WITH(EINVAL, ucache_munmap(map, 0));
    OK(ucache_munmap(map + PAGE, PAGE));
    FAILS_WITH(ENOMEM, ucache_msync(map, 4 * PAGE, MS_SYNC));
    FAILS_WITH(ENOMEM, ucache_madvise(map, 4 * PAGE, MADV_NORMAL));
    OK(ucache_munmap(map, 4 * PAGE));
    close(reads), close(writes), close(path), close(folder);
    end(fd);
}

static void what_cannot_be_matched_is_refused(rig *t)
{
    const int fd = begin(t, (ucache_mmap_config){0});
    char *const map = map_shared(fd, 4, READ_WRITE);
    FAILS_WITH(ENOTSUP, ucache_mmap(NULL, PAGE, PROT_READ | PROT_EXEC, MAP_SHARED, fd, 0));
    FAILS_WITH(ENOTSUP, ucache_mmap(NULL, PAGE, PROT_NONE, MAP_SHARED, fd, 0));
    FAILS_WITH(ENOTSUP, ucache_mmap(NULL, PAGE, PROT_READ, MAP_SHARED | MAP_LOCKED, fd, 0));
    FAILS_WITH(ENOTSUP, ucache_mmap(map, PAGE, PROT_READ, MAP_SHARED | MAP_FIXED, fd, PAGE));
    FAILS_WITH(ENOTSUP, ucache_mmap(map, PAGE, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0));
    FAILS_WITH(ENOMEM, ucache_mmap(NULL, GIB, PROT_READ, MAP_SHARED, fd, 0));
    SAYS("max_size");
    FAILS_WITH(EINVAL, ucache_madvise(map, PAGE, MADV_REMOVE));
    FAILS_WITH(EFAULT, ucache_pwrite(fd, map, 1, 0));
    EXPECT(-EBUSY, ucache_set_mmap_config(NULL));
    EXPECT(1, stamp_of(map, PAGE, 0));
    OK(ucache_munmap(map, 4 * PAGE));
    end(fd);
}

static void a_fixed_map_replaces_part_of_its_own_file(rig *t)
{
    const int fd = begin(t, (ucache_mmap_config){0});
    char *const map = map_shared(fd, 3, PROT_READ);
    EXPECT(-SIGSEGV, touch(map + PAGE, 7));
    CHECK(ucache_mmap(map + PAGE, PAGE, READ_WRITE, MAP_SHARED | MAP_FIXED, fd, PAGE) == map + PAGE);
    stamp(map + PAGE, PAGE, 1, 2);
    EXPECT(-SIGSEGV, touch(map + 2 * PAGE, 7));
    OK(ucache_munmap(map, 3 * PAGE));
    CHECK(!ucache_mmap_region(map, 1));
    EXPECT(2, file_stamp(t->path, 1, PAGE));
    end(fd);
}

static void a_map_reaches_what_plain_ftruncate_adds(rig *t)
{
    const int fd = begin(t, (ucache_mmap_config){0});
    char *const map = map_shared(fd, FILE_PAGES + 1, READ_WRITE), *const added = map + FILE_PAGES * PAGE;
    EXPECT(-SIGBUS, touch(added, -1));
    OK(ftruncate(fd, (FILE_PAGES + 1) * PAGE));
    EXPECT(0, touch(added, -1));
    stamp(added, PAGE, FILE_PAGES, 2);
    OK(ucache_munmap(map, (FILE_PAGES + 1) * PAGE));
    EXPECT(2, file_stamp(t->path, FILE_PAGES, PAGE));
    end(fd);
}

static void a_late_write_does_not_undo_a_cut(rig *t)
{
    const int fd = begin(t, (ucache_mmap_config){0});
    char *const map = map_shared(fd, 4, READ_WRITE);
    memset(map, 'a', 4 * PAGE);
    OK(ftruncate(fd, PAGE + 1));
    OK(ucache_evict(ucache_mmap_region(map, 1), 0, 4));
    EXPECT(PAGE + 1, file_size(t->path));
    OK(ucache_munmap(map, 4 * PAGE));
    char last = 0;
    EXPECT(1, pread(fd, &last, 1, PAGE));
    EXPECT('a', last);
    end(fd);
}

static void a_private_map_keeps_its_stores_through_eviction(rig *t)
{
    const int fd = begin(t, (ucache_mmap_config){0});
    char *const map = ucache_mmap(NULL, (FILE_PAGES - 1) * PAGE, READ_WRITE, MAP_PRIVATE, fd, PAGE);
    CHECK(map != MAP_FAILED);
    for (uint64_t page = 1; page < FILE_PAGES; page += 2)
        stamp(map + (page - 1) * PAGE, PAGE, page, 2);
    OK(ucache_madvise(map, PAGE, MADV_DONTNEED));
    for (uint64_t page = 1; page < FILE_PAGES; page++)
        EXPECT(page % 2 && page > 1 ? 2 : 1, stamp_of(map + (page - 1) * PAGE, PAGE, page));
    OK(ucache_munmap(map, (FILE_PAGES - 1) * PAGE));
    for (uint64_t page = 0; page < FILE_PAGES; page++)
        EXPECT(1, file_stamp(t->path, page, PAGE));
    end(fd);
}

static void a_write_through_the_descriptor_shows_in_the_map(rig *t)
{
    const int fd = begin(t, (ucache_mmap_config){.page_size = 3 * PAGE, .sole_writer = true});
    char data[PAGE];
    for (uint64_t counter = 2; counter < 4; counter++) {
        char *const map = map_shared(fd, 8, counter == 2 ? PROT_READ : READ_WRITE);
        EXPECT(counter - 1, stamp_of(map + 4 * PAGE, PAGE, 4));
        stamp(data, PAGE, 4, counter);
        EXPECT(PAGE, ucache_pwrite(fd, data, PAGE, 4 * PAGE));
        EXPECT(counter, file_stamp(t->path, 4, PAGE));
        EXPECT(counter, stamp_of(map + 4 * PAGE, PAGE, 4));
        OK(ucache_munmap(map, 8 * PAGE));
    }
    end(fd);
}

typedef struct change_race {
    int fd;
    uint64_t counter;
    atomic_bool over;
} change_race;

static ssize_t restamp(void *context)
{
    const change_race *const race = context;
    char data[PAGE];
    stamp(data, PAGE, 0, race->counter);
    return pwrite(race->fd, data, PAGE, 0);
}

static void change_or_read(void *context, size_t index)
{
    change_race *const race = context;
    char data[PAGE];
    while (index && !race->over)
        EXPECT(PAGE, ucache_pread(race->fd, data, PAGE, 0));
    for (uint64_t counter = 2; !index && counter < 600; counter++) {
        race->counter = counter;
        EXPECT(PAGE, ucache_mmap_change_file(race->fd, 0, PAGE, restamp, race));
        EXPECT(PAGE, ucache_pread(race->fd, data, PAGE, 0));
        EXPECT(counter, stamp_of(data, PAGE, 0));
    }
    race->over = true;
}

static void readers_keep_no_page_stale_through_a_change(rig *t)
{
    change_race race = {.fd = begin(t, (ucache_mmap_config){0})};
    char *const map = map_shared(race.fd, 1, PROT_READ);
    run_threads(3, change_or_read, &race);
    OK(ucache_munmap(map, PAGE));
    end(race.fd);
}

typedef struct page_race {
    int fd;
    volatile uint64_t *map;
} page_race;

static void store_or_write(void *context, size_t index)
{
    const page_race *const race = context;
    for (uint64_t i = 1; i <= 500; i++) {
        uint64_t seen = 0;
        if (index) {
            EXPECT(sizeof i, ucache_pwrite(race->fd, &i, sizeof i, 64));
            EXPECT(sizeof i, pread(race->fd, &seen, sizeof i, 64));
        } else {
            *race->map = i;
            OK(ucache_msync((void *)race->map, PAGE, MS_ASYNC));
            EXPECT(sizeof i, pread(race->fd, &seen, sizeof i, 0));
        }
        EXPECT(i, seen);
    }
}

static void stores_and_writes_to_one_page_lose_nothing(rig *t)
{
    const int fd = begin(t, (ucache_mmap_config){.sole_writer = true});
    char *const map = map_shared(fd, 1, READ_WRITE);
    run_threads(2, store_or_write, &(page_race){fd, (uint64_t *)(void *)map});
    OK(ucache_munmap(map, PAGE));
    end(fd);
}

static void change_from_outside(int fd)
{
    char data[PAGE];
    stamp(data, PAGE, 0, 2);
    EXPECT(PAGE, pwrite(fd, data, PAGE, 0));
    OK(futimens(fd, (struct timespec[]){{1, 0}, {1, 0}})); /* the file system's clock may be coarse */
}

static void a_change_from_outside_shows_after_the_next_call(rig *t)
{
    const int fd = begin(t, (ucache_mmap_config){0});
    char *const map = map_shared(fd, 1, PROT_READ);
    EXPECT(1, stamp_of(map, PAGE, 0));
    change_from_outside(fd);
    OK(ucache_msync(map, PAGE, MS_ASYNC));
    EXPECT(2, stamp_of(map, PAGE, 0));
    OK(ucache_munmap(map, PAGE));
    end(fd);
}

static void a_sole_writer_refuses_a_change_from_outside(rig *t)
{
    const int fd = begin(t, (ucache_mmap_config){.sole_writer = true});
    char *map = map_shared(fd, FILE_PAGES, PROT_READ);
    change_from_outside(fd);
    EXPECT(-SIGBUS, touch(map + 20 * PAGE, -1));
    FAILS_WITH(ESTALE, ucache_pwrite(fd, "x", 1, 0));
    SAYS("changed from outside");
    OK(ucache_munmap(map, FILE_PAGES * PAGE));
    map = map_shared(fd, 1, PROT_READ);
    EXPECT(2, stamp_of(map, PAGE, 0));
    OK(ucache_munmap(map, PAGE));
    end(fd);
}

static void an_unmap_that_cannot_write_keeps_the_map(rig *t)
{
    const int fd = begin(t, (ucache_mmap_config){0});
    char *const map = map_shared(fd, 2, READ_WRITE);
    stamp(map + PAGE, PAGE, 1, 2);
    struct rlimit before;
    OK(getrlimit(RLIMIT_FSIZE, &before));
    OK(setrlimit(RLIMIT_FSIZE, &(struct rlimit){PAGE, before.rlim_max}));
    const int result = ucache_munmap(map, 2 * PAGE), cause = errno;
    OK(setrlimit(RLIMIT_FSIZE, &before));
    EXPECT(-1, result);
    EXPECT(EFBIG, cause);
    OK(ucache_munmap(map, 2 * PAGE));
    EXPECT(2, file_stamp(t->path, 1, PAGE));
    end(fd);
}

static void a_child_reads_a_read_only_map_and_faults_on_a_writable_one(rig *t)
{
    const int fd = begin(t, (ucache_mmap_config){0}), other = open_file(t, "other", 1);
    char *const map = map_shared(fd, FILE_PAGES, PROT_READ), *const writable = map_shared(other, 1, READ_WRITE);
    const pid_t child = fork();
    if (!child)
        _exit(stamp_of(map + 9 * PAGE, PAGE, 9) != 1 || touch(writable, -1) != -SIGSEGV);
    int status;
    EXPECT(child, waitpid(child, &status, 0));
    OK(status);
    OK(ucache_munmap(map, FILE_PAGES * PAGE));
    OK(ucache_munmap(writable, PAGE));
    close(other);
    end(fd);
}

static void anonymous_maps_are_the_kernels(rig *t)
{
    (void)t;
    char *const map = ucache_mmap(NULL, PAGE, READ_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    EXPECT(7, touch(map, 7));
    OK(ucache_madvise(map, PAGE, MADV_DONTNEED));
    EXPECT(0, touch(map, -1));
    OK(ucache_munmap(map, PAGE));
    FAILS_WITH(ENOMEM, ucache_msync(map, PAGE, MS_SYNC));
}

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
        ONCE(seeded_calls_give_what_the_kernel_gives),
        ONCE(bad_arguments_get_the_kernels_errno),
        ONCE(what_cannot_be_matched_is_refused),
        ONCE(a_fixed_map_replaces_part_of_its_own_file),
        ONCE(a_late_write_does_not_undo_a_cut),
        ONCE(a_private_map_keeps_its_stores_through_eviction),
        ONCE(a_write_through_the_descriptor_shows_in_the_map),
        ONCE(readers_keep_no_page_stale_through_a_change),
        ONCE(stores_and_writes_to_one_page_lose_nothing),
        ONCE(a_change_from_outside_shows_after_the_next_call),
        ONCE(a_sole_writer_refuses_a_change_from_outside),
        ONCE(an_unmap_that_cannot_write_keeps_the_map),
        ONCE(a_child_reads_a_read_only_map_and_faults_on_a_writable_one),
        ONCE(anonymous_maps_are_the_kernels),
        ONCE(a_map_reaches_what_plain_ftruncate_adds),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
