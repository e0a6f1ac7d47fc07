/* Which pages the Parquet prefetcher loads. Every read waits for the background, so the counts are exact. */
#include "faulty_store.h"
#include "sample.h"

#include <fcntl.h>

/* Chunks share their first and last pages with their neighbours. */
static const sample usual = {.groups = 6, .columns = 5, .chunk_bytes = 10 * PAGE + 100};
static const ucache_policy parquet = {.choose_prefetch_pages = ucache_parquet_prefetcher};

static atomic_int messages;
static char message[KIB];

static void keep_message(void *context, ucache_log_level level, const char *text)
{
    (void)context;
    if (level == UCACHE_LOG_ERROR && strstr(text, "Parquet")) {
        snprintf(message, sizeof message, "%s", text);
        messages++;
    }
}

static void create(rig *t, size_t budget)
{
    messages = 0;
    if (!t->cache)
        OK(ucache_create(&(ucache_config){.budget = budget, .log = keep_message}, &t->cache));
}

static void map(rig *t, size_t budget, const ucache_policy *policy)
{
    create(t, budget);
    rig_map(t, (ucache_region_config){.flags = UCACHE_READ_ONLY, .policy = policy});
}

static void read_footer(rig *t, const sample *shape)
{
    for (uint64_t end = ucache_size(t->region); end > sample_data_end(shape); end -= end < PAGE ? end : PAGE)
        EXPECT(1, ucache_read(t->region, &(char){0}, 1, end - 1));
    OK(ucache_check(t->cache));
}

static void open_sample(rig *t, const sample *shape, size_t budget)
{
    sample_write(shape, t->path);
    map(t, budget, &parquet);
    read_footer(t, shape);
}

static void read_bytes(ucache_region *region, uint64_t offset, size_t bytes)
{
    uint8_t data[2 * PAGE];
    EXPECT(bytes, ucache_read(region, data, bytes, offset));
    for (size_t i = offset < 4 ? 4 : 0; i < bytes; i++)
        CHECK(data[i] == sample_filler(offset + i));
}

static void touch(rig *t, const sample *shape, size_t group, size_t column)
{
    read_bytes(t->region, sample_start(shape, group, column) + PAGE, 1);
    OK(ucache_check(t->cache));
}

static void read_chunk(rig *t, const sample *shape, size_t group, size_t column)
{
    for (uint64_t done = 0; done < shape->chunk_bytes; done += PAGE) {
        const uint64_t left = shape->chunk_bytes - done;
        read_bytes(t->region, sample_start(shape, group, column) + done, left < PAGE ? left : PAGE);
        OK(ucache_check(t->cache));
    }
}

/* Of those that the chunk does not share. */
static uint64_t cached_pages(const rig *t, const sample *shape, size_t group, size_t column)
{
    const uint64_t start = sample_start(shape, group, column);
    uint64_t count = 0;
    for (uint64_t page = start / PAGE + 1; page < (start + shape->chunk_bytes) / PAGE; page++)
        count += ucache_is_cached(t->region, page);
    return count;
}

static void expect_only_two_chunks(const rig *t, const sample *shape, size_t group, size_t column)
{
    for (size_t g = 0; g < shape->groups; g++)
        for (size_t c = 0; c < shape->columns; c++)
            EXPECT(c == column && (g == group || g == group + 1) ? 9 : 0, cached_pages(t, shape, g, c));
}

static void a_miss_loads_its_chunk_and_that_column_of_the_next_group(rig *t)
{
    sample shape = usual;
    for (shape.flaw = SOUND; shape.flaw <= BACKWARDS; shape.flaw++) {
        open_sample(t, &shape, 8 * MIB);
        touch(t, &shape, 2, 3);
        expect_only_two_chunks(t, &shape, 2, 3);
        EXPECT(0, messages);
        rig_unmap(t);
    }
}

static void a_scan_misses_only_at_its_start_and_leaves_other_columns_alone_under_any_policy(rig *t)
{
    sample_write(&usual, t->path);
    for (size_t i = 0; ucache_policy_at(i); i++) {
        ucache_policy policy = *ucache_policy_at(i);
        policy.choose_prefetch_pages = ucache_prefetcher_named("parquet");
        map(t, 8 * MIB, &policy);
        read_footer(t, &usual);
        for (size_t group = 0; group < usual.groups; group++) {
            read_chunk(t, &usual, group, 1);
            read_chunk(t, &usual, group, 3);
            for (size_t column = 0; column < usual.columns; column += 2)
                EXPECT(0, cached_pages(t, &usual, group, column));
        }
        EXPECT(1 + 2 * 2, rig_stats(t).misses); /* the footer; each column's shared first page, and the next */
        rig_unmap(t);
    }
}

