/* The NVMe store's list of extents, and for a regular file: filling it, renewing the list, and doubting it. */
#include "nvme.h"

#include <stdlib.h>

enum {
    UC_FIRST_EXTENTS = 8,
    UC_ZEROS_BYTES = UC_MIB,
    UC_ZEROS_CACHED_BYTES = 64 * UC_MIB,
    UC_READ_CHECK_NS = 100 * UC_MILLISECOND,
};

uint64_t uc_extents_find(const uc_nvme *nvme, uint64_t offset, uint64_t *bytes)
{
    /* The count first: any array that is published after it holds that many. */
    const size_t count = nvme->extent_count;
    const uc_extent *const extents = nvme->array->extents;
    size_t low = 0;
    for (size_t high = count; high - low > 1;) {
        const size_t middle = low + (high - low) / 2;
        if (extents[middle].offset <= offset)
            low = middle;
        else
            high = middle;
    }
    if (low + 1 < count)
        *bytes = uc_min(*bytes, extents[low + 1].offset - offset);
    return extents[low].namespace_offset + (offset - extents[low].offset);
}

int uc_extents_append(uc_nvme *nvme, uint64_t offset, uint64_t namespace_offset)
{
    const size_t count = nvme->extent_count;
    uc_extent_array *array = nvme->array;
    uint64_t unlimited = UINT64_MAX;
    if (count && uc_extents_find(nvme, offset, &unlimited) == namespace_offset)
        return 0;
    if (!array || count == array->capacity) {
        const size_t capacity = uc_max(2 * count, UC_FIRST_EXTENTS);
        uc_extent_array *const larger = uc_os_allocate(sizeof *larger + capacity * sizeof(uc_extent));
        if (!larger)
            return UCACHE_FAIL(-ENOMEM, "out of memory for %zu extents", capacity);
        larger->older = array;
        larger->capacity = capacity;
        if (array)
            memcpy(larger->extents, array->extents, count * sizeof(uc_extent));
        nvme->array = array = larger;
    }
    array->extents[count].offset = offset;
    array->extents[count].namespace_offset = namespace_offset;
    nvme->extent_count = count + 1;
    return 0;
}

void uc_extents_free(uc_nvme *nvme)
{
    for (uc_extent_array *array = nvme->array, *older; array; array = older) {
        older = array->older;
        free(array);
    }
}

static void uc_extents_cut(uc_nvme *nvme, uint64_t bytes)
{
    nvme->bytes = bytes;
    while (nvme->extent_count && nvme->array->extents[nvme->extent_count - 1].offset >= bytes)
        nvme->extent_count--;
}

/* Gives the errno's text as the message, unless one was set since the mark. */
static int uc_extents_explain(uint32_t mark, int error)
{
    return error ? UCACHE_FAIL(error, "%s", uc_error_cause(mark, error)) : 0;
}

/* Leaves the device with all that the kernel held of the file, and the kernel with none of it. */
static int uc_extents_settle(int fd)
{
    const int error = uc_os_flush(fd);
    uc_os_drop_cached_pages(fd);
    return error;
}

static int uc_extents_adopt_one(void *context, const uc_file_extent *extent)
{
    uc_nvme *const nvme = context;
    if (extent->kind == UC_EXTENT_EMPTY)
        return UCACHE_FAIL(-ENOTSUP,
                           "it has a hole or an unwritten extent at byte %" PRIu64
                           "; run `ucache prepare` on it, or call ucache_prepare_extents",
                           extent->offset);
    if (extent->kind != UC_EXTENT_WRITTEN || !extent->device_offset ||
        (extent->device_offset | extent->offset) % nvme->block_bytes ||
        extent->device_offset + extent->bytes > nvme->volume_bytes)
        return UCACHE_FAIL(-ENOTSUP,
                           "its extent at byte %" PRIu64 " is shared, inline or not yet on the device",
                           extent->offset);
    return uc_extents_append(nvme, extent->offset - nvme->file_offset,
                             nvme->volume_offset + extent->device_offset);
}

int uc_extents_follow_length(uc_nvme *nvme, uint64_t bytes)
{
    const uint64_t before = nvme->bytes, known = uc_round_up(before, nvme->block_bytes);
    const uint32_t mark = uc_error_mark();
    int error = uc_extents_settle(nvme->kernel_fd);
    if (!error)
        error = uc_os_walk_extents(nvme->kernel_fd, nvme->file_offset + known, nvme->file_offset + bytes,
                                   uc_extents_adopt_one, nvme);
    uc_extents_cut(nvme, error ? before : bytes);
    return uc_extents_explain(mark, error);
}

/* Zeros go through the kernel's cache, since they start and end anywhere. */
static int uc_extents_fill_one(void *context, const uc_file_extent *extent)
{
    const int fd = *(const int *)context;
    if (extent->kind != UC_EXTENT_EMPTY)
        return 0;
    char *zeros = NULL;
    int error = uc_os_reserve_table(UC_ZEROS_BYTES, &zeros);
    for (uint64_t filled = 0; !error && filled < extent->bytes;) {
        const ssize_t written =
            uc_os_transfer(fd, UCACHE_OP_WRITE, zeros, uc_min(extent->bytes - filled, UC_ZEROS_BYTES),
                           extent->offset + filled);
        if (written <= 0)
            error = written ? (int)written : -EIO;
        else if ((filled += (uint64_t)written) % UC_ZEROS_CACHED_BYTES == 0)
            error = uc_extents_settle(fd);
    }
    uc_os_unreserve(zeros, UC_ZEROS_BYTES);
    return error;
}

