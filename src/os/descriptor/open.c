/* Every call that makes a descriptor, but for a ring's. */
#include "descriptor.h"

#include <limits.h>
#include <linux/userfaultfd.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#define UCACHE_USERFAULTFD_NEW _IO(UFFDIO, 0) /* older kernel headers lack it */

/* The recorded result of a call that returns a descriptor. */
#define UCACHE_OPEN(name, call, kind, flags)                                                                   \
    __extension__({                                                                                            \
        uc_fd_begin();                                                                                         \
        uc_os_plug_streams();                                                                                  \
        const int uc_opened_ = uc_fd_adopt((int)UCACHE_SYSCALL(name, call), kind, flags);                      \
        uc_os_unplug_streams();                                                                                \
        uc_fd_end();                                                                                           \
        uc_opened_;                                                                                            \
    })

enum { UC_CHANGEABLE_FLAGS = O_APPEND | O_DIRECT | O_NONBLOCK };

static bool uc_fd_claims_device(int flags)
{
    return (flags & (O_CREAT | O_EXCL)) == O_EXCL;
}

static int uc_fd_fixed_flags(int flags)
{
    return (flags & (O_ACCMODE | O_SYNC | O_NOATIME | O_PATH)) | (uc_fd_claims_device(flags) ? O_EXCL : 0);
}

static int uc_fd_open_path(const char *path, int flags, mode_t mode)
{
    const bool reads = (flags & O_ACCMODE) == O_RDONLY && !uc_fd_claims_device(flags);
    const uc_fd_kind kind = flags & O_PATH ? UC_FD_PLAIN : reads ? UC_FD_READER : UC_FD_WRITER;
    return UCACHE_OPEN("open", open(path, flags | O_CLOEXEC | O_NOCTTY, mode), kind, uc_fd_fixed_flags(flags));
}

/* So that a file which the host keeps locked costs one descriptor, however often it is opened. */
static int uc_fd_reuse_parked(const char *path, int flags)
{
    struct stat status;
    if (!uc_fd_any_parked() || (flags & (O_TRUNC | O_NOFOLLOW | O_DIRECTORY)) || stat(path, &status))
        return -ENOENT;
    const uc_fd_record like = {.id = {.device = status.st_dev, .inode = status.st_ino},
                               .flags = uc_fd_fixed_flags(flags)};
    uc_fd_record record;
    const int fd = uc_fd_unpark(0, &like, &record);
    if (fd < 0 || !fcntl(fd, F_SETFL, flags & UC_CHANGEABLE_FLAGS))
        return fd;
    uc_fd_park(fd, record.host_fd);
    return -ENOENT;
}

/* A new child shares our claims until it first runs. */
static bool uc_fd_may_meet_child(int flags, uint64_t fork_ns)
{
    return uc_fd_claims_device(flags) && fork_ns && uc_os_now_ns() - fork_ns < UC_SECOND;
}

int uc_os_open(const char *path, int flags)
{
    int fd = (flags & O_CREAT) && (flags & O_EXCL) ? -ENOENT : uc_fd_reuse_parked(path, flags);
    if (fd >= 0)
        return fd;
    uc_fd_close_abandoned();
    const uint64_t fork_ns = uc_fd_last_fork_ns();
    while ((fd = uc_fd_open_path(path, flags, 0666)) == -EBUSY && uc_fd_may_meet_child(flags, fork_ns))
        uc_os_sleep(UC_MILLISECOND);
    return fd;
}

int uc_os_reopen(int fd, int flags)
{
    const uc_fd_link link = uc_os_link_to(fd);
    return uc_os_open(link.path, flags);
}

int uc_os_open_private(const char *path)
{
    const int flags = O_RDWR | O_NONBLOCK;
    /* With O_EXCL, so that a dangling link creates nothing. */
    const int created = uc_fd_open_path(path, flags | O_CREAT | O_EXCL, 0600);
    return created == -EEXIST ? uc_os_open(path, flags) : created;
}

int uc_os_open_nameless(const char *directory)
{
    char path[PATH_MAX];
    if (snprintf(path, sizeof path, "%s/ucache-XXXXXX", directory) >= (int)sizeof path)
        return -ENAMETOOLONG;
    /* Not O_TMPFILE, which some file systems lack. */
    const int fd = UCACHE_OPEN("mkostemp", mkostemp(path, O_CLOEXEC), UC_FD_WRITER, O_RDWR);
    if (fd >= 0)
        unlink(path);
    return fd;
}

int uc_os_open_system_file(const char *path)
{
    return UCACHE_OPEN("open_system_file", open(path, O_RDONLY | O_CLOEXEC | O_NOCTTY), UC_FD_PLAIN, 0);
}

int uc_os_open_event(void)
{
    return UCACHE_OPEN("eventfd", eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK), UC_FD_PLAIN, 0);
}

int uc_os_open_poller(void)
{
    return UCACHE_OPEN("epoll_create", epoll_create1(EPOLL_CLOEXEC), UC_FD_PLAIN, 0);
}

int uc_os_open_socket(int family, int type, int protocol)
{
    return UCACHE_OPEN("socket", socket(family, type | SOCK_CLOEXEC, protocol), UC_FD_PLAIN, 0);
}

int uc_os_open_own_process(void)
{
#ifdef SYS_pidfd_open
    return UCACHE_OPEN("pidfd_open", syscall(SYS_pidfd_open, getpid(), 0), UC_FD_PLAIN, 0);
#else
    return -ENOSYS;
#endif
}

int uc_os_open_userfault(int flags)
{
    return UCACHE_OPEN("userfaultfd", syscall(SYS_userfaultfd, flags | O_CLOEXEC), UC_FD_PLAIN, 0);
}

int uc_os_open_userfault_by_device(int flags)
{
    const int device = UCACHE_OPEN("open", open("/dev/userfaultfd", O_RDWR | O_CLOEXEC), UC_FD_PLAIN, 0);
    if (device < 0)
        return device;
    const int fd = UCACHE_OPEN(
        "userfaultfd", syscall(SYS_ioctl, device, UCACHE_USERFAULTFD_NEW, flags | O_CLOEXEC), UC_FD_PLAIN, 0);
    uc_os_close(device);
    return fd;
}
