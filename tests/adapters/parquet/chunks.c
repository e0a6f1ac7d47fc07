/* Prints the row group, column, start and length of each chunk of the file on standard input, as the parser
 * sees them, to compare with DuckDB's view. */
#include "rig.h"

#include "src/adapters/parquet/parquet.h"

#include <inttypes.h>
#include <sys/mman.h>

int main(void)
{
    const size_t size = (size_t)lseek(STDIN_FILENO, 0, SEEK_END);
    const uint8_t *const file = mmap(NULL, size, PROT_READ, MAP_PRIVATE, STDIN_FILENO, 0);
    CHECK(file != MAP_FAILED);
    const uint8_t *const tail = file + size - UC_PARQUET_TAIL_BYTES;
    const size_t bytes = tail[0] | (size_t)tail[1] << 8 | (size_t)tail[2] << 16 | (size_t)tail[3] << 24;
    uc_parquet_layout layout;
    OK(uc_parquet_parse(tail - bytes, bytes, (uint64_t)(tail - bytes - file), MIB, &layout));
    for (size_t i = 0; i < layout.chunk_count; i++)
        printf("%zu %zu %" PRIu64 " %" PRIu64 "\n", i / layout.column_count, i % layout.column_count,
               layout.chunks[i].start, layout.chunks[i].end - layout.chunks[i].start);
    uc_parquet_free(&layout);
    return 0;
}
