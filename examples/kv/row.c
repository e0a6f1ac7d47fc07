/* A key and its value as one line of text. */
#include "row.h"

#include "ucache.h"

#include <ctype.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* No plain line starts so, since a key is never empty. */
static const char ESCAPED_MARK[] = "\t\\\t";
static const char BYTE_ORDER_MARK[] = "\xef\xbb\xbf";
enum { MARK_BYTES = 3, ESCAPE_BYTES = 4, DOS_END_OF_FILE = 0x1a };

static bool starts_with(const char *text, size_t bytes, const char *mark)
{
    return bytes >= MARK_BYTES && memcmp(text, mark, MARK_BYTES) == 0;
}

static bool is_blank(const char *text, size_t bytes)
{
    for (size_t i = 0; i < bytes; i++)
        if (text[i] != ' ' && text[i] != '\t' && text[i] != DOS_END_OF_FILE)
            return false;
    return true;
}

static int unescape(char *text, size_t *bytes)
{
    size_t kept = 0;
    for (size_t i = 0; i < *bytes; kept++) {
        if (text[i] != '\\') {
            text[kept] = text[i++];
            continue;
        }
        if (*bytes - i < ESCAPE_BYTES || text[i + 1] != 'x' || !isxdigit((unsigned char)text[i + 2]) ||
            !isxdigit((unsigned char)text[i + 3]))
            return ucache_set_error(-EINVAL, "in an escaped line, a backslash must start a byte such as \\x0a");
        text[kept] = (char)strtoul((const char[]){text[i + 2], text[i + 3], '\0'}, NULL, 16);
        i += ESCAPE_BYTES;
    }
    *bytes = kept;
    return 0;
}

int row_parse(char *line, size_t bytes, row *parsed)
{
    /* On any line, since files get joined with cat. */
    for (; starts_with(line, bytes, BYTE_ORDER_MARK); bytes -= MARK_BYTES)
        line += MARK_BYTES;
    if (is_blank(line, bytes))
        return ROW_BLANK;
    char *end = line + bytes;
    const bool escaped = starts_with(line, bytes, ESCAPED_MARK);
    char *key = escaped ? line + MARK_BYTES : line;
    char *tab = memchr(key, '\t', (size_t)(end - key));
    char *value = tab ? tab + 1 : end;
    *parsed = (row){key, (size_t)((tab ? tab : end) - key), value, (size_t)(end - value)};
    if (!parsed->key_bytes)
        return ucache_set_error(-EINVAL, "the key is empty: there is nothing before the first tab");
    if (!escaped)
        return 0;
    const int error = unescape(key, &parsed->key_bytes);
    return error ? error : unescape(value, &parsed->value_bytes);
}

/* The length of the character at the start, or 0 if a line cannot hold it: a line end, a zero, or not UTF-8. */
static size_t character_bytes(const char *text, size_t bytes)
{
    static const uint32_t smallest[] = {0, 0, 0x80, 0x800, 0x10000};
    const uint8_t lead = (uint8_t)text[0];
    if (lead < 0x80)
        return lead != '\0' && lead != '\n' && lead != '\r';
    const size_t length = lead >= 0xf0 ? 4 : lead >= 0xe0 ? 3 : 2;
    if (lead < 0xc0 || lead > 0xf4 || length > bytes)
        return 0;
    uint32_t code = lead & (0x7fu >> length);
    for (size_t i = 1; i < length; i++) {
        if ((text[i] & 0xc0) != 0x80)
            return 0;
        code = code << 6 | (text[i] & 0x3f);
    }
    return code >= smallest[length] && code <= 0x10ffff && (code < 0xd800 || code > 0xdfff) ? length : 0;
}

static bool fits_a_line(const char *text, size_t bytes)
{
    for (size_t i = 0, length; i < bytes; i += length)
        if (!(length = character_bytes(text + i, bytes - i)))
            return false;
    return true;
}

static bool needs_escapes(const row *entry)
{
    return !fits_a_line(entry->key, entry->key_bytes) || !fits_a_line(entry->value, entry->value_bytes) ||
           memchr(entry->key, '\t', entry->key_bytes) ||
           starts_with(entry->key, entry->key_bytes, BYTE_ORDER_MARK) ||
           (is_blank(entry->key, entry->key_bytes) && is_blank(entry->value, entry->value_bytes));
}

static void print_field(FILE *out, const char *text, size_t bytes, bool escaped)
{
    if (!escaped) {
        fwrite(text, 1, bytes, out);
        return;
    }
    for (size_t i = 0; i < bytes; i++) {
        const uint8_t byte = (uint8_t)text[i];
        fprintf(out, byte < ' ' || byte > '~' || byte == '\\' ? "\\x%02x" : "%c", byte);
    }
}

void row_print(FILE *out, const row *entry)
{
    const bool escaped = needs_escapes(entry);
    if (escaped)
        fputs(ESCAPED_MARK, out);
    print_field(out, entry->key, entry->key_bytes, escaped);
    if (entry->value_bytes) {
        putc('\t', out);
        print_field(out, entry->value, entry->value_bytes, escaped);
    }
    putc('\n', out);
}
