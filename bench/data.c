/* Writes the data files, and keeps or removes them. */
#include "data.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

static char folder_path[PATH_MAX - 128];
static DIR *folder;

static const char *try_open_folder(const struct options *options)
{
    const int length =
        options->keep
            ? snprintf(folder_path, sizeof folder_path, "%s/ucache-bench.%u", options->directory, geteuid())
            : snprintf(folder_path, sizeof folder_path, "%s/ucache-bench.XXXXXX", options->directory);
    if (length >= (int)sizeof folder_path)
        return strerror(ENAMETOOLONG);
    if (options->keep ? mkdir(folder_path, 0700) != 0 && errno != EEXIST : !mkdtemp(folder_path))
        return strerror(errno);
    struct stat status;
    if (lstat(folder_path, &status) != 0 || !S_ISDIR(status.st_mode) || status.st_uid != geteuid())
        return "it is not a folder of yours";
    folder = opendir(folder_path);
    if (!folder)
        return strerror(errno);
    return flock(dirfd(folder), LOCK_EX | LOCK_NB) == 0 ? NULL : "another run is using it";
}

bool data_open_folder(const struct options *options)
{
    const char *obstacle = try_open_folder(options);
    if (obstacle)
        fprintf(stderr, "ucache-bench: cannot use %s: %s; see --directory\n", folder_path, obstacle);
    return !obstacle;
}

void data_close_folder(const struct options *options)
{
    for (const struct dirent *entry; (entry = readdir(folder));)
        if (!options->keep || strncmp(entry->d_name, "temporary", strlen("temporary")) == 0)
            unlinkat(dirfd(folder), entry->d_name, 0);
    closedir(folder);
    if (rmdir(folder_path) != 0)
        fprintf(stderr, "ucache-bench: the data files stay in %s\n", folder_path);
}

struct path data_path(const char *name, uint64_t bytes)
{
    struct path path;
    snprintf(path.text, sizeof path.text, "%s/%s-%" PRIu64, folder_path, name, bytes);
    return path;
}

void data_ensure(const char *name, uint64_t bytes, void (*fill)(const char *path, uint64_t bytes))
{
    const struct path path = data_path(name, bytes);
    const struct path temporary = data_path("temporary", bytes);
    if (access(path.text, F_OK) == 0)
        return;
    fprintf(stderr, "writing %s\n", path.text);
    unlink(temporary.text);
    fill(temporary.text, bytes);
    data_make_cold(temporary.text);
    trial_require(rename(temporary.text, path.text) == 0, path.text);
}

static void fill_words(uint64_t *words, uint64_t first, size_t count)
{
    for (size_t i = 0; i < count; i++)
        words[i] = data_word(first + i);
}

void data_fill_plain(const char *path, uint64_t bytes)
{
    FILE *file = fopen(path, "wxe");
    trial_require(file != NULL, path);
    uint64_t *words = trial_allocate(MIB);
    for (uint64_t offset = 0; offset < bytes; offset += MIB) {
        fill_words(words, offset / sizeof *words, MIB / sizeof *words);
        trial_require(fwrite(words, MIB, 1, file) == 1, path);
    }
    free(words);
    trial_require(fclose(file) == 0, path);
}

void data_fill_checksummed(const char *path, uint64_t bytes)
{
    const ucache_region_config config = {
        .page_size = PAGE_BYTES, .size = bytes, .flags = UCACHE_CREATE | UCACHE_POOLED | UCACHE_CHECKSUMS};
    ucache *cache;
    ucache_region *region;
    trial_require_ucache(ucache_create(&(ucache_config){.budget = 64 * MIB}, &cache));
    trial_require_ucache(ucache_map(cache, path, &config, &region));
    for (uint64_t page = 0; page < bytes / PAGE_BYTES; page++) {
        ucache_guard guard;
        trial_require_ucache(ucache_latch(region, page, UCACHE_EXCLUSIVE | UCACHE_FRESH, &guard));
        fill_words(guard.data, page * PAGE_WORDS, ucache_usable_page_size(region) / sizeof(uint64_t));
        ucache_unlatch(&guard);
    }
    trial_require_ucache(ucache_destroy(cache));
}

/* Enough that a page is long gone before its next turn, and no more: scattered pages are slow to write. */
static uint64_t scattered_pages(const struct trial *trial)
{
    return 4 * trial->options->memory_bytes / PAGE_BYTES / trial->options->scale_divisor;
}

