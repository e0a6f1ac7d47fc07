/* The process's list of views, the settings of the mmap calls, and what fork and exit do to both. */
#include "mmap.h"

#define UCACHE_LEAST_REACH_BYTES (UINT64_C(64) << 30)
#define UCACHE_MOST_REACH_BYTES (UINT64_C(64) << 40)
enum { UC_REACH_FACTOR = 4 };

/* Busy readers must not keep a map waiting for ever. */
#ifdef PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP
#define UCACHE_REGISTRY_LOCK PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP
#else
#define UCACHE_REGISTRY_LOCK PTHREAD_RWLOCK_INITIALIZER
#endif

static uc_map_registry uc_maps = {.lock = UCACHE_REGISTRY_LOCK};
static pthread_once_t uc_maps_once = PTHREAD_ONCE_INIT;
static _Thread_local bool uc_maps_locked_here;

uc_map_registry *uc_registry(void)
{
    return &uc_maps;
}

/* With no writable map the file holds all that the parent saw, so the kernel can serve the child from it. */
static void uc_view_hand_to_kernel(uc_view *view)
{
    if (view->overlay || uc_view_mapped_bytes(uc_view_whole(view), true))
        return;
    const int fd = open(uc_path_of_descriptor(view->file->path_fd).text, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return;
    for (const uc_map_range *range = &view->ranges; range->next; range = range->next)
        if (range->maps)
            (void)mmap(view->base + range->start, range->next->start - range->start, PROT_READ,
                       MAP_SHARED | MAP_FIXED, fd, (off_t)range->start);
    close(fd);
}

static void uc_registry_after_fork(void)
{
    /* If a thread was changing the lists they cannot be trusted, and the child's maps just fault. */
    if (!pthread_rwlock_tryrdlock(&uc_maps.lock))
        for (uc_view *view = uc_maps.views; view; view = view->next)
            uc_view_hand_to_kernel(view);
    uc_maps = (uc_map_registry){.lock = UCACHE_REGISTRY_LOCK};
}

static void uc_registry_watch_forks(void)
{
    pthread_atfork(NULL, NULL, uc_registry_after_fork);
}

/* The low priority puts it after the host's own destructors, which may still store. */
__attribute__((destructor(101))) static void uc_registry_at_exit(void)
{
    if (!uc_maps_locked_here) /* a signal handler may exit in the middle of a call */
        ucache_mmap_write_dirty(-1);
}

void uc_registry_read(void)
{
    uc_maps_locked_here = true;
    pthread_rwlock_rdlock(&uc_maps.lock);
}

void uc_registry_write(void)
{
    pthread_once(&uc_maps_once, uc_registry_watch_forks);
    uc_maps_locked_here = true;
    pthread_rwlock_wrlock(&uc_maps.lock);
}

void uc_registry_unlock(void)
{
    pthread_rwlock_unlock(&uc_maps.lock);
    uc_maps_locked_here = false;
}

uc_mapped_file *uc_registry_find(const struct stat *status)
{
    for (uc_view *view = uc_maps.views; view; view = view->next)
        if (view->file->inode == status->st_ino && view->file->device == status->st_dev)
            return view->file;
    return NULL;
}

uc_view_part uc_registry_locate(const void *address, size_t length)
{
    const uintptr_t start = (uintptr_t)address, end = length > ~start ? UINTPTR_MAX : start + length;
    uc_view_part first = {0};
    for (uc_view *view = uc_maps.views; view && length; view = view->next) {
        const uintptr_t base = (uintptr_t)view->base;
        if (base && end > base && start < base + view->reach_bytes &&
            (!first.view || base < (uintptr_t)first.view->base))
            first = (uc_view_part){view, start > base ? start - base : 0,
                                   end - base < view->reach_bytes ? end - base : view->reach_bytes};
    }
    return first;
}

void uc_registry_add(uc_view *view)
{
    view->next = uc_maps.views;
    uc_maps.views = view;
}

static bool uc_registry_remove(uc_view *view)
{
    /* If the caller still holds a guard, the view stays listed for a later release. */
    if (uc_view_mapped_bytes(uc_view_whole(view), false) || ucache_abandon(view->region))
        return false;
    uc_view **link = &uc_maps.views;
    while (*link != view)
        link = &(*link)->next;
    *link = view->next;
    for (uc_map_range *range = view->ranges.next, *next; range; range = next) {
        next = range->next;
        free(range);
    }
    return true;
}

void uc_registry_release(uc_view *view)
{
    uc_mapped_file *const file = view->file;
    if (view != &file->shared && uc_registry_remove(view)) {
        file->private_views--;
        free(view);
    }
    file->mapped = file->private_views || uc_view_mapped_bytes(uc_view_whole(&file->shared), false);
    if (!file->mapped && uc_registry_remove(&file->shared))
        uc_mapped_file_close(file);
}

static uint64_t uc_reach_for(uint64_t bytes)
{
    if (uc_maps.config.max_size)
        return uc_whole_system_pages(uc_maps.config.max_size);
    if (bytes > UCACHE_MOST_REACH_BYTES / UC_REACH_FACTOR)
        return UCACHE_MOST_REACH_BYTES;
    bytes = uc_whole_system_pages(bytes * UC_REACH_FACTOR);
    return bytes > UCACHE_LEAST_REACH_BYTES ? bytes : UCACHE_LEAST_REACH_BYTES;
}

int uc_registry_attach(int fd, const struct stat *status, uint64_t map_end, uc_mapped_file **file)
{
    const uint64_t end = map_end < (uint64_t)status->st_size ? (uint64_t)status->st_size : map_end;
    if ((*file = uc_registry_find(status)) &&
        (end > (*file)->shared.reach_bytes || (map_end && !(*file)->shared.base))) {
        uc_registry_release(&(*file)->shared); /* one that was only read can start again */
        *file = uc_registry_find(status);
    }
    const uint64_t reach_bytes = *file ? (*file)->shared.reach_bytes : uc_reach_for(end);
    if (end > reach_bytes)
        return ucache_set_error(-ENOMEM,
                                "cannot reach byte %" PRIu64 " of descriptor %d: its maps end at %" PRIu64
                                "; set max_size with ucache_set_mmap_config",
                                end, fd, reach_bytes);
    if (*file)
        return uc_mapped_file_refresh(*file);
    int error = 0;
    if (!uc_maps.config.cache) {
        if ((error = ucache_create(NULL, &uc_maps.config.cache)))
            return error;
        uc_maps.owns_cache = true;
    }
    if (!(error = uc_mapped_file_open(fd, reach_bytes, map_end ? UCACHE_TRANSPARENT : UCACHE_POOLED, file)))
        uc_registry_add(&(*file)->shared);
    return error;
}

static int uc_registry_configure(const ucache_mmap_config *config)
{
    for (size_t i = 0; i < sizeof config->reserved / sizeof *config->reserved; i++)
        if (config->reserved[i])
            return ucache_set_error(-EINVAL, "the mmap config sets a reserved field; start from {0}");
    for (uc_view *view = uc_maps.views; view; view = view->next)
        if (view->file->mapped)
            return ucache_set_error(-EBUSY, "cannot set up the mmap calls while %s is mapped",
                                    view->file->name);
    for (uc_view *view; (view = uc_maps.views);) {
        uc_registry_release(view);
        if (view == uc_maps.views)
            return -EBUSY;
    }
    if (config->tier && (!config->tier->path || strlen(config->tier->path) >= sizeof uc_maps.tier_path))
        return ucache_set_error(-EINVAL, "the tier's path is missing or too long");
    const bool keeps_cache = uc_maps.config.cache == config->cache;
    const int error = uc_maps.owns_cache && !keeps_cache ? ucache_destroy(uc_maps.config.cache) : 0;
    if (error)
        return error;
    uc_maps.owns_cache &= keeps_cache;
    uc_maps.config = *config;
    if (config->policy) {
        uc_maps.policy = *config->policy;
        uc_maps.config.policy = &uc_maps.policy;
    }
    if (config->tier) {
        uc_maps.tier = *config->tier;
        snprintf(uc_maps.tier_path, sizeof uc_maps.tier_path, "%s", config->tier->path);
        uc_maps.tier.path = uc_maps.tier_path;
        uc_maps.config.tier = &uc_maps.tier;
    }
    return 0;
}

int ucache_set_mmap_config(const ucache_mmap_config *config)
{
    uc_registry_write();
    const int error = uc_registry_configure(config ? config : &(ucache_mmap_config){0});
    uc_registry_unlock();
    return error;
}

ucache_region *ucache_mmap_region(const void *address, size_t length)
{
    uc_registry_read();
    const uc_view *const view = uc_registry_locate(address, length).view;
    ucache_region *const region = view ? view->region : NULL;
    uc_registry_unlock();
    return region;
}
