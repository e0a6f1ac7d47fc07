/* Each thread's submission queues: an io_uring, a libaio context, and rings for NVMe commands.
 *
 * A thread polls until its own requests are done, so a queue never has I/O in flight once its thread is back
 * with the caller. It is then idle. An idle libaio context goes back to a common stock. Any thread may close
 * the idle ring of one of our own threads, but a host thread's ring stays: see descriptor/ring.c. */
#ifndef UCACHE_OS_QUEUE_H
#define UCACHE_OS_QUEUE_H

#include "device.h"

#ifndef UCACHE_NO_URING
#include <liburing.h>
#endif

#if !defined(UCACHE_NO_URING) && defined(IORING_SETUP_SQE128)
#define UCACHE_HAS_COMMAND_RINGS 1
#else
#define UCACHE_HAS_COMMAND_RINGS 0
#endif

/* In order of preference. */
typedef enum uc_engine { UC_ENGINE_URING, UC_ENGINE_AIO, UC_ENGINE_SYNC } uc_engine;

/* Commands need wider entries, and a ring polls for all that it carries or for none. */
typedef enum uc_queue_kind {
    UC_QUEUE_URING,
    UC_QUEUE_AIO,
    UC_QUEUE_NVME,
    UC_QUEUE_NVME_POLLED,
    UC_QUEUE_KINDS
} uc_queue_kind;

enum { UC_QUEUE_DEPTH = 128, UC_FIXED_CHUNKS = 512 };

typedef enum uc_queue_state { UC_QUEUE_CLOSED, UC_QUEUE_IDLE, UC_QUEUE_BUSY, UC_QUEUE_CLOSING } uc_queue_state;

typedef struct uc_queue {
    _Atomic uc_queue_state state;
    uint32_t in_flight;
    int open_error;
    uint64_t reopen_at_ns;
    bool for_host;
    _Atomic bool has_buffers;
    bool buffers_refused;
    uint64_t buffer_generation;
    uint64_t registered[UC_FIXED_CHUNKS / 64];
    struct uc_command_slots *slots; /* only in a ring for commands */
    union {
#ifndef UCACHE_NO_URING
        struct io_uring ring;
#endif
        struct io_context *aio;
    };
} uc_queue;

typedef struct uc_queue_driver {
    int (*probe)(void); /* leaves no trace in the calling thread */
    int (*open)(uc_queue *queue, uc_queue_kind kind);
    void (*close)(uc_queue *queue);
    /* Takes a prefix of the requests and counts them in flight; `base` is added to each offset. */
    size_t (*submit)(uc_queue *queue, int fd, uint64_t base, ucache_io *const *requests, size_t count);
    /* The same for commands, which it copies. NULL if the driver has none. */
    size_t (*submit_commands)(uc_queue *queue, const uc_nvme_command *commands, size_t count, bool wait);
    void (*reap)(uc_queue *queue, uint32_t timeout_ms);
} uc_queue_driver;

UCACHE_INTERNAL const uc_queue_driver *uc_uring_driver(void); /* NULL if compiled out */
UCACHE_INTERNAL const uc_queue_driver *uc_aio_driver(void);
UCACHE_INTERNAL void uc_aio_close_spares(void);
UCACHE_INTERNAL void uc_aio_forget_all(void);

#ifndef UCACHE_NO_URING
/* descriptor/ring.c. A ring for a host thread is closed only as that thread exits; -EUSERS if too many have
 * one. */
UCACHE_INTERNAL int uc_ring_open(struct io_uring *ring, unsigned flags, bool for_host);
UCACHE_INTERNAL void uc_ring_close(struct io_uring *ring, bool for_host);
UCACHE_INTERNAL void uc_ring_forget_all(void);
#endif

UCACHE_INTERNAL const char *uc_engine_name(uc_engine engine);
UCACHE_INTERNAL int uc_engine_probe(uc_engine engine);

/* Returns how many requests were taken, or a negative errno if the thread cannot have such a queue. */
UCACHE_INTERNAL ssize_t uc_queue_submit(uc_engine engine, int fd, uint64_t base, ucache_io *const *requests,
                                        size_t count);
/* The same for NVMe commands, with -ENOSPC if the ring is full. With `wait`, the one system call also waits for
 * them, so that the next poll needs none. */
UCACHE_INTERNAL ssize_t uc_queue_submit_commands(uc_queue_kind kind, const uc_nvme_command *commands,
                                                 size_t count, bool wait);
/* The living threads that have submitted a batch, whether or not they have a queue. */
UCACHE_INTERNAL void uc_queue_count_thread(void);
UCACHE_INTERNAL uint32_t uc_queue_thread_count(void);
UCACHE_INTERNAL void uc_queue_poll(uint32_t timeout_ms);
UCACHE_INTERNAL void uc_queue_finish(uc_queue *queue, ucache_io *request, int64_t result); /* for drivers */
/* Closes the idle rings that have registered buffers, and perhaps the spare libaio contexts. */
UCACHE_INTERNAL void uc_queue_close_idle(bool only_with_buffers);
UCACHE_INTERNAL void uc_queue_forget_all(void); /* in a forked child */

/* fixed_buffers.c: which huge-page chunks a ring may register. A registered buffer goes stale, silently, when
 * its memory is dropped, so a chunk must be withdrawn before any of it is. */

UCACHE_INTERNAL void uc_fixed_offer(char *memory, size_t bytes);
UCACHE_INTERNAL void uc_fixed_withdraw(const char *memory, size_t bytes);
UCACHE_INTERNAL void uc_fixed_forget_all(void);
UCACHE_INTERNAL uint64_t uc_fixed_generation(void); /* moves with each withdrawal */
/* The index of the offered chunk that holds all of `part`, or -1. */
UCACHE_INTERNAL int uc_fixed_find(const struct iovec *part, struct iovec *chunk);

#endif
