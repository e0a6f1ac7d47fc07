/* Sizes and counts as people type and read them. */
#include "size.h"

#include <ctype.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

static const char UNIT_LETTERS[] = "KMGTPE";
static const char TOO_LARGE[] = "it is too large";

/* Returns false on overflow. */
static bool take_digits(const char **text, uint64_t *number)
{
    for (*number = 0; isdigit((unsigned char)**text); ++*text)
        if (__builtin_mul_overflow(*number, 10, number) ||
            __builtin_add_overflow(*number, **text - '0', number))
            return false;
    return true;
}

/* Returns zero for an unknown unit. */
static uint64_t unit_bytes(const char *unit)
{
    if (!*unit || !strcasecmp(unit, "B"))
        return 1;
    const char *letter = strchr(UNIT_LETTERS, toupper((unsigned char)*unit));
    if (!letter || (unit[1] && strcasecmp(unit + 1, "B") != 0 && strcasecmp(unit + 1, "iB") != 0))
        return 0;
    return UINT64_C(1024) << (10 * (letter - UNIT_LETTERS));
}

const char *size_parse(const char *text, uint64_t *bytes)
{
    static const char advice[] = "write a size such as 4096, 512M, 1.5G or 4GiB";
    text += strspn(text, " ");
    if (!isdigit((unsigned char)text[*text == '.']))
        return advice;
    uint64_t whole;
    if (!take_digits(&text, &whole))
        return TOO_LARGE;
    const char *decimals = text + (*text == '.');
    const char *end = decimals + strspn(decimals, "0123456789");
    const uint64_t unit = unit_bytes(end + strspn(end, " "));
    if (!unit)
        return advice;
    if (unit == 1 && end > decimals)
        return "a fraction needs a unit, as in 1.5G";
    uint64_t fraction = 0;
    while (end > decimals)
        fraction = (fraction + (uint64_t)(*--end - '0') * unit) / 10;
    if (__builtin_mul_overflow(whole, unit, &whole))
        return TOO_LARGE;
    *bytes = whole + fraction;
    return NULL;
}

const char *count_parse(const char *text, uint64_t *count)
{
    if (!*text || text[strspn(text, "0123456789")])
        return "write a whole number such as 8";
    return take_digits(&text, count) ? NULL : TOO_LARGE;
}

size_text size_format(uint64_t bytes)
{
    size_text result;
    if (bytes < 1024) {
        snprintf(result.text, sizeof result.text, "%u B", (unsigned)bytes);
        return result;
    }
    const int power = (63 - __builtin_clzll(bytes)) / 10;
    const uint64_t unit = UINT64_C(1) << (10 * power);
    snprintf(result.text, sizeof result.text, "%.*f %ciB", bytes % unit != 0, (double)bytes / (double)unit,
             UNIT_LETTERS[power - 1]);
    return result;
}
