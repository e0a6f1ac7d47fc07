/* What each transaction does, the mix on several threads, and that the check sees each kind of fault. */
#include "draw.h"
#include "mapped.h"
#include "rig.h"

#include <pthread.h>
#include <stdatomic.h>

enum { THREAD_TRANSACTIONS = 2000 };

static void assert_consistent(const struct tpcc *database)
{
    assert_string_equal(tpcc_check(database).first_fault, "");
}

struct team {
    const struct tpcc *database;
    atomic_uint next_thread;
    atomic_uint counts[TRANSACTION_KINDS];
};

static void *run_mix(void *context)
{
    struct team *team = context;
    const uint32_t thread = team->next_thread++;
    uint64_t random = thread;
    for (uint32_t i = 0; i < THREAD_TRANSACTIONS; i++)
        team->counts[tpcc_run_one(team->database, thread, WAREHOUSES, &random)]++;
    return NULL;
}

struct remote_counts {
    uint32_t payments;
    uint32_t lines;
};

static bool count_remote_payment(void *context, uint32_t id, const void *row)
{
    (void)id;
    ((struct remote_counts *)context)->payments += ((const struct history *)row)->customer_warehouse != 1;
    return true;
}

static bool count_remote_line(void *context, uint32_t id, const void *row)
{
    (void)id;
    ((struct remote_counts *)context)->lines += ((const struct order_line *)row)->supply_warehouse != 1;
    return true;
}

/* The inputs are seeded, so the counts are the same in every run. */
static void the_mix_on_three_threads_stays_consistent(void **state)
{
    struct rig *rig = *state;
    rig->database.batches = true;
    struct team team = {.database = &rig->database};
    pthread_t threads[WAREHOUSES];
    for (size_t i = 0; i < WAREHOUSES; i++)
        assert_int_equal(pthread_create(&threads[i], NULL, run_mix, &team), 0);
    for (size_t i = 0; i < WAREHOUSES; i++)
        assert_int_equal(pthread_join(threads[i], NULL), 0);
    assert_consistent(&rig->database);
    const uint32_t expected[] = {2673, 2580, 240, 240, 240, 27}, leeway[] = {110, 110, 45, 45, 45, 15};
    for (size_t kind = 0; kind < TRANSACTION_KINDS; kind++)
        assert_in_range(team.counts[kind], expected[kind] - leeway[kind], expected[kind] + leeway[kind]);

    struct remote_counts remote = {0};
    for (uint32_t district = 1; district <= DISTRICTS; district++) {
        rows_scan(
            &rig->database,
            (struct row_range){key_group(TABLE_HISTORY, 1, district), .row_bytes = sizeof(struct history)},
            count_remote_payment, &remote);
        rows_scan(&rig->database,
                  (struct row_range){key_group(TABLE_ORDER_LINE, 1, district),
                                     .row_bytes = sizeof(struct order_line)},
                  count_remote_line, &remote);
    }
    assert_in_range(remote.payments, 129 - 35, 129 + 35);
    assert_in_range(remote.lines, 90 - 30, 90 + 30);

    const uint64_t digest = rig_digest(rig);
    rig_reopen_in_pool(rig);
    btree_summary summary;
    assert_int_equal(btree_check(rig->database.tree, &summary), 0);
    assert_int_equal(rig_digest(rig), digest);
}

static struct stock set_stock(const struct tpcc *database, uint32_t warehouse, uint32_t item, uint16_t quantity)
{
    struct stock stock;
    row_get(database, key_row(TABLE_STOCK, warehouse, 0, item), &stock, sizeof stock);
    stock.quantity = quantity;
    row_put(database, key_row(TABLE_STOCK, warehouse, 0, item), &stock, sizeof stock);
    return stock;
}

