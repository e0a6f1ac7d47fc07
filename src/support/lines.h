/* Reads a text file as lines of UTF-8, whatever its encoding and line ends. */
#ifndef CLI_LINES_H
#define CLI_LINES_H

#include <iconv.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

enum { LINES_MAX_BYTES = 16384, LINES_BUFFER_BYTES = 65536, LINES_END = 1 };

typedef struct line_source {
    /* As read, but a failure is a negative errno with the cause in ucache_last_error. */
    ssize_t (*read)(void *context, void *buffer, size_t bytes);
    void *context;
    /* A name that iconv knows, or NULL. A byte-order mark overrules it. Without either, the text is UTF-8
     * unless it is plainly UTF-16. */
    const char *encoding;
    bool lenient; /* bytes that are not valid in UTF-8 text pass unchanged */
} line_source;

typedef struct line_reader {
    uint64_t number;     /* of the line last asked for, from 1 */
    uint64_t read_bytes; /* from the file so far */
    /* The rest is private. */
    line_source source;
    const char *encoding;
    iconv_t decoder;
    bool verbatim;
    bool at_end;
    bool after_carriage_return;
    size_t raw_bytes;
    size_t text_bytes;
    size_t text_offset;
    char raw[LINES_BUFFER_BYTES];
    char text[LINES_BUFFER_BYTES];
    char line[LINES_MAX_BYTES];
} line_reader;

/* A failed open needs no close. */
int lines_open(line_reader *reader, const line_source *source);
void lines_close(line_reader *reader);

/* Gives the next line without its end, to use or change until the next call. Returns 0, LINES_END, or a
 * negative errno with the cause in ucache_last_error. */
int lines_next(line_reader *reader, char **line, size_t *bytes);

#endif
