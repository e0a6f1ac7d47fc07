/* The initial population of clause 4.3.3.1. It is the same every time, but for its dates. */
#include "draw.h"
#include "rows.h"

#include <time.h>

enum { ITEMS = 100000, CUSTOMERS = 3000, MIN_CUSTOMERS = 30, FIRST_PAYMENT = 1000 };

struct loader {
    const struct tpcc *database;
    uint64_t random;
    int64_t now;
    uint32_t warehouse;
    uint32_t district;
};

struct tpcc_scale tpcc_scale_of(uint32_t warehouses, uint32_t divisor)
{
    const uint32_t customers = CUSTOMERS / divisor;
    return (struct tpcc_scale){warehouses, ITEMS / divisor,
                               customers > MIN_CUSTOMERS ? customers : MIN_CUSTOMERS};
}

static void draw_from(struct loader *loader, const char *alphabet, char *text, uint32_t length)
{
    const uint32_t last = (uint32_t)strlen(alphabet) - 1;
    uint64_t random = loader->random;
    for (uint32_t i = 0; i < length; i++)
        text[i] = alphabet[draw(&random, 0, last)];
    loader->random = random;
}

/* Returns the length. */
static uint32_t draw_text(struct loader *loader, char *text, uint32_t least, uint32_t most)
{
    const uint32_t length = draw(&loader->random, least, most);
    draw_from(loader, "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz", text, length);
    return length;
}

static void draw_product_data(struct loader *loader, char data[50])
{
    const uint32_t length = draw_text(loader, data, 26, 50);
    if (draw_chance(&loader->random, 10))
        memcpy(data + draw(&loader->random, 0, length - (uint32_t)sizeof BRAND_MARK), BRAND_MARK,
               sizeof BRAND_MARK);
}

static struct address draw_address(struct loader *loader)
{
    struct address address = {.zip = "000011111"};
    draw_text(loader, address.street_1, 10, sizeof address.street_1);
    draw_text(loader, address.street_2, 10, sizeof address.street_2);
    draw_text(loader, address.city, 10, sizeof address.city);
    draw_from(loader, "ABCDEFGHIJKLMNOPQRSTUVWXYZ", address.state, sizeof address.state);
    draw_from(loader, "0123456789", address.zip, 4);
    return address;
}

static void load_item(struct loader *loader, uint32_t id)
{
    struct item item = {.image = draw(&loader->random, 1, 10000)};
    item.price = draw(&loader->random, 100, 10000);
    draw_text(loader, item.name, 14, sizeof item.name);
    draw_product_data(loader, item.data);
    row_put(loader->database, key_row(TABLE_ITEM, 0, 0, id), &item, sizeof item);
}

static void load_stock(struct loader *loader, uint32_t item)
{
    struct stock stock = {.quantity = (uint16_t)draw(&loader->random, MIN_STOCK, MAX_STOCK)};
    for (size_t i = 0; i < DISTRICTS; i++)
        draw_text(loader, stock.district_info[i], DISTRICT_INFO_BYTES, DISTRICT_INFO_BYTES);
    draw_product_data(loader, stock.data);
    row_put(loader->database, key_row(TABLE_STOCK, loader->warehouse, 0, item), &stock, sizeof stock);
}

static void load_customer(struct loader *loader, uint32_t id)
{
    const uint32_t names = tpcc_last_names(&loader->database->scale);
    struct customer customer = {.balance = -FIRST_PAYMENT,
                                .year_to_date_payment = FIRST_PAYMENT,
                                .credit_limit = 5000000,
                                .since = loader->now,
                                .payment_count = 1,
                                .credit = "GC",
                                .middle = "OE",
                                .address = draw_address(loader)};
    customer.discount = (uint16_t)draw(&loader->random, 0, 5000);
    if (draw_chance(&loader->random, 10))
        customer.credit[0] = 'B';
    spell_last_name(id <= names ? id - 1 : draw_skewed(&loader->random, 255, C_NAME_AT_LOAD, 0, names - 1),
                    customer.last);
    draw_text(loader, customer.first, 8, sizeof customer.first);
    draw_from(loader, "0123456789", customer.phone, sizeof customer.phone);
    draw_text(loader, customer.data, 300, sizeof customer.data);
    row_put(loader->database, key_row(TABLE_CUSTOMER, loader->warehouse, loader->district, id), &customer,
            sizeof customer);
    row_put(loader->database, key_customer_name(loader->warehouse, loader->district, &customer, id), NULL, 0);

    struct history history = {.date = loader->now,
                              .amount = FIRST_PAYMENT,
                              .customer = id,
                              .customer_warehouse = (uint16_t)loader->warehouse,
                              .customer_district = (uint8_t)loader->district};
    draw_text(loader, history.data, 12, sizeof history.data);
    row_put(loader->database, key_row(TABLE_HISTORY, loader->warehouse, loader->district, id), &history,
            sizeof history);
}

