/* Whether a descriptor's file matches a pattern. The answer is tied to the file behind the descriptor, not to
 * how it came there, so duplicated, inherited and received descriptors need no tracking. */
#include "preload.h"

#include <fnmatch.h>
#include <limits.h>

enum { REMEMBERED_DESCRIPTORS = 65536, MATCHES = 1 };

/* A hash of the file's identity, with the answer in the lowest bit. */
static _Atomic uint64_t answers[REMEMBERED_DESCRIPTORS];

static bool name_matches(int fd, const struct stat *status)
{
    static const char unlinked[] = " (deleted)";
    char link[48], path[PATH_MAX];
    snprintf(link, sizeof link, "/proc/thread-self/fd/%d", fd);
    ssize_t length = readlink(link, path, sizeof path - 1);
    if (!status->st_nlink)
        length -= (ssize_t)strlen(unlinked);
    if (length <= 0)
        return false;
    path[length] = '\0';
    const preload_settings *const settings = preload_session();
    bool any = false;
    for (size_t i = 0; i < settings->pattern_count; i++)
        if (!fnmatch(settings->patterns[i], path, 0)) {
            settings->tally->matched[i] = true;
            any = true;
        }
    return any;
}

static bool file_matches(int fd)
{
    struct stat status;
    if (fstat(fd, &status) || !S_ISREG(status.st_mode))
        return false;
    if (fd >= REMEMBERED_DESCRIPTORS)
        return name_matches(fd, &status);
    const uint64_t identity = (status.st_dev * UINT64_C(0x9E3779B97F4A7C15) + status.st_ino) << 1;
    uint64_t answer = answers[fd];
    if ((answer & ~(uint64_t)MATCHES) != identity)
        answers[fd] = answer = identity | name_matches(fd, &status);
    return answer & MATCHES;
}

bool preload_matches(int fd)
{
    const int before = errno;
    const bool matches = preload_session()->pattern_count && file_matches(fd);
    errno = before;
    return matches;
}

bool preload_forget_match(int fd)
{
    return fd >= 0 && fd < REMEMBERED_DESCRIPTORS && answers[fd] &&
           (atomic_exchange(&answers[fd], 0) & MATCHES);
}
