/* SIEVE (Zhang et al., NSDI 2024): a hand goes from the oldest page to the newest, and takes the first that has
 * had no hit since it last passed. Survivors keep their place. The queue is two lists, parted at the hand. */
#include "policy.h"

typedef struct uc_sieve {
    bool ahead; /* the list that the hand has yet to pass; the other is behind it */
} uc_sieve;

/* Past the newest page, the hand starts again at the oldest. */
static unsigned uc_sieve_ahead(ucache_toolkit *kit)
{
    uc_sieve *const sieve = kit->state;
    if (!ucache_list_length(kit, sieve->ahead))
        sieve->ahead = !sieve->ahead;
    return sieve->ahead;
}

static void uc_sieve_insert(ucache_toolkit *kit, ucache_entry *entry)
{
    ucache_list_push_back(kit, uc_sieve_ahead(kit), entry);
}

static ucache_entry *uc_sieve_choose(ucache_toolkit *kit)
{
    ucache_entry *victim = NULL;
    for (uint32_t walks = 0; walks < 2 && !victim; walks++) {
        const unsigned ahead = uc_sieve_ahead(kit);
        victim = ucache_list_walk(kit, ahead, !ahead, uc_second_chance);
    }
    return victim;
}

UCACHE_RULES(uc_sieve_rules) = {
    .state_bytes = sizeof(uc_sieve), .insert = uc_sieve_insert, .hit = uc_visit, .choose = uc_sieve_choose};
