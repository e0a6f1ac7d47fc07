/* The default, and the core's fallback: CLOCK with no state of its own. The hand goes in page order, marks each
 * page that it passes, and nominates those still marked from its last round. */
#include "policy.h"

size_t uc_clock_choose(void *context, ucache_region *region, uint64_t *pages, size_t capacity)
{
    (void)context;
    const size_t passed = ucache_sweep(region, pages, capacity);
    size_t victims = 0;
    for (size_t i = 0; i < passed; i++)
        if (ucache_mark_unused(region, pages[i]))
            pages[victims++] = pages[i];
    return victims;
}
