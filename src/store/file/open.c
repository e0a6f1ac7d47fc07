/* Opening a file store: the descriptor, the lock against other writers, and whether direct I/O works. */
#include "file.h"

#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>

enum { UC_PATH_SHOWN_BYTES = 256, UC_NAME_BYTES = UC_PATH_SHOWN_BYTES + 32 };

static const char *uc_file_remedy(int error, unsigned flags)
{
    if (error == -ENOENT)
        return flags & UCACHE_CREATE ? "; its directory must exist" : "; pass UCACHE_CREATE to make it";
    if ((error == -EACCES || error == -EROFS || error == -EPERM) && !(flags & UCACHE_READ_ONLY))
        return "; to read it only, pass UCACHE_READ_ONLY";
    return error == -EMFILE ? "; each region takes one descriptor, so raise `ulimit -n`" : "";
}

int uc_file_check_holder(dev_t device, unsigned flags)
{
    char holder[600];
    if ((flags & UCACHE_READ_ONLY) || !uc_os_device_holder(device, holder, sizeof holder))
        return 0;
    return UCACHE_FAIL(-EBUSY, "%s; release it, or pass UCACHE_READ_ONLY", holder);
}

int uc_file_check_access(int fd, const char *name, unsigned flags)
{
    const int fd_flags = uc_os_get_flags(fd), access = fd_flags & O_ACCMODE;
    if (fd_flags < 0)
        return UCACHE_FAIL(fd_flags, "cannot map descriptor %d: %s", fd, strerror(-fd_flags));
    if ((fd_flags & O_PATH) || access == O_WRONLY || (access == O_RDONLY && !(flags & UCACHE_READ_ONLY)))
        return UCACHE_FAIL(
            -EACCES, "cannot map %s: open it with O_RDWR, or with O_RDONLY and pass UCACHE_READ_ONLY", name);
    return 0;
}

static int uc_file_check_type(const uc_file *file, const struct stat *status)
{
    if (S_ISREG(status->st_mode) || S_ISBLK(status->st_mode))
        return 0;
    if (S_ISDIR(status->st_mode))
        return UCACHE_FAIL(-EISDIR, "cannot map %s: it is a directory", file->name);
    const char *const type = S_ISFIFO(status->st_mode)  ? "FIFO"
                             : S_ISCHR(status->st_mode) ? "character device"
                                                        : "socket";
    return UCACHE_FAIL(-EINVAL, "cannot map %s: it is a %s, not a regular file or a block device", file->name,
                       type);
}

/* Even with UCACHE_NO_LOCK: no caller can keep a mounted file system from writing. */
static int uc_file_check_target(const uc_file *file, const struct stat *status, unsigned flags)
{
    const int error = S_ISBLK(status->st_mode) ? uc_file_check_holder(status->st_rdev, flags) : 0;
    return error ? UCACHE_FAIL(error, "cannot write to %s: %s", file->name, ucache_last_error())
                 : uc_file_check_type(file, status);
}

static int uc_file_open_path(uc_file *file, const char *path, unsigned flags)
{
    struct stat status = {0};
    const bool exists = !stat(path, &status);
    const int error = exists ? uc_file_check_target(file, &status, flags) : 0;
    if (error)
        return error;
    int open_flags = file->access;
    if (!exists && (flags & UCACHE_CREATE))
        open_flags |= O_CREAT;
    /* O_NONBLOCK, in case the path has just become a FIFO. */
    file->fd = uc_os_open(path, open_flags | (exists ? 0 : O_NONBLOCK));
    if (file->fd < 0)
        return UCACHE_FAIL(file->fd, "cannot open %s: %s%s", file->name, strerror(-file->fd),
                           uc_file_remedy(file->fd, flags));
    /* Even if it exists: whoever made it may have died before syncing its name. */
    file->name_is_new = flags & UCACHE_CREATE;
    return 0;
}

static int uc_file_open_fd(uc_file *file, int fd, unsigned flags)
{
    struct stat status;
    const int fd_flags = uc_os_get_flags(fd);
    int error = fd_flags < 0 ? fd_flags : uc_os_stat(fd, &status);
    if (error)
        return UCACHE_FAIL(error, "cannot map descriptor %d: %s", fd, strerror(-error));
    if ((error = uc_file_check_target(file, &status, flags)) ||
        (error = uc_file_check_access(fd, file->name, flags)))
        return error;
    file->fd = uc_os_reopen(fd, file->access);
    file->name_is_new = flags & UCACHE_CREATE;
    if (file->fd >= 0)
        return 0;
    /* No /proc, or a descriptor that outranks the process. It can serve as it is, unless its flags are in the
     * way or it would have to carry our lock. */
    error = file->fd;
    if ((fd_flags & (O_APPEND | O_DIRECT)) || !(flags & (UCACHE_READ_ONLY | UCACHE_NO_LOCK)))
        return UCACHE_FAIL(
            error,
            "cannot reopen %s through /proc: %s; to use the descriptor itself, pass UCACHE_NO_LOCK "
            "and leave out O_APPEND and O_DIRECT",
            file->name, strerror(-error));
    file->fd = fd;
    file->borrowed = true;
    return 0;
}

