/* The methods of a database on disk: the unix VFS's, with the region told of each. */
#include "adapter.h"

#include <errno.h>
#include <string.h>

static uc_sqlite_file *file_of(sqlite3_file *base)
{
    return (uc_sqlite_file *)base;
}

static sqlite3_file *stock_of(sqlite3_file *base)
{
    return file_of(base)->stock;
}

/* The unix VFS goes first, so that its locks do not keep the region's descriptor open. */
static int local_close(sqlite3_file *base)
{
    uc_sqlite_file *const file = file_of(base);
    uc_sqlite_before_unlock(file, SQLITE_LOCK_NONE);
    const int result = file->stock->pMethods->xClose(file->stock);
    uc_sqlite_part(file);
    return result;
}

static bool read_from_region(uc_sqlite_file *file, void *buffer, int bytes, sqlite3_int64 offset)
{
    if (!uc_sqlite_trusts_region(file))
        return false;
    const ssize_t copied = ucache_read(file->database->region, buffer, (size_t)bytes, (uint64_t)offset);
    if (copied < 0 && copied != -ENOBUFS && copied != -ECANCELED)
        uc_sqlite_report(SQLITE_IOERR_READ);
    return copied == bytes;
}

/* SQLite reads the header alone to learn whether others have written. One system call tells us both. */
static bool read_from_header(uc_sqlite_file *file, void *buffer, int bytes, sqlite3_int64 offset)
{
    if (uc_sqlite_read_header(file) != SQLITE_OK)
        return false;
    memcpy(buffer, file->header + offset, (size_t)bytes);
    return true;
}

static int local_read(sqlite3_file *base, void *buffer, int bytes, sqlite3_int64 offset)
{
    uc_sqlite_file *const file = file_of(base);
    if (offset + bytes <= UC_SQLITE_HEADER_BYTES ? read_from_header(file, buffer, bytes, offset)
                                                 : read_from_region(file, buffer, bytes, offset))
        return SQLITE_OK;
    return file->stock->pMethods->xRead(file->stock, buffer, bytes, offset);
}

/* Changes by others must be found before ours hide them. */
static sqlite3_file *stock_to_change(uc_sqlite_file *file)
{
    if (!file->checked)
        uc_sqlite_check(file);
    return file->stock;
}

static int local_write(sqlite3_file *base, const void *data, int bytes, sqlite3_int64 offset)
{
    sqlite3_file *const stock = stock_to_change(file_of(base));
    const int result = stock->pMethods->xWrite(stock, data, bytes, offset);
    uc_sqlite_note_write(file_of(base), data, (size_t)bytes, (uint64_t)offset, result);
    return result;
}

static int local_truncate(sqlite3_file *base, sqlite3_int64 bytes)
{
    sqlite3_file *const stock = stock_to_change(file_of(base));
    const int result = stock->pMethods->xTruncate(stock, bytes);
    uc_sqlite_note_truncation(file_of(base), result);
    return result;
}

static int local_sync(sqlite3_file *base, int flags)
{
    return stock_of(base)->pMethods->xSync(stock_of(base), flags);
}

static int local_size(sqlite3_file *base, sqlite3_int64 *bytes)
{
    return stock_of(base)->pMethods->xFileSize(stock_of(base), bytes);
}

static int local_lock(sqlite3_file *base, int lock)
{
    uc_sqlite_file *const file = file_of(base);
    const int result = file->stock->pMethods->xLock(file->stock, lock);
    if (result != SQLITE_OK || lock <= file->lock)
        return result;
    if (lock == SQLITE_LOCK_EXCLUSIVE) /* rule 8 of coherence.c */
        uc_sqlite_before_unlock(file, SQLITE_LOCK_NONE);
    file->lock = lock;
    return SQLITE_OK;
}

static int local_unlock(sqlite3_file *base, int lock)
{
    uc_sqlite_file *const file = file_of(base);
    uc_sqlite_before_unlock(file, lock);
    if (lock < file->lock)
        file->lock = lock;
    return file->stock->pMethods->xUnlock(file->stock, lock);
}

static int local_is_reserved(sqlite3_file *base, int *reserved)
{
    return stock_of(base)->pMethods->xCheckReservedLock(stock_of(base), reserved);
}

static int local_control(sqlite3_file *base, int operation, void *argument)
{
    uc_sqlite_file *const file = file_of(base);
    /* With locking_mode=EXCLUSIVE no lock marks the next transaction, in which a stale region gets its chance.
     */
    if (operation == SQLITE_FCNTL_COMMIT_PHASETWO)
        file->uncommitted = file->checked = false;
    const int result = uc_sqlite_control(base, operation, argument);
    return result != SQLITE_NOTFOUND ? result
                                     : file->stock->pMethods->xFileControl(file->stock, operation, argument);
}

static int local_sector_size(sqlite3_file *base)
{
    return stock_of(base)->pMethods->xSectorSize(stock_of(base));
}

/* Writes are the unix VFS's, and so are their promises. Only an atomic batch would be undone behind our back.
 */
static int local_characteristics(sqlite3_file *base)
{
    return stock_of(base)->pMethods->xDeviceCharacteristics(stock_of(base)) & ~SQLITE_IOCAP_BATCH_ATOMIC;
}

static int local_map_index(sqlite3_file *base, int part, int bytes, int extend, volatile void **memory)
{
    uc_sqlite_file *const file = file_of(base);
    const int result = file->stock->pMethods->xShmMap(file->stock, part, bytes, extend, memory);
    file->in_wal = true;
    if (!part)
        file->wal_index = result == SQLITE_OK || result == SQLITE_READONLY ? *memory : NULL;
    return result;
}

static int local_lock_index(sqlite3_file *base, int first, int count, int flags)
{
    uc_sqlite_file *const file = file_of(base);
    if (flags == (SQLITE_SHM_UNLOCK | SQLITE_SHM_EXCLUSIVE))
        uc_sqlite_note_wal_locks(file, first, count, false);
    const int result = file->stock->pMethods->xShmLock(file->stock, first, count, flags);
    if (flags == (SQLITE_SHM_LOCK | SQLITE_SHM_EXCLUSIVE) && result == SQLITE_OK)
        uc_sqlite_note_wal_locks(file, first, count, true);
    if (flags == (SQLITE_SHM_LOCK | SQLITE_SHM_SHARED))
        file->checked = false;
    return result;
}

static void local_barrier(sqlite3_file *base)
{
    stock_of(base)->pMethods->xShmBarrier(stock_of(base));
}

static int local_unmap_index(sqlite3_file *base, int delete_it)
{
    uc_sqlite_file *const file = file_of(base);
    file->in_wal = false;
    file->wal_index = NULL;
    return file->stock->pMethods->xShmUnmap(file->stock, delete_it);
}

const sqlite3_io_methods uc_sqlite_local_methods = {
    .iVersion = 3,
    .xClose = local_close,
    .xRead = local_read,
    .xWrite = local_write,
    .xTruncate = local_truncate,
    .xSync = local_sync,
    .xFileSize = local_size,
    .xLock = local_lock,
    .xUnlock = local_unlock,
    .xCheckReservedLock = local_is_reserved,
    .xFileControl = local_control,
    .xSectorSize = local_sector_size,
    .xDeviceCharacteristics = local_characteristics,
    .xShmMap = local_map_index,
    .xShmLock = local_lock_index,
    .xShmBarrier = local_barrier,
    .xShmUnmap = local_unmap_index,
    .xFetch = uc_sqlite_fetch,
    .xUnfetch = uc_sqlite_unfetch,
};