static void an_order_is_entered_found_and_delivered(void **state)
{
    const struct tpcc *database = &((struct rig *)*state)->database;
    set_stock(database, 1, 7, 14);
    const struct stock far = set_stock(database, 2, 8, 13);
    for (uint32_t item = 7; item <= 8; item++)
        row_put(database, key_row(TABLE_ITEM, 0, 0, item), &(struct item){.price = 100 * item},
                sizeof(struct item));
    struct new_order_output entered;
    assert_true(
        tpcc_new_order(database, &(struct new_order_input){1, 4, 9, 2, {{7, 1, 4}, {8, 2, 4}}}, &entered));
    assert_int_equal(entered.order, database->scale.customers + 1);
    struct stock stock;
    row_get(database, key_row(TABLE_STOCK, 1, 0, 7), &stock, sizeof stock);
    assert_true(stock.quantity == 10 && stock.year_to_date == 4 && stock.remote_count == 0);
    row_get(database, key_row(TABLE_STOCK, 2, 0, 8), &stock, sizeof stock);
    assert_true(stock.quantity == 100 && stock.order_count == 1 && stock.remote_count == 1);

    const struct customer_choice buyer = {.warehouse = 1, .district = 4, .id = 9};
    struct order_status_output status;
    tpcc_order_status(database, &buyer, &status);
    assert_true(status.order_id == entered.order && status.line_count == 2 && !status.order.all_local);
    assert_true(status.lines[0].amount == 2800 && status.lines[1].amount == 3200 && !status.order.carrier);
    assert_memory_equal(status.lines[1].district_info, far.district_info[3], DISTRICT_INFO_BYTES);
    struct warehouse warehouse;
    struct district district;
    row_get(database, key_group(TABLE_WAREHOUSE, 1, 0), &warehouse, sizeof warehouse);
    row_get(database, key_group(TABLE_DISTRICT, 1, 4), &district, sizeof district);
    const double total =
        6000 * (1 - status.customer.discount / 1e4) * (1 + (warehouse.tax + district.tax) / 1e4);
    assert_in_range(entered.total, total - 1, total + 1);

    for (uint32_t id = tpcc_orders_delivered_at_load(&database->scale); id < database->scale.customers; id++)
        assert_int_equal(tpcc_delivery(database, 1, 3), DISTRICTS);
    tpcc_order_status(database, &buyer, &status);
    const int64_t balance = status.customer.balance;
    assert_int_equal(tpcc_delivery(database, 1, 6), 1);
    assert_int_equal(tpcc_delivery(database, 1, 6), 0);
    tpcc_order_status(database, &buyer, &status);
    assert_true(status.order.carrier == 6 && status.customer.balance == balance + 6000);
    assert_consistent(database);
}

static void a_rollback_leaves_every_row_as_it_was(void **state)
{
    const struct rig *rig = *state;
    set_stock(&rig->database, 1, 7, 12);
    const uint64_t digest = rig_digest(rig);
    const struct new_order_input input = {
        1, 4, 9, 4, {{7, 1, 9}, {7, 1, 3}, {8, 2, 1}, {rig->database.scale.items + 1, 1, 1}}};
    assert_false(tpcc_new_order(&rig->database, &input, &(struct new_order_output){0}));
    assert_int_equal(rig_digest(rig), digest);
}

static void a_payment_by_name_goes_to_the_middle_namesake(void **state)
{
    const struct tpcc *database = &((struct rig *)*state)->database;
    struct payment_input input = {1, 2, {.warehouse = 3, .district = 5}, 250};
    spell_last_name(371, input.customer.last);
    assert_string_equal(input.customer.last, "PRICALLYOUGHT");
    const char initials[] = "DBCAE", middle[] = "DBCBC";
    for (uint32_t id = 1; id <= 5; id++) {
        struct customer customer = {.first = {initials[id - 1]}, .credit = "BC", .data = "old"};
        memcpy(customer.last, input.customer.last, NAME_BYTES);
        row_put(database, key_row(TABLE_CUSTOMER, 3, 5, id), &customer, sizeof customer);
        row_put(database, key_customer_name(3, 5, &customer, id), NULL, 0);
        tpcc_payment(database, &input, &customer);
        assert_int_equal(customer.first[0], middle[id - 1]);
        if (id == 4)
            assert_string_equal(customer.data, "2 5 3 2 1 250|2 5 3 2 1 250|old");
    }
}

/* Each order has an item of its own, and one that all share. The first is too old to count. */
static void stock_level_counts_each_low_item_of_the_last_twenty_orders_once(void **state)
{
    const struct tpcc *database = &((struct rig *)*state)->database;
    for (uint32_t item = 1; item <= 21; item++) {
        const struct new_order_input input = {2, 3, 1, 2, {{item, 2, 1}, {99, 2, 1}}};
        assert_true(tpcc_new_order(database, &input, &(struct new_order_output){0}));
        set_stock(database, 2, item, item <= 5 ? 14 : 15);
    }
    set_stock(database, 2, 99, 10);
    assert_int_equal(tpcc_stock_level(database, 2, 3, 15), 5);
    assert_int_equal(tpcc_stock_level(database, 2, 3, 16), 21);
}

#define BROKEN(condition) (1u << (condition))
#define FIELD(table, field) sizeof(struct table), offsetof(struct table, field)
#define NO_ROW 0, 0

