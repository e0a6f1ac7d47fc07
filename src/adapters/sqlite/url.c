/* The methods of a database at a URL. Its region is pinned to one version, so to SQLite it is immutable: it
 * takes no lock and looks for no journal. */
#include "adapter.h"

#include <string.h>

enum { SECTOR_BYTES = 4096 };

static ucache_region *region_of(sqlite3_file *base)
{
    return ((uc_sqlite_file *)base)->database->region;
}

static int url_close(sqlite3_file *base)
{
    uc_sqlite_part((uc_sqlite_file *)base);
    return SQLITE_OK;
}

static int url_read(sqlite3_file *base, void *buffer, int bytes, sqlite3_int64 offset)
{
    /* A short count is the end or a failure. Only the next call tells which. */
    for (size_t done = 0; done < (size_t)bytes;) {
        char *const rest = (char *)buffer + done;
        const ssize_t copied =
            ucache_read(region_of(base), rest, (size_t)bytes - done, (uint64_t)offset + done);
        if (copied < 0)
            return uc_sqlite_report(SQLITE_IOERR_READ);
        if (!copied) {
            memset(rest, 0, (size_t)bytes - done);
            return SQLITE_IOERR_SHORT_READ;
        }
        done += (size_t)copied;
    }
    return SQLITE_OK;
}

static int url_write(sqlite3_file *base, const void *data, int bytes, sqlite3_int64 offset)
{
    (void)base, (void)data, (void)bytes, (void)offset;
    return SQLITE_READONLY;
}

static int url_truncate(sqlite3_file *base, sqlite3_int64 bytes)
{
    (void)base, (void)bytes;
    return SQLITE_READONLY;
}

static int url_size(sqlite3_file *base, sqlite3_int64 *bytes)
{
    *bytes = (sqlite3_int64)ucache_size(region_of(base));
    return SQLITE_OK;
}

static int url_do_nothing(sqlite3_file *base, int argument)
{
    (void)base, (void)argument;
    return SQLITE_OK;
}

static int url_is_reserved(sqlite3_file *base, int *reserved)
{
    (void)base;
    *reserved = 0;
    return SQLITE_OK;
}

static int url_sector_size(sqlite3_file *base)
{
    (void)base;
    return SECTOR_BYTES;
}

static int url_characteristics(sqlite3_file *base)
{
    (void)base;
    return SQLITE_IOCAP_IMMUTABLE;
}

const sqlite3_io_methods uc_sqlite_url_methods = {
    .iVersion = 3,
    .xClose = url_close,
    .xRead = url_read,
    .xWrite = url_write,
    .xTruncate = url_truncate,
    .xSync = url_do_nothing,
    .xFileSize = url_size,
    .xLock = url_do_nothing,
    .xUnlock = url_do_nothing,
    .xCheckReservedLock = url_is_reserved,
    .xFileControl = uc_sqlite_control,
    .xSectorSize = url_sector_size,
    .xDeviceCharacteristics = url_characteristics,
    .xFetch = uc_sqlite_fetch,
    .xUnfetch = uc_sqlite_unfetch,
};
