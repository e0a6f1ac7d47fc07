/* The log example's own code, under power cuts and kill -9. After each, the balances must be exactly those
 * that the first n transfers give, where n is no less than the last one acknowledged. */
#include "power.h"
#include "victim.h"

#define main example_main
#include "../../../examples/wal.c"
#undef main

enum {
    TRANSFERS = 60,
    SMALL_PAGES = 6,
    SMALL_BUDGET_PAGES = 4,
    DEEPEST = 3, /* crashes in a row */
    KILLS = 20,
};

enum { ACCOUNTS_DISK, LOG_DISK };

/* Bounds on how many transfers recovery may find. */
typedef struct bounds {
    uint64_t acknowledged, started;
} bounds;

typedef struct campaign {
    rig *t;
    bank_config config;
    machine *machines[DEEPEST + 1];
    uint64_t points[DEEPEST + 1]; /* by crashes in a row */
    uint64_t repaired_pages;
} campaign;

static void check_balances(const bank *self, uint64_t pages)
{
    static int64_t gains[BANK_PAGES][ACCOUNTS_PER_PAGE];
    memset(gains, 0, pages * sizeof *gains);
    for (uint64_t number = 1; number <= self->log.last_transfer; number++) {
        const transfer move = made_up_transfer(number, pages);
        gains[move.from / ACCOUNTS_PER_PAGE][move.from % ACCOUNTS_PER_PAGE] -= move.amount;
        gains[move.to / ACCOUNTS_PER_PAGE][move.to % ACCOUNTS_PER_PAGE] += move.amount;
    }
    /* Backwards, so that no readahead runs. */
    for (uint64_t page = pages; page-- > 0;) {
        ucache_guard guard;
        OK(ucache_latch(self->accounts, page, UCACHE_SHARED, &guard));
        CHECK(!memcmp(((const account_page *)guard.data)->gains, gains[page], sizeof *gains));
        ucache_unlatch(&guard);
    }
}

static int open_on(const campaign *self, machine *disks, bank *opened)
{
    const ucache_store accounts = machine_store(disks, ACCOUNTS_DISK), log = machine_store(disks, LOG_DISK);
    return bank_open(opened, self->t->cache, &accounts, &log, self->config);
}

static void note_bounds(machine *disks, bounds known)
{
    machine_note(disks, (note){.first = known.acknowledged, .value = known.started});
}

/* Recovers, checks, and makes more transfers. */
static void live(campaign *self, machine *disks, bounds known, uint64_t transfers)
{
    bank opened;
    OK(open_on(self, disks, &opened));
    CHECK(opened.log.last_transfer >= known.acknowledged);
    CHECK(opened.log.last_transfer <= known.started);
    check_balances(&opened, SMALL_PAGES);
    self->repaired_pages += opened.repaired_pages;
    known.acknowledged = known.started = opened.log.last_transfer;
    note_bounds(disks, known);
    while (transfers--) {
        const transfer move = made_up_transfer(++known.started, SMALL_PAGES);
        note_bounds(disks, known);
        OK(bank_transfer(&opened, move.from, move.to, move.amount));
        if (rig_random(&self->t->random) % 6)
            continue;
        OK(rig_random(&self->t->random) % 4 ? bank_commit(&opened) : bank_checkpoint(&opened));
        known.acknowledged = known.started;
        note_bounds(disks, known);
    }
    bank_close(&opened);
}

/* Crashes at every point of one life. Now and then the life after that is crashed in the same way, from the
 * first step of its recovery on. */
static void crash_everywhere(campaign *self, size_t depth, bounds known)
{
    machine *const before = self->machines[depth], *const after = self->machines[depth + 1];
    uint64_t *const random = &self->t->random;
    for (const event *last; (last = machine_step(before));) {
        if (last->kind == EVENT_NOTE) {
            const bool promises_more = last->note.first > known.acknowledged;
            known = (bounds){last->note.first, last->note.value};
            if (!promises_more)
                continue;
        }
        const bool again = depth + 1 < DEEPEST && rig_random(random) % 24 == 0;
        if (again && rig_random(random) % 2)
            machine_kill_process(before, after);
        else
            machine_cut_power(before, random, after);
        live(self, after, known, again ? 4 : 0);
        self->points[depth + 1]++;
        if (again)
            crash_everywhere(self, depth + 1, known);
    }
}

