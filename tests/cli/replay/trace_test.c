/* The trace readers, on what they must read and what they must refuse; and Belady's bound. */
#include "memory_file.h"
#include "ucache.h"

#include <endian.h>
#include <fcntl.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include <cmocka.h>

#define COUNT_OF(array) (sizeof(array) / sizeof *(array))
#define BYTES(literal) .data = (literal), .bytes = sizeof(literal) - 1
#define ORACLE(id, next)                                                                                       \
    "\1\0\0\0" id "\0\0\0\0\0\0\0"                                                                             \
    "\0\2\0\0" next
#define NEVER "\xff\xff\xff\xff\xff\xff\xff\xff"

typedef struct sample {
    const char *data;
    size_t bytes;
    const char *expected; /* a digit for each request's rank, or a part of the message */
    trace_options options;
} sample;

static void expect_refusal(const sample *given)
{
    trace result;
    if (!read_from_memory(given->data, given->bytes, given->options, &result))
        fail_msg("accepted, in place of \"%s\"", given->expected);
    if (!strstr(ucache_last_error(), given->expected))
        fail_msg("\"%s\" lacks \"%s\"", ucache_last_error(), given->expected);
}

static void each_form_gives_its_requests(void **state)
{
    (void)state;
    static const sample samples[] = {
        {BYTES("30\n4\n30\n100"), .expected = "1012"},
        {BYTES("*\r\n 9 \r\n*\r\n\r\n2\r\n\x1a"), .expected = "10"},
        {BYTES("# a comment\r0x10\r16.0\r016\r18446744073709551615\r"), .expected = "0001"},
        {BYTES("\xff\xfe"
               "9\0\n\0"
               "2\0"),
         .expected = "10"},
        {BYTES("Caf\xe9 page trace of 2024\n\n9\n2\n"), .expected = "10"},
        {BYTES("5 3 0 0\n4 2 0 1\n"), .expected = "12301"},
        {BYTES("5 2 7 7\n"), .expected = "01", .options = {.format = "arc"}},
        {BYTES("5 2 0 0\n1 9 0 1\n"), .expected = "01", .options = {.column = "2"}},
        {BYTES("version,time,op,size,lbn\n1,5,2a,512,9\n1,6,2a,512,2\n"), .expected = "10"},
        {BYTES("Report, May;;\n;;\nop;\"Page ID\";note;\nr;\"9\";\"a;b\";\nw;2;;\n"), .expected = "10"},
        {BYTES("time\tlbn\n1\t9\n\xef\xbb\xbftime\tlbn\n2\t2\n"), .expected = "10"},
        {BYTES("op  page\nr   9\nw   2\n"), .expected = "10"},
        {BYTES(",9,\n,2,\n"), .expected = "10"},
        {BYTES("a,b\n1,9\n2,2\n"), .expected = "10", .options = {.column = "B"}},
        {BYTES("r,9\nw,2\n"), .expected = "10", .options = {.column = "2"}},
        {BYTES(ORACLE("\7", "\3\0\0\0\0\0\0\0") ORACLE("\2", NEVER) ORACLE("\7", NEVER)), .expected = "101"},
    };
    for (const sample *given = samples; given < samples + COUNT_OF(samples); given++) {
        trace result;
        if (read_from_memory(given->data, given->bytes, given->options, &result))
            fail_msg("sample %td: %s", given - samples, ucache_last_error());
        char ranks[16] = "";
        for (size_t i = 0; i < result.count && i < sizeof ranks - 1; i++)
            ranks[i] = (char)('0' + result.requests[i]);
        free(result.requests);
        if (strcmp(ranks, given->expected) != 0)
            fail_msg("sample %td gave %s", given - samples, ranks);
    }
}

