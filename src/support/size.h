/* Sizes and counts as people type and read them. */
#ifndef CLI_SIZE_H
#define CLI_SIZE_H

#include <stdint.h>

/* Parses 4096, 512M, 1.5G, 4GiB, "2 gb". K, M, G and T are powers of 1024, with or without B or iB. Returns
 * NULL, or the cause as a static string. */
const char *size_parse(const char *text, uint64_t *bytes);

/* Parses a whole decimal number, with the same result. */
const char *count_parse(const char *text, uint64_t *count);

typedef struct size_text {
    char text[16];
} size_text;

/* "512 B", "64 MiB", "1.5 GiB". Use it in place: printf("%s", size_format(bytes).text). */
size_text size_format(uint64_t bytes);

#endif
