/* Text traces: a page a line, a table with a column of pages, or ARC's runs of blocks. The first row of data
 * and the line above it settle the layout, and every later row must fit it. */
#include "trace_reader.h"

#include "lines.h"
#include "size.h"
#include "trace_fields.h"

#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { MAX_TITLE_LINES = 20, ARC_COLUMNS = 4, ARC_MAX_BLOCKS = 65536 };

typedef struct text_trace {
    trace_reader *reader;
    line_reader lines;
    field_list row;
    /* The last line above the data. It is the header if it fits them. */
    char heading_text[LINES_MAX_BYTES];
    field heading;
    field_list names;
    size_t title_lines;
    /* The layout. */
    size_t columns; /* zero until it is settled */
    size_t page_column;
    char separator;
    bool has_header;
    bool is_arc;
} text_trace;

/* Case and punctuation aside: "Page ID" is page_id. */
static bool is_named(field name, const char *wanted)
{
    for (size_t i = 0;; i++, wanted++) {
        while (i < name.bytes && strchr(" _-.", name.text[i]))
            i++;
        wanted += strspn(wanted, " _-.");
        if (i == name.bytes || !*wanted)
            return i == name.bytes && !*wanted;
        if (tolower((unsigned char)name.text[i]) != tolower((unsigned char)*wanted))
            return false;
    }
}

/* Returns how many of the names could be the page's, and sets `column` to the last of those. */
static size_t find_page_names(const text_trace *self, const field_list *names, size_t *column)
{
    static const char *const usual[] = {"page", "page_id", "page_number", "block",  "block_id",  "block_number",
                                        "lbn",  "lba",     "key",         "obj_id", "object_id", NULL};
    const char *const given[] = {self->reader->options->column, NULL};
    size_t found = 0;
    for (size_t i = 0; i < names->used; i++)
        for (const char *const *name = given[0] ? given : usual; *name; name++)
            if (is_named(names->at[i], *name)) {
                *column = i;
                found++;
            }
    return found;
}

static bool starts_like_number(field text)
{
    const size_t sign = text.bytes > 1 && strchr("+-.", text.text[0]);
    return text.bytes && isdigit((unsigned char)text.text[sign]);
}

static size_t first_filled(const field_list *fields)
{
    size_t first = 0;
    while (first + 1 < fields->used && !fields->at[first].bytes)
        first++;
    return first;
}

/* In doubt a row is data: then a broken one is refused, where a title would be passed over. */
static bool row_is_data(const text_trace *self)
{
    const field_list *const row = &self->row;
    size_t column;
    if (!row->used || starts_like_number(row->at[first_filled(row)]))
        return row->used;
    if (find_page_names(self, row, &column))
        return false;
    if (find_page_names(self, &self->names, &column) &&
        (self->names.used == 1 || field_separator(self->heading) != ' '))
        return true;
    uint64_t number;
    const char *const given = self->reader->options->column;
    if (given && !count_parse(given, &number))
        return number - 1 < row->used && starts_like_number(row->at[number - 1]);
    /* A title may have a date or a count in it, but it is not cut into cells that are numbers. */
    for (size_t i = 0; i < row->used; i++)
        if (!field_number(row->at[i], &number) &&
            (self->separator != ' ' ||
             (row->used == self->names.used && find_page_names(self, &self->names, &column))))
            return true;
    return false;
}

static int keep_heading(text_trace *self, field line)
{
    if (++self->title_lines > MAX_TITLE_LINES)
        return ucache_set_error(-EBADMSG,
                                "'%s' is no request, nor are the %d lines before it; pages must be numbers",
                                field_show(line).text, MAX_TITLE_LINES);
    self->heading = (field){memcpy(self->heading_text, line.text, line.bytes), line.bytes};
    if (field_split(self->heading, self->separator, &self->names))
        self->names.used = 0;
    return 0;
}

static bool row_looks_like_arc(const text_trace *self)
{
    uint64_t number;
    return isspace((unsigned char)self->separator) && self->row.used == ARC_COLUMNS &&
           !field_number(self->row.at[2], &number) && number == 0;
}

static int choose_column(text_trace *self, size_t named)
{
    const char *const given = self->reader->options->column, *const format = self->reader->options->format;
    uint64_t number;
    if (given && !count_parse(given, &number)) {
        self->page_column = number - 1;
        return number - 1 < self->columns
                   ? 0
                   : ucache_set_error(-EINVAL, "--column %s: the columns are 1 to %zu", given, self->columns);
    }
    self->is_arc = format ? !strcmp(format, "arc") : !given && row_looks_like_arc(self);
    if (self->is_arc && named && !format)
        return ucache_set_error(-EINVAL,
                                "this could be an ARC trace or a table: give --format arc, or --column");
    if (self->is_arc) {
        self->page_column = 0;
        return self->columns > 1 ? 0 : ucache_set_error(-EBADMSG, "an ARC trace has a first block and a count");
    }
    if (named == 1)
        return 0;
    if (!given && !named && first_filled(&self->row) + 1 == self->columns) {
        self->page_column = self->columns - 1;
        return 0;
    }
    if (given)
        return ucache_set_error(-EINVAL, "%s column is named '%s' in the header '%s'; give --column a number",
                                named ? "more than one" : "no", given, field_show(self->heading).text);
    if (self->has_header)
        return ucache_set_error(-EINVAL,
                                "the header '%s' does not tell which column is the page: give --column NAME",
                                field_show(self->heading).text);
    return ucache_set_error(-EINVAL,
                            "%zu columns and no header: give --column NUMBER, or --format arc; if this "
                            "is one number, write it in plain digits",
                            self->columns);
}

