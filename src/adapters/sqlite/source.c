/* The store under a local database's region. It reads the file, directly or through a tier, but only while a
 * connection holds a lock: readahead that outlived the lock could bring in what another process has written
 * and will roll back, which leaves no trace in the header. It writes nothing, since the file has it already. */
#include "adapter.h"

#include <errno.h>

enum { MOST_REQUESTS = 16, POLL_MS = 50 };

static const char UNLOCKED[] = "the database was unlocked meanwhile";

typedef struct relay {
    ucache_io request;
    ssize_t result;
    atomic_bool done;
} relay;

static const ucache_store *store_to_read(const uc_sqlite_source *source)
{
    return source->use_tier ? &source->tier : &source->file;
}

static ssize_t source_read(void *context, void *buffer, size_t bytes, uint64_t offset)
{
    uc_sqlite_source *const source = context;
    const ucache_store *const store = store_to_read(source);
    const uint64_t tenure = source->tenure;
    const ssize_t result = tenure % 2 ? store->read(store->context, buffer, bytes, offset) : 0;
    return tenure % 2 && tenure == source->tenure ? result : ucache_set_error(-ECANCELED, UNLOCKED);
}

static void relay_done(ucache_io *request, ssize_t result, const char *cause)
{
    (void)cause;
    relay *const self = request->owner;
    self->result = result;
    self->done = true;
}

/* Waits for the requests, so as to judge them by the tenure at their end. */
static size_t source_submit(void *context, ucache_io *const *requests, size_t count)
{
    uc_sqlite_source *const source = context;
    const ucache_store *const store = store_to_read(source);
    const uint64_t tenure = source->tenure;
    relay relays[MOST_REQUESTS];
    ucache_io *copies[MOST_REQUESTS];
    size_t reads = 0;
    for (; reads < count && reads < MOST_REQUESTS && requests[reads]->op == UCACHE_OP_READ; reads++) {
        relays[reads].request = *requests[reads];
        relays[reads].request.done = relay_done;
        relays[reads].request.owner = &relays[reads];
        atomic_init(&relays[reads].done, false);
        copies[reads] = &relays[reads].request;
    }
    const size_t taken = reads && tenure % 2 ? store->submit(store->context, copies, reads) : 0;
    for (size_t i = 0; i < taken && i < reads; i++) {
        while (!relays[i].done)
            store->poll(store->context, POLL_MS);
        const bool held = tenure == source->tenure;
        requests[i]->done(requests[i], held ? relays[i].result : -ECANCELED, held ? NULL : UNLOCKED);
    }
    return taken;
}

static ssize_t source_write(void *context, const void *buffer, size_t bytes, uint64_t offset)
{
    (void)context, (void)buffer, (void)offset;
    return (ssize_t)bytes;
}

/* The region starts empty. It takes the file's length under a lock. */
static int source_size(void *context, uint64_t *bytes)
{
    (void)context;
    *bytes = 0;
    return 0;
}

static int source_resize(void *context, uint64_t bytes)
{
    (void)context, (void)bytes;
    return 0;
}

static const ucache_store *top_store(const uc_sqlite_source *source)
{
    return source->tier.read ? &source->tier : &source->file;
}

static void source_describe(void *context, ucache_store_info *info)
{
    const ucache_store *const store = top_store(context);
    store->describe(store->context, info);
}

static void source_close(void *context)
{
    const ucache_store *const store = top_store(context);
    store->close(store->context);
}

int uc_sqlite_open_source(ucache *cache, const char *path, const uc_sqlite_settings *settings,
                          uc_sqlite_source *source, ucache_store *store)
{
    /* The file store's own descriptor is not closed while that would drop the process's locks. */
    const ucache_region_config config = {.flags = UCACHE_READ_ONLY, .page_size = settings->page_bytes};
    int error = ucache_open_file_store(cache, path, &config, &source->file);
    if (error)
        return error;
    source->use_tier = settings->tier.path != NULL;
    if (source->use_tier &&
        (error = ucache_open_tier_store(cache, &source->file, &settings->tier, &source->tier))) {
        source->file.close(source->file.context);
        return error;
    }
    *store = (ucache_store){.name = source->file.name,
                            .context = source,
                            .size = source_size,
                            .resize = source_resize,
                            .read = source_read,
                            .write = source_write,
                            .submit = source_submit,
                            .describe = source_describe,
                            .close = source_close};
    return 0;
}

/* A change costs a tier all its copies of the file and a flush, which would be too much for each commit. */
void uc_sqlite_retire_tier(uc_sqlite_source *source)
{
    if (!source->use_tier)
        return;
    source->use_tier = false;
    source->tier.invalidate(source->tier.context);
    sqlite3_log(SQLITE_NOTICE, "ucache: %s has changed, so it goes without its tier until it is closed",
                source->file.name);
}
