/* Page checksums, format 1: the last 8 bytes hold, little-endian, the XXH3 of the rest, seeded by the page
 * number. docs/durability.md describes it. */
#include "core.h"

#include <endian.h>
#include <xxhash.h>

static uint64_t uc_checksum_of(const char *data, size_t page_size, uint64_t page)
{
    return htole64(XXH3_64bits_withSeed(data, page_size - UC_CHECKSUM_BYTES, page));
}

/* Sharers may be copying the whole page meanwhile. The trailer is not theirs to rely on. */
__attribute__((no_sanitize("thread"), noinline)) static void uc_checksum_store(char *trailer, uint64_t checksum)
{
    *(volatile uint64_t *)(void *)trailer = checksum;
}

void uc_checksum_seal(char *data, size_t page_size, uint64_t page)
{
    uc_checksum_store(data + page_size - UC_CHECKSUM_BYTES, uc_checksum_of(data, page_size, page));
}

bool uc_checksum_holds(const char *data, size_t page_size, uint64_t page)
{
    uint64_t stored;
    memcpy(&stored, data + page_size - UC_CHECKSUM_BYTES, sizeof stored);
    if (!stored && !data[0] && !memcmp(data, data + 1, page_size - 1))
        return true; /* never written */
    return stored == uc_checksum_of(data, page_size, page);
}
