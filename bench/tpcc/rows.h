/* Reading and writing rows. A row that must be there and is not, or has the wrong size, ends the trial. */
#ifndef TPCC_ROWS_H
#define TPCC_ROWS_H

#include "../trial.h"
#include "tpcc.h"

bool row_find(const struct tpcc *database, struct key key, void *row, size_t bytes);
void row_get(const struct tpcc *database, struct key key, void *row, size_t bytes);
void row_put(const struct tpcc *database, struct key key, const void *row, size_t bytes);
void row_delete(const struct tpcc *database, struct key key);

/* Changes a row in place, atomically. */
void row_update(const struct tpcc *database, struct key key, size_t bytes,
                void (*change)(void *context, void *row), void *context);

/* Gets the last id of each key, or in order lines the order's. Returns whether to go on. */
typedef bool row_visitor(void *context, uint32_t id, const void *row);

struct row_range {
    struct key first;
    struct key end; /* zero bytes for all the keys that start with `first` */
    size_t row_bytes;
    bool descending;
};

void rows_scan(const struct tpcc *database, struct row_range range, row_visitor *visit, void *context);
uint32_t rows_first_id(const struct tpcc *database, struct row_range range); /* zero if there is none */

/* If the database batches, brings these rows into memory together. */
void rows_expect(const struct tpcc *database, const struct key *keys, size_t count);

#endif