static void a_broken_or_ambiguous_file_is_refused_with_the_place_and_the_cause(void **state)
{
    (void)state;
    static const sample samples[] = {
        {BYTES(""), .expected = "no requests"},
        {BYTES("time,lbn\n"), .expected = "line 1: the file ends with no requests"},
        {BYTES("1\n2\nthree\n"), .expected = "line 3: 'three' is not a whole number"},
        {BYTES("12x\n2\n"), .expected = "line 1: '12x'"},
        {BYTES("-1\n2\n"), .expected = "line 1: '-1'"},
        {BYTES("1\n1.000\n"), .expected = "line 2: '1.000'"},
        {BYTES("1\n4.29E+07\n"), .expected = "line 2: '4.29E+07'"},
        {BYTES("1\n1,234\n"), .expected = "line 2: '1,234'"},
        {BYTES("1,234\n5,678\n"), .expected = "line 1: 2 columns and no header"},
        {BYTES("r,9\nw,2\n"), .expected = "line 1: 2 columns and no header"},
        {BYTES("18446744073709551616\n"), .expected = "line 1: '18446744073709551616' does not fit"},
        {BYTES("a,b\n1,2\n"), .expected = "line 2: the header 'a,b' does not tell"},
        {BYTES("page,lbn\n1,2\n"), .expected = "line 2: the header 'page,lbn' does not tell"},
        {BYTES("a,b\n1,2\n"), .expected = "line 2: no column is named 'c'", .options = {.column = "c"}},
        {BYTES("1,2\n"), .expected = "line 1: --column 0", .options = {.column = "0"}},
        {BYTES("op,lbn\nr,x\nr,2\n"), .expected = "line 2: 'x'"},
        {BYTES("lbn,size\n1,2\n3\n"), .expected = "line 3: 1 column, where the header has 2"},
        {BYTES("op,lbn\nr,2\nTotal,2\n"), .expected = "line 3: a 'Total' row is no request"},
        {BYTES("size,lbn\n1,\n"), .expected = "line 2: the page number is missing"},
        {BYTES("lbn,note\n1,\"a\n2,b\"\n"), .expected = "line 2: a quote is not closed"},
        {BYTES("1 2 3 4\n"), .expected = "line 1: 4 columns and no header"},
        {BYTES("block count x n\n1 2 0 0\n"), .expected = "line 2: this could be an ARC trace or a table"},
        {BYTES("1 2 0 0\n1 2 3 1\n"), .expected = "line 2: it began as an ARC trace"},
        {BYTES("1 0 0 0\n"), .expected = "line 1: a run of 0 blocks"},
        {BYTES("1 65537 0 0\n"), .expected = "line 1: a run of 65537 blocks"},
        {BYTES("18446744073709551615 2 0 0\n"), .expected = "line 1: the run ends past"},
        {BYTES("1\n2\n3\n4\n\0\n"), .expected = "line 5: a zero byte"},
        {BYTES("PK\3\4"), .expected = "zip archive"},
        {BYTES(ORACLE("\7", NEVER) "\1\0"), .expected = "record 2: cut short"},
        {BYTES(ORACLE("\1", NEVER) ORACLE("\2", NEVER) ORACLE("\3", NEVER) ORACLE("\4", NEVER)
                   ORACLE("\5", "garbage!")),
         .expected = "record 5: its next access is impossible"},
        {BYTES(UCACHE_TRACE_MAGIC "\1\0"), .expected = "header is cut short"},
        {BYTES(UCACHE_TRACE_MAGIC "\2\0\0\0\0\x10\0\0"), .expected = "format 2"},
        {BYTES(UCACHE_TRACE_MAGIC "\1\0\0\0\0\x10\0\0\7"), .expected = "record 1: cut short"},
    };
    for (size_t i = 0; i < COUNT_OF(samples); i++)
        expect_refusal(&samples[i]);
}

static void expect_refusal_of_repeats(const char *piece, size_t times, const char *expected)
{
    const size_t bytes = strlen(piece) * times;
    char *const text = test_malloc(bytes);
    for (size_t i = 0; i < bytes; i++)
        text[i] = piece[i % strlen(piece)];
    expect_refusal(&(sample){text, bytes, expected, {0}});
    test_free(text);
}

static void the_limits_are_enforced(void **state)
{
    (void)state;
    expect_refusal_of_repeats("0", 16385, "line 1: longer than 16384 bytes");
    expect_refusal_of_repeats("1,", 300, "line 1: more than 256 columns");
    expect_refusal_of_repeats("word\n", 30, "line 21: 'word' is no request");
    expect_refusal_of_repeats("1 65536 0 0\n", 40, "too large for 16 MiB");
}

static void expect_recording(int fd, const uint32_t *expected, size_t count)
{
    trace result;
    assert_int_equal(trace_read(fd, &(trace_options){.memory_bytes = 1 << 20}, &result), 0);
    close(fd);
    assert_int_equal(result.count, count);
    assert_memory_equal(result.requests, expected, count * sizeof *expected);
    assert_true(result.has_scans);
    free(result.requests);
}

static void a_recording_of_format_1_is_read_with_its_scans(void **state)
{
    (void)state;
    const uint32_t expected[] = {2, 0, 2, 3 | TRACE_SCANNING, 1 | TRACE_SCANNING, 0, 2};
    expect_recording(open(FIXTURES "/recording-1.trace", O_RDONLY), expected, COUNT_OF(expected));
}

