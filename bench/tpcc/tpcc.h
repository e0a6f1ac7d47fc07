/* TPC-C, revision 5.11, on the example's tree; docs/tpcc.md says where it departs from the specification.
 * Comments cite its clauses. Any failure of the tree ends the trial. */
#ifndef TPCC_H
#define TPCC_H

#include "schema.h"
#include "tree_calls.h"

struct tpcc_scale {
    uint32_t warehouses;
    uint32_t items;
    uint32_t customers; /* in each district, which starts with as many orders */
};

/* The specification's counts, if the divisor is 1. */
struct tpcc_scale tpcc_scale_of(uint32_t warehouses, uint32_t divisor);

static inline uint32_t tpcc_last_names(const struct tpcc_scale *scale)
{
    return scale->customers / 3;
}

static inline uint32_t tpcc_orders_delivered_at_load(const struct tpcc_scale *scale)
{
    return scale->customers * 7 / 10;
}

struct tpcc {
    struct tpcc_scale scale;
    const struct tree_calls *calls;
    btree *tree;
    bool batches; /* a transaction that knows several rows in advance loads them together */
};

void tpcc_load(const struct tpcc *database);

/* Conditions 1 to 12 are those of clause 3.3.2. Two more cover what they leave out. */
enum { TPCC_STOCK_CONDITION = 13, TPCC_INDEX_CONDITION = 14 };

struct tpcc_verdict {
    uint32_t broken; /* bit n for condition n */
    char first_fault[128];
};

/* No transaction may run meanwhile. */
struct tpcc_verdict tpcc_check(const struct tpcc *database);

/* The five transactions. Those of one home warehouse must run one at a time. */

struct customer_choice {
    uint32_t warehouse;
    uint32_t district;
    uint32_t id; /* zero to go by the name */
    char last[NAME_BYTES];
};

struct new_order_input {
    uint32_t warehouse;
    uint32_t district;
    uint32_t customer;
    uint32_t line_count;
    struct wanted_item {
        uint32_t item;
        uint32_t supply_warehouse;
        uint32_t quantity;
    } lines[MAX_ORDER_LINES];
};

struct new_order_output {
    uint32_t order;
    uint32_t brand_lines; /* a bit for each line */
    uint64_t total;
};

struct payment_input {
    uint32_t warehouse;
    uint32_t district;
    struct customer_choice customer;
    uint32_t amount;
};

struct order_status_output {
    struct customer customer;
    uint32_t order_id;
    struct order order;
    uint32_t line_count;
    struct order_line lines[MAX_ORDER_LINES];
};

/* Returns false if an item does not exist, and the order was rolled back. */
bool tpcc_new_order(const struct tpcc *database, const struct new_order_input *input,
                    struct new_order_output *output);
void tpcc_payment(const struct tpcc *database, const struct payment_input *input, struct customer *output);
void tpcc_order_status(const struct tpcc *database, const struct customer_choice *input,
                       struct order_status_output *output);
uint32_t tpcc_delivery(const struct tpcc *database, uint32_t warehouse, uint8_t carrier); /* orders delivered */
uint32_t tpcc_stock_level(const struct tpcc *database, uint32_t warehouse, uint32_t district,
                          uint32_t threshold);

enum transaction { NEW_ORDER, PAYMENT, ORDER_STATUS, DELIVERY, STOCK_LEVEL, ROLLED_BACK, TRANSACTION_KINDS };

/* Draws a transaction of the standard mix, with its input, and runs it. Its home is one of the warehouses
 * that belong to this thread. */
enum transaction tpcc_run_one(const struct tpcc *database, uint32_t thread, uint32_t threads, uint64_t *random);

#endif
