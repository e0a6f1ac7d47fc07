/* Opening an NVMe store: finding the namespace, asking it for its format, and falling back to the file store.
 * A step that fails leaves only its cause as the thread's message. */
#include "nvme.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>

/* Places in the Identify data of a namespace and of a controller. */
enum { UC_ID_BLOCKS = 0, UC_ID_FORMAT = 26, UC_ID_PROTECTION = 29, UC_ID_ATTRIBUTES = 99, UC_ID_FORMATS = 128 };
enum { UC_ID_RETRY_DELAYS = 128, UC_ID_WRITE_CACHE = 525 };

enum { UC_NVME_MOST_SEGMENTS = 256, UC_NVME_MOST_BLOCKS = 65536 };

typedef struct uc_nvme_place {
    dev_t volume; /* the block device: a partition, or the namespace's own */
    dev_t disk;   /* the namespace's own */
    uc_node node; /* its character node */
} uc_nvme_place;

static uint64_t uc_little_endian(const uint8_t *bytes, size_t count)
{
    uint64_t value = 0;
    while (count--)
        value = value << 8 | bytes[count];
    return value;
}

static int uc_nvme_refused(const char *what, int32_t result)
{
    if (result > 0)
        return UCACHE_FAIL(-EIO, "%s failed with NVMe status %#" PRIx32, what, (uint32_t)result);
    if (result == -EACCES)
        return UCACHE_FAIL(result, "the kernel lets this user send no commands; run with CAP_SYS_ADMIN, or on "
                                   "Linux 6.2 or later");
    const bool lacking = result == -EINVAL || result == -EOPNOTSUPP;
    return UCACHE_FAIL(lacking ? -ENOTSUP : result, "%s failed: %s%s", what, strerror(-result),
                       lacking ? "; passthrough needs Linux 5.19" : "");
}

/* The name comes from sysfs, and a container's /dev need not agree with that. */
static int uc_nvme_open_node(const uc_node *node, mode_t type, int flags)
{
    struct stat status;
    if (!stat(node->path, &status) && ((status.st_mode & S_IFMT) != type || status.st_rdev != node->number))
        return UCACHE_FAIL(-ENODEV, "%s is not the device that sysfs gives that name", node->path);
    const int fd = uc_os_open(node->path, flags);
    if (fd >= 0)
        return fd;
    return UCACHE_FAIL(fd, "cannot open %s: %s%s", node->path, strerror(-fd),
                       fd == -EACCES ? "; give this user access to it" : "");
}

static int uc_nvme_learn_format(uc_nvme *nvme, const uc_nvme_place *place, size_t page_size)
{
    uint8_t data[UC_NVME_IDENTIFY_BYTES];
    const int id = uc_os_nvme_namespace_id(nvme->fd);
    const int32_t result = id < 0 ? id : uc_os_nvme_identify(nvme->fd, (uint32_t)id, data);
    if (result)
        return uc_nvme_refused("Identify Namespace", result);
    /* The format's number is split over bits 0 to 3 and 5 to 6. */
    const size_t number = (data[UC_ID_FORMAT] & 0x0fu) | (data[UC_ID_FORMAT] & 0x60u) >> 1;
    const uint8_t *const format = &data[UC_ID_FORMATS + 4 * number];
    const uint64_t metadata_bytes = uc_little_endian(format, 2), block_shift = format[2];
    if (metadata_bytes || (data[UC_ID_PROTECTION] & 7))
        return UCACHE_FAIL(-ENOTSUP,
                           "its format has %" PRIu64 " bytes of metadata a block%s; use one that has none",
                           metadata_bytes, data[UC_ID_PROTECTION] & 7 ? ", with protection information" : "");
    if (uc_os_device_number(place->disk, "queue/nr_zones", 0))
        return UCACHE_FAIL(-ENOTSUP, "it is zoned, so its pages cannot be rewritten in place");
    if (block_shift < 9 || block_shift > 21 || page_size % (UINT64_C(1) << block_shift))
        return UCACHE_FAIL(-EINVAL, "the page_size, %zu, is not a multiple of its block size, 2^%" PRIu64,
                           page_size, block_shift);
    if (!nvme->read_only && ((data[UC_ID_ATTRIBUTES] & 1) || uc_os_device_number(place->volume, "ro", 0)))
        return UCACHE_FAIL(-EROFS, "it is write-protected; to read it only, pass UCACHE_READ_ONLY");
    nvme->namespace_id = (uint32_t)id;
    nvme->block_bytes = UINT32_C(1) << block_shift;
    const uint64_t start = place->volume == place->disk ? 0 : uc_os_device_number(place->volume, "start", 0);
    nvme->volume_offset = start * UC_SECTOR_BYTES;
    nvme->volume_bytes = uc_os_device_number(place->volume, "size", 0) * UC_SECTOR_BYTES;
    if ((!start && place->volume != place->disk) || !nvme->volume_bytes ||
        (nvme->volume_offset + nvme->volume_bytes) >> block_shift > uc_little_endian(&data[UC_ID_BLOCKS], 8) ||
        (nvme->volume_offset | nvme->volume_bytes) % nvme->block_bytes)
        return UCACHE_FAIL(-ENODEV, "the kernel and the device disagree about its size; rescan the namespace");
    return 0;
}

