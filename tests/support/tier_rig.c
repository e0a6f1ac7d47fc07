/* See tier_rig.h. */
#include "tier_rig.h"

#include <fcntl.h>

const char *tier_path(const rig *t)
{
    static _Thread_local char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/tier", t->directory);
    return path;
}

ucache_store tier_open(rig *t, uint64_t bytes, unsigned tier_flags, unsigned region_flags)
{
    if (!t->cache)
        rig_create(t, MIB);
    const ucache_tier_config tier = {.path = tier_path(t), .bytes = bytes, .flags = tier_flags};
    ucache_store store;
    OK(ucache_open_file_store(t->cache, t->path, &(ucache_region_config){.flags = region_flags, .tier = &tier},
                              &store));
    return store;
}

static int identify_inner(void *context, ucache_store_identity *identity)
{
    const faulty_store *const source = context;
    return source->inner.identify(source->inner.context, identity);
}

ucache_store tier_open_faulty(rig *t, faulty_store *source, uint64_t bytes, unsigned tier_flags)
{
    if (!t->cache)
        rig_create(t, MIB);
    ucache_store store = faulty_open(t, source);
    store.identify = identify_inner;
    const ucache_tier_config tier = {.path = tier_path(t), .bytes = bytes, .flags = tier_flags};
    OK(ucache_open_tier_store(t->cache, &store, &tier, &store));
    return store;
}

void tier_close(const ucache_store *store)
{
    store->close(store->context);
}

void tier_sync_and_close(const ucache_store *store)
{
    OK(store->sync(store->context));
    tier_close(store);
}

ucache_store_info tier_info(const ucache_store *store)
{
    ucache_store_info info = {0};
    store->describe(store->context, &info);
    return info;
}

int64_t tier_read(const ucache_store *store, uint64_t page)
{
    _Alignas(PAGE) char data[PAGE];
    const ssize_t moved = store->read(store->context, data, PAGE, page * PAGE);
    if (moved < 0)
        return moved;
    const uint64_t counter = stamp_of(data, PAGE, page);
    CHECK(moved == PAGE && counter != STAMP_BAD);
    return (int64_t)counter;
}

int tier_write(const ucache_store *store, uint64_t page, uint64_t counter)
{
    _Alignas(PAGE) char data[PAGE];
    stamp(data, PAGE, page, counter);
    const ssize_t moved = store->write(store->context, data, PAGE, page * PAGE);
    CHECK(moved < 0 || moved == PAGE);
    return moved < 0 ? (int)moved : 0;
}

uint64_t tier_expect(const ucache_store *store, uint64_t first, uint64_t count, uint64_t counter)
{
    const uint64_t before = tier_info(store).tier_read_bytes;
    for (uint64_t page = first; page < first + count; page++)
        EXPECT(counter, tier_read(store, page));
    return (tier_info(store).tier_read_bytes - before) / PAGE;
}

uint64_t tier_visit(rig *t, uint64_t bytes, uint64_t first, uint64_t count, uint64_t counter)
{
    const ucache_store store = tier_open(t, bytes, 0, UCACHE_READ_ONLY);
    const uint64_t hits = tier_expect(&store, first, count, counter);
    tier_close(&store);
    return hits;
}

void file_overwrite(const char *path, uint64_t offset, const void *data, size_t bytes)
{
    const int fd = open(path, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
    EXPECT(bytes, pwrite(fd, data, bytes, (off_t)offset));
    OK(close(fd));
}

void file_overwrite_page(const char *path, uint64_t page, uint64_t counter)
{
    _Alignas(PAGE) char data[PAGE];
    stamp(data, PAGE, page, counter);
    file_overwrite(path, page * PAGE, data, PAGE);
}
