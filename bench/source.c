/* Opens, reads, fills, syncs and closes a data file through ucache, mmap or buffered calls. */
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
            .page_size = data_page_bytes(trial),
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
    const uint64_t page_words =
        source->region ? ucache_page_size(source->region) / sizeof(uint64_t) : PAGE_WORDS;
    /* Neither the word that updates change nor the last, which may be a checksum. */
    const uint64_t slot = STAMP_SLOT + 1 + page % (PAGE_WORDS - STAMP_SLOT - 2);
    const uint64_t index = page * page_words + slot;
    uint64_t word;
    if (source->way == WAY_UCACHE)
        word = region_word(source->region, page, slot);
    else if (source->way == WAY_MMAP)
        word = source->words[index];
    else
        source_pread(source, &word, sizeof word, index * sizeof word);
    data_check(index, word);
}

void source_next_list(const struct worker *worker, uint64_t *pages, size_t count)
{
    for (size_t i = 0; i < count; i++)
        pages[i] = data_cold_page(worker->trial, worker->index, worker->steps * count + i);
}

static void ask_kernel_for(const struct source *source, uint64_t page)
{
    if (source->way == WAY_MMAP) {
        trial_require(madvise(source->words + page * PAGE_WORDS, PAGE_BYTES, MADV_WILLNEED) == 0, "madvise");
    } else {
        errno = posix_fadvise(source->fd, (off_t)(page * PAGE_BYTES), PAGE_BYTES, POSIX_FADV_WILLNEED);
        trial_require(errno == 0, "posix_fadvise");
    }
}

void source_check_list(const struct source *source, const uint64_t *pages, size_t count)
{
    if (source->region)
        trial_require_ucache(ucache_ensure_cached_list(source->region, pages, count));
    else
        for (size_t i = 0; i < count; i++)
            ask_kernel_for(source, pages[i]);
    for (size_t i = 0; i < count; i++)
        source_check_page(source, pages[i]);
}

/* In lists, since single misses would take as long as the trial. */
uint64_t source_fill(const struct trial *trial, const struct source *source)
{
    const uint32_t threads = trial->workload->threads;
    const uint64_t visits = data_visits_to_fill(trial) / trial->options->scale_divisor;
    const uint64_t first = data_visits_in_round(trial) - visits;
    uint64_t pages[SOURCE_LIST_PAGES];
    size_t count = 0;
    for (uint64_t i = 0; i < visits * threads; i++) {
        pages[count++] = data_cold_page(trial, (uint32_t)(i % threads), first + i / threads);
        if (count * data_page_bytes(trial) >= COUNT_OF(pages) * PAGE_BYTES || i + 1 == visits * threads) {
            source_check_list(source, pages, count);
            count = 0;
        }
    }
    return visits / 16 + 1;
}

static void miss_one(struct worker *worker)
{
    source_check_page(worker->context, data_cold_page(worker->trial, worker->index, worker->steps));
}

static void miss_list(struct worker *worker)
{
    uint64_t pages[SOURCE_LIST_PAGES];
    source_next_list(worker, pages, SOURCE_LIST_PAGES);
    source_check_list(worker->context, pages, SOURCE_LIST_PAGES);
}

void source_measure_misses(const struct trial *trial, const struct source *source, bool in_lists)
{
    const uint32_t pages_per_step = in_lists ? SOURCE_LIST_PAGES : 1;
    timing_measure(trial, &(struct loop){.context = source,
                                         .step = in_lists ? miss_list : miss_one,
                                         .units_per_step = pages_per_step,
                                         .warm_up_steps = source_fill(trial, source) / pages_per_step + 1,
                                         .latencies = true});
}