static void chunks_smaller_than_a_page_are_followed_too(rig *t)
{
    const sample shape = {.groups = 8, .columns = 30, .chunk_bytes = 3000};
    open_sample(t, &shape, 8 * MIB);
    read_chunk(t, &shape, 0, 10);
    const uint64_t misses = rig_stats(t).misses;
    for (size_t group = 1; group < shape.groups; group++)
        read_chunk(t, &shape, group, 10);
    EXPECT(misses, rig_stats(t).misses);
    CHECK(rig_stats(t).prefetches <= 4 * shape.groups);
}

static void a_group_larger_than_the_budget_is_loaded_a_window_at_a_time(rig *t)
{
    const sample shape = {.groups = 2, .columns = 2, .chunk_bytes = MIB};
    open_sample(t, &shape, MIB);
    touch(t, &shape, 0, 0);
    touch(t, &shape, 0, 1);
    EXPECT(MIB / 8 / PAGE, rig_stats(t).prefetches);
    const uint64_t misses = rig_stats(t).misses;
    read_chunk(t, &shape, 0, 1);
    read_chunk(t, &shape, 1, 1);
    CHECK(rig_stats(t).misses - misses < 16); /* of 512 pages; eviction may take a few before their turn */
}

static void a_footer_that_the_reader_skipped_is_fetched(rig *t)
{
    sample shape = usual;
    shape.comment_bytes = 5 * PAGE;
    sample_write(&shape, t->path);
    map(t, 8 * MIB, &parquet);
    touch(t, &shape, 0, 0); /* asks for the tail */
    touch(t, &shape, 0, 1); /* and for the rest */
    touch(t, &shape, 3, 2);
    EXPECT(9, cached_pages(t, &shape, 4, 2));
}

static void plain_access_gets_it_too(rig *t)
{
    sample_write(&usual, t->path);
    create(t, 8 * MIB);
    const ucache_region_config config = {.flags = UCACHE_READ_ONLY | UCACHE_TRANSPARENT, .policy = &parquet};
    const int error = ucache_map(t->cache, t->path, &config, &t->region);
    if (error == -ENOTSUP)
        rig_cannot_run(ucache_last_error());
    OK(error);
    const uint8_t *const bytes = ucache_base(t->region);
    const uint64_t offset = sample_start(&usual, 1, 2) + PAGE;
    EXPECT('1', bytes[ucache_size(t->region) - 1]);
    OK(ucache_check(t->cache));
    EXPECT(sample_filler(offset), *(const volatile uint8_t *)&bytes[offset]);
    OK(ucache_check(t->cache));
    expect_only_two_chunks(t, &usual, 1, 2);
}

static void a_rewritten_file_is_examined_again(rig *t)
{
    sample shape = usual;
    open_sample(t, &shape, 8 * MIB);
    touch(t, &shape, 0, 0);
    const uint64_t size = ucache_size(t->region);
    shape.flaw = BACKWARDS;
    sample_write(&shape, t->path);
    OK(ucache_invalidate(t->region, 0, UCACHE_ALL));
    EXPECT(size, ucache_size(t->region));
    read_footer(t, &shape);
    touch(t, &shape, 2, 3);
    expect_only_two_chunks(t, &shape, 2, 3);
}

static void expect_off(rig *t, const sample *shape, const char *cause)
{
    read_footer(t, shape);
    for (size_t group = 0; group < shape->groups; group++)
        read_chunk(t, shape, group, 1);
    for (size_t group = 0; group < shape->groups; group++)
        EXPECT(0, cached_pages(t, shape, group, 3));
    CHECK(rig_stats(t).misses >= shape->groups * 10);
    EXPECT(1, messages);
    CHECK(strstr(message, cause) && strstr(message, t->path));
    rig_unmap(t);
}

static void a_footer_that_cannot_be_used_only_turns_it_off(rig *t)
{
    sample shape = usual;
    for (shape.flaw = OVERLAPPING; shape.flaw <= ENCRYPTED_COLUMNS; shape.flaw++) {
        sample_write(&shape, t->path);
        map(t, 2 * MIB, &parquet);
        expect_off(t, &shape, shape.flaw == ENCRYPTED_COLUMNS ? "encrypted" : "damaged");
    }
    static const char *const tails[][2] = {{"\1\0\0\0PARE", "encrypted"},
                                           {"\1\0\0\0PAR2", "does not end as"},
                                           {"\0\0\0\0PAR1", "cannot have 0 bytes"},
                                           {"\377\377\377\377PAR1", "cannot have 4294967295 bytes"},
                                           {"\1\0\4\0PAR1", "has 262145 bytes, and the budget allows 262144"}};
    for (size_t i = 0; i < COUNT_OF(tails); i++) {
        sample_write(&usual, t->path);
        const int fd = open(t->path, O_WRONLY | O_CLOEXEC);
        EXPECT(8, pwrite(fd, tails[i][0], 8, (off_t)file_size(t->path) - 8));
        close(fd);
        map(t, 2 * MIB, &parquet);
        expect_off(t, &usual, tails[i][1]);
    }
}

