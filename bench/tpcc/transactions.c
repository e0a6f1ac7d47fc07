/* Payment, Order-Status, Delivery and Stock-Level (clauses 2.5 to 2.8). */
#include "rows.h"

#include <inttypes.h>
#include <stdio.h>
#include <time.h>

enum { MAX_NAMESAKES = 1024, RECENT_ORDERS = 20, RECENT_LINES = RECENT_ORDERS * MAX_ORDER_LINES };

struct namesakes {
    uint32_t count;
    uint32_t ids[MAX_NAMESAKES];
};

static bool add_namesake(void *context, uint32_t id, const void *row)
{
    (void)row;
    struct namesakes *found = context;
    if (found->count == MAX_NAMESAKES)
        trial_fail("too many customers have one name");
    found->ids[found->count++] = id;
    return true;
}

/* Of n with the name, in the order of their first names, it is number n / 2 rounded up. */
static uint32_t choose_customer(const struct tpcc *database, const struct customer_choice *choice)
{
    if (choice->id)
        return choice->id;
    struct row_range range = {.first = key_group(TABLE_CUSTOMER_BY_NAME, choice->warehouse, choice->district)};
    key_add_name(&range.first, choice->last);
    struct namesakes found;
    found.count = 0;
    rows_scan(database, range, add_namesake, &found);
    if (!found.count)
        trial_fail("no customer is called %s", choice->last);
    return found.ids[(found.count - 1) / 2];
}

struct payment {
    const struct payment_input *input;
    uint32_t customer_id;
    struct warehouse warehouse;
    struct district district;
    struct customer *customer;
};

static void pay_warehouse(void *context, void *row)
{
    struct payment *payment = context;
    struct warehouse *warehouse = row;
    warehouse->year_to_date += payment->input->amount;
    payment->warehouse = *warehouse;
}

static void pay_district(void *context, void *row)
{
    struct payment *payment = context;
    struct district *district = row;
    district->year_to_date += payment->input->amount;
    payment->district = *district;
    district->next_history++;
}

static void charge_customer(void *context, void *row)
{
    const struct payment *payment = context;
    const struct payment_input *input = payment->input;
    struct customer *customer = row;
    customer->balance -= input->amount;
    customer->year_to_date_payment += input->amount;
    customer->payment_count++;
    if (customer->credit[0] == 'B') {
        char note[80];
        const size_t bytes = (size_t)snprintf(
            note, sizeof note, "%" PRIu32 " %" PRIu32 " %" PRIu32 " %" PRIu32 " %" PRIu32 " %" PRIu32 "|",
            payment->customer_id, input->customer.district, input->customer.warehouse, input->district,
            input->warehouse, input->amount);
        memmove(customer->data + bytes, customer->data, sizeof customer->data - bytes);
        memcpy(customer->data, note, bytes);
    }
    *payment->customer = *customer;
}

void tpcc_payment(const struct tpcc *database, const struct payment_input *input, struct customer *output)
{
    const struct customer_choice *payer = &input->customer;
    struct payment payment = {
        .input = input, .customer_id = choose_customer(database, payer), .customer = output};
    row_update(database, key_group(TABLE_WAREHOUSE, input->warehouse, 0), sizeof(struct warehouse),
               pay_warehouse, &payment);
    row_update(database, key_group(TABLE_DISTRICT, input->warehouse, input->district), sizeof(struct district),
               pay_district, &payment);
    row_update(database, key_row(TABLE_CUSTOMER, payer->warehouse, payer->district, payment.customer_id),
               sizeof(struct customer), charge_customer, &payment);
    if (payment.district.next_history >= MAX_ID)
        trial_fail("a district has run out of history numbers");

    struct history history = {.date = time(NULL),
                              .amount = input->amount,
                              .customer = payment.customer_id,
                              .customer_warehouse = (uint16_t)payer->warehouse,
                              .customer_district = (uint8_t)payer->district};
    char *gap = stpncpy(history.data, payment.warehouse.name, sizeof payment.warehouse.name);
    memset(gap, ' ', 4);
    memcpy(gap + 4, payment.district.name, sizeof payment.district.name);
    row_put(database, key_row(TABLE_HISTORY, input->warehouse, input->district, payment.district.next_history),
            &history, sizeof history);
}

static struct row_range lines_of(uint32_t warehouse, uint32_t district, uint32_t first_order,
                                 uint32_t end_order)
{
    return (struct row_range){.first = key_row(TABLE_ORDER_LINE, warehouse, district, first_order),
                              .end = key_row(TABLE_ORDER_LINE, warehouse, district, end_order),
                              .row_bytes = sizeof(struct order_line)};
}

static bool add_status_line(void *context, uint32_t order, const void *row)
{
    (void)order;
    struct order_status_output *output = context;
    output->lines[output->line_count++] = *(const struct order_line *)row;
    return output->line_count < MAX_ORDER_LINES;
}

