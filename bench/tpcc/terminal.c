/* Draws each transaction and its input as a terminal would (clauses 2.4.1 to 2.8.1), with no time to think. */
#include "draw.h"
#include "tpcc.h"

struct terminal {
    const struct tpcc *database;
    uint64_t *random;
    uint32_t warehouse;
    uint32_t district;
};

static uint32_t draw_other_warehouse(const struct terminal *terminal)
{
    const uint32_t warehouses = terminal->database->scale.warehouses;
    if (warehouses == 1)
        return terminal->warehouse;
    const uint32_t other = draw(terminal->random, 1, warehouses - 1);
    return other + (other >= terminal->warehouse);
}

static uint32_t draw_customer_id(const struct terminal *terminal)
{
    return draw_skewed(terminal->random, 1023, C_CUSTOMER, 1, terminal->database->scale.customers);
}

static struct customer_choice draw_customer(const struct terminal *terminal)
{
    struct customer_choice choice = {.warehouse = terminal->warehouse, .district = terminal->district};
    const uint32_t names = tpcc_last_names(&terminal->database->scale);
    if (draw_chance(terminal->random, 60))
        spell_last_name(draw_skewed(terminal->random, 255, C_NAME_AT_RUN, 0, names - 1), choice.last);
    else
        choice.id = draw_customer_id(terminal);
    return choice;
}

static enum transaction enter_order(const struct terminal *terminal)
{
    const uint32_t items = terminal->database->scale.items;
    struct new_order_input input = {.warehouse = terminal->warehouse,
                                    .district = terminal->district,
                                    .customer = draw_customer_id(terminal)};
    input.line_count = draw(terminal->random, MIN_ORDER_LINES, MAX_ORDER_LINES);
    for (struct wanted_item *line = input.lines; line < input.lines + input.line_count; line++) {
        line->item = draw_skewed(terminal->random, 8191, C_ITEM, 1, items);
        line->supply_warehouse =
            draw_chance(terminal->random, 1) ? draw_other_warehouse(terminal) : terminal->warehouse;
        line->quantity = draw(terminal->random, 1, 10);
    }
    if (draw_chance(terminal->random, 1))
        input.lines[input.line_count - 1].item = items + 1;
    struct new_order_output output;
    return tpcc_new_order(terminal->database, &input, &output) ? NEW_ORDER : ROLLED_BACK;
}

static enum transaction enter_payment(const struct terminal *terminal)
{
    struct payment_input input = {
        .warehouse = terminal->warehouse, .district = terminal->district, .customer = draw_customer(terminal)};
    input.amount = draw(terminal->random, 100, 500000);
    if (draw_chance(terminal->random, 15)) {
        input.customer.warehouse = draw_other_warehouse(terminal);
        input.customer.district = draw(terminal->random, 1, DISTRICTS);
    }
    struct customer output;
    tpcc_payment(terminal->database, &input, &output);
    return PAYMENT;
}

enum transaction tpcc_run_one(const struct tpcc *database, uint32_t thread, uint32_t threads, uint64_t *random)
{
    const uint32_t warehouses = database->scale.warehouses;
    struct terminal terminal = {.database = database, .random = random};
    terminal.warehouse = draw(random, thread * warehouses / threads + 1, (thread + 1) * warehouses / threads);
    terminal.district = draw(random, 1, DISTRICTS);
    const uint32_t percentile = draw(random, 1, 100); /* clause 5.2.3 */
    if (percentile <= 45)
        return enter_order(&terminal);
    if (percentile <= 88)
        return enter_payment(&terminal);
    if (percentile <= 92) {
        const struct customer_choice input = draw_customer(&terminal);
        struct order_status_output output;
        tpcc_order_status(database, &input, &output);
        return ORDER_STATUS;
    }
    if (percentile <= 96) {
        tpcc_delivery(database, terminal.warehouse, (uint8_t)draw(random, 1, 10));
        return DELIVERY;
    }
    tpcc_stock_level(database, terminal.warehouse, terminal.district, draw(random, 10, 20));
    return STOCK_LEVEL;
}
