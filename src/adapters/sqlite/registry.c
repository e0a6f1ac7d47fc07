/* The process's one cache, and one region for each database that is open, whatever its connections. */
#include "adapter.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

enum { LARGEST_SQLITE_PAGE_BYTES = 65536 };

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static struct registry {
    pid_t process;
    ucache *cache;
    uint32_t users; /* connections, those still opening included */
    uc_sqlite_database *databases;
} registry;

static void forward_log(void *context, ucache_log_level level, const char *message)
{
    (void)context;
    sqlite3_log(level == UCACHE_LOG_ERROR ? SQLITE_WARNING : SQLITE_NOTICE, "ucache: %s", message);
}

static int take_cache(uint64_t budget_bytes, ucache **cache)
{
    const ucache_config config = {.budget = budget_bytes, .log = forward_log};
    pthread_mutex_lock(&mutex);
    if (registry.process != getpid()) /* a forked child starts afresh */
        registry = (struct registry){.process = getpid()};
    const int error = registry.users ? 0 : ucache_create(&config, &registry.cache);
    registry.users += !error;
    *cache = registry.cache;
    pthread_mutex_unlock(&mutex);
    return error;
}

/* The caller holds the mutex, as for every function down to find_or_add. */
static void release_cache(void)
{
    if (!--registry.users && ucache_destroy(registry.cache))
        uc_sqlite_report(SQLITE_WARNING);
}

static void remove_database(uc_sqlite_database *database)
{
    uc_sqlite_database **link = &registry.databases;
    while (*link && *link != database)
        link = &(*link)->next;
    if (*link)
        *link = database->next;
    if (ucache_abandon(database->region)) { /* its store still points here */
        uc_sqlite_report(SQLITE_WARNING);
        return;
    }
    pthread_mutex_destroy(&database->mutex);
    sqlite3_free((char *)database->settings.tier.path);
    free(database);
}

/* A connection that was promised an immutable file must not pass that belief on to others. */
static uc_sqlite_database *find_database(const ucache_store_identity *identity, bool immutable)
{
    uc_sqlite_database *database = registry.databases;
    while (database &&
           (memcmp(&database->identity, identity, offsetof(ucache_store_identity, settle_ns)) != 0 ||
            database->settings.immutable != immutable))
        database = database->next;
    return database;
}

/* While its twin, immutable or not, has connections, closing a database's descriptor could drop a lock that one
 * of them is just taking. So the two go together. */
static void release_database(uc_sqlite_database *database)
{
    if (--database->connections)
        return;
    uc_sqlite_database *const twin = find_database(&database->identity, !database->settings.immutable);
    const bool twin_in_use = twin && twin->connections;
    if (twin && !twin_in_use)
        remove_database(twin);
    if (!twin_in_use || !database->region)
        remove_database(database);
}

/* A page of the cache should hold one of SQLite's. At a URL the round trip costs more than the bytes. */
static uint64_t default_page_bytes(uc_sqlite_file *file)
{
    const uint64_t least = (uint64_t)sysconf(_SC_PAGESIZE);
    uint64_t bytes = file->stock ? least : LARGEST_SQLITE_PAGE_BYTES;
    if (file->stock && uc_sqlite_read_header(file) == SQLITE_OK) {
        const unsigned char *const field = file->header + UC_SQLITE_PAGE_SIZE_AT;
        bytes = (uint64_t)field[0] << 8 | (uint64_t)field[1] << 16; /* 1 stands for 65536 */
    }
    return bytes > least && bytes <= LARGEST_SQLITE_PAGE_BYTES && bytes % least == 0 ? bytes : least;
}

/* Takes `store` and empties it. A URL's is open already; a file's is opened here. */
static int map_database(uc_sqlite_file *file, const char *name, uc_sqlite_database *database,
                        ucache_store *store)
{
    uc_sqlite_settings *const settings = &database->settings;
    if (!settings->page_bytes)
        settings->page_bytes = default_page_bytes(file);
    if (!settings->policy)
        settings->policy = ucache_policy_named("sweep");
    if (!settings->placement)
        settings->placement = UC_SQLITE_POOL;
    int error =
        file->stock ? uc_sqlite_open_source(registry.cache, name, settings, &database->source, store) : 0;
    const ucache_region_config config = {
        .page_size = settings->page_bytes,
        .policy = settings->policy,
        .flags = (settings->placement == UC_SQLITE_POOL ? UCACHE_POOLED : 0U) |
                 (file->stock ? 0U : UCACHE_READ_ONLY),
    };
    if (error)
        return error;
    if ((error = ucache_map_store(registry.cache, store, &config, &database->region)))
        store->close(store->context);
    *store = (ucache_store){0};
    return error;
}

