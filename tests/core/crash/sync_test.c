/* The contract of ucache_sync, under power cuts and kill -9: after a crash, each sector and the length hold a
 * value that they had at some time since they were last synced. */
#include "power.h"
#include "victim.h"

#include <inttypes.h>

enum {
    STEPS = 200,
    BUDGET_PAGES = 5,
    SECTORS = DISK_BYTES / SECTOR,
    PAGE_SECTORS = PAGE / SECTOR,
    KILLS = 12,
};

/* A change or a resize is noted before it starts, and a sync after it has returned. All count in sectors. */
typedef enum progress { CHANGING, RESIZING, SYNCED } progress;

typedef struct history {
    uint64_t now;
    bool allowed[STEPS + 1]; /* by version, or by length */
} history;

typedef struct contract {
    history sectors[SECTORS];
    history length;
} contract;

_Static_assert(SECTORS <= STEPS, "a history must hold any length");

static void history_change(history *self, uint64_t value)
{
    self->allowed[self->now = value] = true;
}

static void history_sync(history *self)
{
    memset(self->allowed, 0, sizeof self->allowed);
    self->allowed[self->now] = true;
}

static void contract_follow(contract *self, note progress)
{
    for (uint64_t sector = progress.first; sector < progress.first + progress.count; sector++)
        if (progress.what == SYNCED)
            history_sync(&self->sectors[sector]);
        else
            history_change(&self->sectors[sector], progress.value);
    if (progress.what == RESIZING)
        history_change(&self->length, progress.first);
    if (progress.what == SYNCED)
        history_sync(&self->length);
}

static void contract_check(const contract *self, const image *left)
{
    CHECK(self->length.allowed[left->size / SECTOR]);
    for (uint64_t sector = 0; sector < left->size / SECTOR; sector++) {
        const uint64_t version = stamp_of(left->bytes + sector * SECTOR, SECTOR, sector);
        CHECK(version <= STEPS && self->sectors[sector].allowed[version]);
    }
}

static void stamp_sectors(char *data, uint64_t first, uint64_t count, uint64_t version)
{
    for (uint64_t i = 0; i < count; i++)
        stamp(data + i * SECTOR, SECTOR, first + i, version);
}

static uint64_t below(rig *t, uint64_t limit)
{
    return rig_random(&t->random) % limit;
}

static void change_page(rig *t, machine *run, uint64_t page, uint64_t version)
{
    const uint64_t first = page * PAGE_SECTORS, left = ucache_size(t->region) / SECTOR - first;
    const uint64_t count = left < PAGE_SECTORS ? left : PAGE_SECTORS;
    machine_note(run, (note){CHANGING, first, count, version});
    if (!t->placement && !below(t, 3)) {
        OK(ucache_pin(t->region, page, 1));
        OK(ucache_check(t->cache)); /* with no latch, only waiting keeps a write off the page */
        stamp_sectors((char *)ucache_base(t->region) + page * PAGE, first, count, version);
        OK(ucache_mark_dirty(t->region, page, 1));
        OK(ucache_unpin(t->region, page, 1));
        return;
    }
    ucache_guard guard;
    OK(ucache_latch(t->region, page, UCACHE_EXCLUSIVE | (below(t, 2) ? UCACHE_FRESH : 0), &guard));
    stamp_sectors(guard.data, first, count, version);
    ucache_unlatch(&guard);
}

/* May span pages, and grow the region. */
static void write_bytes(rig *t, machine *run, uint64_t version)
{
    uint64_t data[2 * PAGE / sizeof(uint64_t)];
    const uint64_t count = 1 + below(t, 2 * PAGE_SECTORS), first = below(t, SECTORS - count + 1);
    if ((first + count) * SECTOR > ucache_size(t->region))
        machine_note(run, (note){RESIZING, first + count, 0, 0});
    machine_note(run, (note){CHANGING, first, count, version});
    stamp_sectors((char *)data, first, count, version);
    EXPECT(count * SECTOR, ucache_write(t->region, data, count * SECTOR, first * SECTOR));
}

static void resize(rig *t, machine *run)
{
    const uint64_t sectors = 1 + below(t, SECTORS);
    machine_note(run, (note){RESIZING, sectors, SECTORS - sectors, 0});
    OK(ucache_resize(t->region, sectors * SECTOR));
}

static void note_synced(machine *run, uint64_t first, uint64_t count)
{
    machine_note(run, (note){SYNCED, first * PAGE_SECTORS, count * PAGE_SECTORS, 0});
}

static size_t prefetch_nothing(void *context, ucache_region *region, uint64_t first, uint64_t count,
                               uint64_t *pages, size_t capacity)
{
    (void)context, (void)region, (void)first, (void)count, (void)pages, (void)capacity;
    return 0;
}

static void map_disk(rig *t, machine *run)
{
    const ucache_store store = machine_store(run, 0);
    const ucache_policy policy = {.choose_prefetch_pages = prefetch_nothing};
    const ucache_region_config config = {.max_size = DISK_BYTES, .flags = t->placement, .policy = &policy};
    OK(ucache_map_store(t->cache, &store, &config, &t->region));
}

static void unmap_disk(rig *t, machine *run)
{
    rig_unmap(t);
    note_synced(run, 0, DISK_PAGES);
}

