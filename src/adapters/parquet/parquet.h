/* Where the column chunks of a Parquet file lie: what parquet_footer.c finds and parquet.c prefetches by. Both
 * use the library through ucache.h only. */
#ifndef UCACHE_ADAPTERS_PARQUET_H
#define UCACHE_ADAPTERS_PARQUET_H

#include "../../../ucache.h"

#ifdef UCACHE_UNITY
#define UCACHE_PARQUET static
#else
#define UCACHE_PARQUET __attribute__((visibility("hidden")))
#endif

/* A file is the magic, the chunks, the footer, the footer's 32-bit length, and the magic again. */
enum { UC_PARQUET_MAGIC_BYTES = 4, UC_PARQUET_TAIL_BYTES = 8 };

typedef struct uc_parquet_chunk {
    uint64_t start, end;  /* equal if it has no bytes in this file */
    uint64_t group_bytes; /* of all the chunks in its row group */
} uc_parquet_chunk;

typedef struct uc_parquet_layout {
    uc_parquet_chunk *chunks; /* row group after row group, so a column goes on at chunk + column_count */
    size_t chunk_count, column_count;
    const uc_parquet_chunk **by_start; /* those that have bytes; no two overlap */
    size_t placed_count;
} uc_parquet_layout;

/* Reads a footer that starts at `data_end` of its file, into at most `most_bytes` of memory. Returns 0, or
 * leaves the layout empty and explains -EBADMSG, -ENOTSUP (encrypted), -EFBIG or -ENOMEM. */
UCACHE_PARQUET int uc_parquet_parse(const uint8_t *footer, size_t footer_bytes, uint64_t data_end,
                                    size_t most_bytes, uc_parquet_layout *layout);
UCACHE_PARQUET void uc_parquet_free(uc_parquet_layout *layout); /* leaves it empty */

#endif
