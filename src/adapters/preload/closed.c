/* Keeps the pages of the files that were closed last, for programs that open a file anew for each query. */
#include "preload.h"

#include <sys/resource.h>
#include <time.h>

/* Each costs three or four descriptors, out of the quarter that descriptors.c takes. */
enum { MOST_CLOSED_FILES = 256, DESCRIPTOR_LIMIT_SHARE = 32 };

#define SECOND_NS INT64_C(1000000000)

static pthread_mutex_t closed_mutex = PTHREAD_MUTEX_INITIALIZER;
static int closed_files[MOST_CLOSED_FILES]; /* O_PATH descriptors, the oldest first */
static size_t closed_count;

static void start_afresh_in_child(void)
{
    pthread_mutex_init(&closed_mutex, NULL);
    closed_count = 0;
}

__attribute__((constructor)) static void watch_forks(void)
{
    pthread_atfork(NULL, NULL, start_afresh_in_child);
}

/* Whoever opens a file must see all changes before that. So it is kept only if any further change would show in
 * its times, which come from a clock that ticks, and which some file systems round to two seconds. */
static bool has_settled(const struct stat *status)
{
    struct timespec now;
    clock_gettime(CLOCK_REALTIME_COARSE, &now);
    const int64_t age_ns =
        (now.tv_sec - status->st_ctim.tv_sec) * SECOND_NS + now.tv_nsec - status->st_ctim.tv_nsec;
    return age_ns > (status->st_ctim.tv_nsec ? SECOND_NS / 100 : 2 * SECOND_NS);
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
        ucache_forget_file(closed_files[index]);
    close(closed_files[index]);
    memmove(&closed_files[index], &closed_files[index + 1], (--closed_count - index) * sizeof *closed_files);
}

/* Our descriptors would keep the space of a deleted file in use. `closing` may be NULL. */
static void sift(const struct stat *closing)
{
    for (size_t i = closed_count; i--;) {
        struct stat status;
        if (fstat(closed_files[i], &status) || !status.st_nlink)
            let_go(i, true);
        else if (closing && status.st_dev == closing->st_dev && status.st_ino == closing->st_ino)
            let_go(i, false);
    }
}

void preload_close_file(int fd)
{
    struct stat status;
    if (fstat(fd, &status))
        return;
    char path[48];
    snprintf(path, sizeof path, "/proc/thread-self/fd/%d", fd);
    const size_t most = most_closed_files();
    pthread_mutex_lock(&closed_mutex);
    sift(&status);
    const int kept = most && status.st_nlink && has_settled(&status) ? open(path, O_PATH | O_CLOEXEC) : -1;
    if (kept >= 0) {
        while (closed_count >= most)
            let_go(0, true);
        closed_files[closed_count++] = kept;
    } else {
        ucache_forget_file(fd);
    }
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
