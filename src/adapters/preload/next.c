/* Finds the calls that the hooks stand in for, and forwards the cache's own calls to them. CMakeLists.txt
 * gives the linker a --wrap for each FORWARD and WRAP in this folder. */
#include "preload.h"

#include <dlfcn.h>
#include <linux/userfaultfd.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>

static next_calls calls;
static atomic_bool found;

/* The first call comes before there is a second thread, since starting one allocates. An old dlsym
 * allocates too, and copes when that fails. */
const next_calls *preload_next(void)
{
    static bool finding;
    if (!atomic_load_explicit(&found, memory_order_acquire) && !finding) {
        finding = true;
#define FIND(name) calls.name = __extension__(__typeof__(calls.name)) dlsym(RTLD_NEXT, #name);
        NEXT_CALLS(FIND)
        found = true;
    }
    return &calls;
}

#define FORWARD(type, name, arguments, ...)                                                                    \
    WRAP(type, name, __VA_ARGS__)                                                                              \
    {                                                                                                          \
        return NEXT(name) arguments;                                                                           \
    }

/* clang-format off */
FORWARD(void *, malloc, (bytes), size_t bytes)
FORWARD(void *, calloc, (count, bytes), size_t count, size_t bytes)
FORWARD(void *, realloc, (memory, bytes), void *memory, size_t bytes)
FORWARD(void *, aligned_alloc, (alignment, bytes), size_t alignment, size_t bytes)
FORWARD(int, posix_memalign, (memory, alignment, bytes), void **memory, size_t alignment, size_t bytes)
FORWARD(ssize_t, read, (fd, buffer, bytes), int fd, void *buffer, size_t bytes)
FORWARD(ssize_t, write, (fd, buffer, bytes), int fd, const void *buffer, size_t bytes)
FORWARD(ssize_t, pread, (fd, buffer, bytes, offset), int fd, void *buffer, size_t bytes, off_t offset)
FORWARD(ssize_t, pwrite, (fd, buffer, bytes, offset), int fd, const void *buffer, size_t bytes, off_t offset)
FORWARD(size_t, fread, (buffer, size, count, stream), void *buffer, size_t size, size_t count, FILE *stream)
FORWARD(int, fclose, (stream), FILE *stream)
FORWARD(int, ftruncate, (fd, length), int fd, off_t length)
FORWARD(int, fallocate, (fd, mode, offset, length), int fd, int mode, off_t offset, off_t length)
FORWARD(int, fsync, (fd), int fd)
FORWARD(int, fdatasync, (fd), int fd)
FORWARD(int, unlink, (path), const char *path)
FORWARD(int, syncfs, (fd), int fd)
FORWARD(void *, mmap, (at, bytes, protection, flags, fd, offset), void *at, size_t bytes, int protection, int flags,
        int fd, off_t offset)
FORWARD(void *, mremap, (at, bytes, new_bytes, flags), void *at, size_t bytes, size_t new_bytes, int flags)
FORWARD(int, sync_file_range, (fd, offset, length, flags), int fd, off_t offset, off_t length, unsigned flags)
FORWARD(int, munmap, (at, bytes), void *at, size_t bytes)
FORWARD(int, msync, (at, bytes, flags), void *at, size_t bytes, int flags)
FORWARD(int, madvise, (at, bytes, advice), void *at, size_t bytes, int advice)
FORWARD(int, mprotect, (at, bytes, protection), void *at, size_t bytes, int protection)
/* clang-format on */

WRAP(void, free, void *memory)
{
    NEXT(free)(memory);
}

WRAP(int, close, int fd)
{
    preload_drop_descriptor(fd);
    return NEXT(close)(fd);
}

/* The rest are the calls by which the cache gets descriptors. */

WRAP(int, openat, int directory, const char *path, int flags, ...)
{
    return preload_keep_descriptor(NEXT(openat)(directory, path, flags, MODE_AFTER(flags)));
}

WRAP(int, open, const char *path, int flags, ...)
{
    return preload_keep_descriptor(NEXT(openat)(AT_FDCWD, path, flags, MODE_AFTER(flags)));
}

__typeof__(mkostemp) __real_mkostemp;
WRAP(int, mkostemp, char *path, int flags)
{
    return preload_keep_descriptor(__real_mkostemp(path, flags));
}

__typeof__(eventfd) __real_eventfd;
WRAP(int, eventfd, unsigned count, int flags)
{
    return preload_keep_descriptor(__real_eventfd(count, flags));
}

__typeof__(epoll_create1) __real_epoll_create1;
WRAP(int, epoll_create1, int flags)
{
    return preload_keep_descriptor(__real_epoll_create1(flags));
}

/* Like syscall itself, this passes on six arguments however many there are. */
__typeof__(syscall) __real_syscall;
WRAP(long, syscall, long number, long first, long second, long third, long fourth, long fifth, long sixth)
{
    const long result = __real_syscall(number, first, second, third, fourth, fifth, sixth);
    const bool asks_device = number == SYS_ioctl && (unsigned)second == _IO(UFFDIO, 0);
    const bool opens = number == SYS_userfaultfd || number == SYS_pidfd_open || asks_device;
    return opens ? preload_keep_descriptor((int)result) : result;
}
