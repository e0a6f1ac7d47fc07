/* Keeps a region equal to its file, as far as any transaction can tell. "Others" are other processes, and
 * connections of this one that use another VFS.
 *
 *  1. Our own writes reach the file first, and the region before xWrite returns.
 *  2. With a rollback journal, others write only while none of our connections holds a lock, and a commit moves
 *     the version in the header. The first connection to enter compares that.
 *  3. What others write and roll back is never loaded: see source.c. A connection enters at its first use of a
 *     page, which comes after SQLite has dealt with any hot journal.
 *  4. What we wrote and did not commit is forgotten, since the rollback may be left to others.
 *  5. With a WAL, others change the file only in checkpoints, and the header does not tell. But readers take a
 *     page from the WAL until the WAL index counts its frame as copied. So each transaction compares that count
 *     and the WAL's salt, before its first use of a page and after SQLite has fixed its snapshot.
 *  6. While we hold the checkpoint lock, every move of those two is ours. While we hold the write lock, so is
 *     a new salt, and nothing was left to copy under the old one.
 *  7. Once all have left a WAL database, its index can come and go unseen, so the region is forgotten.
 *  8. Under an exclusive lock on the file, SQLite may use a WAL with no other lock or with no index, or leave
 *     WAL mode. So a connection that gets that lock leaves and enters again, and from then on all is ours. */
#include "adapter.h"

#include <errno.h>
#include <sched.h>
#include <string.h>

enum { WAL_FORMAT = 2, WAL_WRITE_LOCK = 0, WAL_CHECKPOINT_LOCK = 1, WAL_INDEX_TRIES = 100 };

/* Places in the WAL index, in words of 32 bits. It starts with two copies of its header. */
enum { LAST_FRAME_AT = 4, SALT_AT = 8, SECOND_HEADER_AT = 12, COPIED_FRAMES_AT = 24 };

static uint64_t salt_of(const volatile uint32_t *header)
{
    return (uint64_t)header[SALT_AT] << 32 | header[SALT_AT + 1];
}

/* A writer sets the second copy first, so if the two agree here, no change to them was under way in between. */
static uc_sqlite_progress read_progress(const volatile uint32_t *index)
{
    uc_sqlite_progress now = {0};
    ucache_racy_reads_begin();
    for (uint32_t tries = 0; index && !now.known && tries < WAL_INDEX_TRIES; tries++) {
        if (tries)
            sched_yield();
        now.salt = salt_of(index);
        const uint32_t last_frame = index[LAST_FRAME_AT];
        UCACHE_FENCE(__ATOMIC_ACQUIRE);
        const uint32_t copied_frames = index[COPIED_FRAMES_AT];
        UCACHE_FENCE(__ATOMIC_ACQUIRE);
        now.known = now.salt == salt_of(index + SECOND_HEADER_AT) &&
                    last_frame == index[SECOND_HEADER_AT + LAST_FRAME_AT];
        /* A restart clears the count only after it has written the new header. */
        now.copied_frames = copied_frames < last_frame ? copied_frames : last_frame;
    }
    ucache_racy_reads_end();
    return now;
}

static void note_change_by_others(uc_sqlite_database *database)
{
    database->stale = true;
    database->invalidations++;
    uc_sqlite_retire_tier(&database->source);
}

static void compare_progress(const uc_sqlite_file *file)
{
    uc_sqlite_database *const database = file->database;
    const uc_sqlite_progress now = read_progress(file->wal_index);
    uc_sqlite_progress seen = database->progress;
    database->progress = now;
    if (database->checkpointing || (seen.known && file->lock == SQLITE_LOCK_EXCLUSIVE))
        return;
    if (database->writing_wal && seen.salt != now.salt) {
        seen.salt = now.salt;
        seen.copied_frames = 0;
    }
    if (!seen.known || !now.known)
        database->stale = true;
    else if (seen.salt != now.salt || seen.copied_frames != now.copied_frames)
        note_change_by_others(database);
}

int uc_sqlite_read_header(uc_sqlite_file *file)
{
    const int result = file->stock->pMethods->xRead(file->stock, file->header, sizeof file->header, 0);
    file->has_header = result == SQLITE_OK && file->lock >= SQLITE_LOCK_SHARED;
    return result;
}

static void compare_header(uc_sqlite_file *file)
{
    uc_sqlite_database *const database = file->database;
    const int result = file->has_header ? SQLITE_OK : uc_sqlite_read_header(file);
    const bool known = result == SQLITE_OK || result == SQLITE_IOERR_SHORT_READ; /* which fills in zeros */
    const unsigned char *const version = file->header + UC_SQLITE_VERSION_AT;
    if (known && database->version_known && memcmp(version, database->version, sizeof database->version) != 0)
        note_change_by_others(database);
    else if (!known || !database->version_known || file->header[UC_SQLITE_READ_FORMAT_AT] == WAL_FORMAT)
        database->stale = true;
    memcpy(database->version, version, sizeof database->version);
    database->version_known = known;
    database->progress.known = false;
}

