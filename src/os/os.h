/* The system calls, thin. Functions return 0 or a count, or a negative errno; none returns -EINTR. */
#ifndef UCACHE_OS_H
#define UCACHE_OS_H

#include "../../ucache.h"

#include <errno.h>
#include <inttypes.h>
#include <pthread.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/stat.h>

#ifdef UCACHE_UNITY
#define UCACHE_INTERNAL static __attribute__((unused))
#else
#define UCACHE_INTERNAL __attribute__((visibility("hidden")))
#endif

#ifdef UCACHE_TESTING
/* Asked before each call, by its name. A negative errno fails the call; a positive count cuts a transfer or a
 * submission short; zero lets it through. */
extern int (*_Atomic uc_test_fault)(const char *call);
extern size_t uc_test_page_size; /* if set, memory behaves as if the OS page were this large */
extern const char *uc_test_root; /* put before paths in /proc and /sys */
/* The most that a cache plans to reserve. */
extern uint64_t uc_test_address_space;
#define UCACHE_FAULT(call) uc_os_injected(call)
UCACHE_INTERNAL int uc_os_injected(const char *call);
#else
#define UCACHE_FAULT(call) 0
#endif

/* The value of a call that returns -1 and sets errno, repeated while signals interrupt it. */
#define UCACHE_SYSCALL(name, call)                                                                             \
    __extension__({                                                                                            \
        long uc_result_;                                                                                       \
        do {                                                                                                   \
            uc_result_ = UCACHE_FAULT(name);                                                                   \
            if (uc_result_ >= 0 && (uc_result_ = (long)(call)) < 0)                                            \
                uc_result_ = uc_os_errno();                                                                    \
        } while (uc_result_ == -EINTR);                                                                        \
        uc_result_;                                                                                            \
    })

enum { UC_KIB = 1024, UC_MIB = 1024 * 1024, UC_HUGE_PAGE_BYTES = 2 * UC_MIB, UC_CACHE_LINE = 64 };
enum { UC_MICROSECOND = 1000, UC_MILLISECOND = 1000 * 1000, UC_SECOND = 1000 * 1000 * 1000 };

static inline int uc_os_errno(void)
{
    const int error = -errno;
    return error < 0 ? error : -EIO;
}

static inline uint64_t uc_min(uint64_t a, uint64_t b)
{
    return a < b ? a : b;
}

static inline uint64_t uc_max(uint64_t a, uint64_t b)
{
    return a > b ? a : b;
}

static inline uint64_t uc_divide_up(uint64_t value, uint64_t unit)
{
    return value / unit + (value % unit != 0);
}

static inline uint64_t uc_round_up(uint64_t value, uint64_t unit)
{
    return uc_divide_up(value, unit) * unit;
}

static inline uint64_t uc_round_down(uint64_t value, uint64_t unit)
{
    return value - value % unit;
}

/* error.c */

/* ucache_set_error, written so that an analyzer can see which value comes back. */
#define UCACHE_FAIL(error, ...) (ucache_set_error((error), __VA_ARGS__), (error))

/* Take a mark before calling a store. Its cause is then the message set since, or else the errno's text. */
UCACHE_INTERNAL uint32_t uc_error_mark(void);
UCACHE_INTERNAL const char *uc_error_cause(uint32_t mark, int error);

/* Refuses a struct from a newer header that sets fields which this version does not know. */
UCACHE_INTERNAL int uc_check_reserved(const uint64_t *reserved, size_t bytes, const char *what);

typedef struct uc_log {
    void (*write)(void *context, ucache_log_level level, const char *message);
    void *context;
} uc_log;

