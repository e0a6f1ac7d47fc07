/* The specification's random numbers and names. */
#ifndef TPCC_DRAW_H
#define TPCC_DRAW_H

#include "../data.h"
#include "schema.h"

/* The constants C of clause 2.1.6. The two for names must differ by 65 to 119, but not by 96 or 112. */
enum { C_NAME_AT_LOAD = 141, C_NAME_AT_RUN = 222, C_CUSTOMER = 617, C_ITEM = 4273 };

/* Both bounds are included. */
static inline uint32_t draw(uint64_t *random, uint32_t least, uint32_t most)
{
    *random = random_next(*random);
    return least + (uint32_t)random_below(*random, most - least + UINT64_C(1));
}

static inline bool draw_chance(uint64_t *random, uint32_t percent)
{
    return draw(random, 1, 100) <= percent;
}

/* NURand(A, x, y) of clause 2.1.6. */
static inline uint32_t draw_skewed(uint64_t *random, uint32_t a, uint32_t c, uint32_t least, uint32_t most)
{
    const uint32_t bits = draw(random, 0, a);
    return (uint32_t)(((bits | draw(random, least, most)) + c) % (most - least + UINT64_C(1))) + least;
}

/* Clause 4.3.2.3: a syllable for each of three digits. */
static inline void spell_last_name(uint32_t number, char name[NAME_BYTES])
{
    static const char *const syllables[] = {"BAR", "OUGHT", "ABLE",  "PRI",   "PRES",
                                            "ESE", "ANTI",  "CALLY", "ATION", "EING"};
    memset(name, 0, NAME_BYTES);
    for (uint32_t place = 100; place; place /= 10)
        name = stpcpy(name, syllables[number / place % 10]);
}

#endif
