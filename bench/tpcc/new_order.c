/* The New-Order transaction (clause 2.4), and its rollback. */
#include "rows.h"

#include <time.h>

enum { STOCK_CYCLE = MAX_STOCK - MIN_STOCK + 1 };

struct withdrawal {
    uint32_t quantity;
    bool remote;
    struct stock after;
};

static void take_order_id(void *context, void *row)
{
    struct district *district = row;
    *(struct district *)context = *district;
    district->next_order++;
}

static void return_order_id(void *context, void *row)
{
    (void)context;
    ((struct district *)row)->next_order--;
}

static void take_stock(void *context, void *row)
{
    struct withdrawal *withdrawal = context;
    struct stock *stock = row;
    const uint32_t refill = stock->quantity < withdrawal->quantity + MIN_STOCK ? STOCK_CYCLE : 0;
    stock->quantity = (uint16_t)(stock->quantity + refill - withdrawal->quantity);
    stock->year_to_date += withdrawal->quantity;
    stock->order_count++;
    stock->remote_count += withdrawal->remote;
    withdrawal->after = *stock;
}

/* Quantities go round a cycle, so this is right even if another warehouse has taken some in between. */
static void return_stock(void *context, void *row)
{
    const struct withdrawal *withdrawal = context;
    struct stock *stock = row;
    stock->quantity =
        (uint16_t)((stock->quantity - MIN_STOCK + withdrawal->quantity) % STOCK_CYCLE + MIN_STOCK);
    stock->year_to_date -= withdrawal->quantity;
    stock->order_count--;
    stock->remote_count -= withdrawal->remote;
}

static struct key stock_key(const struct wanted_item *wanted)
{
    return key_row(TABLE_STOCK, wanted->supply_warehouse, 0, wanted->item);
}

static void change_stock(const struct tpcc *database, const struct new_order_input *input, uint32_t index,
                         void (*change)(void *context, void *row), struct withdrawal *withdrawal)
{
    const struct wanted_item *wanted = &input->lines[index];
    withdrawal->quantity = wanted->quantity;
    withdrawal->remote = wanted->supply_warehouse != input->warehouse;
    row_update(database, stock_key(wanted), sizeof(struct stock), change, withdrawal);
}

static void roll_back(const struct tpcc *database, const struct new_order_input *input, uint32_t order,
                      uint32_t lines_done)
{
    for (uint32_t i = 0; i < lines_done; i++) {
        struct withdrawal withdrawal;
        change_stock(database, input, i, return_stock, &withdrawal);
        row_delete(database, key_order_line(input->warehouse, input->district, order, i + 1));
    }
    row_delete(database, key_customer_order(input->warehouse, input->district, input->customer, order));
    row_delete(database, key_row(TABLE_NEW_ORDER, input->warehouse, input->district, order));
    row_delete(database, key_row(TABLE_ORDER, input->warehouse, input->district, order));
    row_update(database, key_group(TABLE_DISTRICT, input->warehouse, input->district), sizeof(struct district),
               return_order_id, NULL);
}

static bool is_brand(const char data[50])
{
    return memmem(data, 50, BRAND_MARK, sizeof BRAND_MARK) != NULL;
}

/* Returns false, having done nothing, if there is no such item. */
static bool add_line(const struct tpcc *database, const struct new_order_input *input, uint32_t index,
                     struct new_order_output *output)
{
    const struct wanted_item *wanted = &input->lines[index];
    struct item item;
    if (!row_find(database, key_row(TABLE_ITEM, 0, 0, wanted->item), &item, sizeof item))
        return false;
    struct withdrawal withdrawal;
    change_stock(database, input, index, take_stock, &withdrawal);
    struct order_line line = {.item = wanted->item,
                              .amount = wanted->quantity * item.price,
                              .supply_warehouse = (uint16_t)wanted->supply_warehouse,
                              .quantity = (uint8_t)wanted->quantity};
    memcpy(line.district_info, withdrawal.after.district_info[input->district - 1], DISTRICT_INFO_BYTES);
    row_put(database, key_order_line(input->warehouse, input->district, output->order, index + 1), &line,
            sizeof line);
    output->total += line.amount;
    if (is_brand(item.data) && is_brand(withdrawal.after.data))
        output->brand_lines |= 1u << index;
    return true;
}

/* Items are shared by all warehouses, so they are the least likely to miss, and are left out. */
static void expect_rows(const struct tpcc *database, const struct new_order_input *input)
{
    struct key keys[MAX_ORDER_LINES + 2] = {
        key_row(TABLE_CUSTOMER, input->warehouse, input->district, input->customer),
        key_customer_order(input->warehouse, input->district, input->customer, MAX_ID)};
    for (uint32_t i = 0; i < input->line_count; i++)
        keys[i + 2] = stock_key(&input->lines[i]);
    rows_expect(database, keys, input->line_count + 2);
}

bool tpcc_new_order(const struct tpcc *database, const struct new_order_input *input,
                    struct new_order_output *output)
{
    if (database->batches)
        expect_rows(database, input);
    struct warehouse warehouse;
    struct district district;
    struct customer customer;
    row_get(database, key_group(TABLE_WAREHOUSE, input->warehouse, 0), &warehouse, sizeof warehouse);
    row_update(database, key_group(TABLE_DISTRICT, input->warehouse, input->district), sizeof district,
               take_order_id, &district);
    row_get(database, key_row(TABLE_CUSTOMER, input->warehouse, input->district, input->customer), &customer,
            sizeof customer);
    if (district.next_order >= MAX_ID)
        trial_fail("a district has run out of order numbers");

    *output = (struct new_order_output){.order = district.next_order};
    struct order order = {.entry_date = time(NULL),
                          .customer = input->customer,
                          .line_count = (uint8_t)input->line_count,
                          .all_local = 1};
    for (uint32_t i = 0; i < input->line_count; i++)
        order.all_local &= input->lines[i].supply_warehouse == input->warehouse;
    row_put(database, key_row(TABLE_ORDER, input->warehouse, input->district, output->order), &order,
            sizeof order);
    row_put(database, key_row(TABLE_NEW_ORDER, input->warehouse, input->district, output->order), NULL, 0);
    row_put(database, key_customer_order(input->warehouse, input->district, input->customer, output->order),
            NULL, 0);

    for (uint32_t i = 0; i < input->line_count; i++) {
        if (!add_line(database, input, i, output)) {
            roll_back(database, input, output->order, i);
            return false;
        }
    }
    output->total = output->total * (uint64_t)(RATE_UNIT - customer.discount) *
                    (uint64_t)(RATE_UNIT + warehouse.tax + district.tax) / RATE_UNIT / RATE_UNIT;
    return true;
}
