/* Belady's bound. A cached page is known only by the time of its next use: a request hits if its own time is in
 * that set, and the victim is the set's largest. */
#include "trace.h"

#include "ucache.h"

#include <errno.h>
#include <stdlib.h>

/* A bit for each time, and on each level above a bit for each word that is not zero. 64^6 exceeds 2^31. */
enum { LEVELS = 6, WORD_SHIFT = 6, WORD_BITS = 64 };

typedef struct time_set {
    uint64_t *levels[LEVELS];
} time_set;

static void add_time(time_set *set, uint32_t time)
{
    for (size_t level = 0; level < LEVELS; level++, time /= WORD_BITS)
        set->levels[level][time / WORD_BITS] |= UINT64_C(1) << time % WORD_BITS;
}

/* Times that have passed stay in the set. They are never the largest while a cached page has a next use. */
static void remove_latest(time_set *set)
{
    uint32_t time = 0;
    for (size_t level = LEVELS; level--;)
        time = time * WORD_BITS + (uint32_t)(WORD_BITS - 1 - __builtin_clzll(set->levels[level][time]));
    for (size_t level = 0; level < LEVELS; level++, time /= WORD_BITS)
        if ((set->levels[level][time / WORD_BITS] &= ~(UINT64_C(1) << time % WORD_BITS)))
            break;
}

/* Zero means never. */
static uint32_t *find_next_uses(const trace *self)
{
    uint32_t *const upcoming = calloc(self->distinct, sizeof *upcoming);
    uint32_t *const next_uses = upcoming ? calloc(self->count, sizeof *next_uses) : NULL;
    for (uint32_t time = self->count; next_uses && time--;) {
        const uint32_t page = self->requests[time] & ~TRACE_SCANNING;
        next_uses[time] = upcoming[page];
        upcoming[page] = time;
    }
    free(upcoming);
    return next_uses;
}

static uint64_t count_misses(time_set *set, const uint32_t *next_uses, uint32_t count, uint64_t room_pages)
{
    uint64_t misses = 0, spare = room_pages; /* empty, or holding a page that is never used again */
    for (uint32_t time = 0; time < count; time++) {
        if (!(set->levels[0][time / WORD_BITS] >> time % WORD_BITS & 1)) {
            misses++;
            if (spare)
                spare--;
            else
                remove_latest(set);
        }
        if (next_uses[time])
            add_time(set, next_uses[time]);
        else
            spare++;
    }
    return misses;
}

int trace_optimal_misses(const trace *self, uint64_t room_pages, uint64_t *misses)
{
    time_set set;
    uint32_t *const next_uses = find_next_uses(self);
    bool allocated = next_uses;
    for (size_t level = 0; level < LEVELS; level++) {
        set.levels[level] = calloc(((uint64_t)self->count >> WORD_SHIFT * (level + 1)) + 1, sizeof(uint64_t));
        allocated = allocated && set.levels[level];
    }
    if (allocated)
        *misses = count_misses(&set, next_uses, self->count, room_pages);
    for (size_t level = 0; level < LEVELS; level++)
        free(set.levels[level]);
    free(next_uses);
    return allocated ? 0 : ucache_set_error(-ENOMEM, "out of memory");
}