static void load_order(struct loader *loader, uint32_t id, uint32_t customer)
{
    const struct tpcc *database = loader->database;
    const bool delivered = id <= tpcc_orders_delivered_at_load(&database->scale);
    struct order order = {.entry_date = loader->now, .customer = customer, .all_local = 1};
    order.carrier = delivered ? (uint8_t)draw(&loader->random, 1, 10) : 0;
    order.line_count = (uint8_t)draw(&loader->random, MIN_ORDER_LINES, MAX_ORDER_LINES);
    row_put(database, key_row(TABLE_ORDER, loader->warehouse, loader->district, id), &order, sizeof order);
    row_put(database, key_customer_order(loader->warehouse, loader->district, customer, id), NULL, 0);
    if (!delivered)
        row_put(database, key_row(TABLE_NEW_ORDER, loader->warehouse, loader->district, id), NULL, 0);
    for (uint32_t number = 1; number <= order.line_count; number++) {
        struct order_line line = {.delivery_date = delivered ? loader->now : 0,
                                  .item = draw(&loader->random, 1, database->scale.items),
                                  .supply_warehouse = (uint16_t)loader->warehouse,
                                  .quantity = 5};
        line.amount = delivered ? 0 : draw(&loader->random, 1, 999999);
        draw_text(loader, line.district_info, DISTRICT_INFO_BYTES, DISTRICT_INFO_BYTES);
        row_put(database, key_order_line(loader->warehouse, loader->district, id, number), &line, sizeof line);
    }
}

static void load_district(struct loader *loader)
{
    const uint32_t customers = loader->database->scale.customers;
    struct district district = {.year_to_date = (int64_t)customers * FIRST_PAYMENT,
                                .next_order = customers + 1,
                                .next_history = customers + 1,
                                .address = draw_address(loader)};
    district.tax = (uint16_t)draw(&loader->random, 0, 2000);
    draw_text(loader, district.name, 6, sizeof district.name);
    row_put(loader->database, key_group(TABLE_DISTRICT, loader->warehouse, loader->district), &district,
            sizeof district);
    for (uint32_t id = 1; id <= customers; id++)
        load_customer(loader, id);

    uint32_t unserved[CUSTOMERS];
    for (uint32_t i = 0; i < CUSTOMERS; i++)
        unserved[i] = i + 1;
    for (uint32_t id = 1; id <= customers; id++) {
        const uint32_t place = draw(&loader->random, 0, customers - id);
        load_order(loader, id, unserved[place]);
        unserved[place] = unserved[customers - id];
    }
}

static void load_warehouse(struct loader *loader)
{
    const struct tpcc_scale *scale = &loader->database->scale;
    struct warehouse warehouse = {.year_to_date = (int64_t)DISTRICTS * scale->customers * FIRST_PAYMENT,
                                  .address = draw_address(loader)};
    warehouse.tax = (uint16_t)draw(&loader->random, 0, 2000);
    draw_text(loader, warehouse.name, 6, sizeof warehouse.name);
    row_put(loader->database, key_group(TABLE_WAREHOUSE, loader->warehouse, 0), &warehouse, sizeof warehouse);
    for (loader->district = 1; loader->district <= DISTRICTS; loader->district++)
        load_district(loader);
    for (uint32_t item = 1; item <= scale->items; item++)
        load_stock(loader, item);
}

void tpcc_load(const struct tpcc *database)
{
    struct loader loader = {.database = database, .random = 1, .now = time(NULL)};
    for (uint32_t id = 1; id <= database->scale.items; id++)
        load_item(&loader, id);
    for (loader.warehouse = 1; loader.warehouse <= database->scale.warehouses; loader.warehouse++)
        load_warehouse(&loader);
}
