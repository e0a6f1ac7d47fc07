/* The consistency conditions of clause 3.3.2, over every row, by their numbers there. Payments and order lines
 * can name other warehouses, so customers and stock are judged last. */
#include "rows.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

struct account {
    int64_t paid;
    int64_t delivered;
};

struct order_facts {
    struct order row; /* zero if there is none */
    uint32_t lines;
    bool is_new;
    bool is_indexed;
};

/* Of the order lines since the load, less what the stock rows say. */
struct supply {
    int64_t quantity;
    int64_t lines;
    int64_t remote_lines;
};

struct audit {
    const struct tpcc *database;
    struct tpcc_verdict verdict;
    struct account *accounts;
    struct supply *supplies;   /* by warehouse */
    int64_t *orders_delivered; /* by district: since the load, less what its customers say */
    uint32_t warehouse;
    uint32_t district;
    /* The rest is of that district. */
    struct order_facts *orders; /* by id; the first stands for every id past the last */
    uint32_t last_order;
    int64_t paid;
};

static void expect(struct audit *audit, unsigned condition, bool holds)
{
    if (holds)
        return;
    if (!audit->verdict.broken)
        snprintf(audit->verdict.first_fault, sizeof audit->verdict.first_fault,
                 "consistency condition %u fails in warehouse %" PRIu32 " district %" PRIu32, condition,
                 audit->warehouse, audit->district);
    audit->verdict.broken |= 1u << condition;
}

static size_t district_index(uint32_t warehouse, uint32_t district)
{
    return (size_t)(warehouse - 1) * DISTRICTS + district - 1;
}

static bool is_among(uint32_t id, uint32_t count)
{
    return id >= 1 && id <= count;
}

static struct account *account_of(struct audit *audit, uint32_t warehouse, uint32_t district, uint32_t customer)
{
    const struct tpcc_scale *scale = &audit->database->scale;
    if (!is_among(warehouse, scale->warehouses) || !is_among(district, DISTRICTS) ||
        !is_among(customer, scale->customers))
        trial_fail("a row of warehouse %" PRIu32 " names a customer that does not exist", audit->warehouse);
    return &audit->accounts[district_index(warehouse, district) * scale->customers + customer - 1];
}

static struct order_facts *facts_of(struct audit *audit, uint32_t order)
{
    return &audit->orders[order <= audit->last_order ? order : 0];
}

static void scan_table(struct audit *audit, enum table table, size_t row_bytes, row_visitor *visit)
{
    const struct row_range range = {.first = key_group(table, audit->warehouse, audit->district),
                                    .row_bytes = row_bytes};
    rows_scan(audit->database, range, visit, audit);
}

static bool note_history(void *context, uint32_t id, const void *row)
{
    (void)id;
    struct audit *audit = context;
    const struct history *history = row;
    audit->paid += history->amount;
    account_of(audit, history->customer_warehouse, history->customer_district, history->customer)->paid +=
        history->amount;
    return true;
}

static bool note_order(void *context, uint32_t id, const void *row)
{
    facts_of(context, id)->row = *(const struct order *)row;
    return true;
}

static bool note_new_order(void *context, uint32_t id, const void *row)
{
    (void)row;
    facts_of(context, id)->is_new = true;
    return true;
}

static bool note_indexed_order(void *context, uint32_t id, const void *row)
{
    (void)row;
    struct order_facts *order = facts_of(context, id);
    expect(context, TPCC_INDEX_CONDITION, !order->is_indexed);
    order->is_indexed = true;
    return true;
}

static bool note_line(void *context, uint32_t id, const void *row)
{
    struct audit *audit = context;
    const struct order_line *line = row;
    struct order_facts *order = facts_of(audit, id);
    order->lines++;
    expect(audit, 7, !line->delivery_date == !order->row.carrier);
    if (line->delivery_date && order->row.customer)
        account_of(audit, audit->warehouse, audit->district, order->row.customer)->delivered += line->amount;
    if (id > audit->database->scale.customers &&
        is_among(line->supply_warehouse, audit->database->scale.warehouses)) {
        struct supply *supply = &audit->supplies[line->supply_warehouse - 1];
        supply->quantity += line->quantity;
        supply->lines++;
        supply->remote_lines += line->supply_warehouse != audit->warehouse;
    }
    return true;
}

static void judge_orders(struct audit *audit, uint32_t next_order)
{
    uint32_t first_new = 0, last_new = 0, new_count = 0, order_count = 0;
    int64_t missing_lines = 0;
    for (uint32_t id = 0; id <= audit->last_order; id++) {
        const struct order_facts *order = &audit->orders[id];
        const bool exists = order->row.customer != 0;
        expect(audit, 5, order->is_new == (exists && !order->row.carrier));
        expect(audit, 6, order->lines == order->row.line_count);
        expect(audit, TPCC_INDEX_CONDITION, order->is_indexed == exists);
        missing_lines += (int64_t)order->row.line_count - order->lines;
        order_count += exists;
        if (order->is_new) {
            first_new = new_count++ ? first_new : id;
            last_new = id;
        }
    }
    expect(audit, 2,
           next_order - 1 == audit->last_order && !audit->orders[0].is_new &&
               (!new_count || last_new == audit->last_order));
    expect(audit, 3, !new_count || last_new - first_new + 1 == new_count);
    expect(audit, 4, missing_lines == 0);
    audit->orders_delivered[district_index(audit->warehouse, audit->district)] =
        (int64_t)order_count - new_count - tpcc_orders_delivered_at_load(&audit->database->scale);
}

