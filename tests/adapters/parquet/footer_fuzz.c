/* What must hold of any footer at all. footer_test.c drives it from a seed, and so can libFuzzer:
 *
 *   clang -g -O1 -fsanitize=fuzzer,address,undefined -I. -D_GNU_SOURCE tests/adapters/parquet/footer_fuzz.c \
 *       src/adapters/parquet/footer.c src/os/error.c */
#include "src/adapters/parquet/parquet.h"

#include <errno.h>
#include <stdlib.h>

enum { DATA_END = 1 << 30, MOST_BYTES = 2048 };

static void require(bool holds)
{
    if (!holds)
        abort();
}

int LLVMFuzzerTestOneInput(const uint8_t *footer, size_t bytes)
{
    uc_parquet_layout layout;
    const int error = uc_parquet_parse(footer, bytes, DATA_END, MOST_BYTES, &layout);
    require(!error || ((error == -EBADMSG || error == -ENOTSUP || error == -EFBIG) && !layout.chunks));
    require(layout.chunk_count * (sizeof *layout.chunks + sizeof(void *)) <= MOST_BYTES);
    require(!layout.chunk_count || (layout.column_count && layout.chunk_count % layout.column_count == 0));
    uint64_t end = UC_PARQUET_MAGIC_BYTES;
    for (size_t i = 0; i < layout.placed_count; i++) {
        const uc_parquet_chunk *const chunk = layout.by_start[i];
        require(chunk->start >= end && chunk->end > chunk->start && chunk->end <= DATA_END);
        require(chunk->group_bytes >= chunk->end - chunk->start);
        end = chunk->end;
    }
    uc_parquet_free(&layout);
    return 0;
}
