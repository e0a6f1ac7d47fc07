/* Keeps the pages of the files that were closed last, for programs that open a file anew for each query. */
#include "preload.h"

#include <linux/magic.h>
#include <sys/resource.h>
#include <sys/vfs.h>
#include <time.h>

/* Each costs three or four descriptors, out of the quarter that descriptors.c takes. */
enum { MOST_CLOSED_FILES = 256, DESCRIPTOR_LIMIT_SHARE = 32 };

#define SECOND_NS INT64_C(1000000000)

typedef struct closed_file {
    int fd;             /* O_PATH */
    int64_t changed_ns; /* which had settled when it was closed */
} closed_file;

static pthread_mutex_t closed_mutex = PTHREAD_MUTEX_INITIALIZER;
static closed_file closed_files[MOST_CLOSED_FILES]; /* the oldest first */
static size_t closed_count;
static int64_t started_ns;

static int64_t nanoseconds(struct timespec time)
{
    return time.tv_sec * SECOND_NS + time.tv_nsec;
}

static int64_t now_ns(void)
{
    struct timespec now;
    clock_gettime(CLOCK_REALTIME_COARSE, &now);
    return nanoseconds(now);
}

static void start_afresh_in_child(void)
{
    pthread_mutex_init(&closed_mutex, NULL);
    closed_count = 0;
}

__attribute__((constructor)) static void start(void)
{
    started_ns = now_ns();
    pthread_atfork(NULL, NULL, start_afresh_in_child);
}

/* Whoever opens a file must see all changes before that. So pages are kept only if they were read when any
 * further change would show in the file's times, which come from a clock that ticks, and which some file
 * systems round to two seconds. */
static bool had_settled(int64_t changed_ns, int64_t at_ns)
{
    return at_ns - changed_ns > (changed_ns % SECOND_NS ? SECOND_NS / 100 : 2 * SECOND_NS);
}

static ssize_t change_nothing(void *context)
{
    (void)context;
    return 0;
}

/* Another process's store to its map of the file moves the times only if the kernel's page was clean. Direct
 * reads make it so, but not on every file system, and not for a tiny file that ext4 keeps in its inode.
 * So a ragged end is dropped. */
static bool drop_what_cannot_be_watched(int fd, const struct stat *status)
{
    struct statfs system;
    if (fstatfs(fd, &system))
        return false;
    const uint32_t type = (uint32_t)system.f_type;
    return (type == EXT4_SUPER_MAGIC || type == XFS_SUPER_MAGIC || type == BTRFS_SUPER_MAGIC ||
            type == OVERLAYFS_SUPER_MAGIC) &&
           (status->st_size % status->st_blksize == 0 ||
            !ucache_mmap_change_file(fd, (uint64_t)status->st_size - 1, 1, change_nothing, NULL));
}

static size_t most_closed_files(void)
{
    struct rlimit limit = {0};
    getrlimit(RLIMIT_NOFILE, &limit);
    const rlim_t share = limit.rlim_cur / DESCRIPTOR_LIMIT_SHARE;
    return share < MOST_CLOSED_FILES ? share : MOST_CLOSED_FILES;
}

static void let_go(size_t index, bool forget)
{
    if (forget)
        ucache_mmap_forget_file(closed_files[index].fd);
    close(closed_files[index].fd);
    memmove(&closed_files[index], &closed_files[index + 1], (--closed_count - index) * sizeof *closed_files);
}

/* Our descriptors would keep the space of a deleted file in use. `closing` may be NULL. Returns whether it was
 * here, and has not changed since. */
static bool sift(const struct stat *closing)
{
    bool unchanged = false;
    for (size_t i = closed_count; i--;) {
        struct stat status;
        if (fstat(closed_files[i].fd, &status) || !status.st_nlink) {
            let_go(i, true);
        } else if (closing && status.st_dev == closing->st_dev && status.st_ino == closing->st_ino) {
            unchanged = closed_files[i].changed_ns == nanoseconds(closing->st_ctim);
            let_go(i, false);
        }
    }
    return unchanged;
}

void preload_close_file(int fd)
{
    struct stat status;
    if (fstat(fd, &status))
        return;
    const bool watched = drop_what_cannot_be_watched(fd, &status) && !fstat(fd, &status);
    const int64_t changed_ns = nanoseconds(status.st_ctim);
    char path[48];
    snprintf(path, sizeof path, "/proc/thread-self/fd/%d", fd);
    const size_t most = most_closed_files();
    pthread_mutex_lock(&closed_mutex);
    const bool read_when_settled = sift(&status) || had_settled(changed_ns, started_ns);
    const int kept = watched && most && status.st_nlink && had_settled(changed_ns, now_ns())
                         ? open(path, O_PATH | O_CLOEXEC)
                         : -1;
    if (kept < 0 || !read_when_settled)
        ucache_mmap_forget_file(fd);
    while (kept >= 0 && closed_count >= most)
        let_go(0, true);
    if (kept >= 0)
        closed_files[closed_count++] = (closed_file){kept, changed_ns};
    pthread_mutex_unlock(&closed_mutex);
}

static int after_deleting(int result)
{
    const int before = errno;
    if (!result && preload_has_cache() && preload_enter()) {
        pthread_mutex_lock(&closed_mutex);
        sift(NULL);
        pthread_mutex_unlock(&closed_mutex);
        preload_leave();
    }
    errno = before;
    return result;
}

HOOK(int, unlinkat, int directory, const char *path, int flags)
{
    return after_deleting(NEXT(unlinkat)(directory, path, flags));
}

HOOK(int, unlink, const char *path)
{
    return after_deleting(NEXT(unlink)(path));
}

HOOK(int, remove, const char *path)
{
    return after_deleting(NEXT(remove)(path));
}
