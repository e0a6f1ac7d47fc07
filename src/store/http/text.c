/* Bounded text: building it, and picking apart what a server or a user wrote. No locale has a say. */
#include "parts.h"

#include <stdarg.h>
#include <stdio.h>
#include <time.h>

uc_text uc_text_in(char *buffer, size_t capacity)
{
    buffer[0] = '\0';
    return (uc_text){.data = buffer, .capacity = capacity};
}

void uc_text_add(uc_text *text, const char *format, ...)
{
    const size_t room = text->capacity - text->length;
    va_list arguments;
    va_start(arguments, format);
    const size_t wanted = (size_t)vsnprintf(text->data + text->length, room, format, arguments);
    va_end(arguments);
    text->overflowed |= wanted >= room;
    text->length += uc_min(wanted, room - 1);
}

void uc_text_add_encoded(uc_text *text, const char *raw, const char *kept)
{
    for (; *raw; raw++)
        if (strchr(UCACHE_ALPHANUMERIC "-._~", *raw) || strchr(kept, *raw))
            uc_text_add(text, "%c", *raw);
        else
            uc_text_add(text, "%%%02X", (unsigned)(uint8_t)*raw);
}

uc_slice uc_slice_of(const char *text)
{
    return (uc_slice){text, text ? strlen(text) : 0};
}

static void uc_slice_skip(uc_slice *slice, size_t bytes)
{
    if (bytes)
        slice->start += bytes, slice->length -= bytes;
}

static bool uc_is_among(char character, const char *characters)
{
    return character && strchr(characters, character);
}

uc_slice uc_slice_trim(uc_slice slice)
{
    while (slice.length && uc_is_among(slice.start[0], " \t\r\n"))
        uc_slice_skip(&slice, 1);
    while (slice.length && uc_is_among(slice.start[slice.length - 1], " \t\r\n"))
        slice.length--;
    return slice;
}

bool uc_slice_is(uc_slice slice, const char *word)
{
    return uc_slice_take_word(&slice, word) && !slice.length;
}

bool uc_slice_has_only(uc_slice slice, const char *characters)
{
    while (slice.length && uc_is_among(slice.start[0], characters))
        uc_slice_skip(&slice, 1);
    return !slice.length;
}

bool uc_slice_is_printable(uc_slice slice)
{
    for (size_t i = 0; i < slice.length; i++)
        if ((uint8_t)slice.start[i] < ' ' || slice.start[i] == '\x7f')
            return false;
    return true;
}

bool uc_slice_copy(uc_slice slice, char *buffer, size_t capacity)
{
    const size_t bytes = slice.length < capacity ? slice.length : 0;
    if (bytes)
        memcpy(buffer, slice.start, bytes);
    buffer[bytes] = '\0';
    return bytes == slice.length;
}

uc_slice uc_slice_take_until(uc_slice *rest, char separator)
{
    const char *const end = rest->length ? memchr(rest->start, separator, rest->length) : NULL;
    const uc_slice taken = {rest->start, end ? (size_t)(end - rest->start) : rest->length};
    uc_slice_skip(rest, taken.length + (end != NULL));
    return taken;
}

static int uc_lower_case(char character)
{
    return character >= 'A' && character <= 'Z' ? character - 'A' + 'a' : character;
}

bool uc_slice_take_word(uc_slice *rest, const char *word)
{
    size_t i = 0;
    for (; word[i]; i++)
        if (i == rest->length || uc_lower_case(rest->start[i]) != uc_lower_case(word[i]))
            return false;
    uc_slice_skip(rest, i);
    return true;
}

bool uc_slice_take_number(uc_slice *rest, uint64_t *number)
{
    size_t i = 0;
    for (*number = 0; i < rest->length && rest->start[i] >= '0' && rest->start[i] <= '9'; i++) {
        if (*number > (INT64_MAX - 9) / 10)
            return false;
        *number = *number * 10 + (uint64_t)(rest->start[i] - '0');
    }
    uc_slice_skip(rest, i);
    return i > 0;
}

uc_slice uc_slice_take_element(uc_slice *rest, const char *tag)
{
    char opening[40], closing[40];
    const size_t opening_bytes = (size_t)snprintf(opening, sizeof opening, "<%s>", tag);
    const size_t closing_bytes = (size_t)snprintf(closing, sizeof closing, "</%s>", tag);
    const char *start = rest->length ? memmem(rest->start, rest->length, opening, opening_bytes) : NULL;
    if (!start)
        return (uc_slice){0};
    start += opening_bytes;
    const char *const end = memmem(start, rest->length - (size_t)(start - rest->start), closing, closing_bytes);
    if (!end)
        return (uc_slice){0};
    uc_slice_skip(rest, (size_t)(end - rest->start) + closing_bytes);
    return (uc_slice){start, (size_t)(end - start)};
}

static bool uc_take_date_field(uc_slice *rest, int *field, const char *then)
{
    uint64_t number;
    if (!uc_slice_take_number(rest, &number) || number > 9999)
        return false;
    *field = (int)number;
    return uc_slice_take_word(rest, then);
}

/* `day` holds the year in full, and counts months from one. */
static int64_t uc_seconds_at(struct tm day, uc_slice time)
{
    if (!uc_take_date_field(&time, &day.tm_hour, ":") || !uc_take_date_field(&time, &day.tm_min, ":") ||
        !uc_take_date_field(&time, &day.tm_sec, "") || day.tm_year < 1970)
        return 0;
    day.tm_year -= 1900;
    day.tm_mon--;
    return timegm(&day);
}

int64_t uc_parse_http_date(uc_slice date)
{
    static const char months[12][5] = {"Jan ", "Feb ", "Mar ", "Apr ", "May ", "Jun ",
                                       "Jul ", "Aug ", "Sep ", "Oct ", "Nov ", "Dec "};
    struct tm day = {.tm_mon = 1};
    uc_slice_take_until(&date, ' ');
    if (!uc_take_date_field(&date, &day.tm_mday, " "))
        return 0;
    while (day.tm_mon <= 12 && !uc_slice_take_word(&date, months[day.tm_mon - 1]))
        day.tm_mon++;
    return day.tm_mon <= 12 && uc_take_date_field(&date, &day.tm_year, " ") ? uc_seconds_at(day, date) : 0;
}

int64_t uc_parse_iso_date(uc_slice date)
{
    struct tm day = {0};
    return uc_take_date_field(&date, &day.tm_year, "-") && uc_take_date_field(&date, &day.tm_mon, "-") &&
                   uc_take_date_field(&date, &day.tm_mday, "T")
               ? uc_seconds_at(day, date)
               : 0;
}