static void the_check_names_each_planted_fault(void **state)
{
    const struct tpcc *database = &((struct rig *)*state)->database;
    const uint32_t last = database->scale.customers;
    struct order first;
    row_get(database, key_row(TABLE_ORDER, 2, 3, 1), &first, sizeof first);
    const struct {
        struct key key;
        size_t row_bytes; /* zero to delete a row without a value; else the field at `offset` goes up by one */
        size_t offset;
        uint32_t broken;
    } faults[] = {
        {key_group(TABLE_WAREHOUSE, 3, 0), FIELD(warehouse, year_to_date), BROKEN(1) | BROKEN(8)},
        {key_group(TABLE_DISTRICT, 2, 10), FIELD(district, year_to_date), BROKEN(1) | BROKEN(9)},
        {key_group(TABLE_DISTRICT, 1, 1), FIELD(district, next_order), BROKEN(2)},
        {key_row(TABLE_NEW_ORDER, 2, 3, last), NO_ROW, BROKEN(2) | BROKEN(5) | BROKEN(11)},
        {key_row(TABLE_NEW_ORDER, 2, 3, last - 1), NO_ROW, BROKEN(3) | BROKEN(5) | BROKEN(11)},
        {key_row(TABLE_ORDER, 2, 3, 1), FIELD(order, line_count), BROKEN(4) | BROKEN(6)},
        {key_row(TABLE_ORDER, 2, 3, last), FIELD(order, carrier), BROKEN(5) | BROKEN(7)},
        {key_order_line(2, 3, 1, 1), FIELD(order_line, amount), BROKEN(10) | BROKEN(12)},
        {key_row(TABLE_HISTORY, 2, 3, 1), FIELD(history, amount), BROKEN(8) | BROKEN(9) | BROKEN(10)},
        {key_row(TABLE_CUSTOMER, 3, 10, last), FIELD(customer, year_to_date_payment), BROKEN(12)},
        {key_row(TABLE_CUSTOMER, 1, 1, 1), FIELD(customer, delivery_count), BROKEN(11)},
        {key_row(TABLE_STOCK, 3, 0, 5), FIELD(stock, year_to_date), BROKEN(TPCC_STOCK_CONDITION)},
        {key_customer_order(2, 3, first.customer, 1), NO_ROW, BROKEN(TPCC_INDEX_CONDITION)},
    };
    for (size_t i = 0; i < COUNT_OF(faults); i++) {
        uint8_t sound[sizeof(struct customer)] = {0}, faulty[sizeof sound];
        row_get(database, faults[i].key, sound, faults[i].row_bytes);
        memcpy(faulty, sound, sizeof sound);
        faulty[faults[i].offset]++;
        if (faults[i].row_bytes)
            row_put(database, faults[i].key, faulty, faults[i].row_bytes);
        else
            row_delete(database, faults[i].key);
        assert_int_equal(tpcc_check(database).broken, faults[i].broken);
        row_put(database, faults[i].key, sound, faults[i].row_bytes);
    }
    assert_consistent(database);
}

static void a_writer_on_mmap_fails_the_guards_taken_before_it(void **state)
{
    ucache_region *region = ((struct rig *)*state)->region;
    ucache_guard reader, writer;
    assert_int_equal(mapped_latch(region, 1, UCACHE_OPTIMISTIC, &reader), 0);
    assert_true(mapped_validate(&reader));
    assert_int_equal(mapped_latch(region, 1, UCACHE_EXCLUSIVE, &writer), 0);
    for (int released = 0; released <= 1; released++) {
        assert_false(mapped_validate(&reader));
        assert_int_equal(mapped_upgrade(&reader), -EAGAIN);
        mapped_unlatch(&writer);
    }
    assert_int_equal(mapped_latch(region, UINT32_MAX, UCACHE_OPTIMISTIC, &reader), -ERANGE);
}

/* With no constant added, each of the low ten bits is set three times in four. */
static void skewed_numbers_favour_set_bits(void **state)
{
    (void)state;
    uint64_t random = 1;
    uint32_t set_bits = 0;
    for (uint32_t i = 0; i < 10000; i++) {
        set_bits += (uint32_t)__builtin_popcount(draw_skewed(&random, 1023, 0, 0, 4095) & 1023);
        assert_in_range(draw_skewed(&random, 1023, C_CUSTOMER, 1, 3000), 1, 3000);
    }
    assert_in_range(set_bits, 74000, 76000);
}

#define ON(place, test)                                                                                        \
    {                                                                                                          \
#test " (" #place ")", test, rig_set_up_##place, rig_tear_down, NULL                                   \
    }

int main(void)
{
    const struct CMUnitTest tests[] = {
        ON(pool, the_mix_on_three_threads_stays_consistent),
        ON(area, the_mix_on_three_threads_stays_consistent),
        ON(mmap, the_mix_on_three_threads_stays_consistent),
        ON(pool, an_order_is_entered_found_and_delivered),
        ON(pool, a_rollback_leaves_every_row_as_it_was),
        ON(area, a_payment_by_name_goes_to_the_middle_namesake),
        ON(area, stock_level_counts_each_low_item_of_the_last_twenty_orders_once),
        ON(mmap, the_check_names_each_planted_fault),
        ON(mmap, a_writer_on_mmap_fails_the_guards_taken_before_it),
        cmocka_unit_test(skewed_numbers_favour_set_bits),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
