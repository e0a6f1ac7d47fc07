/* The library's descriptors in a host that closes, reuses and locks its own, forks, and keeps idle threads. */
#include "host.h"
#include "remote_rig.h"
#include "seccomp.h"

#include <fcntl.h>
#include <netinet/in.h>
#include <poll.h>
#include <signal.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/syscall.h>

enum { NUMBERS = 64 }; /* more than a test here ever has open */

typedef struct file_name {
    char text[PATH_MAX];
} file_name;

static file_name name_in(const rig *t, const char *stem, int number)
{
    file_name name;
    snprintf(name.text, sizeof name.text, "%s/%s%d", t->directory, stem, number);
    return name;
}

static bool is_open(int fd)
{
    return fcntl(fd, F_GETFD) >= 0;
}

static int set_lock(int fd, short type)
{
    return fcntl(fd, F_SETLK, &(struct flock){.l_type = type, .l_len = 1});
}

/* To an open file's lock, the process's own fcntl locks are someone else's. */
static bool holds_lock(int fd)
{
    struct flock lock = {.l_type = F_WRLCK, .l_len = 1};
    OK(fcntl(fd, F_OFD_GETLK, &lock));
    return lock.l_type != F_UNLCK && lock.l_pid == getpid();
}

static void open_and_close_store(const rig *t, const char *path, unsigned flags)
{
    ucache_store store;
    OK(ucache_open_file_store(t->cache, path, &(ucache_region_config){.flags = flags}, &store));
    store.close(store.context);
}

static void close_streams(void)
{
    for (int fd = 0; fd <= STDERR_FILENO; fd++)
        close(fd);
}

static bool streams_are_closed(void)
{
    return !is_open(STDIN_FILENO) && !is_open(STDOUT_FILENO) && !is_open(STDERR_FILENO);
}

/* A thread of the cache that is opening something holds them for a moment. */
static void expect_streams_closed(void)
{
    for (int tries = 0; !streams_are_closed(); tries++, usleep(1000))
        CHECK(tries < 5000);
}

/* Opens one of each kind that a cache can have. */
static void use_every_kind(rig *t)
{
    const file_name copies = name_in(t, "tier", 0);
    const ucache_tier_config tier = {.path = copies.text, .bytes = MIB};
    ucache_region *other;
    rig_open(t, 256, 64);
    CHECK(ucache_event_fd(t->cache) >= 0);
    OK(ucache_record_start(t->region, name_in(t, "recording", 0).text));
    round_trip(t->region, 32, 2);
    OK(ucache_prefetch(t->region, 40, 8));
    AWAIT(ucache_is_cached(t->region, 47));
    OK(ucache_map(t->cache, t->path, &(ucache_region_config){.flags = UCACHE_READ_ONLY, .tier = &tier},
                  &other));
    const ucache_region_config scratch = {.size = MIB, .flags = UCACHE_TRANSPARENT};
    OK(ucache_map_scratch(t->cache, t->directory, &scratch, &other));
}

CHILD_TEST(closed_standard_streams_stay_closed)
{
    const file_name mapped = name_in(t, "mapped", 0);
    file_write_stamped(mapped.text, 1, PAGE, 1);
    const int fd = open(mapped.text, O_RDONLY);
    close_streams();
    use_every_kind(t);
    OK(ucache_set_mmap_config(&(ucache_mmap_config){.cache = t->cache}));
    void *const map = ucache_mmap(NULL, PAGE, PROT_READ, MAP_SHARED, fd, 0);
    CHECK(map != MAP_FAILED);
    expect_streams_closed();
    OK(ucache_munmap(map, PAGE));
}

CHILD_TEST(with_the_streams_closed_mapping_keeps_the_hosts_lock)
{
    file_write_stamped(t->path, 1, PAGE, 1);
    const int fd = open(t->path, O_RDWR);
    OK(set_lock(fd, F_WRLCK));
    rig_create(t, MIB);
    close_streams();
    rig_map(t, (ucache_region_config){0});
    CHECK(holds_lock(fd));
}