/* An extent that looks empty may have data on its way, until the file is settled. */
static int uc_extents_fill(int fd, uint64_t from, uint64_t to)
{
    const int error = uc_extents_settle(fd);
    return error ? error : uc_os_walk_extents(fd, from, to, uc_extents_fill_one, &fd);
}

int uc_extents_resize(uc_nvme *nvme, uint64_t bytes)
{
    const uint64_t before = nvme->bytes;
    const uint32_t mark = uc_error_mark();
    if (nvme->read_only)
        return UCACHE_FAIL(-EROFS, "it is open with UCACHE_READ_ONLY");
    /* The file system clears the rest of the last block, and must not start from an old copy of it. */
    uc_os_drop_cached_pages(nvme->kernel_fd);
    int error = nvme->under.resize(nvme->under.context, bytes);
    if (error)
        return error;
    if (bytes <= before) {
        uc_extents_cut(nvme, bytes);
        return uc_extents_settle(nvme->kernel_fd);
    }
    if (!(error = uc_extents_fill(nvme->kernel_fd, before, bytes)))
        error = uc_extents_follow_length(nvme, bytes);
    if (error && !nvme->under.resize(nvme->under.context, before))
        uc_extents_settle(nvme->kernel_fd);
    return uc_extents_explain(mark, error);
}

static int uc_extents_compare_one(void *context, const uc_file_extent *extent)
{
    uc_nvme *const nvme = context;
    uint64_t bytes = extent->bytes;
    if (extent->kind == UC_EXTENT_WRITTEN &&
        uc_extents_find(nvme, extent->offset - nvme->file_offset, &bytes) ==
            nvme->volume_offset + extent->device_offset &&
        bytes == extent->bytes)
        return 0;
    nvme->moved = true;
    return -ESTALE;
}

int uc_extents_check(uc_nvme *nvme, uint64_t offset, uint64_t bytes)
{
    offset += nvme->file_offset;
    const int error =
        nvme->moved ? -ESTALE
                    : uc_os_walk_extents(nvme->kernel_fd, offset, offset + bytes, uc_extents_compare_one, nvme);
    if (error == -ESTALE)
        return UCACHE_FAIL(error, "its blocks were moved or freed from outside, as by e4defrag or truncate; "
                                  "copy out what is cached, call ucache_abandon, and map it again");
    return error ? UCACHE_FAIL(error, "cannot list its extents: %s", strerror(-error)) : 0;
}

/* A stray write would damage another file, so each is checked. A read costs no such call: now and then one
 * checks the whole file, and a long check makes the next wait longer. */
int uc_extents_check_transfer(uc_nvme *nvme, const ucache_io *request)
{
    if (request->op != UCACHE_OP_READ || nvme->moved)
        return uc_extents_check(nvme, request->offset, request->bytes);
    const uint64_t now_ns = uc_os_now_ns();
    if (now_ns < nvme->check_at_ns || pthread_mutex_trylock(&nvme->mutex))
        return 0;
    const int error = uc_extents_check(nvme, 0, nvme->bytes);
    nvme->check_at_ns = now_ns + uc_max(UC_READ_CHECK_NS, 20 * (uc_os_now_ns() - now_ns));
    pthread_mutex_unlock(&nvme->mutex);
    return error == -ESTALE ? error : 0;
}

static int uc_extents_prepare(const ucache_store *store, uint64_t bytes)
{
    const int fd = ((const uc_file *)store->context)->fd;
    struct stat status;
    uc_node twin;
    int error = uc_os_stat(fd, &status);
    if (error)
        return error;
    const char *const obstacle = S_ISREG(status.st_mode) ? uc_os_extents_obstacle(fd) : "it is a device";
    if (obstacle || uc_os_nvme_twin(uc_os_whole_disk(status.st_dev), true, &twin))
        return UCACHE_FAIL(-ENOTSUP, "%s", obstacle ? obstacle : UCACHE_NOT_ON_NVME);
    const uint64_t before = (uint64_t)status.st_size;
    bytes = uc_max(bytes, before);
    if ((error = uc_os_set_flags(fd, 0)) || (error = store->resize(store->context, bytes)))
        return error;
    if (!(error = uc_extents_fill(fd, 0, bytes)))
        error = store->sync(store->context);
    if (error)
        store->resize(store->context, before);
    uc_os_drop_cached_pages(fd);
    return error;
}

int ucache_prepare_extents(const char *path, uint64_t bytes)
{
    if (!path || bytes > INT64_MAX)
        return UCACHE_FAIL(-EINVAL, "ucache_prepare_extents was given %s",
                           path ? "a length that no file can have" : "a NULL path");
    const ucache_region_config config = {.page_size = uc_os_page_size(), .flags = UCACHE_CREATE};
    ucache_store store;
    int error =
        uc_file_open(&(uc_file_options){.path = path, .config = &config, .engine = UC_ENGINE_SYNC}, &store);
    if (error)
        return error;
    const uint32_t mark = uc_error_mark();
    if ((error = uc_extents_prepare(&store, bytes)))
        ucache_set_error(error, "cannot prepare %s for NVMe passthrough: %s", path,
                         uc_error_cause(mark, error));
    store.close(store.context);
    return error;
}