static void a_footer_that_cannot_be_read_is_not_tried_for_ever(rig *t)
{
    static faulty_store store;
    sample_write(&usual, t->path);
    create(t, 8 * MIB);
    const ucache_store table = faulty_open(t, &store);
    store.only_page = (file_size(t->path) - 1) / PAGE;
    store.failures_left[CALL_READ] = FOREVER;
    OK(ucache_map_store(t->cache, &table, &(ucache_region_config){.policy = &parquet}, &t->region));
    read_chunk(t, &usual, 0, 1);
    EXPECT(1, rig_stats(t).read_errors);
    EXPECT(1, messages);
    store.failures_left[CALL_READ] = 0;
    read_footer(t, &usual);
    touch(t, &usual, 3, 2);
    EXPECT(9, cached_pages(t, &usual, 4, 2));
}

static void scan_and_drop_the_footer(void *context, size_t index)
{
    ucache_region *const region = context;
    const uint64_t last = (ucache_size(region) - 1) / PAGE;
    for (size_t group = 0; group < 4 * usual.groups; group++) {
        ucache_evict(region, last, 1);
        EXPECT(1, ucache_read(region, &(char){0}, 1, last * PAGE));
        for (uint64_t done = 0; done < usual.chunk_bytes - 2 * PAGE; done += 2 * PAGE)
            read_bytes(region, sample_start(&usual, group % usual.groups, index) + done, 2 * PAGE);
    }
}

static void threads_read_while_the_layout_is_replaced(rig *t)
{
    open_sample(t, &usual, 512 * KIB);
    run_threads(4, scan_and_drop_the_footer, t->region);
    CHECK(rig_stats(t).prefetches > 0 && !messages);
}

static void count_release(void *state)
{
    ++**(int **)state;
}

static void hook_state_belongs_to_a_region_and_a_key_until_unmap(rig *t)
{
    static const char keys[2];
    int released = 0;
    rig_open(t, 16, 4);
    ucache_region *other;
    OK(ucache_map_scratch(t->cache, t->directory, NULL, &other));
    int **const state = ucache_hook_state(t->region, &keys[0], sizeof *state, count_release);
    CHECK(state && !*state);
    *state = &released;
    int **const others[] = {ucache_hook_state(t->region, &keys[1], sizeof *state, NULL),
                            ucache_hook_state(other, &keys[0], sizeof *state, NULL)};
    CHECK(others[0] && !*others[0] && others[1] && !*others[1]);
    OK(ucache_set_policy(t->region, ucache_policy_named("lru")));
    CHECK(ucache_hook_state(t->region, &keys[0], sizeof *state, count_release) == state);
    CHECK(!ucache_hook_state(t->region, &keys[0], 64, NULL) && !ucache_hook_state(t->region, NULL, 1, NULL));
    CHECK(!ucache_hook_state(NULL, keys, 1, NULL) && !ucache_hook_state(other, &keys[1], SIZE_MAX, NULL));
    EXPECT(0, released);
    rig_unmap(t);
    EXPECT(1, released);
}

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
        EACH_PLACEMENT(a_miss_loads_its_chunk_and_that_column_of_the_next_group),
        ONCE(a_scan_misses_only_at_its_start_and_leaves_other_columns_alone_under_any_policy),
        ONCE(chunks_smaller_than_a_page_are_followed_too),
        ONCE(a_group_larger_than_the_budget_is_loaded_a_window_at_a_time),
        ONCE(a_footer_that_the_reader_skipped_is_fetched),
        ONCE(plain_access_gets_it_too),
        ONCE(a_rewritten_file_is_examined_again),
        ONCE(a_footer_that_cannot_be_used_only_turns_it_off),
        ONCE(a_footer_that_cannot_be_read_is_not_tried_for_ever),
        EACH_PLACEMENT(threads_read_while_the_layout_is_replaced),
        ONCE(hook_state_belongs_to_a_region_and_a_key_until_unmap),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
