/* Sizes and rows as text. */
#include "rig.h"
#include "row.h"
#include "size.h"

static void sizes_are_read_as_people_type_them(void **state)
{
    (void)state;
    static const struct {
        const char *text;
        uint64_t bytes;
    } cases[] = {
        {"4096", 4096},     {"12B", 12},          {"4k", 4096},           {"512M", 512u << 20},
        {"1.5G", 3u << 29}, {"4GiB", 4ull << 30}, {" 2 gb", 2ull << 30},  {".5K", 512},
        {"0.1K", 102},      {"3T", 3ull << 40},   {"15.5E", 31ull << 59}, {"18446744073709551615", UINT64_MAX}};
    for (size_t i = 0; i < sizeof cases / sizeof *cases; i++) {
        uint64_t bytes = 0;
        assert_null(size_parse(cases[i].text, &bytes));
        assert_int_equal(bytes, cases[i].bytes);
    }
    assert_string_equal(size_format(512).text, "512 B");
    assert_string_equal(size_format(64 << 20).text, "64 MiB");
    assert_string_equal(size_format(3u << 29).text, "1.5 GiB");
}

static void what_is_no_size_is_refused(void **state)
{
    (void)state;
    static const char *const cases[] = {"",    "M",    ".",    "-1",    "1,5G", "1.5",
                                        "1e9", "0x10", "4GiX", "1Mi B", "16E",  "18446744073709551616"};
    uint64_t number;
    for (size_t i = 0; i < sizeof cases / sizeof *cases; i++) {
        assert_non_null(size_parse(cases[i], &number));
        assert_non_null(count_parse(cases[i], &number));
    }
}

static size_t awkward_bytes(uint64_t *random, char *text, size_t pieces)
{
    static const char *const choices[] = {"a",        " ",    "\t",           "\n",          "\r",
                                          "\\",       "x41",  "\"",           "\x1a",        "",
                                          "\xc3\xa9", "\xff", "\xef\xbb\xbf", "\xed\xa0\x80"};
    size_t bytes = 0;
    while (pieces--) {
        const char *piece = choices[next_random(random) % (sizeof choices / sizeof *choices)];
        do /* the empty piece stands for a zero byte */
            text[bytes++] = *piece;
        while (*piece && *++piece);
    }
    return bytes;
}

static void any_row_prints_as_one_line_that_parses_back(void **state)
{
    (void)state;
    uint64_t random = 1;
    for (unsigned i = 0; i < 20000; i++) {
        char key[16], value[16], line[256] = "";
        const size_t key_bytes = awkward_bytes(&random, key, 1 + i % 3);
        const row original = {key, key_bytes, value, awkward_bytes(&random, value, i % 4)};
        FILE *out = fmemopen(line, sizeof line, "w");
        assert_non_null(out);
        row_print(out, &original);
        const size_t bytes = (size_t)ftell(out) - 1;
        assert_ok(fclose(out));
        assert_int_equal(strcspn(line, "\r\n\xff\xed"), bytes);
        row parsed;
        assert_ok(row_parse(line, bytes, &parsed));
        assert_int_equal(parsed.key_bytes, original.key_bytes);
        assert_int_equal(parsed.value_bytes, original.value_bytes);
        assert_memory_equal(parsed.key, key, parsed.key_bytes);
        assert_memory_equal(parsed.value, value, parsed.value_bytes);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(sizes_are_read_as_people_type_them),
        cmocka_unit_test(what_is_no_size_is_refused),
        cmocka_unit_test(any_row_prints_as_one_line_that_parses_back),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
