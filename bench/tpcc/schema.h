/* TPC-C's nine tables (clause 1.3) and two indexes, as keys and values of one tree.
 *
 * Money is in cents and rates in ten-thousandths, so sums are exact. Text has its full width, padded with
 * zeros. Zero stands for null. Rows are packed, because values in the tree are not aligned. */
#ifndef TPCC_SCHEMA_H
#define TPCC_SCHEMA_H

#include <stdint.h>
#include <string.h>

#define TPCC_ROW __attribute__((packed, may_alias))

enum { DISTRICTS = 10, MIN_ORDER_LINES = 5, MAX_ORDER_LINES = 15, NAME_BYTES = 16, MAX_ID = (1 << 24) - 1 };
enum { MIN_STOCK = 10, MAX_STOCK = 100, DISTRICT_INFO_BYTES = 24, RATE_UNIT = 10000 };

static const char BRAND_MARK[8] = "ORIGINAL";

/* With the parts of each key that follow the warehouse. */
enum table {
    TABLE_ITEM,              /* item, under warehouse 0 */
    TABLE_WAREHOUSE,         /* none */
    TABLE_DISTRICT,          /* district */
    TABLE_CUSTOMER,          /* district, customer */
    TABLE_CUSTOMER_BY_NAME,  /* district, last name, first name, customer; no value */
    TABLE_HISTORY,           /* the district that was paid, a serial number */
    TABLE_NEW_ORDER,         /* district, order; no value */
    TABLE_ORDER,             /* district, order */
    TABLE_ORDER_BY_CUSTOMER, /* district, customer, order; no value */
    TABLE_ORDER_LINE,        /* district, order, line */
    TABLE_STOCK              /* item */
};

struct TPCC_ROW address {
    char street_1[20];
    char street_2[20];
    char city[20];
    char state[2];
    char zip[9];
};

struct TPCC_ROW item {
    uint32_t image;
    uint32_t price;
    char name[24];
    char data[50];
};

struct TPCC_ROW warehouse {
    int64_t year_to_date;
    uint16_t tax;
    char name[10];
    struct address address;
};

struct TPCC_ROW district {
    int64_t year_to_date;
    uint32_t next_order;
    uint32_t next_history; /* not in the specification, whose history has no key */
    uint16_t tax;
    char name[10];
    struct address address;
};

struct TPCC_ROW customer {
    int64_t balance;
    int64_t year_to_date_payment;
    int64_t credit_limit;
    int64_t since;
    uint32_t payment_count;
    uint32_t delivery_count;
    uint16_t discount;
    char credit[2];
    char first[NAME_BYTES];
    char middle[2];
    char last[NAME_BYTES];
    struct address address;
    char phone[16];
    char data[500];
};

struct TPCC_ROW history {
    int64_t date;
    uint32_t amount;
    uint32_t customer;
    uint16_t customer_warehouse;
    uint8_t customer_district;
    char data[24];
};

struct TPCC_ROW order {
    int64_t entry_date;
    uint32_t customer;
    uint8_t carrier;
    uint8_t line_count;
    uint8_t all_local;
};

struct TPCC_ROW order_line {
    int64_t delivery_date;
    uint32_t item;
    uint32_t amount;
    uint16_t supply_warehouse;
    uint8_t quantity;
    char district_info[DISTRICT_INFO_BYTES];
};

struct TPCC_ROW stock {
    uint32_t year_to_date;
    uint32_t order_count;
    uint32_t remote_count;
    uint16_t quantity;
    char district_info[DISTRICTS][DISTRICT_INFO_BYTES];
    char data[50];
};

/* Big-endian, so that byte order is numeric order: the warehouse in two bytes, the table and the district in
 * one, and three for each id. */
enum { KEY_GROUP_BYTES = 3, KEY_ID_BYTES = 3 };

struct key {
    uint8_t data[KEY_GROUP_BYTES + 2 * NAME_BYTES + KEY_ID_BYTES];
    uint8_t bytes;
};

/* What the keys of a table's rows in one district start with. The district is 0 in tables that have none. */
static inline struct key key_group(enum table table, uint32_t warehouse, uint32_t district)
{
    return (struct key){{(uint8_t)(warehouse >> 8), (uint8_t)warehouse, (uint8_t)(table << 4 | district)},
                        KEY_GROUP_BYTES};
}

static inline void key_add_id(struct key *key, uint32_t id)
{
    const uint8_t bytes[KEY_ID_BYTES] = {(uint8_t)(id >> 16), (uint8_t)(id >> 8), (uint8_t)id};
    memcpy(key->data + key->bytes, bytes, sizeof bytes);
    key->bytes += KEY_ID_BYTES;
}

static inline void key_add_name(struct key *key, const char name[NAME_BYTES])
{
    memcpy(key->data + key->bytes, name, NAME_BYTES);
    key->bytes += NAME_BYTES;
}

static inline struct key key_row(enum table table, uint32_t warehouse, uint32_t district, uint32_t id)
{
    struct key key = key_group(table, warehouse, district);
    key_add_id(&key, id);
    return key;
}

static inline struct key key_order_line(uint32_t warehouse, uint32_t district, uint32_t order, uint32_t line)
{
    struct key key = key_row(TABLE_ORDER_LINE, warehouse, district, order);
    key.data[key.bytes++] = (uint8_t)line;
    return key;
}

static inline struct key key_customer_order(uint32_t warehouse, uint32_t district, uint32_t customer,
                                            uint32_t order)
{
    struct key key = key_row(TABLE_ORDER_BY_CUSTOMER, warehouse, district, customer);
    key_add_id(&key, order);
    return key;
}

static inline struct key key_customer_name(uint32_t warehouse, uint32_t district,
                                           const struct customer *customer, uint32_t id)
{
    struct key key = key_group(TABLE_CUSTOMER_BY_NAME, warehouse, district);
    key_add_name(&key, customer->last);
    key_add_name(&key, customer->first);
    key_add_id(&key, id);
    return key;
}

/* The least key above all that start with this one. */
static inline struct key key_after(struct key key)
{
    while (++key.data[key.bytes - 1] == 0)
        key.bytes--;
    return key;
}

static inline uint32_t key_id_at(const void *key, size_t offset)
{
    const uint8_t *id = (const uint8_t *)key + offset;
    return (uint32_t)id[0] << 16 | (uint32_t)id[1] << 8 | id[2];
}

#endif