#ifdef UCACHE_WITH_CURL
static void map_or_answer(void *context, size_t index)
{
    static const char reply[] = "HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\n\r\n";
    rig *const t = context;
    const int listener = (int)t->random;
    struct sockaddr_in address = {0};
    OK(getsockname(listener, (struct sockaddr *)&address, &(socklen_t){sizeof address}));
    if (index) {
        const remote_text url = remote_format("http://127.0.0.1:%d/object", ntohs(address.sin_port));
        EXPECT(-ENOENT, remote_map(t, url.text, (ucache_remote_config){.attempts = 1}));
        return;
    }
    char request[4 * KIB];
    EXPECT(1, poll(&(struct pollfd){.fd = listener, .events = POLLIN}, 1, -1));
    expect_streams_closed();
    const int connection = accept(listener, NULL, NULL);
    CHECK(read(connection, request, sizeof request) > 0);
    EXPECT(sizeof reply - 1, write(connection, reply, sizeof reply - 1));
}

CHILD_TEST(libcurl_takes_no_closed_standard_stream)
{
    const struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    const int listener = socket(AF_INET, SOCK_STREAM, 0);
    OK(bind(listener, (const struct sockaddr *)&address, sizeof address));
    OK(listen(listener, 1));
    remote_forget_environment();
    close_streams();
    t->random = (uint64_t)listener;
    run_threads(2, map_or_answer, t);
}
#endif

/* The host's are of the same file and kind as those that they replace. */
CHILD_TEST(numbers_that_the_host_has_taken_over_are_not_closed)
{
    rig_open(t, 16, 4);
    const int event = ucache_event_fd(t->cache);
    for (int fd = STDERR_FILENO + 1; fd < NUMBERS; fd++) {
        close(fd);
        EXPECT(fd, fd == event ? eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK) : open(t->path, O_RDWR | O_CLOEXEC));
    }
    OK(ucache_abandon(t->region));
    rig_destroy(t);
    for (int fd = 0; fd < NUMBERS; fd++)
        CHECK(fd <= STDERR_FILENO || is_open(fd));
}

static void a_child_that_closes_an_inherited_store_closes_nothing_of_its_own(rig *t)
{
    file_write_stamped(t->path, 1, PAGE, 1);
    rig_create(t, MIB);
    ucache_store store;
    OK(ucache_open_file_store(t->cache, t->path, NULL, &store));
    for (int by_library = 0; by_library < 2; by_library++) {
        const pid_t child = child_start();
        if (!child) {
            int own[NUMBERS];
            for (int fd = STDERR_FILENO + 1; fd < NUMBERS; fd++)
                close(fd);
            for (int i = 0; i < NUMBERS; i++)
                own[i] = by_library ? uc_os_open(t->path, O_RDWR) : open(t->path, O_RDWR);
            store.close(store.context);
            for (int i = 0; i < NUMBERS; i++)
                CHECK(is_open(own[i]));
            _exit(0);
        }
        OK(child_wait(child));
    }
    store.close(store.context);
}

static void an_inherited_store_neither_writes_nor_unlocks(rig *t)
{
    _Alignas(PAGE) static char page[PAGE];
    file_write_stamped(t->path, 16, PAGE, 1);
    rig_create(t, MIB);
    ucache_store store;
    OK(ucache_open_file_store(t->cache, t->path, NULL, &store));
    const pid_t child = child_start();
    if (!child) {
        for (int i = 0; i < NUMBERS; i++)
            CHECK(open(t->path, O_RDWR) >= 0);
        EXPECT(-EBADF, store.write(store.context, page, PAGE, 0));
        EXPECT(-EBADF, store.size(store.context, &(uint64_t){0}));
        EXPECT(-EBADF, store.resize(store.context, MIB));
        EXPECT(-EBADF, store.identify(store.context, &(ucache_store_identity){0}));
        store.close(store.context);
        _exit(0);
    }
    OK(child_wait(child));
    EXPECT(-EBUSY, ucache_map(t->cache, t->path, NULL, &t->region));
    store.close(store.context);
}

static void map_many(rig *t, const char *stem, int count)
{
    rig_create(t, 16 * MIB);
    const ucache_region_config config = {.flags = UCACHE_CREATE, .max_size = MIB};
    for (int i = 0; i < count; i++)
        OK(ucache_map(t->cache, name_in(t, stem, i).text, &config, &(ucache_region *){NULL}));
}

CHILD_TEST(a_child_that_closes_every_descriptor_can_use_every_number)
{
    enum { FILES = 40 };
#ifdef UCACHE_THREAD_SANITIZER
    return; /* it lets no child of a threaded process start threads */
#endif
    set_limit(RLIMIT_NOFILE, NUMBERS);
    map_many(t, "parent", FILES);
    const pid_t child = child_start();
    if (!child) {
        for (int fd = STDERR_FILENO + 1; fd < NUMBERS; fd++)
            close(fd);
        map_many(t, "child", FILES);
        _exit(0);
    }
    OK(child_wait(child));
}

