/* Noticing that a file which was mapped by path has lost its name.
 *
 * Programs unlink a mapped file to make it temporary, so a deletion is only logged. A file that still has a
 * name, as after a rename, has lost nothing. The error is for changes that went to a nameless file while
 * another has its path: whoever opens that path will not find them. */
#include "file.h"

#include <limits.h>
#include <stdlib.h>

#define UCACHE_DELETED_SUFFIX " (deleted)"

/* The mmap calls open files so, and must succeed where the kernel's msync would. */
static bool uc_file_path_names_a_descriptor(const char *path)
{
    return !strncmp(path, "/dev/fd/", strlen("/dev/fd/")) ||
           (!strncmp(path, "/proc/", strlen("/proc/")) && strstr(path, "/fd/"));
}

void uc_file_watch_name(uc_file *file, const char *path)
{
    uc_inode_status status;
    /* Resolved now, since the working directory may change. */
    if (!file->device && !uc_file_path_names_a_descriptor(path) && !uc_os_inode_status(file->fd, &status) &&
        status.links)
        file->path = realpath(path, NULL);
}

static bool uc_file_path_exists(const char *path)
{
    struct stat status;
    return !stat(path, &status);
}

/* It may have been renamed before it was replaced. */
static bool uc_file_last_name_is_taken(const uc_file *file)
{
    char path[PATH_MAX];
    const size_t suffix_bytes = strlen(UCACHE_DELETED_SUFFIX);
    if (uc_os_path_of(file->fd, path, sizeof path) || strlen(path) < suffix_bytes)
        return false;
    char *const suffix = path + strlen(path) - suffix_bytes;
    if (strcmp(suffix, UCACHE_DELETED_SUFFIX) != 0)
        return false;
    *suffix = '\0';
    return uc_file_path_exists(path);
}

int uc_file_check_name(uc_file *file)
{
    uc_inode_status status;
    if (!file->path || !file->changed || file->deleted || uc_os_inode_status(file->fd, &status) || status.links)
        return 0;
    if (uc_file_path_exists(file->path) || uc_file_last_name_is_taken(file))
        return UCACHE_FAIL(-ESTALE, "the file was replaced: another now has its name, and lacks these changes; "
                                    "the region can still be read, to copy them out");
    if (!atomic_exchange(&file->deleted, true))
        uc_log_write(&file->log, UCACHE_LOG_NOTICE, "%s: the file was deleted, so its contents vanish at unmap",
                     file->name);
    return 0;
}
