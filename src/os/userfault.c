/* userfaultfd: see userfault.h. */
#include "userfault.h"

#include <fcntl.h>
#include <linux/userfaultfd.h>
#include <poll.h>
#include <sys/epoll.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>
#include <unistd.h>

/* What older kernel headers lack. */
enum { UC_USER_MODE_ONLY = 1, UC_FEATURE_EXACT_ADDRESS = 1 << 11, UC_POISON_DONTWAKE = 1 };

typedef struct uc_poison_request {
    struct uffdio_range range;
    uint64_t mode;
    int64_t updated;
} uc_poison_request;

#define UCACHE_UFFDIO_POISON _IOWR(UFFDIO, 8, uc_poison_request)

static int uc_userfault_control(const char *name, int fd, unsigned long request, void *argument)
{
    (void)name;
    return (int)UCACHE_SYSCALL(name, syscall(SYS_ioctl, fd, request, argument));
}

/* An administrator can grant kernel faults through the device instead of the sysctl. The device is tried only
 * where the system call is allowed: a filter that denies the call means no. */
static int uc_userfault_create(uc_userfault *source, uint64_t features)
{
    const int flags = O_NONBLOCK;
    source->fd = uc_os_open_userfault(flags);
    source->kernel_faults = source->fd >= 0;
    if (source->fd == -EPERM) {
        source->fd = uc_os_open_userfault(flags | UC_USER_MODE_ONLY);
        const int better = source->fd < 0 ? -1 : uc_os_open_userfault_by_device(flags);
        if (better >= 0) {
            uc_os_close(source->fd);
            source->fd = better;
            source->kernel_faults = true;
        }
    }
    if (source->fd < 0)
        return source->fd;
    struct uffdio_api api = {.api = UFFD_API, .features = features};
    const int error = uc_userfault_control("uffdio_api", source->fd, UFFDIO_API, &api);
    if (error) {
        uc_os_close(source->fd);
        source->fd = -1;
    }
    return error;
}

static int uc_userfault_poll_for(const uc_userfault *source, int operation, int fd)
{
    /* One shot wakes one thread for a fault. Threads that waited in read would all be woken. */
    struct epoll_event event = {.events = EPOLLIN | (fd == source->fd ? EPOLLONESHOT : 0U), .data.fd = fd};
    return (int)UCACHE_SYSCALL("epoll_ctl", epoll_ctl(source->poller, operation, fd, &event));
}

int uc_userfault_open(uc_userfault *source)
{
    *source = (uc_userfault){.fd = -1, .poller = -1, .stopper = -1};
    const uint64_t needed = UFFD_FEATURE_PAGEFAULT_FLAG_WP | UFFD_FEATURE_THREAD_ID;
    int error = uc_userfault_create(source, needed | UC_FEATURE_EXACT_ADDRESS);
    if (error == -EINVAL)
        error = uc_userfault_create(source, needed);
    if (error)
        return error;
    if ((source->poller = uc_os_open_poller()) < 0)
        return source->poller;
    if ((source->stopper = uc_os_open_event()) < 0)
        return source->stopper;
    error = uc_userfault_poll_for(source, EPOLL_CTL_ADD, source->stopper);
    return error ? error : uc_userfault_poll_for(source, EPOLL_CTL_ADD, source->fd);
}

int uc_userfault_open_signalling(uc_userfault *source)
{
    const int error = uc_userfault_create(source, UFFD_FEATURE_PAGEFAULT_FLAG_WP | UFFD_FEATURE_SIGBUS);
    source->kernel_faults = false;
    return error;
}

void uc_userfault_close(const uc_userfault *source)
{
    uc_os_close(source->poller);
    uc_os_close(source->stopper);
    uc_os_close(source->fd);
}

int uc_userfault_watch(const uc_userfault *source, const char *memory, size_t bytes)
{
    struct uffdio_register request = {.range = {(uintptr_t)memory, bytes},
                                      .mode = UFFDIO_REGISTER_MODE_MISSING | UFFDIO_REGISTER_MODE_WP};
    return uc_userfault_control("uffdio_register", source->fd, UFFDIO_REGISTER, &request);
}

int uc_userfault_await(const uc_userfault *source)
{
    struct epoll_event event = {0};
    const long count = UCACHE_SYSCALL("epoll_wait", epoll_wait(source->poller, &event, 1, -1));
    return count < 0 ? (int)count : event.data.fd == source->stopper ? -ECANCELED : 0;
}

int uc_userfault_read(const uc_userfault *source, uc_fault *fault)
{
    struct uffd_msg message = {0};
    const long bytes = UCACHE_SYSCALL("uffd_read", syscall(SYS_read, source->fd, &message, sizeof message));
    /* NOLINTNEXTLINE(performance-no-int-to-ptr): the kernel gives the address as a number */
    fault->address = (char *)(uintptr_t)message.arg.pagefault.address;
    fault->thread = (pid_t)message.arg.pagefault.feat.ptid;
    fault->is_store = (message.arg.pagefault.flags & UFFD_PAGEFAULT_FLAG_WRITE) != 0;
    return bytes < 0 ? (int)bytes : 0;
}

int uc_userfault_rearm(const uc_userfault *source)
{
    return uc_userfault_poll_for(source, EPOLL_CTL_MOD, source->fd);
}

bool uc_userfault_has_unread(const uc_userfault *source)
{
    return UCACHE_SYSCALL("poll", poll(&(struct pollfd){.fd = source->fd, .events = POLLIN}, 1, 0)) > 0;
}

void uc_userfault_stop(const uc_userfault *source)
{
    uc_os_signal_event(source->stopper);
}

int uc_userfault_fill(const uc_userfault *source, const char *memory, const char *data, size_t bytes)
{
    for (size_t done = 0;;) {
        struct uffdio_copy request = {.dst = (uintptr_t)memory + done,
                                      .src = (uintptr_t)data + done,
                                      .len = bytes - done,
                                      .mode = UFFDIO_COPY_MODE_WP | UFFDIO_COPY_MODE_DONTWAKE};
        const int error = uc_userfault_control("uffdio_copy", source->fd, UFFDIO_COPY, &request);
        if (error != -EAGAIN || request.copy <= 0)
            return error;
        done += (size_t)request.copy;
    }
}

int uc_userfault_protect(const uc_userfault *source, const char *memory, size_t bytes, bool on)
{
    struct uffdio_writeprotect request = {.range = {(uintptr_t)memory, bytes},
                                          .mode = on ? UFFDIO_WRITEPROTECT_MODE_WP
                                                     : UFFDIO_WRITEPROTECT_MODE_DONTWAKE};
    return uc_userfault_control("uffdio_writeprotect", source->fd, UFFDIO_WRITEPROTECT, &request);
}

static struct uffdio_range uc_os_page_around(const char *address)
{
    return (struct uffdio_range){uc_round_down((uintptr_t)address, uc_os_page_size()), uc_os_page_size()};
}

int uc_userfault_poison(const uc_userfault *source, const char *address)
{
    uc_poison_request request = {.range = uc_os_page_around(address), .mode = UC_POISON_DONTWAKE};
    return uc_userfault_control("uffdio_poison", source->fd, UCACHE_UFFDIO_POISON, &request);
}

void uc_userfault_wake(const uc_userfault *source, const char *address)
{
    struct uffdio_range range = uc_os_page_around(address);
    uc_userfault_control("uffdio_wake", source->fd, UFFDIO_WAKE, &range);
}
