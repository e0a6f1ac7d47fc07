/* The rig, and what the transactions need from the benchmark's harness. */
#include "rig.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

/* It may be called on any thread, which rules out cmocka's own way to fail. */
void trial_fail(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    vfprintf(stderr, format, arguments);
    va_end(arguments);
    fputc('\n', stderr);
    _exit(EXIT_FAILURE);
}

void trial_require(bool succeeded, const char *what)
{
    if (!succeeded)
        trial_fail("%s: %s", what, strerror(errno));
}

void *trial_allocate(size_t bytes)
{
    void *memory = calloc(1, bytes);
    trial_require(memory != NULL, "calloc");
    return memory;
}

enum placement { IN_POOL, IN_AREA, ON_MMAP };

static void open_tree(struct rig *rig, enum placement placement)
{
    rig->cache = NULL;
    rig->database.calls = placement == ON_MMAP ? &tree_on_mmap : &tree_on_ucache;
    if (placement == ON_MMAP) {
        rig->region = mapped_open(rig->path, GIB);
    } else {
        const ucache_region_config config = {.page_size = PAGE_BYTES,
                                             .flags = placement == IN_POOL ? UCACHE_POOLED : 0};
        trial_require_ucache(ucache_create(&(ucache_config){.budget = 3 * MIB / 2}, &rig->cache));
        trial_require_ucache(ucache_map(rig->cache, rig->path, &config, &rig->region));
    }
    trial_require_ucache(rig->database.calls->open(rig->region, &rig->database.tree));
}

static void close_tree(struct rig *rig)
{
    trial_require_ucache(rig->database.calls->close(rig->database.tree));
    if (rig->cache)
        trial_require_ucache(ucache_destroy(rig->cache));
    else
        mapped_close(rig->region);
}

void rig_reopen_in_pool(struct rig *rig)
{
    close_tree(rig);
    open_tree(rig, IN_POOL);
}

/* The file has no name, so that it vanishes however the test ends. */
static int set_up(void **state, enum placement placement)
{
    struct rig *rig = *state = trial_allocate(sizeof *rig);
    const char *directory = getenv("TMPDIR");
    snprintf(rig->path, sizeof rig->path, "%s/tpcc-test.XXXXXX",
             directory && *directory ? directory : "/var/tmp");
    rig->fd = mkstemp(rig->path);
    trial_require(rig->fd >= 0 && unlink(rig->path) == 0, rig->path);
    snprintf(rig->path, sizeof rig->path, "/proc/self/fd/%d", rig->fd);
    rig->database.scale = tpcc_scale_of(WAREHOUSES, 250);
    open_tree(rig, placement);
    tpcc_load(&rig->database);
    return 0;
}

int rig_set_up_pool(void **state)
{
    return set_up(state, IN_POOL);
}

int rig_set_up_area(void **state)
{
    return set_up(state, IN_AREA);
}

int rig_set_up_mmap(void **state)
{
    return set_up(state, ON_MMAP);
}

int rig_tear_down(void **state)
{
    struct rig *rig = *state;
    close_tree(rig);
    close(rig->fd);
    free(rig);
    return 0;
}

static void add_bytes(uint64_t *digest, const uint8_t *data, size_t bytes)
{
    for (size_t i = 0; i < bytes; i++)
        *digest = (*digest + data[i] + 1) * UINT64_C(0x9e3779b97f4a7c15);
}

static bool add_row(void *context, const void *key, size_t key_bytes, const void *value, size_t value_bytes)
{
    add_bytes(context, key, key_bytes);
    add_bytes(context, value, value_bytes);
    return true;
}

uint64_t rig_digest(const struct rig *rig)
{
    uint64_t digest = 0;
    trial_require_ucache(
        rig->database.calls->scan_range(rig->database.tree, &(btree_range){0}, add_row, &digest));
    return digest;
}