UCACHE_INTERNAL void uc_log_write(const uc_log *log, ucache_log_level level, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

/* memory.c */

typedef enum uc_memory_kind {
    UC_MEMORY_TABLE,      /* a forked child sees zeros, which mean "evicted" */
    UC_MEMORY_PAGES,      /* a forked child faults */
    UC_MEMORY_HUGE_PAGES, /* the same, on huge pages */
    UC_MEMORY_WATCHED,    /* pages whose mapping is registered with userfaultfd, and must never be replaced */
} uc_memory_kind;

UCACHE_INTERNAL size_t uc_os_page_size(void);
UCACHE_INTERNAL size_t uc_os_page_table_reach(void);          /* bytes that one page of page tables maps */
UCACHE_INTERNAL void *uc_os_allocate(size_t bytes);           /* zeroed, on a cache line; release with free */
UCACHE_INTERNAL uint64_t uc_os_reserved_bytes(void);          /* by all caches of the process */
UCACHE_INTERNAL int uc_os_commit(void *memory, size_t bytes); /* makes reserved memory usable */
UCACHE_INTERNAL int uc_os_allow_reads(void *memory, size_t bytes);

/* Reserves address space that is never populated, locked or dumped. */
UCACHE_INTERNAL int uc_os_reserve(size_t bytes, uc_memory_kind kind, char **memory);
UCACHE_INTERNAL int uc_os_reserve_table(size_t bytes, char **memory); /* reserves and commits */
UCACHE_INTERNAL void uc_os_unreserve(void *memory, size_t bytes);

/* A descriptor that lets uc_os_drop do its work in one call, where the kernel can. */
UCACHE_INTERNAL int uc_os_open_dropper(void);

/* Gives memory back; it then reads as zeros. Returns how many ranges were dropped before any failure. */
UCACHE_INTERNAL size_t uc_os_drop(int dropper, const struct iovec *ranges, size_t count);

/* Gives back the whole OS pages of a range, and its page tables too. */
UCACHE_INTERNAL void uc_os_release(void *memory, size_t bytes, uc_memory_kind kind);

/* Fills untouched memory with huge pages, if there are any, and leaves it closed to khugepaged. */
UCACHE_INTERNAL void uc_os_fill_huge(char *memory, size_t bytes);

UCACHE_INTERNAL void uc_os_memory_before_fork(void);
UCACHE_INTERNAL void uc_os_memory_after_fork(bool in_child);

/* system_files.c: /proc and /sys */

/* False, with an empty text, if the file cannot be read. */
UCACHE_INTERNAL bool uc_os_read_system_file(const char *path, char *text, size_t capacity);

/* These stop, and return 1, once a visit returns true. Long lines are cut, and hidden entries left out. */
typedef bool uc_text_visitor(void *context, const char *text);
UCACHE_INTERNAL int uc_os_each_line(const char *path, uc_text_visitor *visit, void *context);
UCACHE_INTERNAL int uc_os_each_entry(const char *path, uc_text_visitor *visit, void *context);

/* limits.c */

UCACHE_INTERNAL uint64_t uc_os_ram_bytes(void);
UCACHE_INTERNAL uint64_t uc_os_memory_limit(void);
UCACHE_INTERNAL uint64_t uc_os_address_space(void); /* what the library may reserve, all told */
UCACHE_INTERNAL uint64_t uc_os_file_size_limit(void);
UCACHE_INTERNAL bool uc_os_may_lock_memory(void); /* without using up an allowance */
UCACHE_INTERNAL size_t uc_os_core_count(void);

/* thread.c */

/* What every miss writes comes in stripes, each on cache lines of its own. Threads are dealt out to them. */
enum { UC_STRIPES = 8 };
UCACHE_INTERNAL uint32_t uc_own_stripe(void);

UCACHE_INTERNAL uint64_t uc_os_now_ns(void);
UCACHE_INTERNAL void uc_os_sleep(uint64_t duration_ns);
/* May return early, for no reason. A timeout of zero is none. */
UCACHE_INTERNAL void uc_os_futex_wait(const void *word, uint32_t expected, uint64_t timeout_ns);
UCACHE_INTERNAL void uc_os_futex_wake(const void *word, int32_t threads);
UCACHE_INTERNAL int uc_os_start_thread(pthread_t *thread, void *(*run)(void *), void *argument);
UCACHE_INTERNAL bool uc_os_in_own_thread(void);          /* one that uc_os_start_thread made */
UCACHE_INTERNAL bool uc_os_host_has_one_thread(void);    /* which is the caller; false if in doubt */
UCACHE_INTERNAL void uc_os_forget_own_threads(void);     /* in a forked child */
UCACHE_INTERNAL int uc_os_random_token(uint64_t *token); /* never zero; a failure sets the message */
UCACHE_INTERNAL void uc_os_signal_event(int fd);

static inline void uc_os_pause(void)
{
#if defined(__x86_64__) || defined(__i386__)
    __builtin_ia32_pause();
#elif defined(__aarch64__)
    __asm__ volatile("yield");
#endif
}

/* process.c */

/* Guards the few things that belong to the process and not to a cache. It is safe across fork. */
UCACHE_INTERNAL void uc_os_lock_process(void);
UCACHE_INTERNAL void uc_os_unlock_process(void);
UCACHE_INTERNAL void uc_os_watch_forks(void); /* before making anything that a fork must see to */

/* descriptor/: nothing else opens or closes a descriptor. descriptor.h states what that ensures. */

UCACHE_INTERNAL int uc_os_open(const char *path, int flags);
UCACHE_INTERNAL int uc_os_reopen(int fd, int flags);      /* the same file, with flags and locks of its own */
UCACHE_INTERNAL int uc_os_open_private(const char *path); /* to read and write; creates it with mode 0600 */
UCACHE_INTERNAL int uc_os_open_nameless(const char *directory);
UCACHE_INTERNAL int uc_os_open_system_file(const char *path);
UCACHE_INTERNAL int uc_os_open_event(void);
UCACHE_INTERNAL int uc_os_open_poller(void);
UCACHE_INTERNAL int uc_os_open_socket(int family, int type, int protocol);
UCACHE_INTERNAL int uc_os_open_own_process(void);
UCACHE_INTERNAL int uc_os_open_userfault(int flags);
UCACHE_INTERNAL int uc_os_open_userfault_by_device(int flags);

UCACHE_INTERNAL bool uc_os_owns_descriptor(int fd);
/* Ignores a number that is not ours. A file stays open for as long as closing it could drop the host's locks.
 */
UCACHE_INTERNAL void uc_os_close(int fd);
UCACHE_INTERNAL void uc_os_close_unlocked(void); /* those that need wait no more */

/* Between these, what another library opens does not get the number of a closed standard stream. */
UCACHE_INTERNAL void uc_os_plug_streams(void);
UCACHE_INTERNAL void uc_os_unplug_streams(void);

/* Before the host is given a store's table. Only through one can a forked child name its parent's numbers. */
UCACHE_INTERNAL void uc_os_expect_inherited_stores(void);

UCACHE_INTERNAL void uc_os_descriptors_before_fork(void);
UCACHE_INTERNAL void uc_os_descriptors_after_fork(bool in_child);

/* file.c */

/* Not /proc/self, which has none once the first thread has exited. */
#define UCACHE_OWN_DESCRIPTORS "/proc/thread-self/fd"

typedef struct uc_fd_link {
    char path[40];
} uc_fd_link;

typedef struct uc_inode_status {
    uint64_t bytes;
    uint64_t links;
} uc_inode_status;

/* Of a regular file. Unlike fstat it does not ask for the times, which makes the next write log new ones. */
UCACHE_INTERNAL int uc_os_inode_status(int fd, uc_inode_status *status);

typedef struct uc_file_id {
    dev_t device;
    ino_t inode;
    bool regular;
} uc_file_id;

/* Unlike fstat it does not ask the file's server, which may hang. */
UCACHE_INTERNAL int uc_os_file_id(int fd, uc_file_id *id);

static inline bool uc_is_same_file(uc_file_id a, uc_file_id b)
{
    return a.device == b.device && a.inode == b.inode;
}

UCACHE_INTERNAL uc_fd_link uc_os_link_to(int fd);
UCACHE_INTERNAL int uc_os_stat(int fd, struct stat *status);
UCACHE_INTERNAL int uc_os_get_flags(int fd);
UCACHE_INTERNAL int uc_os_set_flags(int fd, int flags);
UCACHE_INTERNAL int uc_os_length(int fd, uint64_t *bytes); /* of a file or a block device */
UCACHE_INTERNAL int uc_os_truncate(int fd, uint64_t bytes);
UCACHE_INTERNAL ssize_t uc_os_transfer(int fd, ucache_op op, void *buffer, size_t bytes, uint64_t offset);
UCACHE_INTERNAL int uc_os_flush(int fd);
UCACHE_INTERNAL int uc_os_flush_name(int fd); /* the file's entry in its directory */
UCACHE_INTERNAL void uc_os_stop_readahead(int fd);
UCACHE_INTERNAL int uc_os_path_of(int fd, char *path, size_t capacity);

/* For how much longer a change to a file could be given this same time stamp. */
UCACHE_INTERNAL uint64_t uc_os_time_to_settle_ns(struct timespec stamp);

/* What direct I/O needs of offsets and lengths: 0 if the kernel does not say, -ENOTSUP if there is none. */
UCACHE_INTERNAL int uc_os_direct_alignment(int fd);

/* file_lock.c */

/* Our fcntl locks lie from this offset on, far from any range that a host locks by number. */
#define UCACHE_OWN_LOCKS (INT64_C(1) << 62)

/* Keeps other writers off a file, or off a part if `length` is set. -EBUSY if one is there. */
UCACHE_INTERNAL int uc_os_lock_file(int fd, uint64_t offset, uint64_t length);
UCACHE_INTERNAL void uc_os_unlock_file(int fd);

#endif
