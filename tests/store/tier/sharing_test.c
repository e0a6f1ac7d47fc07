/* Several processes on one tier, killed or stopped at any moment. The parent has no threads when it forks. */
#include "tier_rig.h"

#include "src/os/os.h"

#include <signal.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>

enum { PAGES = 400, READERS = 4 };

typedef struct board {
    _Atomic uint64_t hits[READERS];
    _Atomic uint64_t started[PAGES]; /* how many writes of each page have begun, and been synced */
    _Atomic uint64_t synced[PAGES];
    _Atomic uint64_t sessions;
} board;

static board *shared;

static void set_up(rig *t)
{
    file_write_stamped(t->path, PAGES, PAGE, 1);
    if (!shared)
        shared = mmap(NULL, sizeof *shared, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    CHECK(shared != MAP_FAILED);
    memset(shared, 0, sizeof *shared);
}

static pid_t start(rig *t, void (*run)(rig *t, size_t argument), size_t argument)
{
    const uint64_t seed = rig_random(&t->random);
    fflush(NULL);
    const pid_t child = fork();
    CHECK(child >= 0);
    if (child)
        return child;
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    t->random = seed;
    run(t, argument);
    OK(ucache_destroy(t->cache)); /* ThreadSanitizer lingers for a second if threads are left */
    _exit(0);
}

/* Whether it was killed. Any other end than that or success fails the test. */
static bool await_end(pid_t child)
{
    int status = 0;
    EXPECT(child, waitpid(child, &status, 0));
    CHECK(!status || (WIFSIGNALED(status) && WTERMSIG(status) == SIGKILL));
    return status;
}

static void end(pid_t child)
{
    OK(kill(child, SIGKILL));
    CHECK(await_end(child));
}

static void await_hits(const pid_t *readers, size_t index)
{
    const uint64_t before = shared->hits[index];
    while (shared->hits[index] < before + 50) {
        EXPECT(0, waitpid(readers[index], NULL, WNOHANG));
        usleep(500);
    }
}

/* A page that a write overlaps may be torn with or without a tier, so only the others are judged. */
static void read_forever(rig *t, size_t index)
{
    for (;;) {
        const ucache_store store = tier_open(t, MIB, 0, UCACHE_READ_ONLY);
        for (int step = 0; step < 1000; step++) {
            _Alignas(PAGE) char data[PAGE];
            const uint64_t page = rig_random(&t->random) % PAGES, synced = shared->synced[page];
            const uint64_t before = tier_info(&store).tier_read_bytes;
            EXPECT(PAGE, store.read(store.context, data, PAGE, page * PAGE));
            if (shared->started[page] == synced)
                EXPECT(1 + synced, stamp_of(data, PAGE, page));
            shared->hits[index] += tier_info(&store).tier_read_bytes != before;
        }
        tier_close(&store);
    }
}

static void write_forever(rig *t, size_t tier_flags)
{
    for (;; shared->sessions++) {
        const ucache_store store = tier_open(t, MIB, (unsigned)tier_flags, UCACHE_NO_LOCK);
        for (uint64_t page = 0; page < PAGES; page++)
            if (shared->started[page] != shared->synced[page] || rig_random(&t->random) % 20 == 0)
                OK(tier_write(&store, page, 1 + ++shared->started[page]));
        OK(store.sync(store.context));
        for (uint64_t page = 0; page < PAGES; page++)
            shared->synced[page] = shared->started[page];
        tier_close(&store);
        usleep(rig_random(&t->random) % 40000);
    }
}

static void four_readers_share_it_while_some_are_killed(rig *t)
{
    set_up(t);
    pid_t readers[READERS];
    for (size_t i = 0; i < READERS; i++)
        readers[i] = start(t, read_forever, i);
    for (int round = 0; round < 60; round++) {
        usleep(rig_random(&t->random) % 20000);
        const size_t victim = rig_random(&t->random) % READERS;
        end(readers[victim]);
        readers[victim] = start(t, read_forever, victim);
    }
    for (size_t i = 0; i < READERS; i++) {
        await_hits(readers, i);
        end(readers[i]);
    }
}

static void readers_never_see_old_bytes_while_writers_come_go_and_die(rig *t)
{
    set_up(t);
    pid_t readers[READERS - 1];
    for (size_t i = 0; i < COUNT_OF(readers); i++)
        readers[i] = start(t, read_forever, i);
    for (uint64_t round = 0; round < 12; round++) {
        const uint64_t sessions = shared->sessions;
        const pid_t writer = start(t, write_forever, round % 2 ? UCACHE_TIER_WRITE_BACK : 0);
        while (shared->sessions == sessions) {
            EXPECT(0, waitpid(writer, NULL, WNOHANG));
            usleep(200);
        }
        usleep(rig_random(&t->random) % 100000);
        end(writer);
        await_hits(readers, round % COUNT_OF(readers));
    }
    for (size_t i = 0; i < COUNT_OF(readers); i++)
        end(readers[i]);
}

static atomic_int calls_left;

static int die_at_the_chosen_call(const char *call)
{
    if ((!strcmp(call, "pwrite") || !strcmp(call, "fdatasync") || !strcmp(call, "fallocate")) && !calls_left--)
        raise(SIGKILL);
    return 0;
}

static void write_once(rig *t, size_t argument)
{
    t->engine = "sync";
    calls_left = (int)(argument / 2);
    uc_test_fault = die_at_the_chosen_call;
    const ucache_store store = tier_open(t, 0, argument % 2 ? UCACHE_TIER_WRITE_BACK : 0, 0);
    for (uint64_t page = 0; page < 3; page++)
        OK(tier_write(&store, page * 2, 2 + argument));
    tier_sync_and_close(&store);
}

static void compare_with_the_source(rig *t, size_t passes)
{
    const ucache_store store = tier_open(t, MIB, 0, UCACHE_READ_ONLY);
    CHECK(!strstr(tier_info(&store).reason, "tier"));
    for (uint64_t step = 0; step < passes * 8; step++)
        EXPECT(file_stamp(t->path, step % 8, PAGE), tier_read(&store, step % 8));
    tier_close(&store);
}

static void a_writer_killed_before_each_write_and_flush_leaves_nothing_stale(rig *t)
{
    set_up(t);
    for (size_t mode = 0; mode < 2; mode++) {
        size_t call = 0;
        for (bool killed = true; killed; call++) {
            CHECK(!await_end(start(t, compare_with_the_source, 2)));
            killed = await_end(start(t, write_once, call * 2 + mode));
        }
        CHECK(call > 8);
    }
    CHECK(!await_end(start(t, compare_with_the_source, 1)));
}

static atomic_bool stops;

static int stop_at_a_write(const char *call)
{
    if (!strcmp(call, "pwrite") && atomic_exchange(&stops, false))
        raise(SIGSTOP);
    return 0;
}

static void stop_while_promoting(rig *t, size_t page)
{
    const ucache_store store = tier_open(t, MIB, 0, UCACHE_READ_ONLY);
    stops = true;
    uc_test_fault = stop_at_a_write;
    EXPECT(1, tier_read(&store, page));
    tier_close(&store);
}

static void write_past_a_stopped_reader(rig *t, size_t page)
{
    const ucache_store store = tier_open(t, MIB, 0, 0);
    raise(SIGSTOP);
    OK(tier_write(&store, page, 2));
    OK(store.sync(store.context));
    EXPECT(2, tier_read(&store, page));
    raise(SIGSTOP);
    tier_close(&store);
}

static void await_stop(pid_t child)
{
    int status = 0;
    EXPECT(child, waitpid(child, &status, WUNTRACED));
    CHECK(WIFSTOPPED(status));
}

static void a_reader_stopped_with_the_lock_holds_no_writer_up_and_adds_nothing_stale(rig *t)
{
    set_up(t);
    const pid_t writer = start(t, write_past_a_stopped_reader, 5);
    await_stop(writer);
    const pid_t reader = start(t, stop_while_promoting, 5);
    await_stop(reader);
    OK(kill(writer, SIGCONT));
    await_stop(writer);
    OK(kill(reader, SIGCONT));
    CHECK(!await_end(reader));
    OK(kill(writer, SIGCONT));
    CHECK(!await_end(writer));
    CHECK(!await_end(start(t, compare_with_the_source, 2)));
}

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
        ONCE(four_readers_share_it_while_some_are_killed),
        ONCE(readers_never_see_old_bytes_while_writers_come_go_and_die),
        ONCE(a_writer_killed_before_each_write_and_flush_leaves_nothing_stale),
        ONCE(a_reader_stopped_with_the_lock_holds_no_writer_up_and_adds_nothing_stale),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