/* The kernel has folded the device's transfer limit into its own, and refuses a command that passes either. */
static int uc_nvme_learn_limits(uc_nvme *nvme, const uc_nvme_place *place)
{
    uint8_t data[UC_NVME_IDENTIFY_BYTES];
    const int32_t result = uc_os_nvme_identify(nvme->fd, 0, data);
    if (result)
        return uc_nvme_refused("Identify Controller", result);
    nvme->write_cache = data[UC_ID_WRITE_CACHE] & 1;
    for (size_t i = 0; i < 3; i++)
        nvme->retry_delays_ms[i + 1] = 100 * (uint32_t)uc_little_endian(&data[UC_ID_RETRY_DELAYS + 2 * i], 2);
    const uint64_t segments =
        uc_min(uc_os_device_number(place->disk, "queue/max_segments", 0), UC_NVME_MOST_SEGMENTS);
    const uint64_t bytes = uc_min(uc_os_device_number(place->disk, "queue/max_hw_sectors_kb", 0) * UC_KIB,
                                  segments * uc_os_page_size());
    nvme->max_transfer_bytes =
        (uint32_t)uc_min(bytes / nvme->block_bytes, UC_NVME_MOST_BLOCKS) * nvme->block_bytes;
    if (nvme->max_transfer_bytes < uc_os_page_size())
        return UCACHE_FAIL(-ENOTSUP, "sysfs gives no transfer limit for it that holds a page");
    nvme->spare_block = uc_os_allocate(nvme->block_bytes);
    return nvme->spare_block ? 0 : UCACHE_FAIL(-ENOMEM, "out of memory");
}

static int uc_nvme_choose_queue(uc_nvme *nvme, const uc_nvme_place *place, const uc_file_options *options)
{
    const unsigned flags = options->config->flags;
    const char *obstacle = NULL;
    if ((flags & UCACHE_NVME_POLL) && !uc_os_nvme_polling_is_safe())
        obstacle = "polled commands can crash Linux before 6.5";
    else if ((flags & UCACHE_NVME_POLL) && !uc_os_device_number(place->disk, "queue/io_poll", 0))
        obstacle = "the driver has no poll queues; boot with nvme.poll_queues=N";
    if (obstacle && (flags & UCACHE_NVME_STRICT))
        return UCACHE_FAIL(-ENOTSUP, "no polling: %s", obstacle);
    if (obstacle) {
        snprintf(nvme->reason, sizeof nvme->reason, "no polling: %s", obstacle);
        uc_log_write(&options->log, UCACHE_LOG_NOTICE, "%s: %s", nvme->name, nvme->reason);
    }
    nvme->queue = (flags & UCACHE_NVME_POLL) && !obstacle ? UC_QUEUE_NVME_POLLED : UC_QUEUE_NVME;
    const int error = uc_nvme_probe(nvme);
    return error ? uc_nvme_refused("a first read through io_uring", error) : 0;
}

