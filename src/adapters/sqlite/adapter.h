/* The SQLite VFS: what its files share.
 *
 * It lies over SQLite's "unix" VFS, which keeps the locks, the WAL index, the journals and the temporary files,
 * and does every write, truncation and sync at the moment that SQLite asks. So crashes, full disks and write
 * errors mean just what they do without ucache. Writing back later could not: a partial checkpoint is published
 * with no sync, and with no other call whose failure SQLite would heed.
 *
 * A region holds copies of the database's pages, and never the only one. Whenever it is in doubt, or fails,
 * reads go to the unix VFS too. coherence.c says when it is trusted. */
#ifndef UCACHE_SQLITE_ADAPTER_H
#define UCACHE_SQLITE_ADAPTER_H

#include "ucache.h"

#include <pthread.h>
#include <sqlite3ext.h>
#include <stdatomic.h>

SQLITE_EXTENSION_INIT3

/* Places in the header of a database. The version is the change counter and the 12 bytes that follow it. */
enum {
    UC_SQLITE_HEADER_BYTES = 100,
    UC_SQLITE_PAGE_SIZE_AT = 16,
    UC_SQLITE_READ_FORMAT_AT = 19,
    UC_SQLITE_VERSION_AT = 24,
    UC_SQLITE_VERSION_BYTES = 16,
};

/* A URI's parameters. Zero or NULL where one is not given. */
typedef struct uc_sqlite_settings {
    uint64_t budget_bytes;
    uint64_t page_bytes;
    const ucache_policy *policy;
    enum { UC_SQLITE_ANY_PLACEMENT, UC_SQLITE_POOL, UC_SQLITE_AREA } placement;
    ucache_tier_config tier;
    bool immutable;
} uc_sqlite_settings;

/* What a local database's region loads from. */
typedef struct uc_sqlite_source {
    ucache_store file;
    ucache_store tier; /* on the file, and its owner; empty if there is none */
    atomic_bool use_tier;
    _Atomic uint64_t tenure; /* counts each opening and closing, so it is odd while loads are allowed */
} uc_sqlite_source;

/* How far checkpoints have brought the database file: the WAL's generation, and its frames that are copied. */
typedef struct uc_sqlite_progress {
    bool known;
    uint64_t salt;
    uint32_t copied_frames;
} uc_sqlite_progress;

/* One file or object, shared by the process's connections to it. */
typedef struct uc_sqlite_database {
    struct uc_sqlite_database *next; /* these two are the registry's */
    uint32_t connections;
    pid_t process;
    ucache_store_identity identity;
    uc_sqlite_settings settings; /* with the defaults filled in, and a copy of the tier's path */
    ucache_region *region;
    uc_sqlite_source source;
    atomic_bool stale; /* the region is not to be read until it has been emptied */

    pthread_mutex_t mutex; /* for the rest, and for every change to the region */
    uint32_t readers;      /* connections that have entered, and so hold a lock on the file */
    bool version_known;
    unsigned char version[UC_SQLITE_VERSION_BYTES];
    uc_sqlite_progress progress;
    bool writing_wal; /* whether one of the connections holds these locks of the WAL */
    bool checkpointing;
    _Atomic uint64_t invalidations;
} uc_sqlite_database;

/* One connection's main database file. SQLite uses it from one thread at a time. */
typedef struct uc_sqlite_file {
    sqlite3_file base;
    sqlite3_file *stock; /* the unix VFS's, which lies just after this; NULL for a URL */
    uc_sqlite_database *database;
    sqlite3_int64 mmap_bytes;
    int lock;
    bool entered;     /* counted among the readers */
    bool checked;     /* the region has been compared with the file in this transaction */
    bool uncommitted; /* has written what a rollback, perhaps another process's, may undo */
    bool in_wal;
    const volatile uint32_t *wal_index; /* NULL until it is mapped, and if SQLite does not trust it */
    bool has_header;                    /* as read under the present lock */
    unsigned char header[UC_SQLITE_HEADER_BYTES];
} uc_sqlite_file;

/* settings.c. These return 0 or a negative errno, with the cause in ucache_last_error. */
int uc_sqlite_parse(const char *name, uc_sqlite_settings *settings);
int uc_sqlite_check_agreement(const uc_sqlite_settings *wanted, const uc_sqlite_settings *in_use);

/* registry.c. Joining sets file->database, or logs why not, and returns an SQLite code. */
int uc_sqlite_join(uc_sqlite_file *file, const char *name, const uc_sqlite_settings *settings);
void uc_sqlite_part(uc_sqlite_file *file);

/* source.c. On success the caller closes `store`, or maps it. */
int uc_sqlite_open_source(ucache *cache, const char *path, const uc_sqlite_settings *settings,
                          uc_sqlite_source *source, ucache_store *store);
void uc_sqlite_retire_tier(uc_sqlite_source *source);

/* coherence.c */
int uc_sqlite_read_header(uc_sqlite_file *file); /* an SQLite code */
void uc_sqlite_check(uc_sqlite_file *file);
void uc_sqlite_before_unlock(uc_sqlite_file *file, int lock);
void uc_sqlite_note_wal_locks(uc_sqlite_file *file, int first, int count, bool held);
void uc_sqlite_note_write(uc_sqlite_file *file, const void *data, size_t bytes, uint64_t offset, int result);
void uc_sqlite_note_truncation(uc_sqlite_file *file, int result);

/* Whether this connection may read the region now. */
static inline bool uc_sqlite_trusts_region(uc_sqlite_file *file)
{
    if (!file->checked)
        uc_sqlite_check(file);
    return file->checked && !atomic_load_explicit(&file->database->stale, memory_order_acquire);
}

/* methods.c: those that files and URLs share. The last gives SQLITE_NOTFOUND for what it leaves to others. */
int uc_sqlite_report(int code); /* logs ucache_last_error, and returns `code` */
int uc_sqlite_fetch(sqlite3_file *base, sqlite3_int64 offset, int bytes, void **data);
int uc_sqlite_unfetch(sqlite3_file *base, sqlite3_int64 offset, void *data);
int uc_sqlite_control(sqlite3_file *base, int operation, void *argument);

extern const sqlite3_io_methods uc_sqlite_local_methods;
extern const sqlite3_io_methods uc_sqlite_url_methods;

#endif
