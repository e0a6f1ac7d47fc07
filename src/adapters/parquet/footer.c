/* Finds the column chunks in a Parquet footer, which is in Thrift's compact protocol. The footer is not
 * trusted: every step takes at least one byte of it, nesting is limited, and no count that it states is
 * allocated. */
#include "parquet.h"

#include <errno.h>
#include <stdlib.h>

enum { UC_THRIFT_MOST_DEPTH = 16 }; /* of what is skipped; Parquet's own structures need 6 */

typedef enum uc_thrift_type {
    UC_THRIFT_STOP,
    UC_THRIFT_TRUE,
    UC_THRIFT_FALSE,
    UC_THRIFT_I8,
    UC_THRIFT_I16,
    UC_THRIFT_I32,
    UC_THRIFT_I64,
    UC_THRIFT_DOUBLE,
    UC_THRIFT_BINARY,
    UC_THRIFT_LIST,
    UC_THRIFT_SET,
    UC_THRIFT_MAP,
    UC_THRIFT_STRUCT,
    UC_THRIFT_UUID
} uc_thrift_type;

/* Field numbers in FileMetaData, RowGroup, ColumnChunk and ColumnMetaData. */
enum { UC_PARQUET_ROW_GROUPS = 4, UC_PARQUET_ENCRYPTION = 8 };
enum { UC_PARQUET_COLUMNS = 1 };
enum { UC_PARQUET_OTHER_FILE = 1, UC_PARQUET_METADATA = 3 };
enum { UC_PARQUET_STORED_BYTES = 7, UC_PARQUET_DATA_OFFSET = 9, UC_PARQUET_DICTIONARY_OFFSET = 11 };

/* The first failure sticks, and all reads after it give zero. */
typedef struct uc_thrift {
    const uint8_t *next, *end;
    int error;
} uc_thrift;

typedef struct uc_thrift_field {
    uint64_t number;
    uc_thrift_type type;
} uc_thrift_field;

static void uc_thrift_refuse(uc_thrift *input, const char *flaw)
{
    if (!input->error)
        input->error = ucache_set_error(-EBADMSG, "its footer is damaged: %s", flaw);
}

static bool uc_thrift_pass(uc_thrift *input, uint64_t bytes)
{
    if (bytes > (uint64_t)(input->end - input->next))
        uc_thrift_refuse(input, "it ends too soon");
    if (!input->error)
        input->next += bytes;
    return !input->error;
}

static uint8_t uc_thrift_byte(uc_thrift *input)
{
    return uc_thrift_pass(input, 1) ? input->next[-1] : 0;
}

static uint64_t uc_thrift_unsigned(uc_thrift *input)
{
    uint64_t value = 0;
    for (unsigned shift = 0; shift < 64; shift += 7) {
        const uint8_t byte = uc_thrift_byte(input);
        value |= (uint64_t)(byte & 0x7f) << shift;
        if (!(byte & 0x80))
            return value;
    }
    uc_thrift_refuse(input, "a number is too long");
    return 0;
}

/* In two's complement, so a negative number fails any check for being too large. */
static uint64_t uc_thrift_signed(uc_thrift *input)
{
    const uint64_t zigzag = uc_thrift_unsigned(input);
    return zigzag & 1 ? ~(zigzag >> 1) : zigzag >> 1;
}

/* Moves to a struct's next field, given the one before or zeros. False at the struct's end. */
static bool uc_thrift_next_field(uc_thrift *input, uc_thrift_field *field)
{
    const uint8_t header = uc_thrift_byte(input);
    field->type = (uc_thrift_type)(header & 0xf);
    if (field->type == UC_THRIFT_STOP)
        return false;
    field->number = header >> 4 ? field->number + (header >> 4) : uc_thrift_signed(input);
    return !input->error;
}

static bool uc_thrift_is(uc_thrift_field field, uint64_t number, uc_thrift_type type)
{
    return field.number == number && field.type == type;
}

static uint64_t uc_thrift_list(uc_thrift *input, uc_thrift_type *type)
{
    const uint8_t header = uc_thrift_byte(input);
    *type = (uc_thrift_type)(header & 0xf);
    return header >> 4 == 0xf ? uc_thrift_unsigned(input) : (uint64_t)(header >> 4);
}

static uint64_t uc_thrift_list_of_structs(uc_thrift *input)
{
    uc_thrift_type type;
    const uint64_t count = uc_thrift_list(input, &type);
    if (count && type != UC_THRIFT_STRUCT)
        uc_thrift_refuse(input, "a list holds the wrong type");
    return count;
}