static int settle_layout(text_trace *self, field line)
{
    size_t named = find_page_names(self, &self->names, &self->page_column);
    const char above = field_separator(self->heading);
    /* Words over a different number of columns are a title, even if one of them is "page". */
    self->has_header =
        (named && above != ' ') || (above == self->separator && self->names.used == self->row.used);
    if (self->has_header)
        self->separator = above;
    else
        named = 0;
    self->columns = self->has_header ? self->names.used : self->row.used;
    int error = field_split(line, self->separator, &self->row);
    if (error || (error = choose_column(self, named)))
        return error;

    char what[80] = "a page a line", skipped[32] = "";
    if (self->is_arc)
        snprintf(what, sizeof what, "ARC, a run of blocks a line");
    else if (self->has_header)
        snprintf(what, sizeof what, "column '%s'", field_show(self->names.at[self->page_column]).text);
    else if (self->columns > 1)
        snprintf(what, sizeof what, "column %zu", self->page_column + 1);
    const size_t titles = self->title_lines - self->has_header;
    if (titles)
        snprintf(skipped, sizeof skipped, ", below %u line%s of title", (unsigned)titles,
                 titles > 1 ? "s" : "");
    snprintf(self->reader->result->form, sizeof self->reader->result->form, "%s%s", what, skipped);
    return 0;
}

static int take_run(text_trace *self, uint64_t first)
{
    trace_reader *const reader = self->reader;
    uint64_t count;
    int error = field_number(self->row.at[1], &count);
    if (error)
        return error;
    if (!reader->options->format && !row_looks_like_arc(self))
        return ucache_set_error(-EBADMSG, "it began as an ARC trace, but here the third column is not 0: give "
                                          "--format arc, or --column NUMBER");
    if (!count || count > ARC_MAX_BLOCKS)
        return ucache_set_error(-E2BIG, "a run of %" PRIu64 " blocks; the limits are 1 and %d", count,
                                ARC_MAX_BLOCKS);
    if (count - 1 > UINT64_MAX - first)
        return ucache_set_error(-ERANGE, "the run ends past the largest 64-bit number");
    if (input_expands_too_far(&reader->source, reader->result->count + count))
        return ucache_set_error(
            -E2BIG, "the runs make more than %d requests for each byte of the file, which is the limit",
            INPUT_MAX_EXPANSION);
    for (uint64_t i = 0; i < count && !error; i++)
        error = trace_add(reader, first + i, false);
    return error;
}

/* What a spreadsheet puts under a table. The page's column has a number there too. */
static bool is_summary(field label)
{
    static const char *const words[] = {"total", "total:",  "totals", "subtotal", "grand total",
                                        "sum",   "average", "mean",   "count",    NULL};
    for (const char *const *word = words; !starts_like_number(label) && *word; word++)
        if (is_named(label, *word))
            return true;
    return false;
}

static int take_row(text_trace *self)
{
    const field_list *const row = &self->row;
    if (row->used > self->columns || row->count < self->columns)
        return ucache_set_error(-EBADMSG, "%zu column%s, where the %s has %zu", row->used,
                                row->used == 1 ? "" : "s", self->has_header ? "header" : "first row",
                                self->columns);
    const field label = row->at[first_filled(row)];
    if (is_summary(label))
        return ucache_set_error(-EBADMSG, "a '%s' row is no request: remove it", field_show(label).text);
    uint64_t page;
    const int error = field_number(row->at[self->page_column], &page);
    if (error)
        return error;
    return self->is_arc ? take_run(self, page) : trace_add(self->reader, page, false);
}

/* Empty cells, a comment, or the checkpoint of a LIRS trace. */
static bool holds_nothing(field text)
{
    size_t i = 0;
    while (i < text.bytes && strchr(",; \t\"", text.text[i]))
        i++;
    return i == text.bytes || text.text[0] == '#' || (text.bytes == 1 && text.text[0] == '*');
}

static int take_line(text_trace *self, field line)
{
    const field text = field_trim(line);
    if (holds_nothing(text))
        return 0;
    if (self->columns) {
        const field header = field_trim(self->heading); /* files joined with cat repeat it */
        if (self->has_header && text.bytes == header.bytes && memcmp(text.text, header.text, text.bytes) == 0)
            return 0;
        const int error = field_split(line, self->separator, &self->row);
        return error || !self->row.used ? error : take_row(self);
    }
    self->separator = field_separator(line);
    int error = field_split(line, self->separator, &self->row);
    if (!row_is_data(self))
        return keep_heading(self, line);
    return error || (error = settle_layout(self, line)) ? error : take_row(self);
}

static int take_lines(text_trace *self)
{
    char *line;
    size_t bytes;
    int result;
    do
        result = lines_next(&self->lines, &line, &bytes);
    while (!result && !(result = take_line(self, (field){line, bytes})));
    if (result != LINES_END)
        return ucache_set_error(result, "line %" PRIu64 ": %s", self->lines.number, ucache_last_error());
    if (!self->columns && self->title_lines)
        return ucache_set_error(-ENODATA,
                                "line %" PRIu64 ": the file ends with no requests; '%s' is not a page number",
                                self->lines.number - 1, field_show(self->heading).text);
    return 0;
}

int trace_read_text(trace_reader *reader)
{
    text_trace *const self = calloc(1, sizeof *self);
    if (!self)
        return ucache_set_error(-ENOMEM, "out of memory");
    self->reader = reader;
    self->heading.text = self->heading_text;
    /* Only digits matter, so a title in any code page can pass. */
    const line_source source = {
        .read = input_read, .context = &reader->source, .encoding = reader->options->encoding, .lenient = true};
    int error = lines_open(&self->lines, &source);
    if (!error) {
        error = take_lines(self);
        lines_close(&self->lines);
    }
    free(self);
    return error;
}