static size_t descriptors_of(const char *path, int access)
{
    struct stat file, status;
    size_t count = 0;
    OK(stat(path, &file));
    for (int fd = 0; fd < NUMBERS; fd++)
        count += !fstat(fd, &status) && status.st_dev == file.st_dev && status.st_ino == file.st_ino &&
                 (fcntl(fd, F_GETFL) & O_ACCMODE) == access;
    return count;
}

static void a_child_has_nothing_that_can_carry_a_lock_or_a_claim(rig *t)
{
    use_every_kind(t);
    const file_name device = name_in(t, "device", 0);
    file_write_stamped(device.text, 1, PAGE, 1);
    const int claim = uc_os_open(device.text, O_RDONLY | O_EXCL);
    EXPECT(1, descriptors_of(device.text, O_RDONLY));
    const pid_t child = child_start();
    if (!child) {
        EXPECT(0, descriptors_of(device.text, O_RDONLY));
        EXPECT(0, descriptors_of(t->path, O_RDWR));
        EXPECT(0, descriptors_of(name_in(t, "tier", 0).text, O_RDWR));
        EXPECT(0, descriptors_of(name_in(t, "recording", 0).text, O_WRONLY));
        EXPECT(0, count_mappings("[io_uring]"));
        _exit(0);
    }
    OK(child_wait(child));
    uc_os_close(claim);
}

static atomic_bool finished;

static void open_or_fork(void *context, size_t index)
{
    const rig *const t = context;
    while (index && !finished)
        open_and_close_store(t, t->path, 0);
    for (int round = 0; !index && round < 100; round++) {
        const pid_t child = child_start();
        if (!child)
            _exit(descriptors_of(t->path, O_RDWR) != 0);
        OK(child_wait(child));
    }
    finished = true;
}

static void a_child_forked_amid_an_open_or_a_close_has_no_descriptor_of_the_file(rig *t)
{
    file_write_stamped(t->path, 0, PAGE, 1);
    rig_create(t, MIB);
    finished = false;
    run_threads(2, open_or_fork, t);
}

static void a_dead_writers_child_does_not_keep_the_file_locked(rig *t)
{
    int started[2], ended[2];
    char byte = 0;
    OK(pipe(started) || pipe(ended));
    const pid_t writer = child_start();
    if (!writer) {
        close(ended[1]);
        rig_open(t, 16, 4);
        _exit(!fork() && (write(started[1], &byte, 1) < 0 || read(ended[0], &byte, 1) < 0));
    }
    OK(child_wait(writer));
    EXPECT(1, read(started[0], &byte, 1));
    rig_create(t, MIB);
    rig_map(t, (ucache_region_config){0});
    for (int end = 0; end < 2; end++)
        OK(close(started[end]) || close(ended[end]));
}

static void files_that_another_process_locks_leave_no_descriptors(rig *t)
{
    enum { FILES = 20 };
    const pid_t locker = child_start();
    if (!locker) {
        for (int i = 0; i < FILES; i++)
            OK(set_lock(open(name_in(t, "file", i).text, O_RDWR | O_CREAT, 0600), F_RDLCK));
        file_write_stamped(t->path, 0, PAGE, 1);
        pause();
        _exit(1);
    }
    AWAIT(!access(t->path, F_OK));
    rig_create(t, MIB);
    const size_t descriptors = open_descriptors();
    for (int i = 0; i < FILES; i++)
        open_and_close_store(t, name_in(t, "file", i).text, i % 2 ? UCACHE_READ_ONLY : 0);
    EXPECT(descriptors, open_descriptors());
    OK(kill(locker, SIGKILL));
    EXPECT(-SIGKILL, child_wait(locker));
}

static void a_lock_of_the_hosts_that_hides_behind_anothers_is_kept(rig *t)
{
    file_write_stamped(t->path, 1, PAGE, 1);
    rig_create(t, MIB);
    const int fd = open(t->path, O_RDWR), other = open(t->path, O_RDWR);
    OK(fcntl(other, F_OFD_SETLK, &(struct flock){.l_type = F_RDLCK}));
    OK(set_lock(fd, F_RDLCK));
    open_and_close_store(t, t->path, UCACHE_READ_ONLY);
    CHECK(holds_lock(other));
    OK(close(fd) || close(other));
}