static int uc_nvme_connect(uc_nvme *nvme, const uc_nvme_place *place, const uc_file_options *options)
{
    const char *const obstacle = uc_os_nvme_build_obstacle();
    if (obstacle)
        return UCACHE_FAIL(-ENOTSUP, "%s", obstacle);
    if (options->engine != UC_ENGINE_URING)
        return UCACHE_FAIL(-ENOTSUP, "it needs io_uring, and the cache's engine is %s",
                           uc_engine_name(options->engine));
    nvme->fd = uc_nvme_open_node(&place->node, S_IFCHR, nvme->read_only ? O_RDONLY : O_RDWR);
    int error = nvme->fd < 0 ? nvme->fd : uc_nvme_learn_format(nvme, place, options->config->page_size);
    if (error || (error = uc_nvme_learn_limits(nvme, place)))
        return error;
    if ((options->config->offset | options->config->length) % nvme->block_bytes)
        return UCACHE_FAIL(-EINVAL, "a part must start and end on its blocks of %" PRIu32 " bytes",
                           nvme->block_bytes);
    return uc_nvme_choose_queue(nvme, place, options);
}

static int uc_nvme_cover_range(uc_nvme *nvme, const ucache_region_config *config)
{
    if (config->offset > nvme->volume_bytes || config->length > nvme->volume_bytes - config->offset)
        return UCACHE_FAIL(-ERANGE, "%" PRIu64 " bytes at offset %" PRIu64 " do not fit in its %" PRIu64,
                           config->length, config->offset, nvme->volume_bytes);
    /* Commands pass by the kernel's cache, and so by writes that wait there. */
    const int error = nvme->kernel_fd < 0 ? 0 : uc_os_write_cached_pages(nvme->kernel_fd);
    if (error)
        return UCACHE_FAIL(error, "cannot write what the kernel has cached for it: %s", strerror(-error));
    nvme->bytes = config->length ? config->length : nvme->volume_bytes - config->offset;
    return uc_extents_append(nvme, 0, nvme->volume_offset + config->offset);
}

/* The character node knows nothing of mounts, so a writer claims the block node. */
static int uc_nvme_claim(uc_nvme *nvme, const uc_node *block, unsigned flags)
{
    const bool claims = !(flags & (UCACHE_READ_ONLY | UCACHE_NO_LOCK));
    int error = uc_file_check_holder(block->number, flags);
    if (error)
        return error;
    nvme->kernel_fd = uc_nvme_open_node(block, S_IFBLK, O_RDONLY | (claims ? O_EXCL : 0));
    error = claims && nvme->kernel_fd < 0 ? nvme->kernel_fd : 0;
    if (error == -EBUSY)
        return UCACHE_FAIL(error, UCACHE_CLAIMED);
    return error ? UCACHE_FAIL(error, "to keep mounts off it, a writer needs to read its block node: %s",
                               ucache_last_error())
                 : 0;
}

static int uc_nvme_attach_to_node(uc_nvme *nvme, dev_t number, const uc_node *block,
                                  const uc_file_options *options)
{
    uc_nvme_place place = {.volume = block->number, .disk = block->number};
    if (uc_os_nvme_twin(block->number, true, &place.node) || place.node.number != number)
        return UCACHE_FAIL(-ENODEV, "it has just gone from sysfs");
    int error = uc_nvme_connect(nvme, &place, options);
    if (error || (error = uc_nvme_claim(nvme, block, options->config->flags)))
        return error;
    return uc_nvme_cover_range(nvme, options->config);
}

