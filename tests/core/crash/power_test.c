/* The model of power loss does the harm that the other tests count on, and no more. */
#include "power.h"

enum { CUTS = 500 };

static void fill_page(const ucache_store *store, char value)
{
    char page[PAGE];
    memset(page, value, PAGE);
    EXPECT(PAGE, store->write(store->context, page, PAGE, 0));
}

/* One page of 'a' is durable. 'b', a second page of length and 'c' follow, unflushed. */
static machine *machine_with_unflushed_work(void)
{
    machine *const self = machine_create();
    const ucache_store store = machine_store(self, 0);
    OK(store.resize(store.context, PAGE));
    fill_page(&store, 'a');
    OK(store.sync(store.context));
    fill_page(&store, 'b');
    OK(store.resize(store.context, 2 * PAGE));
    fill_page(&store, 'c');
    while (machine_step(self))
        continue;
    return self;
}

static void expect_every_outcome(rig *t, const machine *before)
{
    machine *const after = machine_create();
    const image *const left = &after->disks[0].visible;
    bool whole['c' + 1] = {false}, pages[3] = {false}, torn = false;
    for (int cut = 0; cut < CUTS; cut++) {
        machine_cut_power(before, &t->random, after);
        for (const char *sector = left->bytes; sector < left->bytes + PAGE; sector += SECTOR)
            CHECK(*sector >= 'a' && *sector <= 'c' && !memcmp(sector, sector + 1, SECTOR - 1));
        if (memcmp(left->bytes, left->bytes + 1, PAGE - 1) != 0)
            torn = true;
        else
            whole[(size_t)left->bytes[0]] = true;
        pages[left->size / PAGE] = true;
    }
    CHECK(whole['a'] && whole['b'] && whole['c'] && torn);
    CHECK(!pages[0] && pages[1] && pages[2]);
    machine_destroy(after);
}

static void unflushed_work_is_dropped_kept_or_torn_at_sectors(rig *t)
{
    machine *const before = machine_with_unflushed_work();
    expect_every_outcome(t, before);
    machine_destroy(before);
}

static void a_killed_process_leaves_its_work_visible_but_not_durable(rig *t)
{
    machine *const before = machine_with_unflushed_work(), *const after = machine_create();
    machine_kill_process(before, after);
    EXPECT('c', after->disks[0].visible.bytes[0]);
    expect_every_outcome(t, after);
    machine_destroy(before);
    machine_destroy(after);
}

static void a_flush_makes_all_before_it_safe(rig *t)
{
    machine *const before = machine_with_unflushed_work(), *const after = machine_create();
    const ucache_store store = machine_store(before, 0);
    OK(store.sync(store.context));
    CHECK(machine_step(before));
    for (int cut = 0; cut < CUTS; cut++) {
        machine_cut_power(before, &t->random, after);
        CHECK(!memcmp(&after->disks[0].visible, &before->disks[0].visible, sizeof(image)));
    }
    machine_destroy(before);
    machine_destroy(after);
}

/* Dropping alone cannot leave data in a page that was cut off and regrown, if the cut is seen to have landed.
 */
static void unflushed_work_lands_out_of_order(rig *t)
{
    machine *const before = machine_create(), *const after = machine_create();
    const ucache_store store = machine_store(before, 0);
    OK(store.resize(store.context, PAGE));
    fill_page(&store, 'a');
    OK(store.sync(store.context));
    fill_page(&store, 'b');
    OK(store.resize(store.context, SECTOR));
    OK(store.resize(store.context, PAGE));
    while (machine_step(before))
        continue;
    const char *const bytes = after->disks[0].visible.bytes;
    bool reordered = false;
    for (int cut = 0; cut < 20 * CUTS && !reordered; cut++) {
        machine_cut_power(before, &t->random, after);
        reordered = !bytes[SECTOR] && bytes[2 * SECTOR] == 'b';
    }
    CHECK(reordered);
    machine_destroy(before);
    machine_destroy(after);
}

int main(int argc, char **argv)
{
    const rig_test tests[] = {
        ONCE(unflushed_work_is_dropped_kept_or_torn_at_sectors),
        ONCE(unflushed_work_lands_out_of_order),
        ONCE(a_flush_makes_all_before_it_safe),
        ONCE(a_killed_process_leaves_its_work_visible_but_not_durable),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