static void a_parked_descriptor_stays_until_the_host_closes_the_file(rig *t)
{
    const file_name unrelated = name_in(t, "unrelated", 0);
    file_write_stamped(t->path, 1, PAGE, 1);
    rig_create(t, MIB);
    const int fd = open(t->path, O_RDWR);
    OK(set_lock(fd, F_WRLCK));
    for (int round = 0; round < 4; round++)
        open_and_close_store(t, t->path, UCACHE_READ_ONLY);
    OK(set_lock(fd, F_UNLCK));
    open_and_close_store(t, unrelated.text, UCACHE_CREATE);
    EXPECT(1, descriptors_of(t->path, O_RDONLY));
    close(fd);
    open_and_close_store(t, unrelated.text, 0);
    EXPECT(0, descriptors_of(t->path, O_RDONLY));
}

static void a_recording_keeps_the_hosts_lock_on_its_file(rig *t)
{
    const file_name recording = name_in(t, "recording", 0);
    rig_open(t, 16, 4);
    const int fd = open(recording.text, O_RDWR | O_CREAT, 0600);
    OK(set_lock(fd, F_WRLCK));
    for (int round = 0; round < 3; round++) {
        OK(ucache_record_start(t->region, recording.text));
        OK(ucache_record_stop(t->region));
    }
    CHECK(holds_lock(fd));
    EXPECT(1, descriptors_of(recording.text, O_WRONLY));
    close(fd);
}

static atomic_int scans;

static int count_scans(const char *call)
{
    scans += !strcmp(call, "open_system_file");
    return 0;
}

static void many_locked_files_do_not_each_cost_a_look_at_every_descriptor(rig *t)
{
    enum { FILES = 100 };
    int own[FILES];
    rig_create(t, MIB);
    const size_t descriptors = open_descriptors();
    scans = 0;
    uc_test_fault = count_scans;
    for (int i = 0; i < FILES; i++) {
        OK(set_lock(own[i] = open(name_in(t, "file", i).text, O_RDWR | O_CREAT, 0600), F_WRLCK));
        open_and_close_store(t, name_in(t, "file", i).text, 0);
    }
    for (int i = 0; i < FILES; i++)
        CHECK(holds_lock(own[i]) && (i < FILES / 2 || !close(own[i])));
    for (int round = 0; round < 3; round++)
        open_and_close_store(t, t->path, UCACHE_CREATE);
    EXPECT(descriptors + FILES, open_descriptors());
    for (int i = 0; i < FILES / 2; i++)
        CHECK(holds_lock(own[i]) && !close(own[i]));
    open_and_close_store(t, t->path, 0);
    uc_test_fault = NULL;
    EXPECT(descriptors, open_descriptors());
    CHECK(scans < 10);
}

/* fstat asks a file's server for its attributes, and that of some other file may hang. */
CHILD_TEST(looking_for_the_hosts_descriptor_asks_no_file_system)
{
    file_write_stamped(t->path, 1, PAGE, 1);
    const int ours = uc_os_open(t->path, O_RDWR), unlocked = uc_os_open_nameless(t->directory);
    const int fd = open(t->path, O_RDWR), other = open(t->path, O_RDWR);
    OK(fcntl(other, F_OFD_SETLK, &(struct flock){.l_type = F_RDLCK}));
    OK(set_lock(fd, F_RDLCK));
    OK(deny_system_calls(SYS_fstat, SYS_fstat, EIO) || deny_system_calls(SYS_newfstatat, SYS_newfstatat, EIO));
    uc_os_close(ours);
    uc_os_close(unlocked);
    CHECK(holds_lock(other) && !is_open(unlocked));
    _exit(0);
}

CHILD_TEST(a_host_with_one_thread_gets_in_the_way_of_no_other_process)
{
#ifdef UCACHE_THREAD_SANITIZER
    return; /* it has a thread of its own */
#endif
    file_write_stamped(t->path, 1, PAGE, 1);
    const pid_t locker = child_start();
    if (!locker)
        for (const int fd = open(t->path, O_RDWR);; getppid())
            OK(set_lock(fd, F_WRLCK) || set_lock(fd, F_UNLCK));
    rig_create(t, MIB);
    AWAIT(uc_os_host_has_one_thread());
    for (int round = 0; round < 3000; round++)
        open_and_close_store(t, t->path, round % 2 ? UCACHE_READ_ONLY : 0);
    OK(kill(locker, SIGKILL));
    EXPECT(-SIGKILL, child_wait(locker));
}

static int contested_fd;

