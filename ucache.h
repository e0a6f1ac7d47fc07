/* ucache: a page cache of your own, for Linux. This header is the whole public API and its reference.
 *
 * Read these first:
 *  - A change is durable only once ucache_sync or ucache_unmap has returned 0. A crash can tear a page.
 *  - What you read under an optimistic guard may be garbage until ucache_validate says otherwise.
 *  - A cache does not cross fork: in the child, calls return -ECHILD and page memory faults.
 *  - A shared object that contains the library stays loaded after dlclose.
 *  - A region does not see what others write to its file until you call ucache_invalidate.
 *
 * Unless its comment says otherwise, a call returns 0 or a negative errno, may block on I/O, and may run
 * beside any other call from any thread. After a failure, ucache_last_error gives the cause. The usual errors:
 *
 *   -EINVAL   a bad argument                    -ENOBUFS  no page can be evicted to make room
 *   -ERANGE   a page past the end               -EBUSY    a latch, a pin or a hook holds the page
 *   -EROFS    a change to a read-only region    -EDEADLK  the thread would wait for itself
 *   -EFBIG    growth past max_size              -EBADMSG  a page fails its checksum
 *   -EAGAIN   not now; try again                -ENOTSUP  the host, the build or the store cannot do it
 *   -ESTALE   the store changed from outside    -ECHILD   the cache is the parent process's
 *
 * A store's own errors (-EIO, -ENOSPC, ...) pass through. A call that needs room returns one if all it
 * could evict is dirty and cannot be written. A store that fails or hangs does not stop other regions.
 *
 * In a struct that you fill in, zero means the default, and so does a NULL config. Start from {0} or use
 * designated initializers: later versions give meaning to the reserved fields. In a struct that the library
 * fills in, what it does not know of comes back zero.
 *
 * To vendor the library, put this at the top of one C file and link with
 * -luring -laio -lxxhash -lpthread. UCACHE_NO_URING and UCACHE_NO_AIO each drop one library. For URLs,
 * define UCACHE_WITH_CURL too and add -lcurl.
 *
 *   #define UCACHE_IMPLEMENTATION
 *   #include "ucache.h"
 *
 * SPDX-License-Identifier: MIT
 */
#if defined(UCACHE_IMPLEMENTATION) && !defined(_GNU_SOURCE)
#ifdef _FEATURES_H
#error "With UCACHE_IMPLEMENTATION, include ucache.h before any system header, or define _GNU_SOURCE."
#define UCACHE_IMPLEMENTED /* so that this is the only error */
#endif
#define _GNU_SOURCE
#endif

#ifndef UCACHE_H
#define UCACHE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>
#include <sys/uio.h>

