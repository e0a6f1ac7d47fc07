/* See system_calls.h. */
#include "system_calls.h"

#include "rig.h"

#include <signal.h>
#include <sqlite3.h>
#include <xxhash.h>

typedef enum call_kind { CALL_WRITE, CALL_TRUNCATE, CALL_UNLINK, CALL_SYNC } call_kind;

static bool watching;
static uint64_t failing_call;
static int failure, read_failure;
static calls_seen seen;

/* Returns whether the call is to fail. */
static bool note(call_kind kind, const char *path, uint64_t offset, uint64_t bytes)
{
    const uint64_t facts[] = {kind, offset, bytes};
    seen.digest = XXH3_64bits_withSeed(facts, sizeof facts, seen.digest);
    seen.digest = XXH3_64bits_withSeed(path, strlen(path), seen.digest);
    seen.syncs += kind == CALL_SYNC;
    if (++seen.count != failing_call)
        return false;
    if (failure == CALLS_KILL)
        raise(SIGKILL);
    errno = failure;
    return true;
}

static bool note_on(int fd, call_kind kind, uint64_t offset, uint64_t bytes)
{
    char link[32], path[PATH_MAX] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    CHECK(readlink(link, path, sizeof path - 1) > 0);
    return note(kind, path, offset, bytes);
}

static ssize_t watched_pwrite(int fd, const void *data, size_t bytes, off_t offset)
{
    return note_on(fd, CALL_WRITE, (uint64_t)offset, bytes) ? -1 : pwrite(fd, data, bytes, offset);
}

static int watched_ftruncate(int fd, off_t bytes)
{
    return note_on(fd, CALL_TRUNCATE, 0, (uint64_t)bytes) ? -1 : ftruncate(fd, bytes);
}

static int watched_unlink(const char *path)
{
    return note(CALL_UNLINK, path, 0, 0) ? -1 : unlink(path);
}

static ssize_t failing_pread(int fd, void *buffer, size_t bytes, off_t offset)
{
    if (bytes < 512) /* the header, so that the failure comes at a page */
        return pread(fd, buffer, bytes, offset);
    errno = read_failure;
    return -1;
}

/* SQLite's table of system calls lacks these two, so they take the place of the C library's. */
int fdatasync(int fildes)
{
    return watching && note_on(fildes, CALL_SYNC, 0, 0) ? -1 : 0;
}

int fsync(int fd)
{
    return fdatasync(fd);
}

static void replace(const char *name, sqlite3_syscall_ptr call)
{
    sqlite3_vfs *const stock = sqlite3_vfs_find("unix");
    CHECK(stock->xGetSystemCall(stock, name));
    OK(stock->xSetSystemCall(stock, name, call));
}

void calls_watch(uint64_t nth, int error)
{
    watching = true;
    failing_call = nth;
    failure = error;
    seen = (calls_seen){0};
    replace("pwrite64", (sqlite3_syscall_ptr)watched_pwrite);
    replace("ftruncate", (sqlite3_syscall_ptr)watched_ftruncate);
    replace("unlink", (sqlite3_syscall_ptr)watched_unlink);
}

calls_seen calls_stop(void)
{
    watching = false;
    replace("pwrite64", NULL);
    replace("ftruncate", NULL);
    replace("unlink", NULL);
    return seen;
}

void calls_fail_reads(int error)
{
    read_failure = error;
    replace("pread64", error ? (sqlite3_syscall_ptr)failing_pread : NULL);
}
