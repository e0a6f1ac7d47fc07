/* A writer is killed at each of its writes, truncations, removals and syncs in turn. */
#include "sql_rig.h"
#include "system_calls.h"

#include <signal.h>
#include <sys/mman.h>

enum { COMMITS = 2 };

static _Noreturn void write_until_killed(const rig *t, const char *mode, int level, uint64_t nth,
                                         int64_t *promised)
{
    sqlite3 *const db = sql_open(t, "&budget=64K");
    SQL(db, "PRAGMA journal_mode = %s; PRAGMA synchronous = %d; PRAGMA wal_autocheckpoint = 1", mode, level);
    calls_watch(nth, CALLS_KILL);
    for (int i = 0; i < COMMITS; i++) {
        SQL(db, BUMP);
        ++*promised;
    }
    raise(SIGKILL);
    _exit(1);
}

/* A survivor with the old pages in its cache looks on. It and stock SQLite take turns to recover. */
static void kill_at_each_call(rig *t, const char *mode)
{
    t->placement = UCACHE_POOLED;
    int64_t *const promised =
        mmap(NULL, sizeof *promised, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    CHECK(promised != MAP_FAILED);
    sqlite3 *db = sql_open(t, NULL);
    SQL(db, "PRAGMA page_size = 2048; PRAGMA journal_mode = %s", mode);
    sql_fill(db, 24);
    sql_close(db);
    const peer survivor = peer_start(t, "&budget=1M");
    for (int level = 0; level <= 3; level++) {
        bool finished = false;
        uint64_t nth = 1;
        for (; !finished; nth++) {
            const int64_t before = *promised = peer_ask(&survivor, COMMON_V);
            const pid_t writer = child_start();
            if (!writer)
                write_until_killed(t, mode, level, nth, promised);
            EXPECT(-SIGKILL, child_wait(writer));
            finished = *promised == before + COMMITS;
            const int64_t first = nth % 2 ? peer_ask(&survivor, COMMON_V) : 0;
            db = sql_open(t, NULL);
            const int64_t found = sql_number(db, COMMON_V);
            sql_close(db);
            CHECK(found == *promised || (found == *promised + 1 && !finished));
            EXPECT(found, nth % 2 ? first : peer_ask(&survivor, COMMON_V));
        }
        CHECK(nth > 10);
    }
    peer_kill(&survivor);
    db = sql_open(t, "");
    EXPECT(*promised, sql_number(db, COMMON_V));
    sql_close(db);
    OK(munmap(promised, sizeof *promised));
}

static void commits_survive_with_a_deleted_journal(rig *t)
{
    kill_at_each_call(t, "DELETE");
}

static void commits_survive_with_a_truncated_journal(rig *t)
{
    kill_at_each_call(t, "TRUNCATE");
}

static void commits_survive_with_a_persistent_journal(rig *t)
{
    kill_at_each_call(t, "PERSIST");
}

static void commits_survive_with_a_wal(rig *t)
{
    kill_at_each_call(t, "WAL");
}

int main(int argc, char **argv)
{
    const rig_test tests[] = {
        ONCE(commits_survive_with_a_deleted_journal),
        ONCE(commits_survive_with_a_truncated_journal),
        ONCE(commits_survive_with_a_persistent_journal),
        ONCE(commits_survive_with_a_wal),
    };
    return sql_main(argc, argv, tests, COUNT_OF(tests));
}