static int uc_nvme_attach_to_file(uc_nvme *nvme, uc_file *file, const uc_file_options *options)
{
    struct stat status;
    int error = uc_os_stat(file->fd, &status);
    if (error)
        return UCACHE_FAIL(error, "%s", strerror(-error));
    nvme->is_file = !file->device;
    nvme->kernel_fd = file->fd;
    nvme->file_offset = file->offset;
    const char *obstacle = NULL;
    if (nvme->is_file && !(options->config->flags & UCACHE_NVME_EXTENTS))
        obstacle = "a regular file needs UCACHE_NVME_EXTENTS";
    else if (nvme->is_file)
        obstacle = uc_os_extents_obstacle(file->fd);
    uc_nvme_place place = {.volume = file->device ? status.st_rdev : status.st_dev};
    place.disk = uc_os_whole_disk(place.volume);
    if (obstacle || uc_os_nvme_twin(place.disk, true, &place.node))
        return UCACHE_FAIL(-ENOTSUP, "%s", obstacle ? obstacle : UCACHE_NOT_ON_NVME);
    if ((error = uc_nvme_connect(nvme, &place, options)))
        return error;
    if (!nvme->is_file)
        return uc_nvme_cover_range(nvme, options->config);
    /* From here on the descriptor carries only the zeros that the file grows by. */
    if (!file->borrowed && (error = uc_os_set_flags(file->fd, 0)))
        return UCACHE_FAIL(error, "%s", strerror(-error));
    return uc_extents_follow_length(nvme, file->bytes);
}

static uc_nvme *uc_nvme_new(const char *name, const uc_file_options *options)
{
    const size_t name_bytes = strlen(name) + 1;
    uc_nvme *const nvme = uc_os_allocate(sizeof *nvme + name_bytes);
    if (!nvme) {
        ucache_set_error(-ENOMEM, "out of memory");
        return NULL;
    }
    memcpy(nvme->name, name, name_bytes);
    nvme->fd = nvme->kernel_fd = -1;
    nvme->read_only = options->config->flags & UCACHE_READ_ONLY;
    pthread_mutex_init(&nvme->mutex, NULL);
    return nvme;
}

/* Hands out the store, or closes it and completes the message. */
static int uc_nvme_finish_open(uc_nvme *nvme, const char *name, int error, ucache_store *store)
{
    if (error)
        ucache_set_error(error, "cannot map %s by NVMe passthrough: %s", name, ucache_last_error());
    if (nvme)
        uc_nvme_fill_table(nvme, store);
    if (nvme && error)
        store->close(nvme);
    if (error)
        *store = (ucache_store){0};
    return error;
}

/* Whether the options name a namespace's character node. */
static bool uc_nvme_is_node(const uc_file_options *options, struct stat *status, uc_node *block)
{
    const bool found = options->source == UC_FILE_AT_PATH
                           ? !stat(options->path, status)
                           : options->source == UC_FILE_BEHIND_FD && !fstat(options->fd, status);
    return found && S_ISCHR(status->st_mode) && !uc_os_nvme_twin(status->st_rdev, false, block);
}

static int uc_nvme_open_by_node(const uc_file_options *options, dev_t number, const uc_node *block,
                                ucache_store *store)
{
    const char *const name = options->path ? options->path : block->path;
    const int error = options->path ? 0 : uc_file_check_access(options->fd, name, options->config->flags);
    if (error)
        return error;
    uc_nvme *const nvme = uc_nvme_new(name, options);
    return uc_nvme_finish_open(nvme, name,
                               nvme ? uc_nvme_attach_to_node(nvme, number, block, options) : -ENOMEM, store);
}

int uc_nvme_or_file_open(const uc_file_options *options, ucache_store *store)
{
    struct stat status;
    uc_node block;
    if (uc_nvme_is_node(options, &status, &block))
        return uc_nvme_open_by_node(options, status.st_rdev, &block, store);
    const unsigned flags = options->config->flags;
    int error = uc_file_open(options, store);
    if (error || !(flags & UCACHE_NVME_FLAGS))
        return error;
    const ucache_store under = *store;
    uc_file *const file = under.context;
    uc_nvme *const nvme = uc_nvme_new(file->name, options);
    error = nvme ? uc_nvme_attach_to_file(nvme, file, options) : -ENOMEM;
    if (!error)
        nvme->under = under;
    else if (nvme)
        nvme->kernel_fd = -1; /* the file store's, still */
    const bool falls_back =
        error && !(flags & UCACHE_NVME_STRICT) && (file->device || !(flags & UCACHE_NVME_EXTENTS));
    if (falls_back)
        uc_file_explain(file, "no NVMe passthrough", ucache_last_error());
    uc_nvme_finish_open(nvme, file->name, error, store);
    if (falls_back)
        *store = under;
    else if (error)
        under.close(file);
    return falls_back ? 0 : error;
}