void tpcc_order_status(const struct tpcc *database, const struct customer_choice *input,
                       struct order_status_output *output)
{
    const uint32_t warehouse = input->warehouse, district = input->district;
    const uint32_t customer = choose_customer(database, input);
    row_get(database, key_row(TABLE_CUSTOMER, warehouse, district, customer), &output->customer,
            sizeof output->customer);
    const struct row_range newest_first = {
        .first = key_row(TABLE_ORDER_BY_CUSTOMER, warehouse, district, customer), .descending = true};
    const uint32_t order = output->order_id = rows_first_id(database, newest_first);
    row_get(database, key_row(TABLE_ORDER, warehouse, district, order), &output->order, sizeof output->order);
    output->line_count = 0;
    rows_scan(database, lines_of(warehouse, district, order, order + 1), add_status_line, output);
}

struct shipment {
    uint32_t district;
    uint32_t order_id;
    struct order order;
    int64_t date;
    int64_t amount;
};

static void assign_carrier(void *context, void *row)
{
    struct shipment *shipment = context;
    struct order *order = row;
    order->carrier = shipment->order.carrier;
    shipment->order = *order;
}

static void deliver_line(void *context, void *row)
{
    struct shipment *shipment = context;
    struct order_line *line = row;
    line->delivery_date = shipment->date;
    shipment->amount += line->amount;
}

static void bill_customer(void *context, void *row)
{
    struct customer *customer = row;
    customer->balance += ((const struct shipment *)context)->amount;
    customer->delivery_count++;
}

/* Each step is taken for all districts before the next, so that its rows are known together. */
uint32_t tpcc_delivery(const struct tpcc *database, uint32_t warehouse, uint8_t carrier)
{
    struct shipment shipments[DISTRICTS];
    struct key keys[2 * DISTRICTS];
    size_t count = 0;
    for (uint32_t district = 1; district <= DISTRICTS; district++) {
        const uint32_t order = rows_first_id(
            database, (struct row_range){.first = key_group(TABLE_NEW_ORDER, warehouse, district)});
        if (!order)
            continue;
        row_delete(database, key_row(TABLE_NEW_ORDER, warehouse, district, order));
        keys[2 * count] = key_row(TABLE_ORDER, warehouse, district, order);
        keys[2 * count + 1] = key_order_line(warehouse, district, order, MAX_ORDER_LINES);
        shipments[count++] = (struct shipment){district, order, {.carrier = carrier}, time(NULL), 0};
    }
    rows_expect(database, keys, 2 * count);
    for (size_t i = 0; i < count; i++) {
        struct shipment *shipment = &shipments[i];
        row_update(database, key_row(TABLE_ORDER, warehouse, shipment->district, shipment->order_id),
                   sizeof(struct order), assign_carrier, shipment);
        for (uint32_t line = 1; line <= shipment->order.line_count; line++)
            row_update(database, key_order_line(warehouse, shipment->district, shipment->order_id, line),
                       sizeof(struct order_line), deliver_line, shipment);
        keys[i] = key_row(TABLE_CUSTOMER, warehouse, shipment->district, shipment->order.customer);
    }
    rows_expect(database, keys, count);
    for (size_t i = 0; i < count; i++)
        row_update(database, keys[i], sizeof(struct customer), bill_customer, &shipments[i]);
    return (uint32_t)count;
}

/* The stock rows of distinct items, with a hash set to tell them by. */
struct recent_items {
    uint32_t warehouse;
    uint32_t count;
    uint32_t set[1024];
    struct key keys[RECENT_LINES];
};

static bool add_recent_item(void *context, uint32_t order, const void *row)
{
    (void)order;
    struct recent_items *items = context;
    const uint32_t item = ((const struct order_line *)row)->item;
    size_t slot = (item * UINT32_C(0x9e3779b9) >> 16) % COUNT_OF(items->set);
    while (items->set[slot] && items->set[slot] != item)
        slot = (slot + 1) % COUNT_OF(items->set);
    if (!items->set[slot])
        items->keys[items->count++] = key_row(TABLE_STOCK, items->warehouse, 0, item);
    items->set[slot] = item;
    return items->count < RECENT_LINES;
}

uint32_t tpcc_stock_level(const struct tpcc *database, uint32_t warehouse, uint32_t district,
                          uint32_t threshold)
{
    struct district row;
    row_get(database, key_group(TABLE_DISTRICT, warehouse, district), &row, sizeof row);
    struct recent_items items = {.warehouse = warehouse};
    rows_scan(database, lines_of(warehouse, district, row.next_order - RECENT_ORDERS, row.next_order),
              add_recent_item, &items);
    rows_expect(database, items.keys, items.count);
    uint32_t low = 0;
    for (uint32_t i = 0; i < items.count; i++) {
        struct stock stock;
        row_get(database, items.keys[i], &stock, sizeof stock);
        low += stock.quantity < threshold;
    }
    return low;
}
