/* The memory store: a resizable array, for tests. */
#include "../os/os.h"

#include <stdlib.h>

typedef struct uc_memory_store {
    pthread_rwlock_t moving; /* transfers share it; a resize, which may move the array, takes it whole */
    char *data;
    uint64_t bytes;
    uint64_t capacity;
} uc_memory_store;

static int uc_memory_store_size(void *context, uint64_t *bytes)
{
    uc_memory_store *const store = context;
    pthread_rwlock_rdlock(&store->moving);
    *bytes = store->bytes;
    pthread_rwlock_unlock(&store->moving);
    return 0;
}

static int uc_memory_store_resize(void *context, uint64_t bytes)
{
    uc_memory_store *const store = context;
    int error = 0;
    pthread_rwlock_wrlock(&store->moving);
    if (bytes > store->capacity) {
        /* calloc, so that space which is never written costs nothing. */
        const uint64_t capacity = uc_max(bytes, 2 * store->capacity);
        char *const data =
            UCACHE_FAULT("allocate") < 0 || bytes > uc_os_ram_bytes() ? NULL : calloc(capacity, 1);
        if (data) {
            if (store->bytes)
                memcpy(data, store->data, store->bytes);
            free(store->data);
            store->data = data;
            store->capacity = capacity;
        } else {
            error = UCACHE_FAIL(-ENOMEM, "a memory store of %" PRIu64 " bytes does not fit in memory", bytes);
        }
    } else if (bytes < store->bytes) {
        memset(store->data + bytes, 0, store->bytes - bytes);
    }
    if (!error)
        store->bytes = bytes;
    pthread_rwlock_unlock(&store->moving);
    return error;
}

static ssize_t uc_memory_store_copy(uc_memory_store *store, void *to, const void *from, size_t bytes,
                                    uint64_t offset)
{
    pthread_rwlock_rdlock(&store->moving);
    bytes = offset < store->bytes ? uc_min(bytes, store->bytes - offset) : 0;
    if (bytes)
        memcpy(to ? to : store->data + offset, from ? from : store->data + offset, bytes);
    pthread_rwlock_unlock(&store->moving);
    return (ssize_t)bytes;
}

static ssize_t uc_memory_store_read(void *context, void *buffer, size_t bytes, uint64_t offset)
{
    return uc_memory_store_copy(context, buffer, NULL, bytes, offset);
}

static ssize_t uc_memory_store_write(void *context, const void *buffer, size_t bytes, uint64_t offset)
{
    return uc_memory_store_copy(context, NULL, buffer, bytes, offset);
}

static void uc_memory_store_close(void *context)
{
    uc_memory_store *const store = context;
    pthread_rwlock_destroy(&store->moving);
    free(store->data);
    free(store);
}

static void uc_memory_store_describe(void *context, ucache_store_info *info)
{
    (void)context;
    info->engine = "memory";
}

int ucache_open_memory_store(uint64_t bytes, ucache_store *store)
{
    if (!store)
        return UCACHE_FAIL(-EINVAL, "ucache_open_memory_store was given no place for its result");
    *store = (ucache_store){0};
    uc_memory_store *const memory = uc_os_allocate(sizeof *memory);
    if (!memory)
        return UCACHE_FAIL(-ENOMEM, "cannot open a memory store: out of memory");
    pthread_rwlock_init(&memory->moving, NULL);
    const int error = uc_memory_store_resize(memory, bytes);
    if (error) {
        uc_memory_store_close(memory);
        return error;
    }
    *store = (ucache_store){
        .name = "memory store",
        .context = memory,
        .size = uc_memory_store_size,
        .resize = uc_memory_store_resize,
        .read = uc_memory_store_read,
        .write = uc_memory_store_write,
        .close = uc_memory_store_close,
        .describe = uc_memory_store_describe,
    };
    return 0;
}
