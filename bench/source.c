/* Opens, reads, syncs and closes a data file through ucache, mmap or buffered calls. */
#include "source.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

struct source source_open(const struct trial *trial, const char *path, uint64_t budget_bytes, bool writable)
{
    const struct contender *contender = trial->contender;
    struct source source = {.way = contender->way, .bytes = data_make_cold(path), .fd = -1};
    if (source.way == WAY_UCACHE) {
        const ucache_region_config config = {
            .page_size = contender->page_bytes ? contender->page_bytes : PAGE_BYTES,
            .flags = contender->flags | (writable ? 0 : UCACHE_READ_ONLY),
            .policy = contender->policy ? ucache_policy_named(contender->policy) : NULL,
        };
        trial_require_ucache(ucache_create(&(ucache_config){.budget = budget_bytes}, &source.cache));
        const int error = ucache_map(source.cache, path, &config, &source.region);
        if (config.flags & UCACHE_TRANSPARENT) {
            if (error == -ENOTSUP)
                trial_skip("%s", ucache_last_error());
            source.way = WAY_MMAP;
            source.words = ucache_base(source.region);
        }
        trial_require_ucache(error);
        return source;
    }
    source.fd = open(path, (writable ? O_RDWR : O_RDONLY) | O_CLOEXEC);
    trial_require(source.fd >= 0, path);
    if (source.way == WAY_PREAD) {
        errno = posix_fadvise(source.fd, 0, 0, contender->advice);
        trial_require(errno == 0, "posix_fadvise");
        return source;
    }
    source.words = mmap(NULL, source.bytes, PROT_READ | (writable ? PROT_WRITE : 0), MAP_SHARED, source.fd, 0);
    trial_require(source.words != MAP_FAILED, "mmap");
    if (madvise(source.words, source.bytes, contender->advice) != 0)
        trial_skip("the kernel refuses this advice: %s", strerror(errno));
    return source;
}

void source_sync(const struct source *source)
{
    if (source->region)
        trial_require_ucache(ucache_sync(source->region, 0, UCACHE_ALL));
    else if (source->way == WAY_MMAP)
        trial_require(msync(source->words, source->bytes, MS_SYNC) == 0, "msync");
    else
        trial_require(fdatasync(source->fd) == 0, "fdatasync");
}

void source_close(const struct source *source)
{
    trial_require_ucache(ucache_destroy(source->cache));
    if (source->words && !source->region)
        munmap(source->words, source->bytes);
    if (source->fd >= 0)
        close(source->fd);
}

void source_pread(const struct source *source, void *buffer, size_t bytes, uint64_t offset)
{
    const ssize_t moved = pread(source->fd, buffer, bytes, (off_t)offset);
    if (moved != (ssize_t)bytes)
        trial_fail("pread at %" PRIu64 ": %s", offset, moved < 0 ? strerror(errno) : "the file is too short");
}

void source_check_page(const struct source *source, uint64_t page)
{
    const uint64_t slot = page % (PAGE_WORDS - 1); /* the last word may be a checksum */
    const uint64_t index = page * PAGE_WORDS + slot;
    uint64_t word;
    if (source->way == WAY_UCACHE)
        word = region_word(source->region, page, slot);
    else if (source->way == WAY_MMAP)
        word = source->words[index];
    else
        source_pread(source, &word, sizeof word, index * sizeof word);
    data_check(index, word);
}