#ifdef __cplusplus
extern "C" {
#endif

#define UCACHE_VERSION "0.1.0"
#define UCACHE_VERSION_NUMBER 100 /* major * 10000 + minor * 100 + patch */
int ucache_version_number(void);  /* of the library that is running */

/* As a count of pages: from the first one named to the end of the region. */
#define UCACHE_ALL UINT64_MAX

/* The hit paths are inline. The library exports them as ordinary functions too. */
#define UCACHE_INLINE inline __attribute__((always_inline))
#if defined(__GNUC_GNU_INLINE__) && !defined(__cplusplus)
#error "ucache.h needs the inline functions of C99: do not use -std=gnu89 or -fgnu89-inline."
#endif

typedef struct ucache ucache;               /* one memory budget, shared by regions */
typedef struct ucache_region ucache_region; /* one store, cut into pages of one size */
typedef struct ucache_policy ucache_policy;
typedef struct ucache_rules ucache_rules;
typedef struct ucache_cache_policy ucache_cache_policy;
typedef struct ucache_store ucache_store;
typedef struct ucache_remote_config ucache_remote_config;
typedef struct ucache_tier_config ucache_tier_config;

/* ---- Errors ---------------------------------------------------------------------------------------- */

/* This thread's last failure: what failed, on which file, and the remedy. Never NULL. The text holds until
 * the thread's next call. -EAGAIN is no failure, and leaves the text as it was. */
const char *ucache_last_error(void);

/* For stores and hooks: sets this thread's message and returns `error`. The arguments may include
 * ucache_last_error(). */
int ucache_set_error(int error, const char *format, ...) __attribute__((format(printf, 2, 3)));

typedef enum ucache_log_level {
    UCACHE_LOG_NOTICE = 1, /* a slower way was chosen, and why; or a mapped file was deleted */
    UCACHE_LOG_ERROR = 2   /* work in the background failed; nothing is lost */
} ucache_log_level;

/* ---- Caches ---------------------------------------------------------------------------------------- */

typedef struct ucache_config {
    /* Bytes of memory for pages. The library's tables take at most 5% + 8 MiB on top; what they need beyond
     * that comes out of the budget, with the exceptions in docs/embedding.md. Default: a quarter of RAM or of
     * the tightest limit on the process. */
    size_t budget;
    /* "uring", "aio" or "sync". Default: the first of these that works. A named one must work. */
    const char *io_engine;
    /* Threads that prefetch and write in the background, at most 64. Default: half the cores, 4 to 16,
     * and more once a remote store is mapped. Threads that wait for a stalled store are replaced. */
    size_t io_threads;
    const ucache_cache_policy *policy; /* copied */
    /* Called from any thread; must not call the library. The library itself never prints. */
    void (*log)(void *context, ucache_log_level level, const char *message);
    void *log_context;
    /* In all regions together; past it ucache_pin gives -EDQUOT. Default: no limit but the budget. */
    uint64_t max_pinned_bytes;
    uint64_t reserved[9];
} ucache_config;

/* Makes a cache and starts its threads, which block every signal but the SIGBUS of UCACHE_SIGNAL_FAULTS. */
int ucache_create(const ucache_config *config, ucache **cache);

/* Evicts until the cache fits the new budget, and only then puts it in force. On failure the old one stays:
 * -EBUSY means that a store does not answer. */
int ucache_set_budget(ucache *cache, size_t bytes);

/* Unmaps every region, then frees the cache. If any region cannot be synced, all stay mapped and usable.
 * Nothing else may use the cache meanwhile. Regions go in no set order, so first unmap any whose hooks use
 * another. NULL is allowed. */
int ucache_destroy(ucache *cache);

/* The budget in bytes. Does not block. */
size_t ucache_budget(const ucache *cache);

/* ---- Regions --------------------------------------------------------------------------------------- */

enum ucache_region_flags {
    UCACHE_CREATE = 1 << 0,    /* create the file if it is missing */
    UCACHE_READ_ONLY = 1 << 1, /* refuse every change */
    /* Keep pages in reused frames instead of at fixed addresses. Misses are faster; access is through
     * guards, ucache_read and ucache_write only. */
    UCACHE_POOLED = 1 << 2,
    /* Any load or store at ucache_base works, through userfaultfd; -ENOTSUP where that is denied. The budget
     * must hold four pages. Plain access ignores latches, and policies see only its faults. An access that
     * cannot be served, or lies past the last page, raises SIGBUS in its thread; a store to a read-only region
     * raises SIGSEGV. An exclusive guard dirties its page at once. See docs/transparent.md. */
    UCACHE_TRANSPARENT = 1 << 3,
    /* The last 8 bytes of each page are its checksum, set on write and checked on load. The region is
     * always a whole number of pages. */
    UCACHE_CHECKSUMS = 1 << 4,
    /* Take no lock on the file: the caller keeps other writers out, perhaps with a flock of its own. */
    UCACHE_NO_LOCK = 1 << 5,
    /* Send NVMe commands straight to the device, through io_uring. Where that cannot be done, use ordinary
     * direct I/O; ucache_describe_region says why. Each of the next three implies it. See docs/nvme.md. */
    UCACHE_NVME = 1 << 6,
    UCACHE_NVME_POLL = 1 << 7,   /* spin for completions, where the kernel can, and take no interrupts */
    UCACHE_NVME_STRICT = 1 << 8, /* fail with the remedy instead of going without either of those */
    /* Allow it for a regular file on ext4, or fail; see ucache_prepare_extents. DANGER: if anything moves or
     * frees the file's blocks while it is mapped, a write can land in another file. */
    UCACHE_NVME_EXTENTS = 1 << 9,
    /* Transparent, with each thread serving its own faults in a SIGBUS handler, which is faster. A thread that
     * touches the region must not block SIGBUS or be in an asynchronous handler, and needs 128 KiB of free
     * stack. Install any SIGBUS handler of your own first: it gets the other signals. On processors other than
     * x86-64, just UCACHE_TRANSPARENT. */
    UCACHE_SIGNAL_FAULTS = 1 << 10
};

typedef struct ucache_region_config {
    size_t page_size; /* a multiple of the OS page, up to 2 MiB. Default: the OS page */
    uint64_t size;    /* grow the file to at least this many bytes */
    /* The region can never grow past this; at most 64 TiB. It costs address space only. Default: 1 TiB or
     * twice the file, and less where address space is short; ucache_describe_region tells. */
    uint64_t max_size;
    unsigned flags;
    const ucache_policy *policy; /* copied. Default: "sweep", a CLOCK, with sequential readahead */
    /* If either is set, map only this part of the file or device; a length of zero means to its end. Page 0
     * starts at `offset`. A part cannot be resized. */
    uint64_t offset;
    uint64_t length;
    /* The region's share of the budget. It keeps `min_share_bytes` of what it has loaded unless all other pages
     * are held. At `max_share_bytes` it evicts its own pages, or gets -ENOBUFS. Default: no bounds. */
    uint64_t min_share_bytes;
    uint64_t max_share_bytes;
    const ucache_remote_config *remote; /* for a URL; copied */
    const ucache_tier_config *tier;     /* keep copies on an SSD; read during the call only */
    /* Told that a plain access at `address` failed, while its thread waits; ucache_last_error has the cause.
     * Return true to try the access again, or false for SIGBUS. The rules for hooks apply. */
    bool (*on_fault_error)(void *context, ucache_region *region, void *address, int error);
    void *fault_context;
    uint64_t reserved[19];
} ucache_region_config;

/* Maps a regular file, a block device, or an NVMe namespace's /dev/ngXnY. Reads nothing and fills no memory.
 * Returns -EBUSY if it is to be written and is mounted, or mapped for writing in this process or another.
 * A read-only device needs UCACHE_READ_ONLY, or gives -EROFS. The path may also be a URL: see "Remote objects".
 */
int ucache_map(ucache *cache, const char *path, const ucache_region_config *config, ucache_region **region);

/* Maps the file behind `fd`, which stays the caller's, with its flags, offset and fcntl locks untouched.
 * Keep it open until the region is unmapped. */
int ucache_map_fd(ucache *cache, int fd, const ucache_region_config *config, ucache_region **region);

/* Maps a store; its table and name are copied. On success the region owns the store and closes it at unmap. On
 * failure it is still yours to close. */
int ucache_map_store(ucache *cache, const ucache_store *store, const ucache_region_config *config,
                     ucache_region **region);

/* Maps config->size bytes of zeroed space that spills to a nameless file in `directory` (NULL: $TMPDIR, else
 * /var/tmp). Its contents vanish at unmap. As in any region, plain access needs UCACHE_TRANSPARENT. */
int ucache_map_scratch(ucache *cache, const char *directory, const ucache_region_config *config,
                       ucache_region **region);

/* Readies a file for UCACHE_NVME_EXTENTS: creates it or grows it to at least `bytes`, and writes real zeros
 * wherever it has none on the device. Its contents stay. -ENOTSUP if such a file can never be mapped so. */
int ucache_prepare_extents(const char *path, uint64_t bytes);

/* Syncs, then frees the region. On failure it stays mapped with its data; -EBUSY means that a guard is still
 * held. No other call may use the region meanwhile. NULL is allowed. */
int ucache_unmap(ucache_region *region);

/* Frees the region without writing: changes since the last sync may be lost. It is the way out when a store
 * will never heal. Otherwise as ucache_unmap. */
int ucache_abandon(ucache_region *region);

/* Sets the length in bytes. New bytes are zero; no address moves; readers do not wait for growth. Shrinking
 * returns -EBUSY if a latch, a pin or is_evictable holds a page that it cuts. With checksums it must be whole
 * pages. A failure changes nothing. */
int ucache_resize(ucache_region *region, uint64_t bytes);

/* Makes the length at least `bytes`, and with checksums whole pages. It never shrinks, so threads that allocate
 * pages need not take turns. Otherwise as ucache_resize. */
int ucache_grow(ucache_region *region, uint64_t bytes);

/* These neither block nor fail. Given NULL they return zero or NULL. */
uint64_t ucache_size(const ucache_region *region);
size_t ucache_page_size(const ucache_region *region);
size_t ucache_usable_page_size(const ucache_region *region); /* of a page: its size, less any checksum */
ucache *ucache_cache_of(const ucache_region *region);
size_t ucache_region_budget(const ucache_region *region); /* the budget, or max_share_bytes if that is less */
/* Page n is at base + n * page size. Unless the region is transparent, a page that is not cached reads as zeros
 * there, and a store to it is lost. NULL if pooled. */
void *ucache_base(const ucache_region *region);

/* Finds the page that holds `address`, which in a pooled region must be under a shared or exclusive guard,
 * and costs a search of the cached pages. Returns -ERANGE if there is none. Does not block. */
int ucache_page_of(const ucache_region *region, const void *address, uint64_t *page);

/* ---- Primitives ------------------------------------------------------------------------------------ */

/* Each takes `count` pages from `first`. A _list twin takes pages in any order, repeats allowed. Both do
 * their I/O in batches with neighbours merged. A page past the end is refused before any work is done. */

/* Loads the pages and waits for them, and for any write of them. They can be evicted again at any time
 * unless a latch, a pin or is_evictable keeps them. More than the budget holds gives -ENOBUFS. */
UCACHE_INLINE int ucache_ensure_cached(ucache_region *region, uint64_t first, uint64_t count);
int ucache_ensure_cached_list(ucache_region *region, const uint64_t *pages, size_t count);

/* Starts loading, at most a budget's worth, and does not wait unless thousands of requests are already
 * queued; a hook's request is then dropped. A page that fails to load just stays uncached. */
int ucache_prefetch(ucache_region *region, uint64_t first, uint64_t count);
int ucache_prefetch_list(ucache_region *region, const uint64_t *pages, size_t count);

/* Starts writing the dirty pages, and waits no more than ucache_prefetch. A page that fails stays dirty. */
int ucache_writeback(ucache_region *region, uint64_t first, uint64_t count);
int ucache_writeback_list(ucache_region *region, const uint64_t *pages, size_t count);

/* Writes the dirty pages, then evicts all that it can. -EBUSY if some were held. */
int ucache_evict(ucache_region *region, uint64_t first, uint64_t count);
int ucache_evict_list(ucache_region *region, const uint64_t *pages, size_t count);

/* Makes every change that was released before the call durable, with the file's length and, for a new file,
 * its name. Waits for exclusive guards on dirty pages. After a failed write the page is still dirty, and the
 * call can be repeated. After a failed flush every later sync of the region fails, since the device may have
 * dropped writes. -EBUSY if before_write held a page back. -ESTALE, as a failed flush, if the changes went to a
 * file that was mapped by path and has been replaced there; one that was only deleted is logged. */
int ucache_sync(ucache_region *region, uint64_t first, uint64_t count);
int ucache_sync_list(ucache_region *region, const uint64_t *pages, size_t count);

/* Evicts without writing: the pages go back to what the store holds. -EBUSY if some were held. */
int ucache_discard(ucache_region *region, uint64_t first, uint64_t count);

/* Forgets cached copies after someone else wrote to the store. With UCACHE_ALL it also adopts the store's
 * present length. Dirty and held pages stay, and give -EBUSY. */
int ucache_invalidate(ucache_region *region, uint64_t first, uint64_t count);

/* Records changes made through ucache_base. Call it after the change, while a pin or is_evictable still keeps
 * the pages. -ENOENT if one is not cached. */
int ucache_mark_dirty(ucache_region *region, uint64_t first, uint64_t count);

/* Loads the pages and keeps them cached; they can still be latched and written. Pins nest 15 deep, then give
 * -EOVERFLOW. A failed pin pins nothing. Unpinning a page that is not pinned gives -EINVAL.
 *
 * In a transparent region, a system call can always read pinned pages. To let it write them, call
 * ucache_mark_dirty after the pin: they then stay writable and dirty, through any sync, until unpinned. */
int ucache_pin(ucache_region *region, uint64_t first, uint64_t count);
int ucache_unpin(ucache_region *region, uint64_t first, uint64_t count);

/* Whether the page is in memory at this instant. Does not block, and does not count as a use. */
bool ucache_is_cached(const ucache_region *region, uint64_t page);

/* ---- Guards ---------------------------------------------------------------------------------------- */

enum ucache_latch_mode {
    /* Holds nothing: read, then ask ucache_validate. The memory stays readable whatever happens to the page,
     * so check each offset or length that you read from it against the page size before you follow it. A read
     * that strays up to 64 KiB past the page is harmless too, except past the end of a transparent region. */
    UCACHE_OPTIMISTIC = 1,
    UCACHE_SHARED = 2,    /* no writer, no eviction; up to 1,023 at once, then -EOVERFLOW */
    UCACHE_EXCLUSIVE = 4, /* nobody else at all */
    /* Never wait: start the load if there is one to do, and return -EAGAIN. If that load fails, a later try
     * returns its errno, and the log has the cause. It starts no readahead. A shared or exclusive latch that
     * its thread retries keeps its place among the waiters. See ucache_event_fd. */
    UCACHE_NOWAIT = 8,
    UCACHE_FRESH = 16 /* exclusive, zeroed, and not read from the store; the page must exist */
};

/* A guard can be moved, also to another thread, but only one copy may be released. Until it is released or
 * adopted, the thread that took it is its holder. A holder that waits a second for the page gets -EDEADLK. */
typedef struct ucache_guard {
    void *data; /* the page; bytes past the end of the region read as zero and are not kept */
    uint64_t page;
    ucache_region *region;
    uint64_t seen; /* private */
    unsigned mode; /* private */
} ucache_guard;

/* Latches a page, loading it if need be. Waiters sleep, and neither writers nor readers starve. The order in
 * which threads take several latches is the caller's business. On failure the guard is empty. */
UCACHE_INLINE int ucache_latch(ucache_region *region, uint64_t page, unsigned mode, ucache_guard *guard);

/* Whether all that was read since ucache_latch was the page, unchanged. True for a shared or exclusive
 * guard, and false for an empty one. Does not block. */
UCACHE_INLINE bool ucache_validate(const ucache_guard *guard);

/* Makes a guard exclusive. An optimistic one waits for sharers, and gives -EAGAIN if the page changed. A
 * shared one gives -EAGAIN if others share the page. An exclusive one stays so. On failure the guard is as it
 * was. */
int ucache_upgrade(ucache_guard *guard);

/* Makes an exclusive guard shared, and dirties the page. Does not block. */
int ucache_downgrade(ucache_guard *guard);

/* Releases a guard and empties it; an exclusive one dirties the page. An optimistic or empty guard needs no
 * release, but may be given one. Does not block. */
void ucache_unlatch(ucache_guard *guard);

/* The same without dirtying the page, unless it was latched with UCACHE_FRESH. Optimistic readers still start
 * again. */
void ucache_unlatch_unchanged(ucache_guard *guard);

/* Makes the calling thread the holder of a guard that another thread took. Does not block. */
int ucache_adopt_guard(ucache_guard *guard);

/* Optimistic reads race with writers by design. Put them between these two, which nest, and ThreadSanitizer
 * ignores them. In other builds they compile to nothing. */
static inline void ucache_racy_reads_begin(void);
static inline void ucache_racy_reads_end(void);

/* Returns a descriptor, owned by the cache, that becomes readable when a UCACHE_NOWAIT latch is worth trying
 * again. Get it before the first try. When it fires, read 8 bytes from it, then retry every waiting latch.
 * Several loops must not read it: each watches it with EPOLLET in an epoll set of its own. */
int ucache_event_fd(ucache *cache);

/* ---- Bytes ----------------------------------------------------------------------------------------- */

/* As pread and pwrite: they return the count, which is short at the end of the region or if a later page
 * fails. Each page is copied atomically. Writing past the end grows the region by what has been copied, and no
 * sooner. Writing into a checksum is refused with -EINVAL. */
ssize_t ucache_read(ucache_region *region, void *buffer, size_t bytes, uint64_t offset);
ssize_t ucache_write(ucache_region *region, const void *buffer, size_t bytes, uint64_t offset);

/* ---- The mmap calls -------------------------------------------------------------------------------- */

/* These take the arguments of their POSIX twins, and like them return -1 or MAP_FAILED and set errno. They
 * keep each file in one transparent region, so its shared maps lie at one address plus their offsets, and
 * maps that overlap in the file overlap in memory. Anonymous maps, and addresses that ucache_mmap did not
 * give, go to the kernel. None may be called from a signal handler. docs/moving-from-mmap.md lists what
 * differs from the kernel's calls and what is refused. */
void *ucache_mmap(void *address, size_t length, int protection, int flags, int fd, off_t offset);
int ucache_munmap(void *address, size_t length); /* writes dirty pages; if that fails, the map stays */
int ucache_msync(void *address, size_t length, int flags);
int ucache_madvise(void *address, size_t length, int advice);

/* As Linux's mremap. A shared map changes its length in place; a private one can only shrink. */
void *ucache_mremap(void *address, size_t old_length, size_t new_length, int flags);

/* As pread and pwrite, and in agreement with the file's maps. An offset of -1 means the descriptor's own, as
 * for read and write. A write is in the file when it returns. The buffer must not be in a map: EFAULT. */
ssize_t ucache_pread(int fd, void *buffer, size_t bytes, off_t offset);
ssize_t ucache_pwrite(int fd, const void *buffer, size_t bytes, off_t offset);

/* Runs `change`, which alters the file's length or the given bytes by other means (ftruncate, fallocate), and
 * brings the maps up to date. Returns its result and errno. It must not use the mmap calls or a map. */
ssize_t ucache_mmap_change_file(int fd, uint64_t offset, uint64_t bytes, ssize_t (*change)(void *context),
                                void *context);

/* Writes what was stored to the file's shared maps, or to every file's if `fd` is -1. It flushes nothing:
 * call it before fsync, exec or _exit. A normal exit does it too, but cannot report a failure. */
int ucache_mmap_write_dirty(int fd);

/* Frees what ucache_pread has cached of a file that has no map. Call it before closing such a file. */
int ucache_mmap_forget_file(int fd);

/* The region that serves any of these addresses, for pins, policies and statistics; NULL if there is none. It
 * lasts as long as the map. Do not resize or unmap it. */
ucache_region *ucache_mmap_region(const void *address, size_t length);

typedef struct ucache_mmap_config {
    ucache *cache;     /* stays the caller's. Default: one with the default budget, made at first use */
    size_t page_size;  /* of shared maps */
    uint64_t max_size; /* of a file, and of offset + length. Default: 64 GiB or 4 times the first need */
    const ucache_policy *policy; /* copied */
    /* Once a mapped file is seen to have changed behind these calls, fail its I/O with ESTALE and its faults
     * with SIGBUS. Default: drop its clean pages at the next of these calls. */
    bool sole_writer;
    const ucache_tier_config *tier; /* for reads; copied. A write to a file drops its copies there */
    uint64_t reserved[7];
} ucache_mmap_config;

/* Sets what the mmap calls use. Returns 0 or a negative errno: -EBUSY while there are maps. Call it with NULL
 * before destroying the cache. A forked child starts from the defaults. */
int ucache_set_mmap_config(const ucache_mmap_config *config);

/* ---- Policies -------------------------------------------------------------------------------------- */

typedef size_t (*ucache_prefetcher)(void *context, ucache_region *region, uint64_t first, uint64_t count,
                                    uint64_t *pages, size_t capacity);

/* A hook left NULL keeps its default. Hooks run on any thread that uses the cache and on the cache's own,
 * several at once. The choose hooks only advise: whatever they return, no data is lost and the budget holds.
 * A false from is_evictable or before_write is binding.
 *
 * A hook must not wait for a lock that a thread may hold while it calls the library: try the lock instead. It
 * may call what does not block and ucache_prefetch, and may use other regions. It may not map, unmap, resize
 * its own region, or set a policy or the budget. A fault on its own transparent region fails with -EDEADLK. */
struct ucache_policy {
    const char *name; /* not copied */
    void *context;
    /* Puts up to `capacity` victims in `pages` and returns how many. If none of them can go, the core finds
     * its own. Default: what `rules` choose, or without them "sweep". */
    size_t (*choose_eviction_pages)(void *context, ucache_region *region, uint64_t *pages, size_t capacity);
    /* Names pages to load in the background, given that `count` pages from `first` missed, or were prefetched
     * and are now first used. Lists do not call it. Default: readahead once a thread reads in order. */
    ucache_prefetcher choose_prefetch_pages;
    /* May the page leave now? It is already claimed, so a thread that takes a latch of its own and then calls
     * ucache_ensure_cached is either seen here or waits there. For that, either try its lock here, or
     * take and read it with sequentially consistent operations. */
    bool (*is_evictable)(void *context, ucache_region *region, uint64_t page);
    /* May the page be written now? Asked before every write, with the page claimed in the same way. This is
     * the place to flush a log. */
    bool (*before_write)(void *context, ucache_region *region, uint64_t page, const void *data);
    /* Setting on_hit takes the region's hits off the inline path. It is not told of hits by the region's own
     * hooks. For each page, on_insert and on_evict alternate. */
    void (*on_hit)(void *context, ucache_region *region, uint64_t page);
    void (*on_insert)(void *context, ucache_region *region, uint64_t page);
    void (*on_evict)(void *context, ucache_region *region, uint64_t page);
    /* A policy written with the toolkit, below. It is told of pages whatever the hooks above are. Not copied:
     * it must last as long as it is in use. */
    const ucache_rules *rules;
    uint64_t reserved[14];
};

struct ucache_cache_policy {
    void *context;
    /* Asked before each batch of loads; true evicts a batch first. Default: only when the budget is full. */
    bool (*need_to_evict)(void *context, ucache *cache, size_t used_bytes, size_t wanted_bytes);
    /* Names regions to give up pages, in order. If they give none, the default takes over: every region is
     * examined at the same pace, so the coldest lose the most. */
    size_t (*choose_eviction_regions)(void *context, ucache *cache, ucache_region **regions, size_t capacity);
    uint64_t reserved[5];
};

/* A built-in policy: "sweep", "clock", "fifo", "lru", "mru", "lfu", "sieve", "s3fifo", "lirs", "lhd", "mglru",
 * "get-scan" or "auto". NULL if there is no such name. Copy it to change a hook or to call one; none uses its
 * context. docs/policies.md says which suits what. */
const ucache_policy *ucache_policy_named(const char *name);

/* The built-in policies in turn, from 0; NULL past the last. */
const ucache_policy *ucache_policy_at(size_t index);

/* A choose_prefetch_pages for any policy: "none", "sequential" (the default; up or down), "strided" (any
 * constant step) or "parquet". NULL if there is no such name. None uses its context. */
ucache_prefetcher ucache_prefetcher_named(const char *name);

/* The one named "parquet", for regions that each hold a Parquet file. It loads the rest of the column chunk
 * that is being read, and that column of the next row group; it starts those loads itself and returns 0. A
 * footer that it cannot use turns it off for that region, and is logged. See docs/parquet.md. */
size_t ucache_parquet_prefetcher(void *context, ucache_region *region, uint64_t first, uint64_t count,
                                 uint64_t *pages, size_t capacity);

/* Declares whether this thread is scanning, in every region, and returns what it was before. Under "get-scan"
 * the pages that it loads go first. Plain access counts only with UCACHE_SIGNAL_FAULTS. Does not block. */
bool ucache_set_scanning(bool scanning);

/* Replace all hooks on a live region or cache; NULL restores the defaults. On return no old hook is still
 * running. To replace one hook, get the policy, change it and set it. New rules start with every cached page
 * inserted; the same rules keep what they know. On failure the old policy stays. */
int ucache_set_policy(ucache_region *region, const ucache_policy *policy);
int ucache_get_policy(ucache_region *region, ucache_policy *policy);
int ucache_set_cache_policy(ucache *cache, const ucache_cache_policy *policy);
int ucache_get_cache_policy(ucache *cache, ucache_cache_policy *policy);

/* Evicts by the built-in policy of that name from now on, and keeps the region's other hooks and their context.
 * -ENOENT if there is no such name. It must not run beside another change of the region's policy. */
int ucache_set_eviction(ucache_region *region, const char *name);

/* Tools for policies. None blocks. */

/* Returns the region's next cached pages, in a circle, and moves its clock hand past them. */
size_t ucache_sweep(ucache_region *region, uint64_t *pages, size_t capacity);

/* Lists cached pages from `first` on, in order. */
size_t ucache_cached_pages(const ucache_region *region, uint64_t first, uint64_t *pages, size_t capacity);

/* Marks a cached page; its next use clears the mark. Returns whether it was still marked from before. */
bool ucache_mark_unused(ucache_region *region, uint64_t page);

/* What a policy that serves many regions keeps for this one: `bytes` that are zero at first, and the same at
 * each call with that `key`, which is any address of your own. They outlast a change of policy. After the last
 * hook at unmap they go to `release`, which may be NULL and must not use the region, and are freed. NULL if
 * there is no memory, or the key has fewer bytes. */
void *ucache_hook_state(ucache_region *region, const void *key, size_t bytes, void (*release)(void *state));

/* Passes a message, after the region's name, to the cache's log. */
void ucache_log(const ucache_region *region, ucache_log_level level, const char *message);

/* ---- The policy toolkit ---------------------------------------------------------------------------- */

/* The toolkit keeps an entry for each cached page of a region, and calls the region's rules one at a time, so
 * they need no locks. Rules may call only the functions of this section, and may touch no transparent region of
 * their cache. A pointer to an entry holds until the rule returns. The toolkit's memory follows the number of
 * entries, and counts as tables do. */

enum { UCACHE_LIST_COUNT = 8, UCACHE_NO_LIST = 255 }; /* lists are numbered from 0, and start empty */

/* Only the library makes this and the next, so both may grow at the end. */
typedef struct ucache_entry {
    uint64_t data[2]; /* the rules' own; zero in a new entry. The rest is read-only. */
    uint64_t page;
    uint8_t list; /* the one that it is on, or UCACHE_NO_LIST */
    bool ghost;   /* the page is not cached: true in `evict`, and already false in `insert` */
} ucache_entry;

/* Read-only, but for what `state` points at. */
typedef struct ucache_toolkit {
    void *state;       /* state_bytes of the rules' own, zero at first */
    void *context;     /* the policy's */
    uint64_t now;      /* insertions and hits so far, this one included */
    uint64_t capacity; /* the pages that the region has room for at present; at least 1 */
    bool scanning;     /* this insertion or hit came from a thread that is scanning */
} ucache_toolkit;

struct ucache_rules {
    size_t state_bytes; /* at most 1 MiB */
    /* A page is first used. Until then the rules do not see one that was prefetched. If it had a ghost, this is
     * the same entry, on the same list. */
    void (*insert)(ucache_toolkit *kit, ucache_entry *entry);
    /* Optional. Hits never wait for the toolkit: they are sampled, and told in batches, each page once. A
     * victim with a hit that was never told gets it then, and is spared. */
    void (*hit)(ucache_toolkit *kit, ucache_entry *entry);
    /* Returns one victim, or NULL. The toolkit takes it off its list, and puts it at the back if it cannot go.
     */
    ucache_entry *(*choose)(ucache_toolkit *kit);
    /* Optional. The page has gone, chosen or not, and the entry has left the list `from`. Put it on a list to
     * keep it as a ghost. There can be four ghosts for each page of capacity. */
    void (*evict)(ucache_toolkit *kit, ucache_entry *entry, unsigned from);
    uint64_t reserved[11];
};

/* The choose_eviction_pages of a policy with rules, for a hook of yours to call. */
size_t ucache_choose_by_rules(void *context, ucache_region *region, uint64_t *pages, size_t capacity);

/* These take constant time. Pushing an entry takes it off the list that it was on. A ghost that is removed is
 * forgotten. A NULL entry is ignored, and a list that does not exist is empty and takes nothing. */
void ucache_list_push_back(ucache_toolkit *kit, unsigned list, ucache_entry *entry);
void ucache_list_push_front(ucache_toolkit *kit, unsigned list, ucache_entry *entry);
void ucache_list_remove(ucache_toolkit *kit, ucache_entry *entry);
ucache_entry *ucache_list_front(ucache_toolkit *kit, unsigned list); /* NULL if it is empty */
uint64_t ucache_list_length(const ucache_toolkit *kit, unsigned list);

typedef enum ucache_verdict { UCACHE_WALK_KEEP, UCACHE_WALK_MOVE, UCACHE_WALK_NOMINATE } ucache_verdict;

/* Judges each entry of `list` once, from the front: it stays, moves to the back of `move_to`, or ends the walk
 * and is returned. NULL if none is nominated. `judge` must not change a list. */
ucache_entry *ucache_list_walk(ucache_toolkit *kit, unsigned list, unsigned move_to,
                               ucache_verdict (*judge)(ucache_toolkit *kit, ucache_entry *entry));

/* Scores up to `count` cached pages, taken at random from any list or none, and returns the lowest. */
ucache_entry *ucache_sample_entries(ucache_toolkit *kit, size_t count,
                                    double (*score)(ucache_toolkit *kit, ucache_entry *entry));

/* ---- Recording and replay -------------------------------------------------------------------------- */

/* A recording is little-endian: these 8 bytes, a 32-bit version, the 32-bit page size, and then 64 bits for
 * each access: the page, plus UCACHE_TRACE_SCANNING if the thread was scanning. */
#define UCACHE_TRACE_MAGIC "\x89ucache\n"
#define UCACHE_TRACE_VERSION 1
#define UCACHE_TRACE_SCANNING (UINT64_C(1) << 63)

/* Records each use of the region's pages (of plain access, only its faults) in a file, which it creates or
 * empties. Meanwhile hits leave the inline path and take a lock. -EBUSY if the region is already being
 * recorded, or the file is mapped for writing. */
int ucache_record_start(ucache_region *region, const char *path);

/* Ends any recording, and returns the first error in writing it. Unmapping ends it too, and logs the error. */
int ucache_record_stop(ucache_region *region);

/* A policy's own code at work on a region that has no store and no memory for pages: it starts empty, has room
 * for exactly `room_pages`, evicts one page at a time and never prefetches. Hooks may use the tools for
 * policies on that region, and nothing else; is_evictable is not asked. One thread at a time may use a replay.
 */
typedef struct ucache_replay ucache_replay;

/* Pages will be below `page_count`, which is at most 2^34. Renumber sparse keys by rank: "sweep" goes in
 * page order. A NULL policy is the default one. */
int ucache_replay_create(const ucache_policy *policy, uint64_t room_pages, uint64_t page_count,
                         ucache_replay **replay);

/* Plays the next accesses, each as in a recording, and adds to *misses. Stops with -ERANGE at a page too large.
 */
int ucache_replay_run(ucache_replay *replay, const uint64_t *accesses, size_t count, uint64_t *misses);

void ucache_replay_destroy(ucache_replay *replay); /* NULL is allowed */

/* ---- Stores ---------------------------------------------------------------------------------------- */

typedef enum ucache_op { UCACHE_OP_READ = 1, UCACHE_OP_WRITE = 2 } ucache_op;

/* One transfer between a run of the store and one or more pieces of memory. */
typedef struct ucache_io {
    ucache_op op;
    uint32_t part_count;
    const struct iovec *parts;
    uint64_t offset;
    size_t bytes; /* the sum of the parts */
    /* The store calls this once, from any thread, and then leaves the request alone. `result` is as for read
     * and write. `cause` may explain a failure, or be NULL. */
    void (*done)(struct ucache_io *io, ssize_t result, const char *cause);
    void *owner;         /* the submitter's */
    uint64_t scratch[3]; /* the store's */
    uint64_t reserved[3];
} ucache_io;

typedef struct ucache_store_info {
    /* "uring", "aio", "sync", "nvme", "nvme-polled", "memory", or a store's own word; a static string */
    const char *engine;
    bool direct_io; /* the kernel's page cache is bypassed */
    size_t alignment;
    char reason[256];            /* why a faster way was not taken; empty if it was */
    uint64_t max_transfer_bytes; /* the store splits larger transfers; zero if it does not */
    /* A store with a long latency says how much must be under way to hide it. The cache then reads further
     * ahead and, unless io_threads is set, starts more threads. A store that stacks on one passes it on. */
    uint64_t in_flight_bytes;
    /* What has crossed the network, retries included. Bytes are those of bodies. */
    uint64_t network_requests;
    uint64_t network_bytes;
    /* A crash leaves the store as one sync or the next saw it, whole. A ucache_sync that cannot write every
     * page then does not sync the store. */
    bool atomic_sync;
    uint64_t tier_read_bytes;    /* that a tier served from its copies */
    uint64_t tier_written_bytes; /* that it promoted, or took to write back */
    uint64_t reserved[22];
} ucache_store_info;

/* What a store holds, so that a tier can tell whether its copies are still good. Fill each field with any
 * bytes, hashing what is longer. Two stores that agree in both must read the same. */
typedef struct ucache_store_identity {
    uint8_t source[32];  /* which file or object it is */
    uint8_t version[32]; /* changes with its contents, at the latest when they are synced */
    uint64_t settle_ns;  /* a change within this time from now might leave the version as it is */
    uint64_t reserved[3];
} ucache_store_identity;

/* Where pages live when not in memory. Only size and read are required, and write unless the region is
 * read-only. Functions are called from many threads at once, but transfers never overlap a write, and never
 * reach past the store's size. A failing function returns a negative errno, and may explain it with
 * ucache_set_error. */
struct ucache_store {
    const char *name; /* for messages */
    void *context;
    int (*size)(void *context, uint64_t *bytes);
    int (*resize)(void *context, uint64_t bytes); /* new bytes read as zero. NULL: the size is fixed */
    /* The page size must be a multiple of this. Memory is aligned to the OS page. Offsets and lengths are
     * whole pages, except at the end of the store and for the rest of a short transfer. */
    size_t (*alignment)(void *context);
    /* Return the bytes moved. The rest of a short transfer is asked for again; zero is an error. */
    ssize_t (*read)(void *context, void *buffer, size_t bytes, uint64_t offset);
    ssize_t (*write)(void *context, const void *buffer, size_t bytes, uint64_t offset);
    /* Starts the first requests, and returns how many it took. The others go through read and write. */
    size_t (*submit)(void *context, ucache_io *const *requests, size_t count);
    /* Finishes requests that this thread submitted, waiting at most `timeout_ms`. The thread keeps calling it
     * until all are done. NULL if they finish on the store's own threads. */
    void (*poll)(void *context, uint32_t timeout_ms);
    int (*sync)(void *context); /* makes finished writes and the size durable */
    void (*close)(void *context);
    void (*describe)(void *context, ucache_store_info *info); /* sets the fields that it knows */
    /* Fills in a zeroed `identity`, or fails if it cannot tell. A tier asks at every transfer, so it must not
     * wait for a device or the network. A store that is pinned to one version gives that one. */
    int (*identify)(void *context, ucache_store_identity *identity);
    /* ucache_invalidate was called: forget any copies. A store that stacks on another passes it on. */
    void (*invalidate)(void *context);
    uint64_t reserved[18];
};

/* The built-in stores, to stack yours on. Map the result, or call its close. */

/* The store that ucache_map would use, with the cache's I/O engine. Close it before destroying the cache,
 * unless this fails. Checksums, placement, shares and policy belong to the region: give those to
 * ucache_map_store. With UCACHE_READ_ONLY the store has no write. docs/embedding.md says what a stack must pass
 * on. In a forked child a writable store gives -EBADF. */
int ucache_open_file_store(ucache *cache, const char *path, const ucache_region_config *config,
                           ucache_store *store);

/* `bytes` of zeroed, resizable memory outside any budget: for tests. */
int ucache_open_memory_store(uint64_t bytes, ucache_store *store);

/* ---- Remote objects -------------------------------------------------------------------------------- */

/* With UCACHE_READ_ONLY, ucache_map and ucache_open_file_store take s3://bucket/key, https:// and http://. A
 * build without libcurl gives -ENOTSUP. The region is pinned to the version seen then: once the object changes
 * or goes, loads give -ESTALE until you map it again. See docs/remote.md for the other errors. */

typedef struct ucache_credentials {
    char access_key[256];
    char secret_key[256];
    char session_token[8192];   /* may be empty */
    int64_t expires_at_seconds; /* since 1970. Zero: never */
    uint64_t reserved[3];
} ucache_credentials;

enum ucache_remote_flags {
    UCACHE_REMOTE_ANONYMOUS = 1 << 0,    /* sign nothing, even if there are keys */
    UCACHE_REMOTE_PATH_STYLE = 1 << 1,   /* endpoint/bucket/key: the default with an endpoint of your own */
    UCACHE_REMOTE_VIRTUAL_HOST = 1 << 2, /* bucket.endpoint/key: the default on AWS */
    /* Follow the redirects of an http:// or https:// URL, though never an https:// one to plain HTTP. Those of
     * S3 are never followed. */
    UCACHE_REMOTE_REDIRECTS = 1 << 3
};

struct ucache_remote_config {
    const char *endpoint;   /* "https://host:port". Default: $AWS_ENDPOINT_URL_S3, $AWS_ENDPOINT_URL, or AWS */
    const char *aws_region; /* Default: $AWS_REGION, $AWS_DEFAULT_REGION, the profile's, or "us-east-1" */
    const char *profile;    /* in the shared files. Default: $AWS_PROFILE, or "default" */
    const char *ca_file;    /* certificates to trust. Default: $AWS_CA_BUNDLE for S3, else the system's */
    /* Fills in zeroed `credentials`, or returns a negative errno. Called before the first request, shortly
     * before they expire, and when the server refuses them; on a thread of the library, whose requests wait
     * meanwhile. It must not use the cache. Default: $AWS_ACCESS_KEY_ID, $AWS_SECRET_ACCESS_KEY and
     * $AWS_SESSION_TOKEN, else the shared credentials file, else anonymous access. */
    int (*get_credentials)(void *context, ucache_credentials *credentials);
    void *context;
    unsigned flags;
    uint32_t connections; /* requests in flight, at most 1,024. Default: 64 */
    uint32_t timeout_ms;  /* an attempt ends if it moves less than 4 KiB in this time. Default: 10 s */
    uint32_t attempts;    /* for each request, at most 100. Default: 6 */
    uint64_t reserved[8];
};

/* ---- Volumes --------------------------------------------------------------------------------------- */

/* A volume is a writable region kept on S3; see docs/volumes.md. ucache_map and ucache_open_file_store take
 * volume://bucket/name, and with UCACHE_CREATE make an empty one if there is none.
 *
 * ucache_sync commits, all or nothing, the pages that it writes and every page written or evicted before. Each
 * map for writing fences off the writer before it, whose next commit fails with -ESTALE.
 *
 * With UCACHE_READ_ONLY the region stays at one commit: the newest, or a retained one that is named as in
 * volume://bucket/name@snapshot. Collecting a commit that is no longer either makes its loads give -ESTALE.
 *
 * In the calls that take a URL, `remote` may be NULL. They give -ENOENT if there is no such volume, and
 * -EBADMSG if it is damaged. They may run beside the writer and each other, on any machine. */

typedef struct ucache_volume_commit_info {
    char snapshot[32]; /* its name; empty for the newest commit */
    uint64_t number;   /* 0 as created, and one more with each commit */
    uint64_t bytes;
    uint64_t data_bytes; /* in 4 KiB blocks that are not all zeros */
    uint64_t reserved[5];
} ucache_volume_commit_info;

typedef struct ucache_volume_usage {
    uint64_t format; /* its version */
    uint64_t epoch;  /* how often it has been opened for writing */
    uint64_t chunks;
    uint64_t stored_bytes;      /* in all of those */
    uint64_t needed_bytes;      /* by the newest commit and the snapshots */
    uint64_t uncommitted_bytes; /* kept until the writer commits or another opens the volume */
    uint64_t garbage_chunks;    /* which nothing needs */
    uint64_t garbage_bytes;
    uint64_t reserved[8];
} ucache_volume_usage;

/* Makes a volume of zeros, which take no space. -EEXIST if there is one; -ENOTSUP if the server ignores the
 * conditions of a PUT. */
int ucache_volume_create(const char *url, const ucache_remote_config *remote, uint64_t bytes);

/* Keeps the newest commit as a snapshot, until it is released. A name has 1 to 31 letters, digits, '.', '_' and
 * '-'. Retaining gives -EEXIST if the name is taken, and -ENOSPC past 100; releasing, -ENOENT if it is not. */
int ucache_volume_retain(const char *url, const ucache_remote_config *remote, const char *name);
int ucache_volume_release(const char *url, const ucache_remote_config *remote, const char *name);

/* Lists the newest commit, then the snapshots from the oldest. Returns how many there are, which may be more
 * than `capacity`. */
int ucache_volume_list_commits(const char *url, const ucache_remote_config *remote,
                               ucache_volume_commit_info *commits, size_t capacity);

/* Both read the volume's index, about 1% of its data, and check that every chunk it names is there. Only then
 * does collecting delete the garbage; `usage`, which may be NULL, is as it was before. */
int ucache_volume_inspect(const char *url, const ucache_remote_config *remote, ucache_volume_usage *usage);
int ucache_volume_collect(const char *url, const ucache_remote_config *remote, ucache_volume_usage *usage);

/* The last two take a volume that ucache_map mapped with UCACHE_READ_ONLY and no tier. */

/* Moves the region to a snapshot, or with NULL to the newest commit. If that is another commit, it drops the
 * cached pages and takes the new size. On failure it stays where it was; -EBUSY means that a page is held. No
 * other call may use the region meanwhile. */
int ucache_volume_move(ucache_region *region, const char *snapshot);

/* Moves *offset forward past space that holds only zeros, in steps of 4 KiB and at most to the size. */
int ucache_volume_seek_data(ucache_region *region, uint64_t *offset);

/* ---- The SSD tier ---------------------------------------------------------------------------------- */

/* A tier keeps copies of a slower store's pages in a file or on a device of bounded size; see docs/tier.md. Any
 * number of regions and processes of one user may name the same tier, and it stays warm across restarts. A tier
 * that is damaged, full or missing fails no call: ucache_describe_region gives the reason. */

enum ucache_tier_flags {
    /* Written pages land on the SSD and reach the store later, at the latest in ucache_sync. An error of the
     * store's, or the SSD's loss of such a page, then shows as a failed flush. */
    UCACHE_TIER_WRITE_BACK = 1 << 0
};

struct ucache_tier_config {
    const char *path; /* created if missing. Anything that holds other data, or is not private, is left alone */
    /* 256 KiB to 16 TiB. A tier of another size is emptied and resized, unless it is in use. Default: the size
     * that it has, else 1 GiB or the whole device. */
    uint64_t bytes;
    unsigned flags;
    uint64_t reserved[5];
};

/* Stacks a tier on a store of your own, with the cache's I/O engine. On success the result owns `source`, whose
 * table is copied and may be `store` itself. Close it before destroying the cache. */
int ucache_open_tier_store(ucache *cache, const ucache_store *source, const ucache_tier_config *config,
                           ucache_store *store);

/* ---- Looking inside -------------------------------------------------------------------------------- */

/* Counts are pages unless named otherwise. Hits are not counted, since a hit writes no shared memory. */
typedef struct ucache_stats {
    uint64_t resident_bytes;
    uint64_t dirty_bytes;
    uint64_t table_bytes;   /* state words, and the kernel's page tables */
    uint64_t misses;        /* loaded because a caller needed them */
    uint64_t prefetches;    /* loaded ahead of need */
    uint64_t prefetch_hits; /* prefetched, then used */
    uint64_t evictions;
    uint64_t fallback_evictions; /* victims that the core had to find itself */
    uint64_t eviction_writes;    /* written by a caller that was waiting for room */
    uint64_t read_requests;      /* after merging */
    uint64_t read_bytes;
    uint64_t read_errors;
    uint64_t write_requests;
    uint64_t written_bytes;
    uint64_t write_errors;
    uint64_t checksum_errors;
    uint64_t flushes;
    uint64_t wasted_prefetches; /* evicted before any use */
    uint64_t pinned_bytes;
    uint64_t policy_bytes; /* the toolkit's */
    uint64_t reserved[28];
} ucache_stats;

int ucache_region_stats(const ucache_region *region, ucache_stats *stats); /* does not block */
/* All regions, unmapped ones included. They are read in turn, so under load the levels may add up to too much.
 */
int ucache_cache_stats(ucache *cache, ucache_stats *stats);

typedef struct ucache_cache_info {
    size_t budget;
    size_t memory_limit; /* RAM, or the tightest limit on the process */
    size_t io_threads;
    const char *io_engine;
    bool vectored_eviction; /* for diagnosis: one system call drops a whole batch of pages */
    char reason[256];       /* why a faster engine was not taken; empty if it was */
    uint64_t reserved[8];
} ucache_cache_info;

typedef struct ucache_region_info {
    uint64_t max_size;
    unsigned flags;
    bool huge_pages;         /* were asked for; the kernel grants them if it can */
    bool registered_buffers; /* for diagnosis: the cache's threads use frames as io_uring's fixed buffers */
    /* How plain access is served: "none"; "userfaultfd", "userfaultfd-user" or "sigbus". With the last two, a
     * system call that is given a page which is not pinned may fail with EFAULT. */
    const char *fault_route;
    ucache_store_info store;
    uint64_t reserved[8];
} ucache_region_info;

/* What was chosen, and why. */
int ucache_describe_cache(const ucache *cache, ucache_cache_info *info);
int ucache_describe_region(const ucache_region *region, ucache_region_info *info);

/* For tests and debugging: waits for background work, then checks all accounting against the state words.
 * Returns -EUCLEAN and names the first mismatch. Nothing else may use the cache meanwhile. */
int ucache_check(ucache *cache);

/* ---- The inline hit paths -------------------------------------------------------------------------- */

/* Nothing below is for callers, but it is compiled into them, so its layout never changes. */

#define UCACHE_STATE_RESIDENT UINT64_C(0x01)
#define UCACHE_STATE_EXCLUSIVE UINT64_C(0x02)
#define UCACHE_STATE_IO UINT64_C(0x04)
#define UCACHE_STATE_MARKED UINT64_C(0x08)
#define UCACHE_STATE_PREFETCHED UINT64_C(0x10)
#define UCACHE_STATE_VERSION (~UINT64_C(0) << 22)
#define UCACHE_FRAME_SHIFT 12

/* The start of every region. */
struct ucache_region_head {
    uint64_t *states;
    uint32_t *frames; /* NULL in an area */
    char *memory;
    uint64_t page_size;
    uint64_t inline_pages; /* pages below this may hit inline; zero while on_hit is set */
};

int ucache_latch_slow(ucache_region *region, uint64_t page, unsigned mode, ucache_guard *guard);
int ucache_ensure_cached_slow(ucache_region *region, uint64_t first, uint64_t count);

UCACHE_INLINE int ucache_latch(ucache_region *region, uint64_t page, unsigned mode, ucache_guard *guard)
{
    const struct ucache_region_head *head = (const struct ucache_region_head *)(const void *)region;
    const uint64_t hit_bits =
        UCACHE_STATE_RESIDENT | UCACHE_STATE_EXCLUSIVE | UCACHE_STATE_MARKED | UCACHE_STATE_PREFETCHED;
    if (!guard)
        return ucache_latch_slow(region, page, mode, guard);
    if (__builtin_expect((mode | UCACHE_NOWAIT) == (UCACHE_OPTIMISTIC | UCACHE_NOWAIT) && head &&
                             page < __atomic_load_n(&head->inline_pages, __ATOMIC_RELAXED),
                         1)) {
        const uint64_t state = __atomic_load_n(&head->states[page], __ATOMIC_ACQUIRE);
        if (__builtin_expect((state & hit_bits) == UCACHE_STATE_RESIDENT, 1)) {
            /* The frame may already be another page's. It is still memory, and validation will fail. */
            const uint64_t offset = head->frames
                                        ? (uint64_t)__atomic_load_n(&head->frames[page], __ATOMIC_RELAXED)
                                              << UCACHE_FRAME_SHIFT
                                        : page * head->page_size;
            guard->data = head->memory + offset;
            guard->page = page;
            guard->region = region;
            guard->seen = state;
            guard->mode = UCACHE_OPTIMISTIC;
            return 0;
        }
    }
    /* The caller's guard never has its address taken, so it can live in registers. */
    ucache_guard slow;
    const int error = ucache_latch_slow(region, page, mode, &slow);
    *guard = slow;
    return error;
}

#if defined(__SANITIZE_THREAD__)
#define UCACHE_THREAD_SANITIZER 1
#elif defined(__has_feature)
#if __has_feature(thread_sanitizer)
#define UCACHE_THREAD_SANITIZER 1
#endif
#endif

#ifdef UCACHE_THREAD_SANITIZER
void AnnotateIgnoreReadsBegin(const char *file, int line);
void AnnotateIgnoreReadsEnd(const char *file, int line);
/* ThreadSanitizer does not model fences, and gcc warns of each one. */
#ifdef __aarch64__
#define UCACHE_FENCE(order) __asm__ volatile("dmb ish" ::: "memory")
#else
#define UCACHE_FENCE(order) __atomic_signal_fence(order)
#endif
#define UCACHE_ANNOTATE(call) call(__FILE__, __LINE__)
#else
#define UCACHE_FENCE(order) __atomic_thread_fence(order)
#define UCACHE_ANNOTATE(call) ((void)0)
#endif

static inline void ucache_racy_reads_begin(void)
{
    UCACHE_ANNOTATE(AnnotateIgnoreReadsBegin);
}

static inline void ucache_racy_reads_end(void)
{
    UCACHE_ANNOTATE(AnnotateIgnoreReadsEnd);
}

UCACHE_INLINE bool ucache_validate(const ucache_guard *guard)
{
    if (!guard || !guard->region)
        return false;
    const struct ucache_region_head *head = (const struct ucache_region_head *)(const void *)guard->region;
    UCACHE_FENCE(__ATOMIC_ACQUIRE);
    const uint64_t state = __atomic_load_n(&head->states[guard->page], __ATOMIC_RELAXED);
    return !((state ^ guard->seen) & (UCACHE_STATE_VERSION | UCACHE_STATE_EXCLUSIVE | UCACHE_STATE_RESIDENT));
}

UCACHE_INLINE int ucache_ensure_cached(ucache_region *region, uint64_t first, uint64_t count)
{
    const struct ucache_region_head *head = (const struct ucache_region_head *)(const void *)region;
    const uint64_t hit_bits =
        UCACHE_STATE_RESIDENT | UCACHE_STATE_IO | UCACHE_STATE_MARKED | UCACHE_STATE_PREFETCHED;
    /* Sequentially consistent, so that the load cannot pass the caller's own latch. */
    if (__builtin_expect(count == 1 && head && first < __atomic_load_n(&head->inline_pages, __ATOMIC_RELAXED) &&
                             (__atomic_load_n(&head->states[first], __ATOMIC_SEQ_CST) & hit_bits) ==
                                 UCACHE_STATE_RESIDENT,
                         1))
        return 0;
    return ucache_ensure_cached_slow(region, first, count);
}

#ifdef __cplusplus
}
#endif

#endif /* UCACHE_H */

#if defined(UCACHE_IMPLEMENTATION) && !defined(UCACHE_IMPLEMENTED)
#define UCACHE_IMPLEMENTED
#include "src/ucache.c"
#endif
