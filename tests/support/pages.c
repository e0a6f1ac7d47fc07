/* Stamped pages, in memory, in files and through guards. */
#include "rig.h"

#include <fcntl.h>
#include <sys/stat.h>

static uint64_t stamp_word(uint64_t page, uint64_t counter, size_t index)
{
    return index ? (page + 1) * UINT64_C(0x9e3779b97f4a7c15) + (counter << 20) + index : counter;
}

void stamp(void *data, size_t bytes, uint64_t page, uint64_t counter)
{
    uint64_t *const words = data;
    for (size_t i = 0; i < bytes / sizeof *words; i++)
        words[i] = stamp_word(page, counter, i);
}

uint64_t stamp_of(const void *data, size_t bytes, uint64_t page)
{
    const uint64_t *const words = data;
    const uint64_t counter = words[0];
    for (size_t i = 1; i < bytes / sizeof *words; i++)
        if (words[i] != (counter ? stamp_word(page, counter, i) : 0))
            return STAMP_BAD;
    return counter;
}

void file_write_stamped(const char *path, uint64_t pages, size_t page_size, uint64_t counter)
{
    FILE *const file = fopen(path, "we");
    void *const data = malloc(page_size);
    CHECK(file && data);
    for (uint64_t page = 0; page < pages; page++) {
        stamp(data, page_size, page, counter);
        EXPECT(1, fwrite(data, page_size, 1, file));
    }
    OK(fclose(file));
    free(data);
}

uint64_t file_stamp(const char *path, uint64_t page, size_t page_size)
{
    const int fd = open(path, O_RDONLY | O_CLOEXEC);
    void *const data = malloc(page_size);
    CHECK(fd >= 0 && data);
    EXPECT(page_size, pread(fd, data, page_size, (off_t)(page * page_size)));
    const uint64_t counter = stamp_of(data, page_size, page);
    free(data);
    close(fd);
    return counter;
}

uint64_t file_size(const char *path)
{
    struct stat status;
    OK(stat(path, &status));
    return (uint64_t)status.st_size;
}

int64_t page_read(ucache_region *region, uint64_t page)
{
    ucache_guard guard;
    const int error = ucache_latch(region, page, UCACHE_SHARED, &guard);
    if (error)
        return error;
    const uint64_t counter = stamp_of(guard.data, ucache_usable_page_size(region), page);
    ucache_unlatch(&guard);
    CHECK(counter != STAMP_BAD);
    return (int64_t)counter;
}

int page_write(ucache_region *region, uint64_t page, uint64_t counter)
{
    ucache_guard guard;
    const int error = ucache_latch(region, page, UCACHE_EXCLUSIVE, &guard);
    if (error)
        return error;
    stamp(guard.data, ucache_usable_page_size(region), page, counter);
    ucache_unlatch(&guard);
    return 0;
}
