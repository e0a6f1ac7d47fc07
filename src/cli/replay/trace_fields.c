/* Fields and numbers in a line of text. */
#include "trace_fields.h"

#include "ucache.h"

#include <ctype.h>
#include <errno.h>
#include <string.h>

/* The bytes of a blank at one end: a space, a tab, DOS's end of file, a no-break space, a zero-width space, or
 * a byte-order mark, which cat leaves in the middle of a file. */
static size_t blank_bytes(field text, bool at_end)
{
    static const char *const blanks[] = {" ", "\t", "\x1a", "\xc2\xa0", "\xe2\x80\x8b", "\xef\xbb\xbf"};
    if (!text.bytes || isgraph((unsigned char)text.text[at_end ? text.bytes - 1 : 0]))
        return 0;
    for (size_t i = 0; i < sizeof blanks / sizeof *blanks; i++) {
        const size_t bytes = strlen(blanks[i]);
        if (bytes <= text.bytes && memcmp(text.text + (at_end ? text.bytes - bytes : 0), blanks[i], bytes) == 0)
            return bytes;
    }
    return 0;
}

field field_trim(field text)
{
    for (size_t bytes; (bytes = blank_bytes(text, false));)
        text = (field){text.text + bytes, text.bytes - bytes};
    for (size_t bytes; (bytes = blank_bytes(text, true));)
        text.bytes -= bytes;
    return text;
}

char field_separator(field line)
{
    line = field_trim(line);
    char best = ' ';
    size_t most = 0;
    for (const char *separator = "\t;|,"; *separator; separator++) {
        size_t count = 0;
        bool quoted = false;
        for (size_t i = 0; i < line.bytes; i++) {
            quoted ^= line.text[i] == '"';
            count += !quoted && line.text[i] == *separator;
        }
        if (count > most) {
            most = count;
            best = *separator;
        }
    }
    return best;
}

int field_split(field line, char separator, field_list *fields)
{
    fields->count = fields->used = 0;
    bool quoted = false;
    for (size_t start = 0, i = 0; i <= line.bytes; i++) {
        if (i < line.bytes) {
            quoted ^= line.text[i] == '"';
            if (quoted || (line.text[i] != separator && (separator != ' ' || line.text[i] != '\t')))
                continue;
        }
        field next = field_trim((field){line.text + start, i - start});
        start = i + 1;
        if (separator == ' ' && !next.bytes)
            continue;
        if (next.bytes >= 2 && next.text[0] == '"' && next.text[next.bytes - 1] == '"')
            next = field_trim((field){next.text + 1, next.bytes - 2});
        if (fields->count == MAX_FIELDS)
            return ucache_set_error(-E2BIG, "more than %d columns, which is the limit", MAX_FIELDS);
        fields->at[fields->count++] = next;
        if (next.bytes)
            fields->used = fields->count;
    }
    return quoted ? ucache_set_error(-EBADMSG, "a quote is not closed on its line") : 0;
}

int field_number(field text, uint64_t *number)
{
    const bool hexadecimal = text.bytes > 2 && text.text[0] == '0' && (text.text[1] | ' ') == 'x';
    size_t i = hexadecimal ? 2 : 0;
    const size_t first = i;
    for (*number = 0; i < text.bytes; i++) {
        const int letter = (unsigned char)text.text[i];
        if (!(hexadecimal ? isxdigit(letter) : isdigit(letter)))
            break;
        if (__builtin_mul_overflow(*number, hexadecimal ? 16 : 10, number) ||
            __builtin_add_overflow(*number, letter <= '9' ? letter - '0' : (letter | ' ') - 'a' + 10, number))
            return ucache_set_error(-ERANGE, "'%s' does not fit in 64 bits", field_show(text).text);
    }
    /* 1.000 is refused: it may mean a thousand. */
    const size_t rest = text.bytes - i;
    if (i > first && (!rest || ((rest == 2 || rest == 3) && memcmp(text.text + i, ".00", rest) == 0)))
        return 0;
    if (!text.bytes)
        return ucache_set_error(-EBADMSG, "the page number is missing");
    return ucache_set_error(-EBADMSG,
                            "'%s' is not a whole number in plain digits, with no sign, grouping or exponent",
                            field_show(text).text);
}

field_excerpt field_show(field text)
{
    field_excerpt shown = {{0}};
    const size_t most = sizeof shown.text - sizeof "...";
    for (size_t i = 0; i < text.bytes && i < most; i++)
        shown.text[i] = (char)(isprint((unsigned char)text.text[i]) ? text.text[i] : '?');
    if (text.bytes > most)
        memcpy(shown.text + most, "...", sizeof "...");
    return shown;
}
