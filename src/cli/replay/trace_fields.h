/* Cuts a line of a text trace into fields, and reads a number from one. Failures are as in trace.h. */
#ifndef CLI_TRACE_FIELDS_H
#define CLI_TRACE_FIELDS_H

#include <stddef.h>
#include <stdint.h>

enum { MAX_FIELDS = 256 };

typedef struct field {
    const char *text;
    size_t bytes;
} field;

typedef struct field_list {
    size_t count;
    size_t used; /* up to the last that is not empty */
    field at[MAX_FIELDS];
} field_list;

/* Takes off the blanks at both ends, the invisible ones too. */
field field_trim(field text);

/* The commonest of tab, semicolon, bar and comma outside quotes; without any, a space. */
char field_separator(field line);

/* The fields point into the line, and come trimmed and without their quotes. Runs of spaces count as one. */
int field_split(field line, char separator, field_list *fields);

/* Takes 12, 12.0 or 0xc. */
int field_number(field text, uint64_t *number);

typedef struct field_excerpt {
    char text[48];
} field_excerpt;

/* The start of a field, fit to print. */
field_excerpt field_show(field text);

#endif
