/* An engine that keeps its own latches. Its guards call ucache_ensure_cached and use base + offset; two hooks
 * keep ucache off the pages that it has latched. Threads add to counters on far more pages than fit. */
#include "ucache.h"

#include <inttypes.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>

enum { PAGES = 4096, BUDGET_PAGES = 128, PAGE_BYTES = 16 * 1024, THREADS = 4, ADDITIONS = 2000 };

typedef struct engine {
    ucache_region *region;
    pthread_mutex_t latches[PAGES];
} engine;

/* The latch comes first. From then on the hooks refuse the page, and if ucache had already claimed it,
 * ucache_ensure_cached waits and loads it again. */
static uint64_t *engine_acquire(engine *self, uint64_t page)
{
    pthread_mutex_lock(&self->latches[page]);
    if (ucache_ensure_cached(self->region, page, 1) == 0)
        return (uint64_t *)ucache_base(self->region) + page * (PAGE_BYTES / sizeof(uint64_t));
    pthread_mutex_unlock(&self->latches[page]);
    return NULL;
}

static int engine_release(engine *self, uint64_t page, bool changed)
{
    const int error = changed ? ucache_mark_dirty(self->region, page, 1) : 0;
    pthread_mutex_unlock(&self->latches[page]);
    return error;
}

/* A hook only tries the latch: its holder may be waiting for this very page. */
static bool is_unlatched(void *context, ucache_region *region, uint64_t page)
{
    (void)region;
    engine *const self = context;
    if (pthread_mutex_trylock(&self->latches[page]) != 0)
        return false;
    pthread_mutex_unlock(&self->latches[page]);
    return true;
}

static bool is_not_being_changed(void *context, ucache_region *region, uint64_t page, const void *data)
{
    (void)data;
    return is_unlatched(context, region, page);
}

static _Noreturn void fail(void)
{
    fprintf(stderr, "%s\n", ucache_last_error());
    exit(1);
}

static void *add_to_counters(void *context)
{
    uint64_t random = (uintptr_t)&random;
    for (int i = 0; i < ADDITIONS; i++) {
        random = random * 6364136223846793005U + 1;
        const uint64_t page = (random >> 33) % (i % 2 ? PAGES : 8);
        uint64_t *const counter = engine_acquire(context, page);
        if (!counter)
            fail();
        ++*counter;
        if (engine_release(context, page, true))
            fail();
    }
    return NULL;
}

int main(void)
{
    static engine self;
    for (size_t page = 0; page < PAGES; page++)
        pthread_mutex_init(&self.latches[page], NULL);
    const ucache_policy policy = {
        .context = &self, .is_evictable = is_unlatched, .before_write = is_not_being_changed};
    const ucache_region_config config = {
        .page_size = PAGE_BYTES, .size = PAGES * PAGE_BYTES, .policy = &policy};
    ucache *cache;
    if (ucache_create(&(ucache_config){.budget = BUDGET_PAGES * PAGE_BYTES}, &cache) ||
        ucache_map_scratch(cache, NULL, &config, &self.region))
        fail();

    pthread_t threads[THREADS];
    for (size_t i = 0; i < THREADS; i++)
        if (pthread_create(&threads[i], NULL, add_to_counters, &self) != 0)
            return fputs("cannot start a thread\n", stderr), 1;
    for (size_t i = 0; i < THREADS; i++)
        pthread_join(threads[i], NULL);

    uint64_t total = 0;
    for (uint64_t page = 0; page < PAGES; page++) {
        const uint64_t *const counter = engine_acquire(&self, page);
        if (!counter)
            fail();
        total += *counter;
        engine_release(&self, page, false);
    }
    printf("%" PRIu64 " of %d additions are there\n", total, THREADS * ADDITIONS);
    if (ucache_destroy(cache))
        fail();
    return total != THREADS * ADDITIONS;
}