static void uc_thrift_skip_field(uc_thrift *input, uc_thrift_field field, unsigned depth);

static void uc_thrift_skip(uc_thrift *input, uc_thrift_type type, unsigned depth)
{
    if (depth == UC_THRIFT_MOST_DEPTH) {
        uc_thrift_refuse(input, "it nests too deep");
    } else if (type == UC_THRIFT_TRUE || type == UC_THRIFT_FALSE || type == UC_THRIFT_I8) {
        uc_thrift_pass(input, 1);
    } else if (type == UC_THRIFT_I16 || type == UC_THRIFT_I32 || type == UC_THRIFT_I64) {
        uc_thrift_unsigned(input);
    } else if (type == UC_THRIFT_DOUBLE || type == UC_THRIFT_UUID) {
        uc_thrift_pass(input, type == UC_THRIFT_DOUBLE ? 8 : 16);
    } else if (type == UC_THRIFT_BINARY) {
        uc_thrift_pass(input, uc_thrift_unsigned(input));
    } else if (type == UC_THRIFT_LIST || type == UC_THRIFT_SET) {
        for (uint64_t left = uc_thrift_list(input, &type); left && !input->error; left--)
            uc_thrift_skip(input, type, depth + 1);
    } else if (type == UC_THRIFT_MAP) {
        uint64_t left = uc_thrift_unsigned(input);
        for (const uint8_t types = left ? uc_thrift_byte(input) : 0; left && !input->error; left--) {
            uc_thrift_skip(input, (uc_thrift_type)(types >> 4), depth + 1);
            uc_thrift_skip(input, (uc_thrift_type)(types & 0xf), depth + 1);
        }
    } else if (type == UC_THRIFT_STRUCT) {
        for (uc_thrift_field field = {0}; uc_thrift_next_field(input, &field);)
            uc_thrift_skip_field(input, field, depth + 1);
    } else {
        uc_thrift_refuse(input, "a value has an unknown type");
    }
}

/* A field's header holds all of a boolean, which in a list takes a byte. */
static void uc_thrift_skip_field(uc_thrift *input, uc_thrift_field field, unsigned depth)
{
    if (field.type != UC_THRIFT_TRUE && field.type != UC_THRIFT_FALSE)
        uc_thrift_skip(input, field.type, depth);
}

static uc_parquet_chunk uc_parquet_read_metadata(uc_thrift *input)
{
    uint64_t bytes = 0, data = 0, dictionary = 0;
    for (uc_thrift_field field = {0}; uc_thrift_next_field(input, &field);)
        if (uc_thrift_is(field, UC_PARQUET_STORED_BYTES, UC_THRIFT_I64))
            bytes = uc_thrift_signed(input);
        else if (uc_thrift_is(field, UC_PARQUET_DATA_OFFSET, UC_THRIFT_I64))
            data = uc_thrift_signed(input);
        else if (uc_thrift_is(field, UC_PARQUET_DICTIONARY_OFFSET, UC_THRIFT_I64))
            dictionary = uc_thrift_signed(input);
        else
            uc_thrift_skip_field(input, field, 0);
    /* Some writers give an offset of zero for pages that they did not write. */
    const uint64_t start = dictionary && (dictionary < data || !data) ? dictionary : data;
    return (uc_parquet_chunk){.start = start, .end = start + bytes};
}

static uc_parquet_chunk uc_parquet_read_chunk(uc_thrift *input, uint64_t data_end)
{
    uc_parquet_chunk chunk = {0};
    bool elsewhere = false;
    for (uc_thrift_field field = {0}; uc_thrift_next_field(input, &field);)
        if (uc_thrift_is(field, UC_PARQUET_METADATA, UC_THRIFT_STRUCT)) {
            chunk = uc_parquet_read_metadata(input);
        } else if (uc_thrift_is(field, UC_PARQUET_OTHER_FILE, UC_THRIFT_BINARY)) {
            const uint64_t name_bytes = uc_thrift_unsigned(input);
            elsewhere = uc_thrift_pass(input, name_bytes) && name_bytes;
        } else {
            uc_thrift_skip_field(input, field, 0);
        }
    if (elsewhere || chunk.start == chunk.end)
        return (uc_parquet_chunk){0};
    if (chunk.start < UC_PARQUET_MAGIC_BYTES || chunk.start > chunk.end || chunk.end > data_end)
        uc_thrift_refuse(input, "a column chunk lies outside the data");
    return chunk;
}

