/* See faulty_store.h. */
#include "faulty_store.h"

static int faulty_enter(faulty_store *store, store_call call, uint64_t offset, size_t bytes)
{
    store->calls[call]++;
    const uint64_t page = store->only_page;
    if (bytes && page != ANY_PAGE && (page < offset / PAGE || page > (offset + bytes - 1) / PAGE))
        return 0;
    if (store->hold[call]) {
        store->held++;
        AWAIT(!store->hold[call]);
        store->held--;
    }
    for (int left = store->failures_left[call]; left;)
        if (left == FOREVER || atomic_compare_exchange_weak(&store->failures_left[call], &left, left - 1))
            return store->error;
    return store->decide ? store->decide(store, call) : 0;
}

static int faulty_size(void *context, uint64_t *bytes)
{
    faulty_store *const store = context;
    const int error = faulty_enter(store, CALL_SIZE, 0, 0);
    return error ? error : store->inner.size(store->inner.context, bytes);
}

static int faulty_resize(void *context, uint64_t bytes)
{
    faulty_store *const store = context;
    const int error = faulty_enter(store, CALL_RESIZE, 0, 0);
    return error ? error : store->inner.resize(store->inner.context, bytes);
}

static ssize_t faulty_read(void *context, void *buffer, size_t bytes, uint64_t offset)
{
    faulty_store *const store = context;
    const int error = faulty_enter(store, CALL_READ, offset, bytes);
    return error ? error : store->inner.read(store->inner.context, buffer, bytes, offset);
}

static ssize_t faulty_write(void *context, const void *buffer, size_t bytes, uint64_t offset)
{
    faulty_store *const store = context;
    void *const before = malloc(bytes);
    CHECK(before);
    memcpy(before, buffer, bytes);
    ssize_t result = faulty_enter(store, CALL_WRITE, offset, bytes);
    if (!result)
        result = store->inner.write(store->inner.context, buffer, bytes, offset);
    CHECK(!memcmp(before, buffer, bytes));
    free(before);
    return result;
}

/* The flush itself is left out: nothing here survives the test, and flushes are slow. */
static int faulty_sync(void *context)
{
    return faulty_enter(context, CALL_SYNC, 0, 0);
}

static void faulty_close(void *context)
{
    faulty_store *const store = context;
    store->inner.close(store->inner.context);
}

ucache_store faulty_open(rig *t, faulty_store *store)
{
    *store = (faulty_store){.error = -EIO, .only_page = ANY_PAGE};
    OK(ucache_open_file_store(t->cache, t->path, &(ucache_region_config){.flags = UCACHE_CREATE},
                              &store->inner));
    return (ucache_store){
        .name = "faulty store",
        .context = store,
        .size = faulty_size,
        .resize = faulty_resize,
        .read = faulty_read,
        .write = faulty_write,
        .sync = faulty_sync,
        .close = faulty_close,
    };
}

void rig_open_faulty(rig *t, faulty_store *store, uint64_t budget_pages, uint64_t file_pages)
{
    file_write_stamped(t->path, file_pages, PAGE, 1);
    rig_create(t, budget_pages * PAGE);
    const ucache_store table = faulty_open(t, store);
    OK(ucache_map_store(t->cache, &table, &(ucache_region_config){.flags = t->placement}, &t->region));
}