/* Returns the district's year to date. */
static int64_t check_district(struct audit *audit)
{
    struct district district;
    row_get(audit->database, key_group(TABLE_DISTRICT, audit->warehouse, audit->district), &district,
            sizeof district);
    audit->paid = 0;
    scan_table(audit, TABLE_HISTORY, sizeof(struct history), note_history);
    expect(audit, 9, district.year_to_date == audit->paid);

    const struct row_range newest_first = {.first = key_group(TABLE_ORDER, audit->warehouse, audit->district),
                                           .row_bytes = sizeof(struct order),
                                           .descending = true};
    audit->last_order = rows_first_id(audit->database, newest_first);
    audit->orders = trial_allocate((audit->last_order + 1) * sizeof *audit->orders);
    scan_table(audit, TABLE_ORDER, sizeof(struct order), note_order);
    scan_table(audit, TABLE_NEW_ORDER, 0, note_new_order);
    scan_table(audit, TABLE_ORDER_BY_CUSTOMER, 0, note_indexed_order);
    scan_table(audit, TABLE_ORDER_LINE, sizeof(struct order_line), note_line);
    judge_orders(audit, district.next_order);
    free(audit->orders);
    return district.year_to_date;
}

static void check_warehouse(struct audit *audit)
{
    int64_t districts_year_to_date = 0, paid = 0;
    for (audit->district = 1; audit->district <= DISTRICTS; audit->district++) {
        districts_year_to_date += check_district(audit);
        paid += audit->paid;
    }
    audit->district = 0;
    struct warehouse warehouse;
    row_get(audit->database, key_group(TABLE_WAREHOUSE, audit->warehouse, 0), &warehouse, sizeof warehouse);
    expect(audit, 1, warehouse.year_to_date == districts_year_to_date);
    expect(audit, 8, warehouse.year_to_date == paid);
}

static bool judge_customer(void *context, uint32_t id, const void *row)
{
    struct audit *audit = context;
    const struct customer *customer = row;
    const struct account *account = account_of(audit, audit->warehouse, audit->district, id);
    expect(audit, 10, customer->balance == account->delivered - account->paid);
    expect(audit, 12, customer->balance + customer->year_to_date_payment == account->delivered);
    audit->orders_delivered[district_index(audit->warehouse, audit->district)] -= customer->delivery_count;
    return true;
}

static bool judge_stock(void *context, uint32_t item, const void *row)
{
    (void)item;
    struct audit *audit = context;
    const struct stock *stock = row;
    struct supply *supply = &audit->supplies[audit->warehouse - 1];
    supply->quantity -= stock->year_to_date;
    supply->lines -= stock->order_count;
    supply->remote_lines -= stock->remote_count;
    expect(audit, TPCC_STOCK_CONDITION, stock->quantity >= MIN_STOCK && stock->quantity <= MAX_STOCK);
    return true;
}

/* As written, condition 11 holds only until the first delivery. Here each delivery adds one to its constant. */
static void check_customers_and_stock(struct audit *audit)
{
    for (audit->district = 1; audit->district <= DISTRICTS; audit->district++) {
        scan_table(audit, TABLE_CUSTOMER, sizeof(struct customer), judge_customer);
        expect(audit, 11, audit->orders_delivered[district_index(audit->warehouse, audit->district)] == 0);
    }
    audit->district = 0;
    scan_table(audit, TABLE_STOCK, sizeof(struct stock), judge_stock);
    const struct supply *supply = &audit->supplies[audit->warehouse - 1];
    expect(audit, TPCC_STOCK_CONDITION, !supply->quantity && !supply->lines && !supply->remote_lines);
}

struct tpcc_verdict tpcc_check(const struct tpcc *database)
{
    const struct tpcc_scale *scale = &database->scale;
    const size_t districts = (size_t)scale->warehouses * DISTRICTS;
    struct audit audit = {.database = database,
                          .accounts = trial_allocate(districts * scale->customers * sizeof(struct account)),
                          .supplies = trial_allocate(scale->warehouses * sizeof(struct supply)),
                          .orders_delivered = trial_allocate(districts * sizeof(int64_t))};
    for (audit.warehouse = 1; audit.warehouse <= scale->warehouses; audit.warehouse++)
        check_warehouse(&audit);
    for (audit.warehouse = 1; audit.warehouse <= scale->warehouses; audit.warehouse++)
        check_customers_and_stock(&audit);
    free(audit.accounts);
    free(audit.supplies);
    free(audit.orders_delivered);
    return audit.verdict;
}
