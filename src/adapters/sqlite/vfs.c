/* The VFS itself: registering it, and opening files. All but main databases are the unix VFS's alone. */
#include "adapter.h"
#include "ucache_sqlite.h"

#include <string.h>

SQLITE_EXTENSION_INIT1

enum {
    OLDEST_SQLITE = 3031000, /* the first with sqlite3_uri_key */
    LONGEST_URL = 4096,
    JOURNAL_SUFFIX_BYTES = 8,
};

static sqlite3_vfs *stock;
static sqlite3_vfs vfs;

static bool is_url(const char *name)
{
    return !strncmp(name, "http://", 7) || !strncmp(name, "https://", 8) || !strncmp(name, "s3://", 5);
}

static int open_url(uc_sqlite_file *file, const char *url, const uc_sqlite_settings *settings, int flags,
                    int *granted)
{
    const int result = uc_sqlite_join(file, url, settings);
    if (result != SQLITE_OK)
        return result;
    file->checked = true;
    file->base.pMethods = &uc_sqlite_url_methods;
    if (granted)
        *granted = (flags & ~(SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE)) | SQLITE_OPEN_READONLY;
    return SQLITE_OK;
}

static int open_local(uc_sqlite_file *file, const char *path, const uc_sqlite_settings *settings, int flags,
                      int *granted)
{
    file->stock = memset(file + 1, 0, (size_t)stock->szOsFile);
    int result = stock->xOpen(stock, path, file->stock, flags, granted);
    if (result == SQLITE_OK)
        result = uc_sqlite_join(file, path, settings);
    if (result == SQLITE_OK)
        file->base.pMethods = &uc_sqlite_local_methods;
    else if (file->stock->pMethods)
        file->stock->pMethods->xClose(file->stock);
    return result;
}

static int vfs_open(sqlite3_vfs *self, const char *name, sqlite3_file *base, int flags, int *granted)
{
    (void)self;
    if (!name || !(flags & SQLITE_OPEN_MAIN_DB))
        return stock->xOpen(stock, name, base, flags, granted);
    uc_sqlite_file *const file = memset(base, 0, sizeof *file);
    uc_sqlite_settings settings;
    if (uc_sqlite_parse(name, &settings))
        return uc_sqlite_report(SQLITE_CANTOPEN);
    return (is_url(name) ? open_url : open_local)(file, name, &settings, flags, granted);
}

static int vfs_full_name(sqlite3_vfs *self, const char *name, int capacity, char *full)
{
    (void)self;
    if (is_url(name)) {
        sqlite3_snprintf(capacity, full, "%s", name);
        return strlen(name) < (size_t)capacity ? SQLITE_OK : SQLITE_CANTOPEN;
    }
    /* SQLite checks names against our limit, which is for URLs, but the unix VFS counts on its own. */
    const int result = stock->xFullPathname(stock, name, capacity, full);
    const bool found = (result & 0xff) == SQLITE_OK;
    return found && strlen(full) + JOURNAL_SUFFIX_BYTES > (size_t)stock->mxPathname ? SQLITE_CANTOPEN : result;
}

/* The unix VFS's other methods make no use of the table that they are called with. */
static void fill_table(void)
{
    if (!(stock = sqlite3_vfs_find("unix")))
        return;
    vfs = *stock;
    vfs.pNext = NULL;
    vfs.zName = "ucache";
    vfs.szOsFile += (int)sizeof(uc_sqlite_file);
    vfs.mxPathname = LONGEST_URL;
    vfs.xOpen = vfs_open;
    vfs.xFullPathname = vfs_full_name;
}

int ucache_sqlite_register(int make_default)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, fill_table);
    return stock ? sqlite3_vfs_register(&vfs, make_default) : SQLITE_ERROR;
}

#ifndef SQLITE_CORE
/* SQLite derives this name from that of the file. */
int sqlite3_ucachesqlite_init(sqlite3 *connection, char **message, const sqlite3_api_routines *routines);

int sqlite3_ucachesqlite_init(sqlite3 *connection, char **message, const sqlite3_api_routines *routines)
{
    (void)connection;
    SQLITE_EXTENSION_INIT2(routines)
    if (sqlite3_libversion_number() >= OLDEST_SQLITE && ucache_sqlite_register(0) == SQLITE_OK)
        return SQLITE_OK_LOAD_PERMANENTLY;
    *message = sqlite3_mprintf("ucache needs SQLite 3.31 or later, with its unix VFS");
    return SQLITE_ERROR;
}
#endif