static int add_database(uc_sqlite_file *file, const char *name, const uc_sqlite_settings *settings,
                        const ucache_store_identity *identity, ucache_store *store)
{
    uc_sqlite_database *const database = file->database = calloc(1, sizeof *database);
    if (!database)
        return ucache_set_error(-ENOMEM, "out of memory");
    pthread_mutex_init(&database->mutex, NULL);
    database->process = registry.process;
    database->identity = *identity;
    database->settings = *settings;
    database->connections = 1;
    database->next = registry.databases;
    registry.databases = database;
    if (settings->tier.path && !(database->settings.tier.path = sqlite3_mprintf("%s", settings->tier.path)))
        return ucache_set_error(-ENOMEM, "out of memory");
    return map_database(file, name, database, store);
}

static int find_or_add(uc_sqlite_file *file, const char *name, const uc_sqlite_settings *settings,
                       const ucache_store_identity *identity, ucache_store *store)
{
    if (!(file->database = find_database(identity, settings->immutable)))
        return add_database(file, name, settings, identity, store);
    file->database->connections++;
    return uc_sqlite_check_agreement(settings, &file->database->settings);
}

/* Only the server can say which version a URL has now, so this opens its store, outside the mutex. */
static int identify_url(ucache *cache, const char *url, const uc_sqlite_settings *settings,
                        ucache_store_identity *identity, ucache_store *store)
{
    const ucache_region_config config = {.flags = UCACHE_READ_ONLY,
                                         .tier = settings->tier.path ? &settings->tier : NULL};
    ucache_store opened;
    const int error = ucache_open_file_store(cache, url, &config, &opened);
    if (error)
        return error;
    *store = opened;
    if (store->identify(store->context, identity)) /* with no version to go by, it shares with nobody */
        sqlite3_randomness(sizeof identity->version, identity->version);
    return 0;
}

static int identify_file(const char *path, ucache_store_identity *identity)
{
    struct stat status;
    if (stat(path, &status) != 0)
        return ucache_set_error(-errno, "%s", strerror(errno));
    const uint64_t source[] = {status.st_dev, status.st_ino};
    memcpy(identity->source, source, sizeof source);
    return 0;
}

/* The unix VFS and we each found the file by its name. */
static int check_same_file(sqlite3_file *stock)
{
    int moved = 0;
    stock->pMethods->xFileControl(stock, SQLITE_FCNTL_HAS_MOVED, &moved);
    return moved ? ucache_set_error(-ESTALE, "it was replaced while being opened") : 0;
}

int uc_sqlite_join(uc_sqlite_file *file, const char *name, const uc_sqlite_settings *settings)
{
    ucache *cache;
    int error = take_cache(settings->budget_bytes, &cache);
    if (error)
        return uc_sqlite_report(SQLITE_CANTOPEN);
    ucache_store_identity identity = {0};
    ucache_store store = {0};
    error =
        file->stock ? identify_file(name, &identity) : identify_url(cache, name, settings, &identity, &store);
    pthread_mutex_lock(&mutex);
    if (!error)
        error = find_or_add(file, name, settings, &identity, &store);
    if (!error && file->stock)
        error = check_same_file(file->stock);
    if (!error && settings->budget_bytes && settings->budget_bytes != ucache_budget(cache))
        error = ucache_set_budget(cache, settings->budget_bytes);
    if (error) /* now, since cleaning up may replace the message */
        uc_sqlite_report(SQLITE_CANTOPEN);
    if (store.close)
        store.close(store.context);
    if (error && file->database)
        release_database(file->database);
    if (error)
        release_cache();
    pthread_mutex_unlock(&mutex);
    return error ? SQLITE_CANTOPEN : SQLITE_OK;
}

void uc_sqlite_part(uc_sqlite_file *file)
{
    pthread_mutex_lock(&mutex);
    /* What a child inherited is not in its registry, and cannot be freed there. */
    if (file->database->process == getpid()) {
        release_database(file->database);
        release_cache();
    }
    pthread_mutex_unlock(&mutex);
}