static void take_step(rig *t, machine *run, uint64_t version)
{
    const uint64_t pages = (ucache_size(t->region) + PAGE - 1) / PAGE;
    const uint64_t page = below(t, pages), count = 1 + below(t, pages - page), choice = below(t, 40);
    const uint64_t list[2] = {below(t, pages), page};
    if (choice < 16) {
        change_page(t, run, page, version);
    } else if (choice < 22) {
        write_bytes(t, run, version);
    } else if (choice < 25) {
        resize(t, run);
    } else if (choice < 29) {
        OK(ucache_writeback(t->region, page, count));
    } else if (choice < 32) {
        OK(ucache_evict(t->region, page, count));
    } else if (choice < 35) {
        OK(ucache_sync(t->region, page, count));
        note_synced(run, page, count);
    } else if (choice < 37) {
        OK(ucache_sync_list(t->region, list, 2));
        note_synced(run, list[0], 1);
        note_synced(run, list[1], 1);
    } else if (choice < 39) {
        OK(ucache_sync(t->region, 0, UCACHE_ALL));
        note_synced(run, 0, DISK_PAGES);
    } else {
        unmap_disk(t, run);
        map_disk(t, run);
    }
}

static void cut_power_everywhere(rig *t, bool races)
{
    machine *const after = machine_create();
    size_t points = 0;
    while (points < CRASH_POINTS) {
        machine *const run = machine_create();
        rig_create(t, BUDGET_PAGES * PAGE);
        map_disk(t, run);
        resize(t, run);
        for (uint64_t version = 1; version <= STEPS; version++) {
            take_step(t, run, version);
            if (!races)
                OK(ucache_check(t->cache));
        }
        unmap_disk(t, run);
        OK(ucache_destroy(t->cache));
        t->cache = NULL;

        contract promised = {0};
        contract_follow(&promised, (note){SYNCED, 0, SECTORS, 0});
        for (const event *last; (last = machine_step(run));) {
            if (last->kind == EVENT_NOTE)
                contract_follow(&promised, last->note);
            if (last->kind == EVENT_NOTE && last->note.what != SYNCED)
                continue;
            machine_cut_power(run, &t->random, after);
            contract_check(&promised, &after->disks[0].visible);
            points++;
        }
        machine_destroy(run);
    }
    machine_destroy(after);
    printf("%zu crash points\n", points);
}

static void a_power_cut_loses_nothing_that_was_synced(rig *t)
{
    cut_power_everywhere(t, false);
}

static void a_power_cut_loses_nothing_that_was_synced_beside_background_writes(rig *t)
{
    cut_power_everywhere(t, true);
}

static void sync_covers_what_a_killed_writer_left_unflushed(rig *t)
{
    machine *const run = machine_create(), *const next = machine_create();
    rig_create(t, BUDGET_PAGES * PAGE);
    map_disk(t, run);
    OK(ucache_resize(t->region, PAGE));
    OK(page_write(t->region, 0, 7));
    OK(ucache_evict(t->region, 0, 1));
    OK(ucache_abandon(t->region));
    while (machine_step(run))
        continue;
    machine_kill_process(run, next);
    map_disk(t, next);
    rig_unmap(t);
    while (machine_step(next))
        continue;
    EXPECT(7, stamp_of(next->disks[0].durable.bytes, PAGE, 0));
    machine_destroy(run);
    machine_destroy(next);
}

/* Round n gives every page version n, and a file of DISK_PAGES + n pages. */
static void write_rounds(rig *t)
{
    rig_create(t, BUDGET_PAGES * PAGE);
    rig_map(t, (ucache_region_config){0});
    for (uint64_t round = 1;; round++) {
        OK(ucache_resize(t->region, (DISK_PAGES + round) * PAGE));
        for (uint64_t page = 0; page < DISK_PAGES + round; page++) {
            ucache_guard guard;
            OK(ucache_latch(t->region, page, UCACHE_EXCLUSIVE, &guard));
            stamp_sectors(guard.data, page * PAGE_SECTORS, PAGE_SECTORS, round);
            ucache_unlatch(&guard);
        }
        OK(ucache_sync(t->region, 0, UCACHE_ALL));
        printf("acknowledged %" PRIu64 "\n", round);
        OK(fflush(stdout));
    }
}

static void kill_9_loses_nothing_that_was_synced(rig *t)
{
    for (int kills = 0; kills < KILLS; kills++) {
        const uint64_t round = kill_during(t, write_rounds);
        const uint64_t size = file_size(t->path), synced_size = (DISK_PAGES + round) * PAGE;
        CHECK(size == synced_size || size == synced_size + PAGE);
        for (uint64_t sector = 0; sector < size / SECTOR; sector++) {
            const uint64_t version = file_stamp(t->path, sector, SECTOR);
            CHECK(version == (sector < synced_size / SECTOR ? round : 0) || version == round + 1);
        }
        OK(unlink(t->path));
    }
}

int main(int argc, char **argv)
{
    const rig_test tests[] = {
        EACH_PLACEMENT(a_power_cut_loses_nothing_that_was_synced),
        EACH_PLACEMENT(a_power_cut_loses_nothing_that_was_synced_beside_background_writes),
        EACH_PLACEMENT(sync_covers_what_a_killed_writer_left_unflushed),
        EACH_ENGINE(kill_9_loses_nothing_that_was_synced),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
