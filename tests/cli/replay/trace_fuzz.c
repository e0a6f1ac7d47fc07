/* Fuzzes the trace readers: trace_fuzz SEED ROUNDS. Each round writes a random trace in a random form, which
 * must read back exactly. Then it damages the file again and again; each result must be a sound trace or a
 * message. */
#include "memory_file.h"
#include "ucache.h"

#include <endian.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define PICK(...) ((const char *[]){__VA_ARGS__}[below(sizeof((const char *[]){__VA_ARGS__}) / sizeof(char *))])

enum { MAX_REQUESTS = 400, PAGES = 50, MAX_BYTES = 1 << 17, DAMAGES = 8 };
enum form { FORM_LINES, FORM_TABLE, FORM_ARC, FORM_ORACLE, FORM_RECORDING, FORMS };

static unsigned seed, round_seed;
static char file[MAX_BYTES];
static size_t file_bytes;

static size_t below(size_t bound)
{
    return (size_t)rand_r(&seed) % bound;
}

static void require(bool holds, const char *what)
{
    if (holds)
        return;
    fprintf(stderr, "%s (last message: %s)\nto repeat it: trace_fuzz %u 1\n", what, ucache_last_error(),
            round_seed);
    exit(EXIT_FAILURE);
}

static void put_word(uint64_t word, size_t bytes)
{
    memcpy(file + file_bytes, &(uint64_t){htole64(word)}, bytes);
    file_bytes += bytes;
}

#define PRINT(...) (file_bytes += (size_t)snprintf(file + file_bytes, 256, __VA_ARGS__))

static void write_binary(enum form form, const uint32_t *pages, size_t count)
{
    if (form == FORM_RECORDING) {
        PRINT("%s", UCACHE_TRACE_MAGIC);
        put_word(UCACHE_TRACE_VERSION | UINT64_C(4096) << 32, 8);
    }
    for (size_t i = 0; i < count; i++) {
        if (form == FORM_ORACLE)
            put_word(i, 4);
        put_word(pages[i], 8);
        if (form == FORM_ORACLE) {
            put_word(512, 4);
            put_word(below(2) ? UINT64_MAX : i + 2, 8);
        }
    }
}

static void widen(size_t unit_bytes, bool big_endian)
{
    for (size_t i = file_bytes; i--;) {
        const char letter = file[i];
        memset(file + i * unit_bytes, 0, unit_bytes);
        file[i * unit_bytes + (big_endian ? unit_bytes - 1 : 0)] = letter;
    }
    file_bytes *= unit_bytes;
}

static void write_text(enum form form, const uint32_t *pages, size_t count)
{
    const char *const end = PICK("\n", "\r\n", "\r"), *const gap = PICK(",", ";", "\t", "|", ", ", "  ");
    const char *const quote = PICK("", "\"");
    if (below(2))
        PRINT("%s%s%s", PICK("Page trace", "Exported on 2024-05-01", "# notes", "Disk 3, host a"), end,
              PICK("", end));
    if (form == FORM_TABLE)
        PRINT("op%s%s%s%s%ssize%s", gap, quote, PICK("lbn", "LBN", "page_id"), quote, gap, end);
    for (size_t i = 0; i < count; i++) {
        if (form == FORM_TABLE)
            PRINT("%s%s%s%u%s%s512", PICK("2a", "read"), gap, quote, pages[i], quote, gap);
        else if (form == FORM_ARC)
            PRINT("%u 1 0 %zu", pages[i], i);
        else
            PRINT("%s%u%s", PICK("", " "), pages[i], PICK("", " "));
        PRINT("%s%s", end, below(20) ? "" : end);
    }
    if (below(4) == 0)
        widen(2, below(2));
}

static void check_round_trip(void)
{
    uint32_t pages[MAX_REQUESTS];
    const size_t count = 1 + below(MAX_REQUESTS), step = 1 + below(100000);
    for (size_t i = 0; i < count; i++)
        pages[i] = (uint32_t)(below(PAGES) * step);
    const enum form form = (enum form)below(FORMS);
    file_bytes = 0;
    (form >= FORM_ORACLE ? write_binary : write_text)(form, pages, count);

    trace result;
    require(!read_from_memory(file, file_bytes, (trace_options){0}, &result), "a sound file was refused");
    require(result.count == count, "the count is wrong");
    for (size_t i = 0; i < count; i++) {
        const size_t other = below(count);
        require((pages[i] < pages[other]) == (result.requests[i] < result.requests[other]) &&
                    (pages[i] == pages[other]) == (result.requests[i] == result.requests[other]),
                "a page is wrong");
    }
    free(result.requests);
}

static void damage(void)
{
    const size_t place = below(1 + (below(2) && file_bytes > 64 ? 64 : file_bytes));
    const char *const piece =
        PICK("\"", ",", ";", "\t", " ", "\n", "\r", "*", "#", "-", ".0", "0x", "lbn", "65536",
             "18446744073709551615", "\xef\xbb\xbf", "\xc2\xa0", "\xff\xfe", "\x1f\x8b\x08");
    const size_t piece_bytes = strlen(piece), cut_bytes = below(1 + file_bytes - place);
    const size_t kind = below(6);
    if (kind == 0) {
        file[place] = (char)below(256);
    } else if (kind == 1) {
        file[place] = 0;
    } else if (kind == 2) {
        memmove(file + place, file + place + cut_bytes, file_bytes - place - cut_bytes);
        file_bytes -= cut_bytes;
    } else if (kind == 3) {
        file_bytes -= cut_bytes % 8;
    } else {
        memmove(file + place + piece_bytes, file + place, file_bytes - place);
        memmove(file + place, piece, piece_bytes);
        file_bytes += piece_bytes;
    }
}

static void check_damaged(void)
{
    trace_options options = {0};
    if (below(4) == 0)
        options = (trace_options){.format = PICK(NULL, "text", "arc", "oracle"),
                                  .column = PICK(NULL, "0", "2", "300", "lbn", ""),
                                  .encoding = PICK(NULL, NULL, "UTF-16BE", "UTF-32LE", "windows-1252")};
    trace result;
    ucache_set_error(0, "%s", "");
    if (read_from_memory(file, file_bytes, options, &result)) {
        require(*ucache_last_error() && !result.requests, "a failure has no message, or left requests");
        return;
    }
    uint32_t highest = 0;
    for (size_t i = 0; i < result.count; i++)
        if ((result.requests[i] & ~TRACE_SCANNING) > highest)
            highest = result.requests[i] & ~TRACE_SCANNING;
    require(result.count >= result.distinct && highest + 1 == result.distinct, "the ranks are unsound");
    free(result.requests);
}

int main(int argc, char **argv)
{
    if (argc != 3)
        return fputs("usage: trace_fuzz SEED ROUNDS\n", stderr), EXIT_FAILURE;
    round_seed = (unsigned)strtoul(argv[1], NULL, 10);
    for (unsigned long rounds = strtoul(argv[2], NULL, 10); rounds--; round_seed++) {
        seed = round_seed * 2654435761u;
        check_round_trip();
        for (size_t i = 0; i < DAMAGES; i++) {
            damage();
            check_damaged();
        }
    }
    return EXIT_SUCCESS;
}
