/* The bytes of a file or a pipe, unpacked if they are compressed, with a look at the first of them. */
#ifndef CLI_INPUT_H
#define CLI_INPUT_H

#include "../child.h"
#include "progress.h"

#include <stddef.h>

enum { INPUT_HEAD_BYTES = 4096, INPUT_FREE_EXPANSION = 16 << 20, INPUT_MAX_EXPANSION = 200 };

typedef struct input_block {
    size_t offset;
    size_t bytes;
    unsigned char data[INPUT_HEAD_BYTES];
} input_block;

typedef struct input {
    input_block head; /* the start of the contents; full unless they are shorter */
    /* The rest is private. */
    int fd;
    uint64_t file_bytes; /* read from fd so far */
    uint64_t unpacked_bytes;
    progress display;
    child unpacker;
    int socket; /* its input and its output; -1 if the file is not compressed */
    bool all_sent;
    input_block unsent;
} input;

/* Failures are a negative errno, with the cause in ucache_last_error. Close it even if opening failed; the
 * descriptor stays the caller's. */
int input_open(input *self, int fd);
void input_close(input *self);

/* Reads from an `input`. The count is short only at the end. */
ssize_t input_read(void *context, void *buffer, size_t bytes);

/* Whether `count` bytes or requests are more than the file so far may expand to. */
static inline bool input_expands_too_far(const input *self, uint64_t count)
{
    return count > INPUT_FREE_EXPANSION + INPUT_MAX_EXPANSION * self->file_bytes;
}

#endif
