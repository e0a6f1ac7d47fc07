/* A key and its value as one line of text: KEY, tab, VALUE, both taken literally. What cannot be written so
 * gets an escaped line instead, which starts with tab, backslash, tab. */
#ifndef KV_ROW_H
#define KV_ROW_H

#include <stdio.h>

enum { ROW_BLANK = 1 };

typedef struct row {
    const char *key;
    size_t key_bytes;
    const char *value;
    size_t value_bytes;
} row;

/* The row points into the line, which may be changed. Returns 0, ROW_BLANK, or -EINVAL with the cause in
 * ucache_last_error. */
int row_parse(char *line, size_t bytes, row *parsed);

/* Writes a line that row_parse turns back into the same row. */
void row_print(FILE *out, const row *entry);

#endif