static void close_or_lock(void *context, size_t index)
{
    const rig *const t = context;
    for (int round = 0; !index && round < 6000; round++)
        open_and_close_store(t, t->path, round % 2 ? UCACHE_READ_ONLY : 0);
    for (uint64_t random = t->random; index && !finished;) {
        if (set_lock(contested_fd, F_WRLCK))
            continue;
        for (int look = 0; look < 8; look++)
            CHECK(holds_lock(contested_fd));
        OK(set_lock(contested_fd, F_UNLCK));
        for (uint64_t idle = rig_random(&random) % 64; idle; idle--)
            getppid();
    }
    finished = true;
}

static void a_lock_that_another_thread_gets_during_a_close_is_kept(rig *t)
{
    file_write_stamped(t->path, 0, PAGE, 1);
    rig_create(t, MIB);
    contested_fd = open(t->path, O_RDWR);
    finished = false;
    run_threads(2, close_or_lock, t);
    close(contested_fd);
}

enum { IDLE_THREADS = 150 };

static pthread_barrier_t release;
static atomic_int idle_threads;

static int64_t load_and_idle(ucache_region *region, uint64_t page)
{
    const uint64_t pages[] = {page, page + 2};
    const int error = ucache_ensure_cached_list(region, pages, COUNT_OF(pages));
    idle_threads++;
    pthread_barrier_wait(&release);
    return error ? error : page_read(region, page);
}

static void expect_idle_threads_to_cost(rig *t, size_t most_descriptors)
{
    static task threads[IDLE_THREADS];
    drop_privileges(t);
    rig_open(t, 1024, 4 * IDLE_THREADS);
    const size_t descriptors = open_descriptors();
    OK(pthread_barrier_init(&release, NULL, IDLE_THREADS + 1));
    for (int i = 0; i < IDLE_THREADS; i++) {
        task_start(&threads[i], load_and_idle, t->region, 4 * (uint64_t)i);
        AWAIT(idle_threads > i);
    }
    CHECK(open_descriptors() <= descriptors + most_descriptors);
    CHECK(count_mappings("[io_uring]") <= 2 * 64 || uc_os_may_lock_memory());
    CHECK(count_mappings("[aio]") <= 1);
    pthread_barrier_wait(&release);
    for (int i = 0; i < IDLE_THREADS; i++)
        EXPECT(1, task_join(&threads[i]));
    EXPECT(0, count_mappings("[io_uring]"));
    EXPECT(descriptors, open_descriptors());
}

CHILD_TEST(idle_threads_keep_no_descriptors_and_few_queues)
{
    expect_idle_threads_to_cost(t, 0);
}

CHILD_TEST(where_a_ring_needs_a_descriptor_few_threads_get_one)
{
    OK(deny_system_calls(SYS_io_uring_register, SYS_io_uring_register, EINVAL));
    expect_idle_threads_to_cost(t, 64);
}

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
        ONCE(a_child_that_closes_every_descriptor_can_use_every_number), /* before any test holds a store */
        EACH_ENGINE(closed_standard_streams_stay_closed),
        ONCE(with_the_streams_closed_mapping_keeps_the_hosts_lock),
#ifdef UCACHE_WITH_CURL
        ONCE(libcurl_takes_no_closed_standard_stream),
#endif
        ONCE(numbers_that_the_host_has_taken_over_are_not_closed),
        ONCE(a_child_that_closes_an_inherited_store_closes_nothing_of_its_own),
        ONCE(an_inherited_store_neither_writes_nor_unlocks),
        ONCE(a_child_has_nothing_that_can_carry_a_lock_or_a_claim),
        ONCE(a_child_forked_amid_an_open_or_a_close_has_no_descriptor_of_the_file),
        ONCE(a_dead_writers_child_does_not_keep_the_file_locked),
        ONCE(files_that_another_process_locks_leave_no_descriptors),
        ONCE(a_lock_of_the_hosts_that_hides_behind_anothers_is_kept),
        ONCE(a_parked_descriptor_stays_until_the_host_closes_the_file),
        ONCE(a_recording_keeps_the_hosts_lock_on_its_file),
        ONCE(many_locked_files_do_not_each_cost_a_look_at_every_descriptor),
        ONCE(looking_for_the_hosts_descriptor_asks_no_file_system),
        ONCE(a_host_with_one_thread_gets_in_the_way_of_no_other_process),
        ONCE(a_lock_that_another_thread_gets_during_a_close_is_kept),
        EACH_ENGINE(idle_threads_keep_no_descriptors_and_few_queues),
        ONCE(where_a_ring_needs_a_descriptor_few_threads_get_one),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
