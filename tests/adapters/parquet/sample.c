/* Writes Thrift's compact protocol from its specification, with nothing from the parser. */
#include "sample.h"

enum { I32 = 5, I64 = 6, BINARY = 8, LIST = 9, STRUCT = 12 };

uint64_t sample_start(const sample *shape, size_t group, size_t column)
{
    const size_t place = shape->flaw == BACKWARDS ? shape->groups - 1 - group : group;
    return 4 + (place * shape->columns + column) * shape->chunk_bytes;
}

uint64_t sample_data_end(const sample *shape)
{
    return 4 + shape->groups * shape->columns * shape->chunk_bytes;
}

static void put_unsigned(FILE *out, uint64_t value)
{
    for (; value > 127; value /= 128)
        putc((int)(128 + value % 128), out);
    putc((int)value, out);
}

/* `step` is from the number of the field before. */
static void put_field(FILE *out, int step, int type)
{
    putc(step << 4 | type, out);
}

static void put_number(FILE *out, int step, int type, int64_t value)
{
    put_field(out, step, type);
    put_unsigned(out, (uint64_t)(value < 0 ? -2 * value - 1 : 2 * value));
}

static void put_structs(FILE *out, int step, uint64_t count)
{
    put_field(out, step, LIST);
    put_field(out, count < 15 ? (int)count : 15, STRUCT);
    if (count >= 15)
        put_unsigned(out, count);
}

/* Columns take turns: no dictionary, a dictionary, and an offset of zero in place of none. */
static void put_chunk(FILE *out, const sample *shape, size_t group, size_t column)
{
    const int64_t start = (int64_t)sample_start(shape, group, column);
    int64_t bytes = (int64_t)shape->chunk_bytes;
    bytes += shape->flaw == OVERLAPPING && !group && !column;
    bytes += shape->flaw == OUTSIDE && group + 1 == shape->groups && column + 1 == shape->columns;
    put_number(out, 2, I64, 0);
    put_field(out, 1, STRUCT);
    put_number(out, 1, I32, 2);
    put_number(out, 5, I64, 3 * bytes);
    put_number(out, 1, I64, shape->flaw == NEGATIVE ? -1 : bytes);
    put_number(out, 2, I64, column % 3 == 1 ? start + bytes / 2 : start);
    if (column % 3)
        put_number(out, 2, I64, column % 3 == 1 ? start : 0);
    putc(0, out), putc(0, out);
}

/* Fields from 100 on, of every type, as a later version of the format might add. */
static void put_unknown_fields(FILE *out)
{
    static const char fields[] = "\x01\xc8\x01"             /* true */
                                 "\x12"                     /* false */
                                 "\x13\xff"                 /* i8 */
                                 "\x14\x81\x01"             /* i16 */
                                 "\x17........"             /* double */
                                 "\x19\x31\x01\x00\x01"     /* three booleans */
                                 "\x1a\x18\x02.."           /* a set of one string */
                                 "\x1b\x00"                 /* an empty map */
                                 "\x1b\x01\x5c\x07\x11\x00" /* a map to a struct */
                                 "\x1d................";    /* uuid */
    fwrite(fields, 1, sizeof fields - 1, out);
}

sample_footer sample_make_footer(const sample *shape)
{
    char *bytes;
    size_t size;
    FILE *const out = open_memstream(&bytes, &size);
    CHECK(out);
    put_number(out, 1, I32, 1);
    put_field(out, 1, STRUCT);
    put_unknown_fields(out);
    for (size_t i = 0; i < (shape->flaw == DEEP ? 20000 : 0); i++)
        put_field(out, 1, STRUCT);
    for (size_t i = 0; i < (shape->flaw == DEEP ? 20001 : 1); i++)
        putc(0, out);
    put_structs(out, 2, shape->flaw == ENDLESS ? UINT64_MAX : shape->groups);
    for (size_t group = 0; group < shape->groups; group++) {
        const size_t columns = shape->columns - (shape->flaw == RAGGED && group == 1);
        put_structs(out, 1, columns);
        for (size_t column = 0; column < columns; column++)
            put_chunk(out, shape, group, column);
        put_number(out, 2, I64, 1000);
        putc(0, out);
    }
    put_field(out, 2, BINARY);
    put_unsigned(out, shape->comment_bytes);
    fprintf(out, "%*s", (int)shape->comment_bytes, "");
    if (shape->flaw == ENCRYPTED_COLUMNS) {
        put_field(out, 2, STRUCT);
        putc(0, out);
    }
    putc(0, out);
    OK(fclose(out));
    return (sample_footer){(uint8_t *)bytes, size};
}

void sample_write(const sample *shape, const char *path)
{
    const size_t data_bytes = sample_data_end(shape);
    uint8_t *const data = malloc(data_bytes);
    FILE *const out = fopen(path, "we");
    CHECK(data && out);
    for (size_t offset = 0; offset < data_bytes; offset++)
        data[offset] = offset < 4 ? (uint8_t) "PAR1"[offset] : sample_filler(offset);
    const sample_footer footer = sample_make_footer(shape);
    fwrite(data, 1, data_bytes, out);
    fwrite(footer.bytes, 1, footer.size, out);
    for (int shift = 0; shift < 32; shift += 8)
        putc((int)(footer.size >> shift & 255), out);
    fputs("PAR1", out);
    CHECK(!ferror(out) && !fclose(out));
    free(footer.bytes);
    free(data);
}
