/* A B+tree and a set of files, under a policy of ours or the kernel's. */
#include "tenant.h"

#include "kv.h"

#include <errno.h>
#include <fcntl.h>
#include <math.h>
#include <unistd.h>

#define FILE_BYTES (64 * KIB)
#define TREE_NAME "temporary-btree" /* trials write to it, so one that is killed spoils it for good */

ucache *tenant_create_cache(const struct trial *trial)
{
    const uint64_t budget = trial->contender->way == WAY_UCACHE ? trial->options->memory_bytes : 2 * MIB;
    ucache *cache;
    trial_require_ucache(ucache_create(&(ucache_config){.budget = budget}, &cache));
    return cache;
}

static ucache_region *map_under_policy(struct tenant tenant, const char *path, unsigned flags,
                                       const char *prefetcher)
{
    const ucache_policy *const named = ucache_policy_named(tenant.policy);
    if (!named)
        trial_fail("there is no policy %s", tenant.policy);
    ucache_policy policy = *named;
    policy.choose_prefetch_pages = ucache_prefetcher_named(prefetcher);
    const bool shared = tenant.memory_bytes < ucache_budget(tenant.cache);
    const ucache_region_config config = {.page_size = PAGE_BYTES,
                                         .flags = flags | UCACHE_POOLED,
                                         .policy = &policy,
                                         .max_share_bytes = shared ? tenant.memory_bytes : 0};
    ucache_region *region;
    trial_require_ucache(ucache_map(tenant.cache, path, &config, &region));
    return region;
}

static int buffered_size(void *fd, uint64_t *bytes)
{
    const off_t end = lseek(*(const int *)fd, 0, SEEK_END);
    *bytes = (uint64_t)end;
    return end < 0 ? -errno : 0;
}

static int buffered_resize(void *fd, uint64_t bytes)
{
    return ftruncate(*(const int *)fd, (off_t)bytes) ? -errno : 0;
}

static ssize_t buffered_read(void *fd, void *buffer, size_t bytes, uint64_t offset)
{
    const ssize_t moved = pread(*(const int *)fd, buffer, bytes, (off_t)offset);
    return moved < 0 ? -errno : moved;
}

static ssize_t buffered_write(void *fd, const void *buffer, size_t bytes, uint64_t offset)
{
    const ssize_t moved = pwrite(*(const int *)fd, buffer, bytes, (off_t)offset);
    return moved < 0 ? -errno : moved;
}

static int buffered_sync(void *fd)
{
    return fdatasync(*(const int *)fd) ? -errno : 0;
}

static int open_buffered(const char *path, int flags)
{
    const int fd = open(path, flags | O_CLOEXEC);
    trial_require(fd >= 0, path);
    errno = posix_fadvise(fd, 0, 0, POSIX_FADV_RANDOM);
    trial_require(errno == 0, "posix_fadvise");
    return fd;
}

void tree_prepare(uint64_t memory_bytes)
{
    data_ensure(TREE_NAME, 10 * memory_bytes, kv_fill_tree);
}

void tree_open(struct tree *tree, struct tenant tenant)
{
    const struct path path = data_path(TREE_NAME, 10 * tenant.memory_bytes);
    data_make_cold(path.text);
    *tree = (struct tree){.records = 10 * tenant.memory_bytes / sizeof(struct record), .fd = -1};
    ucache_region *region;
    if (tenant.policy) {
        region = map_under_policy(tenant, path.text, 0, "sequential");
    } else {
        tree->fd = open_buffered(path.text, O_RDWR);
        const ucache_store store = {.name = TREE_NAME,
                                    .context = &tree->fd,
                                    .size = buffered_size,
                                    .resize = buffered_resize,
                                    .read = buffered_read,
                                    .write = buffered_write,
                                    .sync = buffered_sync};
        const ucache_region_config config = {.page_size = PAGE_BYTES, .flags = UCACHE_POOLED};
        trial_require_ucache(ucache_map_store(tenant.cache, &store, &config, &region));
    }
    trial_require_ucache(btree_open(region, &tree->keys));
}

void tree_close(struct tree *tree, ucache *cache)
{
    trial_require_ucache(btree_close(tree->keys));
    trial_require_ucache(ucache_destroy(cache));
    if (tree->fd >= 0)
        close(tree->fd);
}

struct range {
    uint64_t next;
    uint64_t end;
};

static bool check_next(void *context, const void *key, size_t key_bytes, const void *value, size_t value_bytes)
{
    struct range *const range = context;
    (void)key;
    (void)key_bytes;
    kv_check_value(range->next, value, value_bytes);
    return ++range->next < range->end;
}

void tree_scan(const struct tree *tree, uint64_t first, uint64_t count)
{
    struct range range = {first, first + count < tree->records ? first + count : tree->records};
    const uint64_t key = htobe64(first);
    trial_require_ucache(btree_scan(tree->keys, &key, sizeof key, check_next, &range));
    if (range.next != range.end)
        trial_fail("a scan ended before record %" PRIu64, range.next);
}

uint64_t draw_uniform(struct worker *worker, uint64_t count)
{
    worker->random = random_next(worker->random);
    return random_below(worker->random, count);
}

/* Rank k gets the integral of x^-0.99 from k + 1/2 to k + 3/2, which can be inverted with no table. */
uint64_t draw_zipfian_rank(struct worker *worker, uint64_t count)
{
    const double power = 1 - 0.99, low = pow(0.5, power), high = pow((double)count + 0.5, power);
    const double part = (double)draw_uniform(worker, UINT32_MAX) / UINT32_MAX;
    const double rank = pow(low + part * (high - low), 1 / power) - 0.5;
    return rank > 0 ? (uint64_t)rank % count : 0;
}

uint64_t draw_zipfian(struct worker *worker, uint64_t count)
{
    return shuffled(draw_zipfian_rank(worker, count), count, worker->trial->seed);
}

static uint64_t corpus_files(uint64_t memory_bytes)
{
    return memory_bytes * 10 / 7 / FILE_BYTES;
}

void corpus_prepare(uint64_t memory_bytes)
{
    data_ensure("plain", 2 * memory_bytes, data_fill_plain);
}

struct corpus corpus_open(struct tenant tenant)
{
    const struct path path = data_path("plain", 2 * tenant.memory_bytes);
    data_make_cold(path.text);
    struct corpus corpus = {.source = {.fd = -1}, .files = corpus_files(tenant.memory_bytes)};
    if (tenant.policy)
        corpus.source.region = map_under_policy(tenant, path.text, UCACHE_READ_ONLY, "none");
    else
        corpus.source.fd = open_buffered(path.text, O_RDONLY);
    return corpus;
}

void corpus_search(const struct corpus *corpus, uint64_t turn)
{
    uint64_t words[FILE_BYTES / sizeof(uint64_t)];
    const uint64_t offset = shuffled(turn % corpus->files, corpus->files, 0) * FILE_BYTES;
    if (corpus->source.region)
        trial_require_ucache(ucache_read(corpus->source.region, words, sizeof words, offset));
    else
        source_pread(&corpus->source, words, sizeof words, offset);
    const uint64_t last = COUNT_OF(words) - 1, wanted = data_word(offset / sizeof *words + last);
    if (memmem(words, sizeof words, &wanted, sizeof wanted) != &words[last])
        data_fail(offset / sizeof *words + last, words[last]);
}
