/* The preload library of `ucache run`: hooks that stand in for the C library's calls.
 *
 * It carries its own copy of ucache, whose calls must never come back to the hooks, on any thread. The linker
 * sends them to the forwarders in next.c. A hook reaches the call that it stands in for through NEXT. */
#ifndef PRELOAD_H
#define PRELOAD_H

#include "run.h"
#include "ucache.h"

#include <errno.h>
#include <fcntl.h>
#include <malloc.h>
#include <pthread.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/sendfile.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

_Static_assert(sizeof(void *) == 8, "each call and its 64-bit name are one function");

/* Defines the symbol `name` without meeting the C library's declaration of it. */
#define HOOK(type, name, ...)                                                                                  \
    type hook_##name(__VA_ARGS__) __asm__(#name);                                                              \
    type hook_##name(__VA_ARGS__)
#define HOOK_ALIAS(name, original)                                                                             \
    extern __typeof__(hook_##original) hook_##name __asm__(#name) __attribute__((alias(#original)))

/* Defines what a call to `name` from inside this library reaches. */
#define WRAP(type, name, ...)                                                                                  \
    type __wrap_##name(__VA_ARGS__);                                                                           \
    type __wrap_##name(__VA_ARGS__)

/* The mode of an open call, which follows `flags` only if they can create a file. */
#define MODE_AFTER(flags)                                                                                      \
    __extension__({                                                                                            \
        va_list rest;                                                                                          \
        va_start(rest, flags);                                                                                 \
        const mode_t mode = ((flags)&O_CREAT) || ((flags)&O_TMPFILE) == O_TMPFILE ? va_arg(rest, mode_t) : 0;  \
        va_end(rest);                                                                                          \
        mode;                                                                                                  \
    })

/* clang-format off */
#define NEXT_CALLS(X) \
    X(malloc) X(free) X(calloc) X(realloc) X(posix_memalign) X(aligned_alloc) X(memalign) X(malloc_usable_size) \
    X(read) X(pread) X(readv) X(preadv) X(preadv2) X(write) X(pwrite) X(writev) X(pwritev) X(pwritev2) \
    X(sendto) X(sendmsg) X(recvfrom) X(recvmsg) X(sendfile) X(copy_file_range) \
    X(fread) X(fread_unlocked) X(fwrite) X(fwrite_unlocked) X(fputs) X(fputs_unlocked) X(setvbuf) X(fclose) \
    X(openat) X(close) X(dup2) X(dup3) X(truncate) X(ftruncate) X(fallocate) X(posix_fallocate) \
    X(fsync) X(fdatasync) X(sync_file_range) X(syncfs) X(sync) X(unlink) X(unlinkat) X(remove) \
    X(mmap) X(munmap) X(mremap) X(msync) X(madvise) X(posix_madvise) X(mprotect) X(mlock) \
    X(execve) X(execvpe) X(fexecve) X(_exit) X(pthread_exit)
/* clang-format on */

typedef struct next_calls {
#define NEXT_FIELD(name) __typeof__(name) *(name);
    NEXT_CALLS(NEXT_FIELD)
} next_calls;

/* next.c */
const next_calls *preload_next(void);
#define NEXT(name) (preload_next()->name)

/* descriptors.c: moves a descriptor that the cache has opened out of the program's way, and guards it. */
int preload_keep_descriptor(int fd);
void preload_drop_descriptor(int fd);

/* session.c */
typedef struct preload_settings {
    size_t budget, page_size;
    const ucache_policy *policy;
    ucache_prefetcher prefetcher; /* for files; NULL for the policy's own */
    ucache_tier_config tier;      /* none if its path is NULL */
    bool heap;
    const char *patterns[RUN_MOST_PATTERNS];
    size_t pattern_count;
    run_tally *tally;
} preload_settings;
const preload_settings *preload_session(void);

/* These go round each use of the cache. Entering fails in a signal handler that interrupted one, and in a
 * child that still shares our memory; the hook then passes its call on. Leaving keeps errno. */
bool preload_enter(void);
void preload_leave(void);
bool preload_in_own_process(void);

/* Makes the cache at first need. NULL, with errno set, if it cannot. */
ucache *preload_cache(void);
bool preload_has_cache(void);

/* Has `ucache run` print the cause of this thread's last failure. Keeps errno. */
void preload_tell_error(void);

/* Writes dirty pages and counts up, since the process may be about to end. */
void preload_finish(void);

/* match.c */
bool preload_matches(int fd);
/* Whether the descriptor had been found to match. */
bool preload_forget_match(int fd);

/* closed.c: the program is about to close a matching file. The caller has entered. */
void preload_close_file(int fd);

/* maps.c: whether any of these bytes are in a cached map. */
bool preload_is_mapped(const void *address, size_t length);

/* heap.c */
bool preload_is_heap(const void *address);

/* bounce.c: without privilege the kernel cannot wait for an absent page, so data that is in the cache's
 * memory goes to and from system calls through an ordinary buffer, a piece at a time. */
typedef struct transfer {
    bool writes;
    bool fills; /* a full piece is followed by another, even when reading */
    const struct iovec *parts;
    size_t part_count;
    ssize_t (*move)(const void *context, void *buffer, size_t bytes, size_t done);
    const void *context;
} transfer;
ssize_t preload_bounce(const transfer *job);
bool preload_needs_bounce(const struct iovec *parts, size_t count);

/* For the names that _FORTIFY_SOURCE calls: ends the program as the C library would. */
_Noreturn void __chk_fail(void);
static inline size_t preload_within(size_t bytes, size_t capacity)
{
    if (bytes > capacity)
        __chk_fail();
    return bytes;
}

#endif