static int uc_file_open_descriptor(uc_file *file, const uc_file_options *options)
{
    if (options->source == UC_FILE_AT_PATH)
        return uc_file_open_path(file, options->path, options->config->flags);
    if (options->source == UC_FILE_BEHIND_FD)
        return uc_file_open_fd(file, options->fd, options->config->flags);
    file->nameless = true;
    file->fd = uc_os_open_nameless(options->path);
    return file->fd < 0 ? UCACHE_FAIL(file->fd, "cannot make a %s: %s", file->name, strerror(-file->fd)) : 0;
}

static int uc_file_measure(uc_file *file, const ucache_region_config *config)
{
    struct stat status;
    uint64_t bytes = 0;
    int error = uc_os_stat(file->fd, &status);
    if (!error)
        error = uc_os_length(file->fd, &bytes);
    if (error)
        return UCACHE_FAIL(error, "cannot find the size of %s: %s", file->name, strerror(-error));
    if ((error = uc_file_check_type(file, &status)))
        return error;
    if (config->offset > bytes || config->length > bytes - config->offset)
        return UCACHE_FAIL(-ERANGE,
                           "cannot map %" PRIu64 " bytes at offset %" PRIu64 " of %s: it has only %" PRIu64,
                           config->length, config->offset, file->name, bytes);
    file->device = S_ISBLK(status.st_mode);
    if (file->device && file->access == O_RDWR && uc_os_device_is_read_only(file->fd))
        return UCACHE_FAIL(-EROFS, "cannot write to %s: the device is read-only%s", file->name,
                           uc_file_remedy(-EROFS, config->flags));
    file->part = config->offset || config->length;
    file->fixed_size = file->device || file->part;
    file->block_bytes = uc_max((uint64_t)status.st_blksize, uc_os_page_size());
    file->offset = config->offset;
    file->bytes = config->length ? config->length : bytes - config->offset;
    return 0;
}

/* Without O_CREAT, O_EXCL claims a block device, and keeps mounts off it. The claim has a descriptor of its
 * own, because io_uring can keep the one that it used open for a moment after we close it. */
static int uc_file_claim_device(uc_file *file, const uc_file_options *options)
{
    file->claim_fd = options->source == UC_FILE_AT_PATH ? uc_os_open(options->path, O_RDONLY | O_EXCL)
                                                        : uc_os_reopen(file->fd, O_RDONLY | O_EXCL);
    if (file->claim_fd >= 0)
        return 0;
    return UCACHE_FAIL(file->claim_fd, "cannot write to %s: %s", file->name,
                       file->claim_fd == -EBUSY ? UCACHE_CLAIMED : strerror(-file->claim_fd));
}

static int uc_file_lock(uc_file *file, const uc_file_options *options)
{
    const ucache_region_config *const config = options->config;
    if (file->nameless || (config->flags & (UCACHE_READ_ONLY | UCACHE_NO_LOCK)))
        return 0;
    int error = file->device ? uc_file_claim_device(file, options) : 0;
    if (error)
        return error;
    file->locked = true;
    error = file->part ? -EBUSY : uc_os_lock_file(file->fd, 0, 0);
    /* A part shares the flock. So may a device: udev holds it shared while it probes, and the claim already
     * keeps other writers out. */
    if (error == -EBUSY && file->fixed_size)
        error = uc_os_lock_file(file->fd, file->offset, uc_max(file->bytes, 1));
    if (error == -EBUSY)
        return UCACHE_FAIL(error,
                           "%s is already mapped for writing, in this process or another, or is under flock; "
                           "unmap it there, or pass UCACHE_READ_ONLY",
                           file->name);
    if (error)
        return UCACHE_FAIL(error, "cannot lock %s: %s; UCACHE_NO_LOCK maps it without", file->name,
                           strerror(-error));
    return uc_file_measure(file, config); /* the last writer may have resized it since */
}

/* Some file systems accept O_DIRECT and refuse the first transfer. */
static bool uc_file_refuses_direct_read(uc_file *file, size_t bytes)
{
    char *page = NULL;
    const bool refused = file->bytes && !uc_os_reserve_table(bytes, &page) &&
                         uc_file_move_direct(file, UCACHE_OP_READ, page, bytes, 0) == -EINVAL;
    uc_os_unreserve(page, bytes);
    return refused;
}

