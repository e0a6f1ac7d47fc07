/* Seeded random calls, compared with a plain array. */
#include "rig.h"

enum { STEPS = 2500, MOST_PAGES = 160, BUDGET_PAGES = 24, LIST_PAGES = 12 };

typedef struct model {
    rig *t;
    size_t page_size;
    uint64_t size;
    uint8_t *bytes;  /* zero from `size` on */
    uint8_t *buffer; /* as large */
} model;

static uint64_t below(model *m, uint64_t limit)
{
    return limit ? rig_random(&m->t->random) % limit : 0;
}

static uint64_t page_count(const model *m)
{
    return (m->size + m->page_size - 1) / m->page_size;
}

static uint64_t lesser(uint64_t a, uint64_t b)
{
    return a < b ? a : b;
}

static void copy_out(model *m)
{
    const uint64_t offset = below(m, m->size + 100), bytes = below(m, below(m, 4) ? 300 : 40 * m->page_size);
    const uint64_t expected = offset < m->size ? lesser(bytes, m->size - offset) : 0;
    EXPECT(expected, ucache_read(m->t->region, m->buffer, bytes, offset));
    CHECK(!expected || !memcmp(m->buffer, m->bytes + offset, expected));
}

static void copy_in(model *m)
{
    const uint64_t most = MOST_PAGES * m->page_size,
                   offset = below(m, lesser(m->size + 9 * m->page_size, most));
    const uint64_t bytes = lesser(1 + below(m, below(m, 4) ? 300 : 5 * m->page_size), most - offset);
    const uint64_t pattern = rig_random(&m->t->random);
    for (uint64_t i = 0; i < bytes; i++)
        m->bytes[offset + i] = (uint8_t)((pattern >> i % 57) + i / 57);
    EXPECT(bytes, ucache_write(m->t->region, m->bytes + offset, bytes, offset));
    m->size = offset + bytes > m->size ? offset + bytes : m->size;
}

static void use_guard(model *m)
{
    static const unsigned modes[] = {UCACHE_OPTIMISTIC, UCACHE_SHARED, UCACHE_EXCLUSIVE, UCACHE_FRESH};
    const unsigned mode = modes[below(m, COUNT_OF(modes))], nowait = below(m, 4) ? 0 : UCACHE_NOWAIT;
    const uint64_t page = below(m, page_count(m));
    uint8_t *const expected = m->bytes + page * m->page_size;
    ucache_guard guard;
    int error;
    do {
        AWAIT((error = ucache_latch(m->t->region, page, mode | nowait, &guard)) != -EAGAIN);
        OK(error);
        ucache_racy_reads_begin();
        memcpy(m->buffer, guard.data, m->page_size);
        ucache_racy_reads_end();
    } while (!ucache_validate(&guard));
    if (mode == UCACHE_FRESH)
        memset(expected, 0, m->page_size);
    CHECK(!memcmp(m->buffer, expected, m->page_size));
    if (below(m, 2) && !ucache_upgrade(&guard)) {
        const size_t index = below(m, m->page_size);
        ((uint8_t *)guard.data)[index]++;
        expected[index] += page * m->page_size + index < m->size;
        if (below(m, 2))
            OK(ucache_downgrade(&guard));
    }
    ucache_unlatch(&guard);
}

static void use_primitive(model *m)
{
    static int (*const ranges[])(ucache_region *, uint64_t, uint64_t) = {ucache_ensure_cached, ucache_prefetch,
                                                                         ucache_writeback, ucache_evict};
    static int (*const lists[])(ucache_region *, const uint64_t *, size_t) = {
        ucache_ensure_cached_list, ucache_prefetch_list, ucache_writeback_list, ucache_evict_list};
    const size_t which = below(m, COUNT_OF(ranges)), count = below(m, LIST_PAGES);
    uint64_t pages[LIST_PAGES];
    for (size_t i = 0; i < LIST_PAGES; i++)
        pages[i] = below(m, page_count(m));
    if (below(m, 2))
        OK(lists[which](m->t->region, pages, count));
    else
        OK(ranges[which](m->t->region, pages[0], lesser(count, page_count(m) - pages[0])));
}

static void resize(model *m)
{
    const uint64_t bytes = 1 + below(m, MOST_PAGES * m->page_size);
    OK(ucache_resize(m->t->region, bytes));
    if (bytes < m->size)
        memset(m->bytes + bytes, 0, m->size - bytes);
    m->size = bytes;
}

static void compare_file(model *m)
{
    if (below(m, 2)) {
        OK(ucache_sync(m->t->region, 0, UCACHE_ALL));
    } else {
        rig_unmap(m->t);
        rig_map(m->t, (ucache_region_config){.page_size = m->page_size});
    }
    FILE *const file = fopen(m->t->path, "re");
    CHECK(file);
    EXPECT(m->size, file_size(m->t->path));
    EXPECT(m->size, fread(m->buffer, 1, m->size, file));
    CHECK(!memcmp(m->buffer, m->bytes, m->size));
    fclose(file);
}

static void run_model(rig *t, size_t page_size, int steps)
{
    model m = {t, page_size, 50 * page_size + 1, calloc(MOST_PAGES, page_size), malloc(MOST_PAGES * page_size)};
    CHECK(m.bytes && m.buffer);
    rig_create(t, BUDGET_PAGES * page_size);
    rig_map(t, (ucache_region_config){.page_size = page_size, .size = m.size});
    for (int step = 0; step < steps; step++) {
        const uint64_t die = below(&m, 200);
        if (die == 0)
            OK(ucache_set_budget(t->cache, (BUDGET_PAGES + below(&m, 200)) * page_size));
        else
            (die < 3     ? compare_file
             : die < 6   ? resize
             : die < 50  ? copy_out
             : die < 100 ? copy_in
             : die < 160 ? use_guard
                         : use_primitive)(&m);
        EXPECT(m.size, ucache_size(t->region));
    }
    compare_file(&m);
    free(m.bytes);
    free(m.buffer);
}

static void random_calls_match_an_array(rig *t)
{
    run_model(t, PAGE, STEPS);
}

static void random_calls_match_an_array_with_12k_pages(rig *t)
{
    run_model(t, 12 * KIB, STEPS / 2);
}

static void random_calls_match_an_array_with_256k_pages(rig *t)
{
    run_model(t, 256 * KIB, STEPS / 16);
}

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
        EACH_ENGINE(random_calls_match_an_array),
        EACH_ENGINE(random_calls_match_an_array_with_12k_pages),
        EACH_PLACEMENT(random_calls_match_an_array_with_256k_pages),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
