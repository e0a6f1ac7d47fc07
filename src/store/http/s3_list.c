/* Listing a bucket with ListObjectsV2, page after page. */
#include "parts.h"

#include <stdlib.h>

enum { UC_LIST_PAGE_BYTES = 16 * UC_MIB, UC_LIST_MAX_PAGES = 1000 * 1000 };

/* The value of digits in base 10 or 16, if it is that of a byte other than zero; else zero. */
static uint8_t uc_byte_from_digits(uc_slice digits, bool hexadecimal)
{
    char text[8];
    if (!uc_slice_has_only(digits, hexadecimal ? "0123456789abcdefABCDEF" : "0123456789") ||
        !uc_slice_copy(digits, text, sizeof text))
        return 0;
    const unsigned long value = strtoul(text, NULL, hexadecimal ? 16 : 10);
    return value <= UINT8_MAX ? (uint8_t)value : 0;
}

static uint8_t uc_xml_entity(uc_slice name)
{
    static const char *const names[] = {"amp", "lt", "gt", "quot", "apos"};
    for (size_t i = 0; i < sizeof names / sizeof *names; i++)
        if (uc_slice_is(name, names[i]))
            return (uint8_t) "&<>\"'"[i];
    if (!uc_slice_take_word(&name, "#"))
        return 0;
    const bool hexadecimal = uc_slice_take_word(&name, "x");
    const uint8_t byte = uc_byte_from_digits(name, hexadecimal);
    return byte < 0x80 ? byte : 0;
}

/* Undoes XML's escapes and, if `encoded`, those of a URL, where S3 writes a space as '+'. */
static bool uc_xml_decode(uc_slice text, bool encoded, char *buffer, size_t capacity)
{
    size_t length = 0;
    while (text.length && length + 1 < capacity) {
        uint8_t byte = (uint8_t)*text.start++;
        text.length--;
        if (byte == '&') {
            byte = uc_xml_entity(uc_slice_take_until(&text, ';'));
        } else if (encoded && byte == '+') {
            byte = ' ';
        } else if (encoded && byte == '%') {
            if (text.length < 2)
                return false;
            byte = uc_byte_from_digits((uc_slice){text.start, 2}, true);
            text.start += 2, text.length -= 2;
        }
        if (!byte)
            return false;
        buffer[length++] = (char)byte;
    }
    buffer[length] = '\0';
    return length && !text.length;
}

static uc_slice uc_xml_find(uc_slice text, const char *tag)
{
    return uc_slice_take_element(&text, tag);
}

int uc_s3_list_page(uc_slice page, const char *base, int (*visit)(void *context, const uc_s3_entry *entry),
                    void *context, char token[UC_S3_TOKEN_BYTES])
{
    const bool encoded = uc_slice_is(uc_xml_find(page, "EncodingType"), "url");
    const uc_slice truncated = uc_xml_find(page, "IsTruncated");
    token[0] = '\0';
    bool sound = uc_slice_is(truncated, "false") ||
                 (uc_slice_is(truncated, "true") &&
                  uc_xml_decode(uc_xml_find(page, "NextContinuationToken"), false, token, UC_S3_TOKEN_BYTES));
    for (uc_slice item; sound && (item = uc_slice_take_element(&page, "Contents")).start;) {
        char key[UC_S3_KEY_BYTES + 1];
        uc_s3_entry entry = {.modified_seconds = uc_parse_iso_date(uc_xml_find(item, "LastModified"))};
        uc_slice size = uc_xml_find(item, "Size");
        sound = uc_xml_decode(uc_xml_find(item, "Key"), encoded, key, sizeof key) &&
                !strncmp(key, base, strlen(base)) && uc_slice_take_number(&size, &entry.bytes) &&
                !size.length && entry.modified_seconds;
        entry.key = key + strlen(base);
        const int result = sound ? visit(context, &entry) : 0;
        if (result)
            return result;
    }
    /* A listing with an entry missing is worse than none. */
    if (!sound || !memmem(page.start, page.length, "</ListBucketResult>", 19) ||
        memmem(page.start, page.length, "<Contents", 9))
        return UCACHE_FAIL(-EPROTO, "the server's list of objects is malformed");
    return 0;
}

int uc_s3_list(uc_http *client, const char *prefix, int (*visit)(void *context, const uc_s3_entry *entry),
               void *context)
{
    const uc_http_target *const target = uc_http_target_of(client);
    if (!target->s3)
        return UCACHE_FAIL(-ENOTSUP, "cannot list %s: it is not an s3:// URL", target->name);
    char token[UC_S3_TOKEN_BYTES] = "", previous[UC_S3_TOKEN_BYTES], buffer[UC_URL_BYTES];
    for (uint32_t pages = 0; pages < UC_LIST_MAX_PAGES; pages++) {
        uc_text query = uc_text_in(buffer, sizeof buffer);
        if (token[0]) {
            uc_text_add(&query, "continuation-token=");
            uc_text_add_encoded(&query, token, "");
            uc_text_add(&query, "&");
        }
        uc_text_add(&query, "encoding-type=url&list-type=2&prefix=");
        uc_text_add_encoded(&query, target->key, "");
        uc_text_add_encoded(&query, prefix ? prefix : "", "");
        memcpy(previous, token, sizeof token);
        uc_http_request request = {.key = prefix, .query = query.data, .max_body_bytes = UC_LIST_PAGE_BYTES};
        int result = uc_http_run(client, &request, 1);
        if (!result)
            result = uc_s3_list_page((uc_slice){request.body, request.body_bytes}, target->key, visit, context,
                                     token);
        free(request.body);
        if (result || !token[0])
            return result;
        if (!strcmp(token, previous))
            break;
    }
    return UCACHE_FAIL(-EPROTO, "cannot list %s: the server's list never ends", target->name);
}