static void a_long_trace_is_read_to_its_end_and_each_page_keeps_its_rank(void **state)
{
    (void)state;
    enum { DISTINCT = 1000, COUNT = 10 * DISTINCT, HEADER_WORDS = 2 };
    static uint64_t words[HEADER_WORDS + COUNT];
    memcpy(words, UCACHE_TRACE_MAGIC "\1\0\0\0\0\x10\0\0", HEADER_WORDS * sizeof *words);
    for (size_t i = 0; i < COUNT; i++)
        words[HEADER_WORDS + i] = htole64(i * 7 % DISTINCT * 12345);
    trace result;
    assert_int_equal(read_from_memory((const char *)words, sizeof words, (trace_options){0}, &result), 0);
    assert_int_equal(result.count, COUNT);
    assert_int_equal(result.distinct, DISTINCT);
    for (size_t i = 0; i < COUNT; i++)
        assert_int_equal(result.requests[i], i * 7 % DISTINCT);
    free(result.requests);
}

static void what_a_region_records_is_read_back(void **state)
{
    (void)state;
    const int fd = memfd_create("recording", MFD_CLOEXEC);
    char path[64];
    snprintf(path, sizeof path, "/proc/self/fd/%d", fd);
    ucache *cache;
    ucache_store store;
    ucache_region *region;
    assert_int_equal(ucache_create(&(ucache_config){.budget = 4 << 20}, &cache), 0);
    assert_int_equal(ucache_open_memory_store(8 << 20, &store), 0);
    assert_int_equal(ucache_map_store(cache, &store, NULL, &region), 0);
    assert_int_equal(ucache_record_start(region, path), 0);
    const uint32_t expected[] = {1, 0, 1, 2 | TRACE_SCANNING, 0};
    for (size_t i = 0; i < COUNT_OF(expected); i++) {
        ucache_guard guard;
        ucache_set_scanning(expected[i] & TRACE_SCANNING);
        assert_int_equal(
            ucache_latch(region, 10 * (uint64_t)(expected[i] & ~TRACE_SCANNING), UCACHE_OPTIMISTIC, &guard), 0);
    }
    assert_int_equal(ucache_record_stop(region), 0);
    assert_int_equal(ucache_destroy(cache), 0);
    expect_recording(fd, expected, COUNT_OF(expected));
}

enum { PAGES = 40, REQUESTS = 5000 };

static uint64_t misses_by_looking_ahead(const uint32_t *requests, uint32_t room)
{
    bool cached[PAGES] = {false};
    uint64_t misses = 0;
    for (size_t now = 0; now < REQUESTS; now++) {
        if (!cached[requests[now]] && ++misses > room) {
            size_t victim = 0, furthest = 0;
            for (size_t page = 0; page < PAGES; page++) {
                size_t next = now;
                while (cached[page] && next < REQUESTS && requests[next] != page)
                    next++;
                if (cached[page] && next > furthest) {
                    furthest = next;
                    victim = page;
                }
            }
            cached[victim] = false;
        }
        cached[requests[now]] = true;
    }
    return misses;
}

static void optimal_agrees_with_looking_ahead_at_every_size(void **state)
{
    (void)state;
    static uint32_t requests[REQUESTS];
    unsigned seed = 1;
    for (size_t i = 0; i < REQUESTS; i++) {
        const int bound = 1 + rand_r(&seed) % PAGES;
        requests[i] = (uint32_t)(rand_r(&seed) % bound);
    }
    for (uint32_t room = 1; room <= PAGES + 1; room++) {
        uint64_t misses = 0;
        assert_int_equal(
            trace_optimal_misses(&(trace){.requests = requests, .count = REQUESTS, .distinct = PAGES}, room,
                                 &misses),
            0);
        assert_int_equal(misses, misses_by_looking_ahead(requests, room));
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_form_gives_its_requests),
        cmocka_unit_test(a_broken_or_ambiguous_file_is_refused_with_the_place_and_the_cause),
        cmocka_unit_test(the_limits_are_enforced),
        cmocka_unit_test(a_recording_of_format_1_is_read_with_its_scans),
        cmocka_unit_test(a_long_trace_is_read_to_its_end_and_each_page_keeps_its_rank),
        cmocka_unit_test(what_a_region_records_is_read_back),
        cmocka_unit_test(optimal_agrees_with_looking_ahead_at_every_size),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