static int adopt_length(const uc_sqlite_file *file)
{
    sqlite3_int64 bytes;
    if (file->stock->pMethods->xFileSize(file->stock, &bytes) != SQLITE_OK)
        return ucache_set_error(-EIO, "cannot find the size of %s", file->database->source.file.name);
    return ucache_resize(file->database->region, (uint64_t)bytes);
}

/* Pages that another connection has fetched stop this. It fetches no more, so a later try succeeds. */
static void empty_region(const uc_sqlite_file *file)
{
    int error = ucache_discard(file->database->region, 0, UCACHE_ALL);
    if (!error)
        error = adopt_length(file);
    if (!error)
        file->database->stale = false;
    else if (error != -EBUSY)
        uc_sqlite_report(SQLITE_WARNING);
}

/* The caller holds the mutex, and the connection a lock. */
static void check_locked(uc_sqlite_file *file)
{
    uc_sqlite_database *const database = file->database;
    if (!file->entered && !database->readers++) {
        compare_header(file);
        database->source.tenure++;
    }
    file->entered = true;
    if (file->in_wal)
        compare_progress(file);
    if (database->stale)
        empty_region(file);
}

void uc_sqlite_check(uc_sqlite_file *file)
{
    if (file->lock == SQLITE_LOCK_NONE && !file->database->settings.immutable)
        return;
    pthread_mutex_lock(&file->database->mutex);
    check_locked(file);
    pthread_mutex_unlock(&file->database->mutex);
    file->checked = true;
}

void uc_sqlite_before_unlock(uc_sqlite_file *file, int lock)
{
    uc_sqlite_database *const database = file->database;
    const bool leaves = lock == SQLITE_LOCK_NONE && file->entered;
    if (lock == SQLITE_LOCK_NONE)
        file->has_header = false;
    if (!leaves && !file->uncommitted)
        return;
    pthread_mutex_lock(&database->mutex);
    if (file->uncommitted)
        database->stale = true;
    if (leaves && !--database->readers)
        database->source.tenure++;
    pthread_mutex_unlock(&database->mutex);
    file->entered &= !leaves;
    file->checked = file->uncommitted = false;
}

/* Called just after exclusive locks are taken, and just before they are released. */
void uc_sqlite_note_wal_locks(uc_sqlite_file *file, int first, int count, bool held)
{
    uc_sqlite_database *const database = file->database;
    if (first > WAL_CHECKPOINT_LOCK)
        return;
    pthread_mutex_lock(&database->mutex);
    check_locked(file);
    if (first == WAL_WRITE_LOCK)
        database->writing_wal = held;
    if (first + count > WAL_CHECKPOINT_LOCK)
        database->checkpointing = held;
    pthread_mutex_unlock(&database->mutex);
}

static bool copy_to_region(ucache_region *region, const void *data, size_t bytes, uint64_t offset)
{
    const size_t page_size = ucache_page_size(region);
    const uint64_t first = offset / page_size, count = (offset + bytes - 1) / page_size + 1 - first;
    if (offset + bytes > ucache_size(region) && ucache_resize(region, offset + bytes))
        return false;
    ucache_guard guard;
    if (count == 1 && ucache_is_cached(region, first) &&
        !ucache_latch(region, first, UCACHE_EXCLUSIVE, &guard)) {
        memcpy((char *)guard.data + offset % page_size, data, bytes);
        ucache_unlatch_unchanged(&guard); /* it equals the file again */
        return true;
    }
    if (bytes == count * page_size)
        return ucache_write(region, data, bytes, offset) == (ssize_t)bytes;
    /* Part of a page is not worth a load. Discarding it waits for one that may have read the old bytes. */
    return !ucache_discard(region, first, count);
}

/* Takes the mutex, and returns whether the region is to follow the change. */
static bool begin_change(uc_sqlite_file *file, int result)
{
    uc_sqlite_database *const database = file->database;
    file->uncommitted |= file->lock == SQLITE_LOCK_EXCLUSIVE;
    pthread_mutex_lock(&database->mutex);
    uc_sqlite_retire_tier(&database->source);
    return result == SQLITE_OK && !database->stale;
}

static void end_change(uc_sqlite_file *file, bool followed)
{
    if (!followed)
        file->database->stale = true;
    pthread_mutex_unlock(&file->database->mutex);
}

void uc_sqlite_note_write(uc_sqlite_file *file, const void *data, size_t bytes, uint64_t offset, int result)
{
    uc_sqlite_database *const database = file->database;
    const bool follows = begin_change(file, result);
    if (!offset && bytes >= UC_SQLITE_HEADER_BYTES)
        memcpy(database->version, (const char *)data + UC_SQLITE_VERSION_AT, sizeof database->version);
    end_change(file, follows && (!bytes || copy_to_region(database->region, data, bytes, offset)));
}

void uc_sqlite_note_truncation(uc_sqlite_file *file, int result)
{
    const bool follows = begin_change(file, result);
    end_change(file, follows && !adopt_length(file));
}