static void power_cuts_lose_no_acknowledged_transfer_even_during_recovery(rig *t)
{
    campaign self = {.t = t, .config = {.pages = SMALL_PAGES, .flags = t->placement}};
    OK(ucache_create(&(ucache_config){.budget = SMALL_BUDGET_PAGES * PAGE, .io_threads = 1}, &t->cache));
    for (size_t depth = 1; depth <= DEEPEST; depth++)
        self.machines[depth] = machine_create();
    while (self.points[1] + self.points[2] + self.points[3] < CRASH_POINTS) {
        self.config.log_pages = 3 + rig_random(&t->random) % 7;
        self.machines[0] = machine_create();
        live(&self, self.machines[0], (bounds){0}, TRANSFERS);
        crash_everywhere(&self, 0, (bounds){0});
        machine_destroy(self.machines[0]);
    }
    for (size_t depth = 1; depth <= DEEPEST; depth++)
        machine_destroy(self.machines[depth]);
    printf("crash points: %" PRIu64 " first, %" PRIu64 " second, %" PRIu64 " third in a row; %" PRIu64
           " torn pages repaired\n",
           self.points[1], self.points[2], self.points[3], self.repaired_pages);
    CHECK(self.points[DEEPEST] && self.repaired_pages);
}

static void run_for_ever(rig *t)
{
    run(t->directory, t->placement, UINT64_MAX);
}

/* Every other time, recovery is left to the next victim. */
static void kill_9_loses_no_acknowledged_transfer(rig *t)
{
    for (int kills = 1; kills <= KILLS; kills++) {
        const uint64_t acknowledged = kill_during(t, run_for_ever);
        if (kills % 2)
            continue;
        bank opened;
        rig_create(t, BUDGET_PAGES * PAGE);
        OK(bank_open_in(&opened, t->cache, t->directory, t->placement));
        CHECK(opened.log.last_transfer >= acknowledged);
        CHECK(opened.log.last_transfer <= acknowledged + TRANSFERS_PER_COMMIT);
        check_balances(&opened, BANK_PAGES);
        bank_close(&opened);
        OK(ucache_destroy(t->cache));
        t->cache = NULL;
    }
}

static int fail_to_flush(void *context)
{
    (void)context;
    return -EIO;
}

static void no_page_is_written_once_the_log_has_failed(rig *t)
{
    const campaign self = {.t = t, .config = {SMALL_PAGES, DISK_PAGES, t->placement}};
    machine *const disks = machine_create();
    bank opened;
    rig_create(t, SMALL_BUDGET_PAGES * PAGE);
    OK(open_on(&self, disks, &opened));
    opened.log.store.sync = fail_to_flush;
    OK(bank_transfer(&opened, 0, ACCOUNTS_PER_PAGE, 5));
    EXPECT(-EIO, bank_commit(&opened));
    opened.log.store = machine_store(disks, LOG_DISK);
    EXPECT(-EIO, bank_commit(&opened));
    EXPECT(-EBUSY, bank_checkpoint(&opened));
    bank_close(&opened);
    for (const event *last; (last = machine_step(disks));)
        CHECK(last->kind != EVENT_WRITE || last->disk != ACCOUNTS_DISK);
    machine_destroy(disks);
}

static void a_page_that_is_ahead_of_a_damaged_log_is_refused(rig *t)
{
    const campaign self = {.t = t, .config = {SMALL_PAGES, DISK_PAGES, t->placement}};
    machine *const disks = machine_create();
    bank opened;
    rig_create(t, SMALL_BUDGET_PAGES * PAGE);
    OK(open_on(&self, disks, &opened));
    OK(bank_transfer(&opened, 0, ACCOUNTS_PER_PAGE, 5));
    OK(ucache_evict(opened.accounts, 1, 1));
    bank_close(&opened);
    disks->disks[LOG_DISK].visible.bytes[SECTOR] ^= 1;
    OK(open_on(&self, disks, &opened));
    EXPECT(-EBADMSG, bank_transfer(&opened, 0, ACCOUNTS_PER_PAGE, 5));
    SAYS("page 1 is ahead");
    bank_close(&opened);
    machine_destroy(disks);
}

static void the_program_goes_on_where_it_stopped_and_refuses_a_lost_log(rig *t)
{
    char *arguments[] = {"example-wal", t->directory, "150", NULL};
    OK(example_main(3, arguments));
    OK(example_main(3, arguments));
    bank opened;
    rig_create(t, BUDGET_PAGES * PAGE);
    OK(bank_open_in(&opened, t->cache, t->directory, 0));
    EXPECT(300, opened.log.last_transfer);
    check_balances(&opened, BANK_PAGES);
    EXPECT(1, example_main(3, arguments));
    SAYS("already mapped");
    bank_close(&opened);

    snprintf(t->path, sizeof t->path, "%s/log", t->directory);
    OK(unlink(t->path));
    EXPECT(1, example_main(3, arguments));
    SAYS("missing or damaged");
    EXPECT(2, example_main(1, arguments));
}

int main(int argc, char **argv)
{
    const rig_test tests[] = {
        EACH_PLACEMENT(power_cuts_lose_no_acknowledged_transfer_even_during_recovery),
        EACH_PLACEMENT(kill_9_loses_no_acknowledged_transfer),
        EACH_PLACEMENT(no_page_is_written_once_the_log_has_failed),
        ONCE(a_page_that_is_ahead_of_a_damaged_log_is_refused),
        ONCE(the_program_goes_on_where_it_stopped_and_refuses_a_lost_log),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
