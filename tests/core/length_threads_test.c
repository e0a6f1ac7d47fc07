/* Many threads that change and read the end of one region at random. */
#include "rig.h"

enum { LOG_BYTES = 12 * PAGE, RECORD_BYTES = 6000, LOG_STEPS = 1500 };

/* A log that many threads append to, cut and read. Each byte follows from its offset, and none is zero. */
typedef struct shared_log {
    rig *t;
    bool leaves_holes;        /* a shrink may overtake an append, and threads may grow the region */
    pthread_rwlock_t cutting; /* otherwise this keeps shrinks and appends apart */
} shared_log;

static char log_byte(uint64_t offset)
{
    return (char)(offset % 127 + 1);
}

static void check_log_bytes(const shared_log *log, const char *data, size_t bytes, uint64_t offset)
{
    for (size_t i = 0; i < bytes; i++)
        CHECK(data[i] == log_byte(offset + i) || (log->leaves_holes && !data[i]));
}

static void change_log_length(shared_log *log, uint64_t *random)
{
    ucache_region *const region = log->t->region;
    const bool cuts = ucache_size(region) > LOG_BYTES || rig_random(random) % 8 == 0;
    if (!log->leaves_holes)
        OK((cuts ? pthread_rwlock_wrlock : pthread_rwlock_rdlock)(&log->cutting));
    const uint64_t size = ucache_size(region);
    const size_t bytes = rig_random(random) % (rig_random(random) % 4 ? 200 : RECORD_BYTES) + 1;
    char record[RECORD_BYTES];
    for (size_t i = 0; i < bytes; i++)
        record[i] = log_byte(size + i);
    if (cuts && ucache_resize(region, size - rig_random(random) % (size / 2 + 1)))
        SAYS("latched");
    else if (!cuts && log->leaves_holes && bytes % 4 == 0)
        OK(ucache_grow(region, size + bytes));
    else if (!cuts)
        EXPECT(bytes, ucache_write(region, record, bytes, size));
    if (!log->leaves_holes)
        OK(pthread_rwlock_unlock(&log->cutting));
}

/* While a page is latched the region can grow, but cannot shrink into it. */
static void latch_end_of_log(const shared_log *log, unsigned mode)
{
    ucache_region *const region = log->t->region;
    const uint64_t page = ucache_size(region) / PAGE;
    ucache_guard guard;
    const int error = ucache_latch(region, page, mode, &guard);
    CHECK(!error || error == -ERANGE);
    if (!error) {
        const uint64_t bytes = ucache_size(region) - page * PAGE;
        check_log_bytes(log, guard.data, bytes < PAGE ? bytes : PAGE, page * PAGE);
    }
    ucache_unlatch(&guard);
}

static void work_on_log(void *context, size_t index)
{
    shared_log *const log = context;
    ucache_region *const region = log->t->region;
    uint64_t random = log->t->random + index * 7919;
    for (int step = 0; step < LOG_STEPS; step++) {
        const uint64_t die = rig_random(&random) % 100, size = ucache_size(region);
        if (die < 35) {
            change_log_length(log, &random);
        } else if (die < 70) {
            char copy[RECORD_BYTES];
            const uint64_t offset = size - rig_random(&random) % (size < 300 ? size + 1 : 300);
            const ssize_t bytes = ucache_read(region, copy, sizeof copy, offset);
            CHECK(bytes >= 0);
            check_log_bytes(log, copy, (size_t)bytes, offset);
        } else if (die < 88) {
            latch_end_of_log(log, die % 2 ? UCACHE_SHARED : UCACHE_EXCLUSIVE);
        } else {
            const int error = (die < 94   ? ucache_evict
                               : die < 97 ? ucache_invalidate
                                          : ucache_writeback)(region, 0, UCACHE_ALL);
            CHECK(!error || error == -EBUSY);
        }
    }
}

static void run_log(rig *t, bool leaves_holes)
{
    rig_create(t, 10 * PAGE);
    rig_map(t, (ucache_region_config){0});
    shared_log log = {t, leaves_holes, PTHREAD_RWLOCK_INITIALIZER};
    run_threads(6, work_on_log, &log);
    static char cached[4 * LOG_BYTES], stored[4 * LOG_BYTES];
    const ssize_t bytes = ucache_read(t->region, cached, sizeof cached, 0);
    EXPECT(bytes, ucache_size(t->region));
    check_log_bytes(&log, cached, (size_t)bytes, 0);
    rig_unmap(t);
    FILE *const file = fopen(t->path, "re");
    CHECK(file);
    EXPECT(bytes, fread(stored, 1, sizeof stored, file));
    OK(fclose(file));
    CHECK(memcmp(cached, stored, (size_t)bytes) == 0);
}

static void beside_appends_and_shrinks_nobody_reads_a_byte_that_nobody_wrote(rig *t)
{
    run_log(t, false);
}

static void racing_changes_of_length_leave_the_file_as_the_region_was(rig *t)
{
    run_log(t, true);
}

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
        EACH_PLACEMENT(beside_appends_and_shrinks_nobody_reads_a_byte_that_nobody_wrote),
        EACH_PLACEMENT(racing_changes_of_length_leave_the_file_as_the_region_was),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
