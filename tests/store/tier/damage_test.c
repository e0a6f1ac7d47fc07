/* A tier that is damaged, full, missing or not ours costs only speed. And the format stays readable. */
#include "tier_rig.h"

#include "src/os/os.h"

#include <sys/resource.h>
#include <sys/stat.h>
#include <xxhash.h>

enum { PAGES = 64, HEADER_WORDS = 7 };

static size_t read_file(const char *path, void *data, size_t capacity)
{
    FILE *const file = fopen(path, "re");
    CHECK(file);
    const size_t bytes = fread(data, 1, capacity, file);
    OK(fclose(file));
    return bytes;
}

static void expect_to_do_without(rig *t, const char *why)
{
    const ucache_store store = tier_open(t, MIB, UCACHE_TIER_WRITE_BACK, 0);
    CHECK(strstr(tier_info(&store).reason, "tier: not used") && strstr(tier_info(&store).reason, why));
    OK(ucache_map_store(t->cache, &store, &(ucache_region_config){.flags = UCACHE_POOLED}, &t->region));
    const uint64_t counter = 2 + rig_random(&t->random) % 1000;
    OK(ucache_ensure_cached(t->region, 0, PAGES));
    for (uint64_t page = 0; page < PAGES; page += 2)
        OK(page_write(t->region, page, counter));
    rig_unmap(t);
    EXPECT(counter, file_stamp(t->path, PAGES - 2, PAGE));
}

static void its_file_is_private_and_nobody_else_s_is_touched(rig *t)
{
    file_write_stamped(t->path, PAGES, PAGE, 1);
    const mode_t mask = umask(0);
    tier_visit(t, MIB, 0, PAGES, 1);
    umask(mask);
    struct stat status;
    OK(stat(tier_path(t), &status));
    EXPECT(0600, status.st_mode & 07777);
    OK(chmod(tier_path(t), 0640));
    expect_to_do_without(t, "mode 0600");
    OK(chmod(tier_path(t), 0600));
    file_overwrite(tier_path(t), 8, "\2", 1);
    expect_to_do_without(t, "format 2");
    file_write_stamped(tier_path(t), 2, PAGE, 7);
    expect_to_do_without(t, "holds something else");
    EXPECT(7, file_stamp(tier_path(t), 0, PAGE));
    EXPECT(2 * PAGE, file_size(tier_path(t)));
    OK(unlink(tier_path(t)));
    OK(mkfifo(tier_path(t), 0600));
    expect_to_do_without(t, "not a regular file");
    OK(unlink(tier_path(t)));
    OK(symlink("missing/tier", tier_path(t)));
    expect_to_do_without(t, "No such file");
}

static int no_space(const char *call)
{
    return !strcmp(call, "fallocate") ? -ENOSPC : 0;
}

static void a_tier_that_does_not_fit_is_left_out_until_it_does(rig *t)
{
    file_write_stamped(t->path, PAGES, PAGE, 1);
    uc_test_fault = no_space;
    expect_to_do_without(t, "No space");
    uc_test_fault = NULL;
    struct rlimit limit;
    OK(getrlimit(RLIMIT_FSIZE, &limit));
    OK(setrlimit(RLIMIT_FSIZE, &(struct rlimit){MIB / 2, limit.rlim_max}));
    expect_to_do_without(t, "too large");
    OK(setrlimit(RLIMIT_FSIZE, &limit));
    EXPECT(0, tier_visit(t, MIB, 1, 1, 1));
    EXPECT(1, tier_visit(t, MIB, 1, 1, 1));
    EXPECT(0, tier_visit(t, MIB / 2, 1, 1, 1));
    CHECK(file_size(tier_path(t)) <= MIB / 2);
    EXPECT(1, tier_visit(t, 0, 1, 1, 1));
}

static void it_may_be_cut_short_or_removed_while_in_use(rig *t)
{
    for (unsigned flags = 0; flags <= UCACHE_TIER_WRITE_BACK; flags++) {
        file_write_stamped(t->path, PAGES, PAGE, 1);
        const ucache_store store = tier_open(t, 4 * MIB, flags, 0);
        AWAIT(tier_expect(&store, 0, PAGES, 1) == PAGES);
        OK(truncate(tier_path(t), 0));
        EXPECT(0, tier_expect(&store, 0, PAGES, 1));
        CHECK(strstr(tier_info(&store).reason, "some reads failed"));
        OK(flags ? unlink(tier_path(t)) : 0);
        for (uint64_t page = 0; page < PAGES; page++)
            OK(tier_write(&store, page, 2));
        tier_expect(&store, 0, PAGES, 2);
        tier_sync_and_close(&store);
        EXPECT(0, tier_visit(t, MIB, 0, PAGES, 2));
        EXPECT(PAGES, tier_visit(t, MIB, 0, PAGES, 2));
    }
}

