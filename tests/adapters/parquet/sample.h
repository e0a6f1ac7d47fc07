/* Files with a Parquet footer, whose chunks hold only filler, and with a flaw on request. */
#ifndef UCACHE_TESTS_PARQUET_SAMPLE_H
#define UCACHE_TESTS_PARQUET_SAMPLE_H

#include "rig.h"

typedef enum sample_flaw {
    SOUND,
    BACKWARDS, /* sound too: the last row group comes first in the file */
    OVERLAPPING,
    OUTSIDE,
    NEGATIVE,
    RAGGED,
    DEEP,
    ENDLESS,
    ENCRYPTED_COLUMNS,
} sample_flaw;

typedef struct sample {
    size_t groups, columns;
    uint64_t chunk_bytes;
    size_t comment_bytes;
    sample_flaw flaw;
} sample;

typedef struct sample_footer {
    uint8_t *bytes; /* to be freed */
    size_t size;
} sample_footer;

uint64_t sample_start(const sample *shape, size_t group, size_t column);
uint64_t sample_data_end(const sample *shape);
sample_footer sample_make_footer(const sample *shape);
void sample_write(const sample *shape, const char *path);

static inline uint8_t sample_filler(uint64_t offset)
{
    return (uint8_t)(offset % 251);
}

#endif
