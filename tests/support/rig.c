/* Running tests in each variant, and failing from any thread. */
#include "rig.h"

#include "src/os/os.h"

#include <ftw.h>
#include <inttypes.h>
#include <signal.h>
#include <time.h>

enum { WATCHDOG_SECONDS = 300 };

typedef struct variant {
    const rig_test *test;
    char name[160];
    rig rig;
} variant;

static uint64_t seed;
static const variant *running;

void rig_fail(const char *file, int line, const char *what, long long got, long long wanted)
{
    fprintf(stderr, "%s:%d: %s: %s", file, line, running ? running->name : "", what);
    if (got != wanted)
        fprintf(stderr, " gave %lld, not %lld", got, wanted);
    fprintf(stderr, "\n  last error: %s\n  replay with UCACHE_SEED=%" PRIu64 "\n", ucache_last_error(), seed);
    /* No jump back into cmocka: other threads may still be using the stack of the test. */
    _exit(1);
}

void rig_cannot_run(const char *reason)
{
    fprintf(stderr, "%s cannot run here: %s\n", running->name, reason);
    if (getenv("CI"))
        fail();
    skip();
}

unsigned rig_flags(void)
{
    const char *const flags = getenv("UCACHE_TEST_FLAGS");
    return flags ? (unsigned)strtoul(flags, NULL, 0) : 0;
}

const char *rig_device(void)
{
    return getenv("UCACHE_TEST_DEVICE");
}

static void on_watchdog(int signal)
{
    (void)signal;
    static const char text[] = "the test hangs\n";
    if (write(STDERR_FILENO, text, sizeof text - 1) >= 0)
        abort();
    _exit(1);
}

static int set_up(void **state)
{
    variant *const self = *state;
    rig *const t = &self->rig;
    const char *const parent = getenv("TMPDIR");
    snprintf(t->directory, sizeof t->directory, "%s/ucache-test-XXXXXX", parent ? parent : "/var/tmp");
    if (!mkdtemp(t->directory))
        return -1;
    snprintf(t->path, sizeof t->path, "%s/data", t->directory);
    if (rig_device())
        snprintf(t->path, sizeof t->path, "%s", rig_device());
    t->random = seed;
    running = self;
    alarm(WATCHDOG_SECONDS);
    return 0;
}

static void run_variant(void **state)
{
    variant *const self = *state;
    rig *const t = &self->rig;
    self->test->run(t);
    if (t->cache) {
        OK(ucache_check(t->cache));
        OK(ucache_destroy(t->cache));
    }
}

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *walk)
{
    (void)status, (void)type, (void)walk;
    return remove(path);
}

static int tear_down(void **state)
{
    const variant *const self = *state;
    return nftw(self->rig.directory, remove_entry, 8, FTW_DEPTH | FTW_PHYS);
}

/* Where the host denies io_uring, its variants test the fallback instead, and say so in their names. */
static const char *engine_or_fallback(const char *engine)
{
    ucache *cache = NULL;
    const int error = ucache_create(&(ucache_config){.io_engine = engine, .io_threads = 1}, &cache);
    OK(ucache_destroy(cache));
    CHECK(!error || !getenv("CI") || getenv("UCACHE_TEST_LOCKED_DOWN"));
    return error ? NULL : engine;
}

int rig_main(int argc, char **argv, const rig_test *tests, size_t count)
{
    enum { PLACEMENTS = 2, ENGINES = 3 };
    const char *const given = getenv("UCACHE_SEED");
    seed = given ? strtoull(given, NULL, 10) : (uint64_t)time(NULL);
    printf("UCACHE_SEED=%" PRIu64 "\n", seed);
    fflush(stdout);
    signal(SIGALRM, on_watchdog);
    const char *const address_space = getenv("UCACHE_TEST_ADDRESS_SPACE");
    if (address_space)
        uc_test_address_space = strtoull(address_space, NULL, 10);
    const char *const engines[ENGINES] = {engine_or_fallback("uring"), engine_or_fallback("aio"), "sync"};
    variant *const variants = calloc(count * PLACEMENTS * ENGINES, sizeof *variants);
    struct CMUnitTest *const units = calloc(count * PLACEMENTS * ENGINES, sizeof *units);
    CHECK(variants && units);
    size_t total = 0;
    for (const rig_test *test = tests; test < tests + count; test++) {
        const bool placed = test->variants != RIG_ONCE, engined = test->variants == RIG_ENGINES;
        for (size_t i = 0; i < (engined ? PLACEMENTS * ENGINES : placed ? PLACEMENTS : 1); i++, total++) {
            variant *const self = &variants[total];
            self->test = test;
            self->rig.placement = i % PLACEMENTS ? UCACHE_POOLED : 0;
            self->rig.engine = engined ? engines[i / PLACEMENTS] : NULL;
            const char *const placement = self->rig.placement ? "/pool" : "/area";
            const char *const engine = self->rig.engine ? self->rig.engine : "fallback";
            snprintf(self->name, sizeof self->name, "%s%s%s%s", test->name, placed ? placement : "",
                     engined ? "/" : "", engined ? engine : "");
            units[total] = (struct CMUnitTest){self->name, run_variant, set_up, tear_down, self};
        }
    }
    if (argc > 1)
        cmocka_set_test_filter(argv[1]);
    const int failed = _cmocka_run_group_tests(argv[0], units, total, NULL, NULL);
    running = NULL;
    free(units);
    free(variants);
    return failed != 0;
}

uint64_t rig_random(uint64_t *state)
{
    uint64_t value = *state += UINT64_C(0x9e3779b97f4a7c15);
    value = (value ^ value >> 32) * UINT64_C(0xd6e8feb86659fd93);
    value = (value ^ value >> 32) * UINT64_C(0xd6e8feb86659fd93);
    return value ^ value >> 32;
}

void rig_create(rig *t, size_t budget)
{
    OK(ucache_create(&(ucache_config){.budget = budget, .io_engine = t->engine}, &t->cache));
}

void rig_map(rig *t, ucache_region_config config)
{
    config.flags |= t->placement | rig_flags() | (config.flags & UCACHE_READ_ONLY ? 0 : UCACHE_CREATE);
    OK(ucache_map(t->cache, t->path, &config, &t->region));
}

void rig_open(rig *t, uint64_t budget_pages, uint64_t file_pages)
{
    file_write_stamped(t->path, file_pages, PAGE, 1);
    rig_create(t, budget_pages * PAGE);
    rig_map(t, (ucache_region_config){.length = rig_device() ? file_pages * PAGE : 0});
}

void rig_unmap(rig *t)
{
    OK(ucache_check(t->cache));
    OK(ucache_unmap(t->region));
    t->region = NULL;
}

ucache_stats rig_stats(const rig *t)
{
    ucache_stats stats;
    OK(ucache_region_stats(t->region, &stats));
    return stats;
}