/* Half of the damaged headers get a good checksum, so that their fields are believed. */
static void damage_at_random(rig *t)
{
    static uint64_t words[MIB / 2 / sizeof(uint64_t)];
    const size_t count = read_file(tier_path(t), words, sizeof words) / sizeof *words;
    const uint64_t kind = rig_random(&t->random) % 5;
    if (kind < 2) {
        words[2 + rig_random(&t->random) % 5] ^= UINT64_C(1) << rig_random(&t->random) % 64;
        if (kind)
            words[HEADER_WORDS - 1] = XXH3_64bits(words, (HEADER_WORDS - 1) * sizeof *words);
    }
    for (int i = 0; kind >= 2 && count > 4096 && i < 300; i++) {
        const size_t span = kind == 2 ? count - 512 : 2800;
        uint64_t *const word = &words[512 + rig_random(&t->random) % span];
        *word = kind == 4 ? words[512 + rig_random(&t->random) % span] : rig_random(&t->random);
    }
    file_overwrite(tier_path(t), 0, words, count * sizeof *words);
}

static void random_damage_never_shows_and_heals(rig *t)
{
    file_write_stamped(t->path, PAGES, PAGE, 1);
    uint64_t hits = tier_visit(t, MIB / 2, 0, PAGES, 1);
    for (int round = 0; round < 80; round++) {
        damage_at_random(t);
        hits += tier_visit(t, MIB / 2, 0, PAGES, 1);
    }
    CHECK(hits > 0 && hits < 80 * PAGES);
    const ucache_store store = tier_open(t, MIB / 2, 0, UCACHE_READ_ONLY);
    AWAIT(tier_expect(&store, 0, PAGES / 4, 1) == PAGES / 4);
    tier_close(&store);
}

static atomic_int calls_left;

static int fail_the_chosen_call(const char *call)
{
    return strcmp(call, "transfer_length") != 0 && strcmp(call, "direct_alignment") != 0 && !calls_left-- ? -EIO
                                                                                                          : 0;
}

static _Atomic uint8_t memory_version;

static int sync_as_counter(void *context)
{
    (void)context;
    memory_version++;
    return 0;
}

static int identify_as_counter(void *context, ucache_store_identity *identity)
{
    (void)context;
    identity->version[0] = memory_version;
    return 0;
}

/* The source is memory, so every call that fails is the tier's. */
static void any_one_system_call_may_fail(rig *t)
{
    t->engine = "sync";
    rig_create(t, MIB);
    ucache_store source;
    OK(ucache_open_memory_store(4 * PAGE, &source));
    ucache_store lent = source;
    lent.close = NULL, lent.sync = sync_as_counter, lent.identify = identify_as_counter;
    for (unsigned flags = 0; flags <= UCACHE_TIER_WRITE_BACK; flags++)
        for (int call = 0, left = -1; left < 0; call++, left = calls_left) {
            const ucache_tier_config config = {.path = tier_path(t), .bytes = MIB, .flags = flags};
            const int64_t counter = tier_read(&source, 1);
            ucache_store store;
            calls_left = call;
            uc_test_fault = fail_the_chosen_call;
            if (!ucache_open_tier_store(t->cache, &lent, &config, &store)) {
                EXPECT(counter, tier_read(&store, 1));
                OK(tier_write(&store, 1, (uint64_t)counter + 1));
                const int error = store.sync(store.context);
                CHECK(!error || (flags && !store.sync(store.context)));
                EXPECT(counter + 1, tier_read(&store, 1));
                EXPECT(counter + 1, tier_read(&source, 1));
                tier_close(&store);
            }
            uc_test_fault = NULL;
        }
    source.close(source.context);
}

static int fixture_size(void *context, uint64_t *bytes)
{
    (void)context;
    *bytes = 2 * PAGE + 100;
    return 0;
}

static ssize_t fixture_read(void *context, void *buffer, size_t bytes, uint64_t offset)
{
    (void)context, (void)buffer, (void)bytes, (void)offset;
    return -ENOLINK;
}

static int fixture_identify(void *context, ucache_store_identity *identity)
{
    snprintf((char *)identity->source, sizeof identity->source, "fixture");
    snprintf((char *)identity->version, sizeof identity->version, "%s", (const char *)context);
    return 0;
}

static void format_1_serves_its_own_version_and_no_other(rig *t)
{
    static char copy[256 * KIB];
    file_overwrite(tier_path(t), 0, copy, read_file(FIXTURES "/tier-1.tier", copy, sizeof copy));
    rig_create(t, MIB);
    for (int version = 1; version <= 2; version++) {
        ucache_store store = {.context = version == 1 ? "1" : "2",
                              .size = fixture_size,
                              .read = fixture_read,
                              .identify = fixture_identify};
        OK(ucache_open_tier_store(t->cache, &store, &(ucache_tier_config){.path = tier_path(t)}, &store));
        _Alignas(PAGE) char data[2 * PAGE + 100];
        EXPECT(version == 1 ? (ssize_t)sizeof data : -ENOLINK, store.read(store.context, data, sizeof data, 0));
        for (size_t i = 0; version == 1 && i < sizeof data; i++)
            EXPECT('a' + i / PAGE, data[i]);
        tier_close(&store);
    }
}

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
        ONCE(its_file_is_private_and_nobody_else_s_is_touched),
        ONCE(a_tier_that_does_not_fit_is_left_out_until_it_does),
        ONCE(it_may_be_cut_short_or_removed_while_in_use),
        ONCE(random_damage_never_shows_and_heals),
        ONCE(any_one_system_call_may_fail),
        ONCE(format_1_serves_its_own_version_and_no_other),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