/* Returns why there is no direct I/O, or NULL if there is. */
static const char *uc_file_try_direct(uc_file *file, size_t page_size)
{
    if (file->borrowed)
        return "the descriptor cannot be reopened, and its flags are the caller's";
    const int reported = uc_os_direct_alignment(file->fd);
    if (reported < 0)
        return "the file system does not offer it for this file";
    /* Transfers are whole OS pages in any case: on parts of a block, file systems take slower paths. */
    const size_t alignment = uc_max((uint64_t)reported, uc_os_page_size());
    if (page_size % alignment)
        return "the page size is not a multiple of the sector size";
    file->sector_bytes = reported ? (size_t)reported : alignment;
    file->needs_present_memory = uc_os_direct_needs_present_memory(file->fd);
    if (file->offset % file->sector_bytes)
        return "the part does not start on a sector";
    if (uc_os_set_flags(file->fd, O_DIRECT))
        return "the file system refuses O_DIRECT";
    if (uc_file_refuses_direct_read(file, alignment))
        return "the file system refuses direct reads";
    file->alignment = alignment;
    file->folio_bytes = uc_max(uc_os_largest_folio_bytes(), alignment);
    file->direct = true;
    return NULL;
}

static int uc_file_choose_io(uc_file *file, size_t page_size)
{
    file->alignment = 1;
    const char *const obstacle = uc_file_try_direct(file, page_size);
    if (obstacle) {
        uc_file_explain(file, UCACHE_NO_DIRECT_IO, obstacle);
        file->buffered_fd = file->fd;
    }
    if (file->borrowed)
        return 0;
    uc_os_stop_readahead(file->fd);
    const int error = obstacle ? uc_os_set_flags(file->fd, 0) : 0;
    return error ? UCACHE_FAIL(error, "cannot set the flags of %s: %s", file->name, strerror(-error)) : 0;
}

/* A long path keeps only its end, or it would push the cause out of every message. */
static void uc_file_name(const uc_file_options *options, char name[UC_NAME_BYTES])
{
    char found[PATH_MAX];
    const char *path = options->path;
    if (options->source == UC_FILE_BEHIND_FD) {
        if (uc_os_path_of(options->fd, found, sizeof found))
            snprintf(found, sizeof found, "descriptor %d", options->fd);
        path = found;
    }
    const size_t cut = strlen(path) - uc_min(strlen(path), UC_PATH_SHOWN_BYTES);
    snprintf(name, UC_NAME_BYTES, "%s%s%.*s", options->source == UC_FILE_NAMELESS ? "scratch file in " : "",
             cut ? "..." : "", UC_PATH_SHOWN_BYTES, path + cut);
}

static uc_file *uc_file_new(const char *name, const uc_file_options *options)
{
    const size_t name_bytes = strlen(name) + 1;
    uc_file *const file = uc_os_allocate(sizeof *file + name_bytes);
    if (!file)
        return NULL;
    memcpy(file->name, name, name_bytes);
    file->fd = file->claim_fd = -1;
    file->buffered_fd = -1;
    file->access = options->config->flags & UCACHE_READ_ONLY ? O_RDONLY : O_RDWR;
    file->changed = options->config->flags & UCACHE_NVME_EXTENTS; /* those writes pass us by */
    file->for_host = options->for_host;
    file->engine = options->engine;
    file->slowest_engine = options->engine;
    file->log = options->log;
    uc_write_gate_init(&file->gate);
    pthread_mutex_init(&file->mutex, NULL);
    pthread_mutex_init(&file->partial_sector_mutex, NULL);
    return file;
}

int uc_file_open(const uc_file_options *options, ucache_store *store)
{
    char name[UC_NAME_BYTES];
    uc_file_name(options, name);
    uc_file *const file = uc_file_new(name, options);
    if (!file)
        return UCACHE_FAIL(-ENOMEM, "cannot open %s: out of memory", name);
    uc_file_fill_table(file, store);

    int error = uc_file_open_descriptor(file, options);
    if (error || (error = uc_file_measure(file, options->config)) || (error = uc_file_lock(file, options)) ||
        (error = uc_file_choose_io(file, options->config->page_size))) {
        store->close(file);
        *store = (ucache_store){0};
        return error;
    }
    if (file->fixed_size)
        store->resize = NULL;
    if (options->source == UC_FILE_AT_PATH && file->access == O_RDWR)
        uc_file_watch_name(file, options->path);
    return 0;
}