static void uc_parquet_read_group(uc_thrift *input, uint64_t data_end, uc_parquet_layout *layout)
{
    const size_t first = layout->chunk_count;
    uint64_t group_bytes = 0;
    for (uc_thrift_field field = {0}; uc_thrift_next_field(input, &field);) {
        if (!uc_thrift_is(field, UC_PARQUET_COLUMNS, UC_THRIFT_LIST)) {
            uc_thrift_skip_field(input, field, 0);
            continue;
        }
        for (uint64_t left = uc_thrift_list_of_structs(input); left && !input->error; left--) {
            const uc_parquet_chunk chunk = uc_parquet_read_chunk(input, data_end);
            group_bytes += chunk.end - chunk.start;
            if (layout->chunks)
                layout->chunks[layout->chunk_count] = chunk;
            layout->chunk_count++;
        }
    }
    for (size_t i = first; layout->chunks && i < layout->chunk_count; i++)
        layout->chunks[i].group_bytes = group_bytes;
    if (!first)
        layout->column_count = layout->chunk_count;
    else if (layout->chunk_count > first && layout->chunk_count - first != layout->column_count)
        uc_thrift_refuse(input, "its row groups differ in their columns");
}

/* While the layout has no memory for chunks, this only counts them. */
static int uc_parquet_read_file(uc_thrift input, uint64_t data_end, uc_parquet_layout *layout)
{
    bool has_groups = false;
    layout->chunk_count = 0;
    for (uc_thrift_field field = {0}; uc_thrift_next_field(&input, &field);)
        if (uc_thrift_is(field, UC_PARQUET_ROW_GROUPS, UC_THRIFT_LIST)) {
            has_groups = true;
            for (uint64_t left = uc_thrift_list_of_structs(&input); left && !input.error; left--)
                uc_parquet_read_group(&input, data_end, layout);
        } else if (uc_thrift_is(field, UC_PARQUET_ENCRYPTION, UC_THRIFT_STRUCT)) {
            return ucache_set_error(-ENOTSUP, "it is encrypted");
        } else {
            uc_thrift_skip_field(&input, field, 0);
        }
    if (!has_groups)
        uc_thrift_refuse(&input, "it has no list of row groups");
    return input.error;
}

static int uc_parquet_compare(const void *left, const void *right)
{
    const uc_parquet_chunk *const *const a = left, *const *const b = right;
    return ((*a)->start > (*b)->start) - ((*a)->start < (*b)->start);
}

static bool uc_parquet_is_in_order(const uc_parquet_layout *layout)
{
    for (size_t i = 1; i < layout->placed_count; i++)
        if (layout->by_start[i]->start < layout->by_start[i - 1]->end)
            return false;
    return true;
}

static int uc_parquet_order(uc_parquet_layout *layout)
{
    for (size_t i = 0; i < layout->chunk_count; i++)
        if (layout->chunks[i].start < layout->chunks[i].end)
            layout->by_start[layout->placed_count++] = &layout->chunks[i];
    if (uc_parquet_is_in_order(layout))
        return 0;
    qsort(layout->by_start, layout->placed_count, sizeof(uc_parquet_chunk *), uc_parquet_compare);
    return uc_parquet_is_in_order(layout)
               ? 0
               : ucache_set_error(-EBADMSG, "its footer is damaged: column chunks overlap");
}

int uc_parquet_parse(const uint8_t *footer, size_t footer_bytes, uint64_t data_end, size_t most_bytes,
                     uc_parquet_layout *layout)
{
    const uc_thrift input = {footer, footer + footer_bytes, 0};
    const size_t most_chunks = most_bytes / (sizeof(uc_parquet_chunk) + sizeof(uc_parquet_chunk *));
    uc_parquet_layout counted = {0};
    *layout = counted;
    int error = uc_parquet_read_file(input, data_end, &counted);
    if (error || !counted.chunk_count)
        return error;
    if (counted.chunk_count > most_chunks)
        return ucache_set_error(-EFBIG, "it has %zu column chunks, and the budget allows %zu",
                                counted.chunk_count, most_chunks);
    layout->chunks = calloc(counted.chunk_count, sizeof(uc_parquet_chunk));
    layout->by_start = calloc(counted.chunk_count, sizeof(uc_parquet_chunk *));
    if (!layout->chunks || !layout->by_start)
        error = ucache_set_error(-ENOMEM, "there is no memory for its column chunks");
    else if (!(error = uc_parquet_read_file(input, data_end, layout)))
        error = uc_parquet_order(layout);
    if (error)
        uc_parquet_free(layout);
    return error;
}

void uc_parquet_free(uc_parquet_layout *layout)
{
    free(layout->chunks);
    free(layout->by_start);
    *layout = (uc_parquet_layout){0};
}
