/* The system calls behind the stand-ins. */
#include "mapped.h"

#include "../trial.h"
#include "tree_calls.h"

#include <fcntl.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

static int result_of(int returned, const char *call)
{
    return returned == 0 ? 0 : ucache_set_error(-errno, "%s: %s", call, strerror(errno));
}

static size_t versions_bytes(uint64_t max_bytes)
{
    return max_bytes / PAGE_BYTES * sizeof(uint64_t);
}

ucache_region *mapped_open(const char *path, uint64_t max_bytes)
{
    const int fd = open(path, O_RDWR | O_CLOEXEC);
    trial_require(fd >= 0, path);
    void *memory = mmap(NULL, max_bytes, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    void *versions = mmap(NULL, versions_bytes(max_bytes), PROT_READ | PROT_WRITE,
                          MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    trial_require(memory != MAP_FAILED && versions != MAP_FAILED, "mmap");
    trial_require(madvise(memory, max_bytes, MADV_RANDOM) == 0, "madvise");
    struct mapped *file = trial_allocate(sizeof *file);
    *file = (struct mapped){memory, versions, (uint64_t)lseek(fd, 0, SEEK_END), max_bytes, fd};
    return (ucache_region *)(void *)file;
}

void mapped_close(ucache_region *region)
{
    struct mapped *file = mapped_of(region);
    munmap(file->memory, file->max_bytes);
    munmap((void *)file->versions, versions_bytes(file->max_bytes));
    close(file->fd);
    free(file);
}

static void touch(const struct mapped *file, uint64_t page)
{
    ucache_racy_reads_begin();
    (void)*(const volatile char *)(file->memory + page * PAGE_BYTES);
    ucache_racy_reads_end();
}

void mapped_populate(ucache_region *region, uint64_t bytes, bool dirty)
{
    const struct mapped *file = mapped_of(region);
    for (uint64_t offset = 0; offset < bytes; offset += PAGE_BYTES) {
        if (offset % MIB == 0)
            (void)madvise(file->memory + offset, MIB, MADV_WILLNEED);
        volatile char *first = file->memory + offset;
        const char byte = *first;
        if (dirty)
            *first = byte;
    }
}

/* If the kernel cannot tell, the page is simply not batched. */
bool mapped_is_cached(const ucache_region *region, uint64_t page)
{
    unsigned char resident = 1;
    (void)mincore(mapped_of(region)->memory + page * PAGE_BYTES, PAGE_BYTES, &resident);
    return resident & 1;
}

int mapped_prefetch_list(ucache_region *region, const uint64_t *pages, size_t count)
{
    const struct mapped *file = mapped_of(region);
    int error = 0;
    for (size_t i = 0; i < count && !error; i++)
        error =
            pages[i] < file->bytes / PAGE_BYTES
                ? result_of(madvise(file->memory + pages[i] * PAGE_BYTES, PAGE_BYTES, MADV_WILLNEED), "madvise")
                : -ERANGE;
    return error;
}

int mapped_ensure_cached_list(ucache_region *region, const uint64_t *pages, size_t count)
{
    const int error = mapped_prefetch_list(region, pages, count);
    for (size_t i = 0; i < count && !error; i++)
        touch(mapped_of(region), pages[i]);
    return error;
}

ssize_t mapped_read(ucache_region *region, void *buffer, size_t bytes, uint64_t offset)
{
    const ssize_t moved = pread(mapped_of(region)->fd, buffer, bytes, (off_t)offset);
    return moved < 0 ? result_of(-1, "pread") : moved;
}

int mapped_resize(ucache_region *region, uint64_t bytes)
{
    struct mapped *file = mapped_of(region);
    if (bytes > file->max_bytes)
        return ucache_set_error(-EFBIG, "the file has outgrown its mapping");
    const int error = result_of(ftruncate(file->fd, (off_t)bytes), "ftruncate");
    if (!error)
        file->bytes = bytes;
    return error;
}

int mapped_sync(ucache_region *region, uint64_t first, uint64_t count)
{
    const struct mapped *file = mapped_of(region);
    const uint64_t offset = first * PAGE_BYTES;
    const uint64_t bytes = count == UCACHE_ALL ? file->bytes - offset : count * PAGE_BYTES;
    return result_of(msync(file->memory + offset, bytes, MS_SYNC), "msync");
}