/* One page from each equal stretch of the file. A constant step would crowd a few sets of the CPU's caches. */
static uint64_t scattered_page(const struct trial *trial, uint64_t index)
{
    const uint64_t stretch = trial->workload->sparse_bytes / PAGE_BYTES / scattered_pages(trial);
    return index * stretch + random_below(data_word(index), stretch);
}

static const struct trial *scattering;

static void fill_scattered(const char *path, uint64_t bytes)
{
    const int fd = open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    trial_require(fd >= 0 && ftruncate(fd, (off_t)bytes) == 0, path);
    for (uint64_t index = 0; index < scattered_pages(scattering); index++) {
        const uint64_t page = scattered_page(scattering, index);
        uint64_t words[PAGE_WORDS];
        fill_words(words, page * PAGE_WORDS, PAGE_WORDS);
        trial_require(pwrite(fd, words, sizeof words, (off_t)(page * PAGE_BYTES)) == sizeof words, path);
    }
    trial_require(close(fd) == 0, path);
}

struct large_file {
    char name[48];
    uint64_t bytes;
};

static struct large_file large_file(const struct trial *trial)
{
    struct large_file file = {"plain", trial->options->file_bytes};
    if (trial->workload->sparse_bytes) {
        snprintf(file.name, sizeof file.name, "scattered-%" PRIu64, scattered_pages(trial));
        file.bytes = trial->workload->sparse_bytes;
    }
    return file;
}

void data_prepare_large(const struct trial *trial)
{
    const struct large_file file = large_file(trial);
    if (file.bytes / PAGE_BYTES < scattered_pages(trial))
        trial_fail("its file is less than 4 times --memory, so reads would not miss");
    scattering = trial;
    data_ensure(file.name, file.bytes, trial->workload->sparse_bytes ? fill_scattered : data_fill_plain);
}

struct path data_large_path(const struct trial *trial)
{
    const struct large_file file = large_file(trial);
    return data_path(file.name, file.bytes);
}

void data_prepare_updated(const struct trial *trial)
{
    data_ensure("updated", trial->options->file_bytes, data_fill_plain);
}

struct path data_updated_path(const struct trial *trial)
{
    return data_path("updated", trial->options->file_bytes);
}

uint64_t data_make_cold(const char *path)
{
    const int fd = open(path, O_RDONLY | O_CLOEXEC);
    trial_require(fd >= 0 && fsync(fd) == 0, path);
    errno = posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
    trial_require(errno == 0, path);
    const off_t bytes = lseek(fd, 0, SEEK_END);
    close(fd);
    return (uint64_t)bytes;
}

void data_fail(uint64_t index, uint64_t found)
{
    trial_fail("wrong bytes at offset %" PRIu64 ": %016" PRIx64 " in place of %016" PRIx64,
               index * sizeof found, found, data_word(index));
}

/* Each round permutes the next power of two. Repeating until the value is in range permutes the range. */
uint64_t shuffled(uint64_t position, uint64_t count, uint64_t seed)
{
    const int bits = 64 - __builtin_clzll((count - 1) | 3);
    const uint64_t mask = UINT64_MAX >> (64 - bits);
    do {
        for (int round = 0; round < 3; round++) {
            position = random_next(position + seed) & mask;
            position ^= position >> (bits / 2);
        }
    } while (position >= count);
    return position;
}

static uint64_t visited_pages(const struct trial *trial)
{
    return trial->workload->sparse_bytes ? scattered_pages(trial)
                                         : trial->options->file_bytes / data_page_bytes(trial);
}

uint64_t data_visits_in_round(const struct trial *trial)
{
    return visited_pages(trial) / trial->workload->threads;
}

uint64_t data_cold_page(const struct trial *trial, uint32_t thread, uint64_t visit)
{
    const uint64_t share = data_visits_in_round(trial);
    const uint64_t index = shuffled(thread * share + visit % share, visited_pages(trial), trial->seed);
    return trial->workload->sparse_bytes ? scattered_page(trial, index) : index;
}

uint64_t data_memory_allowance(const struct options *options)
{
    return options->memory_bytes + options->memory_bytes / 20 + 8 * MIB;
}

uint64_t data_visits_to_fill(const struct trial *trial)
{
    return data_memory_allowance(trial->options) / data_page_bytes(trial) / trial->workload->threads + 1;
}
