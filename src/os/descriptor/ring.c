/* Making and ending an io_uring.
 *
 * Some milliseconds after a ring's last reference has gone, the kernel interrupts each living thread that made
 * or entered it (io_ring_exit_work), and a call such as epoll_wait fails with EINTR. So a host thread's ring
 * lasts as long as the thread. It has no descriptor: the kernel holds it for the thread, and ends it after the
 * thread's last instruction. */
#include "../queue.h"
#include "descriptor.h"

#ifndef UCACHE_NO_URING

/* An idle thread keeps its ring, so their number is limited. Each counts 16 KiB or more against the user's
 * locked memory, unless the process is exempt, and before Linux 5.18 takes a descriptor. */
enum { UC_COSTLY_HOST_RINGS = 64, UC_FREE_HOST_RINGS = 512 };

static _Atomic uint32_t uc_host_rings;
static _Atomic bool uc_host_rings_need_descriptors;

/* liburing maps a ring behind ThreadSanitizer's back, which then takes the next ring at the same address for a
 * race. This count shows it the order that the kernel keeps anyway. */
static _Atomic uint32_t uc_rings_closed;

static bool uc_ring_take_place(void)
{
    const uint32_t taken = uc_host_rings++;
    if (taken < UC_COSTLY_HOST_RINGS ||
        (taken < UC_FREE_HOST_RINGS && !uc_host_rings_need_descriptors && uc_os_may_lock_memory()))
        return true;
    uc_host_rings--;
    return false;
}

static int uc_ring_set_up(struct io_uring *ring, unsigned flags)
{
    int error = UCACHE_FAULT("io_uring_setup");
    if (error < 0)
        return error;
#ifdef IORING_SETUP_DEFER_TASKRUN
    /* Completions then run only while we wait for them, and wake the thread once a batch. */
    error = io_uring_queue_init(UC_QUEUE_DEPTH, ring,
                                flags | IORING_SETUP_SINGLE_ISSUER | IORING_SETUP_DEFER_TASKRUN);
#else
    error = -EINVAL;
#endif
    if (error == -EINVAL)
        error = io_uring_queue_init(UC_QUEUE_DEPTH, ring, flags);
    (void)atomic_load_explicit(&uc_rings_closed, memory_order_acquire);
    return error;
}

/* liburing would also close the descriptor, and take the ring from its thread. */
static void uc_ring_unmap(struct io_uring *ring)
{
    atomic_fetch_add_explicit(&uc_rings_closed, 1, memory_order_release);
    ring->ring_fd = -1;
#if UCACHE_HAS_COMMAND_RINGS
    ring->int_flags = 0;
#endif
    io_uring_queue_exit(ring);
}

static int uc_ring_adopt(struct io_uring *ring)
{
    io_uring_ring_dontfork(ring);
    const int fd = ring->ring_fd = uc_fd_adopt(ring->ring_fd, UC_FD_PLAIN, 0);
#if UCACHE_HAS_COMMAND_RINGS
    ring->enter_ring_fd = fd;
#endif
    if (fd < 0)
        uc_ring_unmap(ring);
    return fd < 0 ? fd : 0;
}

static void uc_ring_hand_to_thread(struct io_uring *ring)
{
#if UCACHE_HAS_COMMAND_RINGS /* the same release of liburing brought both */
    if (io_uring_register_ring_fd(ring) == 1) {
        uc_os_close(ring->ring_fd);
        ring->ring_fd = -1;
        return;
    }
#endif
    (void)ring;
    uc_host_rings_need_descriptors = true;
}

int uc_ring_open(struct io_uring *ring, unsigned flags, bool for_host)
{
    if (for_host && !uc_ring_take_place())
        return -EUSERS;
    uc_fd_begin();
    uc_os_plug_streams();
    int error = uc_ring_set_up(ring, flags);
    if (!error)
        error = uc_ring_adopt(ring);
    uc_os_unplug_streams();
    if (for_host && error)
        uc_host_rings--;
    else if (for_host)
        uc_ring_hand_to_thread(ring);
    uc_fd_end();
    return error;
}

void uc_ring_close(struct io_uring *ring, bool for_host)
{
    const int fd = ring->ring_fd;
    uc_ring_unmap(ring);
    uc_os_close(fd);
    uc_host_rings -= for_host;
}

void uc_ring_forget_all(void)
{
    uc_host_rings = 0;
}

#endif
