/* Guards: taking, upgrading and releasing latches. The optimistic hit is inline, in ucache.h. */
#include "core.h"

extern inline int ucache_latch(ucache_region *region, uint64_t page, unsigned mode, ucache_guard *guard);
extern inline bool ucache_validate(const ucache_guard *guard);

enum {
    UC_GUARD_MODES = UCACHE_OPTIMISTIC | UCACHE_SHARED | UCACHE_EXCLUSIVE | UCACHE_FRESH,
    UC_GUARD_RECORD_SHIFT = 8, /* above its mode, a guard keeps the number of its holder's record */
};

/* The page on which this thread last starved for an optimistic guard. Its turn there includes one upgrade,
 * which would be sure to fail if it gave way to a writer. */
static _Thread_local const uint64_t *uc_turn_to_upgrade;

static int uc_check_mode(const ucache_region *region, unsigned mode)
{
    const unsigned kind = mode & ~(unsigned)UCACHE_NOWAIT;
    if (kind == UCACHE_OPTIMISTIC || kind == UCACHE_SHARED)
        return 0;
    if (kind == UCACHE_EXCLUSIVE || kind == (UCACHE_EXCLUSIVE | UCACHE_FRESH))
        return uc_check_writable(region);
    return UCACHE_FAIL(
        -EINVAL,
        "%#x is no latch mode: give one of UCACHE_OPTIMISTIC, UCACHE_SHARED and UCACHE_EXCLUSIVE, "
        "and UCACHE_FRESH only with the last",
        mode);
}

/* What a latch of this mode adds to the state. */
static uint64_t uc_latch_bits(unsigned mode)
{
    return mode & UCACHE_EXCLUSIVE ? UCACHE_STATE_EXCLUSIVE
           : mode & UCACHE_SHARED  ? UCACHE_STATE_ONE_SHARER
                                   : 0;
}

static int uc_latch_miss(ucache_region *region, uint64_t page, unsigned mode, uint64_t *state)
{
    /* The page is published as shared even for an optimistic guard, so that it cannot be evicted before its
     * state has been read. */
    const int result =
        uc_load_page(region, page, mode, uc_latch_bits(mode & UCACHE_OPTIMISTIC ? UCACHE_SHARED : mode));
    if (!result)
        *state = mode & UCACHE_OPTIMISTIC ? uc_state_release_shared(region, page) : uc_state_of(region, page);
    return result;
}

/* Returns 0 if the latch may be taken from this state, or else what the attempt returns. */
static int uc_await_turn(uc_waiter *waiter, unsigned mode, uint64_t seen)
{
    const uint64_t conflicts = uc_state_conflicts(waiter->exclusive);
    if (!(seen & conflicts) && ((mode & UCACHE_OPTIMISTIC) || !(seen & UCACHE_STATE_WANTED)))
        return 0;
    if (!(mode & UCACHE_NOWAIT))
        return uc_wait(waiter, seen, conflicts);
    /* An optimistic latch takes no turn: it would succeed inline, and never give the turn back. */
    if ((mode & UCACHE_OPTIMISTIC) || ((seen & conflicts) && (seen & UCACHE_STATE_IO)))
        return uc_state_add_waiter(waiter->region, waiter->page, seen, false) ? -EAGAIN : UC_RETRY;
    return uc_turn_poll(waiter->region, waiter->page, waiter->exclusive, seen);
}

/* One attempt. Returns 0 with the page's state, UC_RETRY, or an error. */
static int uc_latch_once(uc_waiter *waiter, unsigned mode, uint64_t *state)
{
    ucache_region *const region = waiter->region;
    const uint64_t page = waiter->page;
    if (region->closing) /* one of its last hooks is asking, and its memory may be gone */
        return mode & UCACHE_NOWAIT ? -EAGAIN : UCACHE_FAIL(-ESHUTDOWN, "%s is being unmapped", region->name);
    if (!uc_page_exists(region, page))
        return uc_past_the_end(region, page);
    const uint64_t seen = uc_state_of(region, page);
    if (uc_state_is_evicted(seen))
        return uc_latch_miss(region, page, mode, state);
    const int result = uc_await_turn(waiter, mode, seen);
    if (result)
        return result;
    if ((mode & UCACHE_SHARED) && (seen & UCACHE_STATE_SHARERS) == UCACHE_STATE_SHARERS)
        return UCACHE_FAIL(-EOVERFLOW, "page %" PRIu64 " of %s has as many shared guards as it can count", page,
                           region->name);
    if (!uc_state_use(region, page, seen, UCACHE_STATE_UNUSED, uc_latch_bits(mode)))
        return UC_RETRY;
    *state = (seen & ~UCACHE_STATE_UNUSED) + uc_latch_bits(mode);
    uc_hook_hit(region, page, seen);
    return 0;
}

static unsigned uc_mode_with_holder(const ucache_region *region, uint64_t page, unsigned mode)
{
    return (mode & UC_GUARD_MODES) |
           (mode & UCACHE_OPTIMISTIC ? 0 : uc_holder_add(uc_word(region, page)) << UC_GUARD_RECORD_SHIFT);
}

static void uc_forget_holder(const ucache_guard *guard)
{
    uc_holder_remove(guard->mode >> UC_GUARD_RECORD_SHIFT, uc_word(guard->region, guard->page));
}

static void uc_grant(ucache_region *region, uint64_t page, unsigned mode, uint64_t state, ucache_guard *guard)
{
    if (mode & UCACHE_EXCLUSIVE) {
        /* So that stores under the guard take no fault, and system calls can make them too. */
        uint64_t ignored;
        if (region->placement.plain_access)
            uc_set_dirty(region, page, &ignored);
        /* An optimistic reader that sees any of our stores must see the latch too. */
        UCACHE_FENCE(__ATOMIC_RELEASE);
    }
    *guard = (ucache_guard){uc_page_data(region, page), page, region, state,
                            uc_mode_with_holder(region, page, mode)};
}

/* The common hit, in one compare-and-swap: nobody is in the way, and no hook or policy needs to hear of it. */
static bool uc_latch_at_once(ucache_region *region, uint64_t page, unsigned mode, ucache_guard *guard)
{
    const bool exclusive = mode == UCACHE_EXCLUSIVE && !(region->flags & UCACHE_READ_ONLY);
    if ((!exclusive && mode != UCACHE_SHARED) ||
        page >= __atomic_load_n(&region->head.inline_pages, __ATOMIC_RELAXED))
        return false;
    const uint64_t seen = uc_state_of(region, page);
    const uint64_t obstacles = uc_state_conflicts(exclusive) | UCACHE_STATE_WANTED | UCACHE_STATE_UNUSED;
    if ((seen & (UCACHE_STATE_RESIDENT | obstacles)) != UCACHE_STATE_RESIDENT ||
        (seen & UCACHE_STATE_SHARERS) == UCACHE_STATE_SHARERS ||
        !uc_state_use(region, page, seen, 0, uc_latch_bits(mode)))
        return false;
    uc_grant(region, page, mode, seen + uc_latch_bits(mode), guard);
    return true;
}

static void uc_end_polling(ucache_region *region, uint64_t page, unsigned mode)
{
    if ((mode & (UCACHE_NOWAIT | UCACHE_OPTIMISTIC)) == UCACHE_NOWAIT)
        uc_turn_end_poll(region, page, mode & UCACHE_EXCLUSIVE);
}

int uc_latch(ucache_region *region, uint64_t page, unsigned mode, ucache_guard *guard)
{
    int result;
    uc_waiter waiter = {.region = region, .page = page, .exclusive = mode & UCACHE_EXCLUSIVE};
    uint64_t state = 0;
    do
        result = uc_latch_once(&waiter, mode, &state);
    while (result == UC_RETRY);
    if (waiter.starving && (mode & UCACHE_OPTIMISTIC))
        uc_turn_to_upgrade = uc_word(region, page);
    uc_turn_end(&waiter);
    if (result)
        return result;
    uc_end_polling(region, page, mode);
    uc_record(region, page);
    uc_grant(region, page, mode, state, guard);
    return 0;
}

int ucache_latch_slow(ucache_region *region, uint64_t page, unsigned mode, ucache_guard *guard)
{
    if (!guard)
        return UCACHE_FAIL(-EINVAL, "ucache_latch was given a NULL guard");
    if (region && uc_latch_at_once(region, page, mode & ~(unsigned)UCACHE_NOWAIT, guard)) {
        uc_end_polling(region, page, mode);
        return 0;
    }
    *guard = (ucache_guard){0};
    if (!region)
        return uc_check_region(region, guard, "ucache_latch");
    if (mode & UCACHE_FRESH)
        mode |= UCACHE_EXCLUSIVE;
    int error = uc_check_region(region, guard, "ucache_latch");
    if (error || (error = uc_check_mode(region, mode)) || (error = uc_latch(region, page, mode, guard)))
        return error;
    if (mode & UCACHE_FRESH)
        memset(guard->data, 0, region->head.page_size);
    return 0;
}

static int uc_check_guard(const ucache_guard *guard, const char *call)
{
    if (!guard || !guard->region)
        return UCACHE_FAIL(-EINVAL, "%s was given an empty guard", call);
    return uc_check_region(guard->region, guard, call);
}

int ucache_adopt_guard(ucache_guard *guard)
{
    const int error = uc_check_guard(guard, "ucache_adopt_guard");
    if (error)
        return error;
    uc_forget_holder(guard);
    guard->mode = uc_mode_with_holder(guard->region, guard->page, guard->mode);
    return 0;
}

static int uc_upgrade_once(ucache_guard *guard, uc_waiter *waiter, bool has_turn)
{
    const uint64_t own_share = uc_latch_bits(guard->mode), seen = uc_state_of(guard->region, guard->page);
    if (!(seen & UCACHE_STATE_RESIDENT) || !uc_state_same_version(seen, guard->seen) ||
        (seen & UCACHE_STATE_CLAIMED) == UCACHE_STATE_EXCLUSIVE)
        return -EAGAIN;
    if (own_share &&
        (seen & UCACHE_STATE_SHARERS) != own_share) /* two such threads would wait for each other */
        return -EAGAIN;
    const uint64_t conflicts = own_share ? UCACHE_STATE_IO : uc_state_conflicts(true);
    const int result = (seen & conflicts) || !has_turn ? uc_wait(waiter, seen, conflicts) : 0;
    if (result || !uc_state_upgrade(guard->region, guard->page, seen))
        return result ? result : UC_RETRY;
    uc_forget_holder(guard);
    uc_grant(guard->region, guard->page, UCACHE_EXCLUSIVE, (seen - own_share) | UCACHE_STATE_EXCLUSIVE, guard);
    return 0;
}

int ucache_upgrade(ucache_guard *guard)
{
    int result = uc_check_guard(guard, "ucache_upgrade");
    if (result || (guard->mode & UCACHE_EXCLUSIVE) || (result = uc_check_writable(guard->region)))
        return result;
    uc_waiter waiter = {.region = guard->region, .page = guard->page, .exclusive = true};
    /* A sharer gives way to nobody either, since all who starve are waiting for it. */
    const bool has_turn =
        (guard->mode & UCACHE_SHARED) || uc_turn_to_upgrade == uc_word(guard->region, guard->page);
    uc_turn_to_upgrade = NULL;
    UCACHE_FENCE(__ATOMIC_ACQUIRE); /* this is a validation too */
    do
        result = uc_upgrade_once(guard, &waiter, has_turn);
    while (result == UC_RETRY);
    uc_turn_end(&waiter);
    return result;
}

/* Returns the new state. */
static uint64_t uc_release_exclusive(const ucache_guard *guard, bool changed, uint64_t next_hold)
{
    uint64_t state;
    if (changed && !(guard->seen & UCACHE_STATE_DIRTY)) /* nothing cleans a page under this latch */
        uc_set_dirty(guard->region, guard->page, &state);
    uc_forget_holder(guard);
    return uc_state_release_exclusive(guard->region, guard->page, next_hold);
}

int ucache_downgrade(ucache_guard *guard)
{
    const int error = uc_check_guard(guard, "ucache_downgrade");
    if (error)
        return error;
    if (!(guard->mode & UCACHE_EXCLUSIVE) || !ucache_validate(guard))
        return UCACHE_FAIL(-EINVAL, "cannot downgrade the guard on page %" PRIu64 " of %s: it is not exclusive",
                           guard->page, guard->region->name);
    uc_clear_tail(guard->region, guard->page);
    const uint64_t state = uc_release_exclusive(guard, true, UCACHE_STATE_ONE_SHARER);
    uc_grant(guard->region, guard->page, UCACHE_SHARED, state, guard);
    return 0;
}

static void uc_unlatch(ucache_guard *guard, bool changed)
{
    if (!guard)
        return;
    /* Validation fails in a forked child, and for a copy of an exclusive guard that was already released. */
    if ((guard->mode & UCACHE_SHARED) && ucache_validate(guard)) {
        uc_forget_holder(guard);
        uc_state_release_shared(guard->region, guard->page);
    } else if ((guard->mode & UCACHE_EXCLUSIVE) && ucache_validate(guard)) {
        changed |= (guard->mode & UCACHE_FRESH) != 0;
        if (changed) /* what lies past the end is never written, so it must not be seen either */
            uc_clear_tail(guard->region, guard->page);
        uc_release_exclusive(guard, changed, 0);
    }
    *guard = (ucache_guard){0};
}

void uc_unlatch_within_end(ucache_guard *guard)
{
    uc_release_exclusive(guard, true, 0);
}

void ucache_unlatch(ucache_guard *guard)
{
    uc_unlatch(guard, true);
}

void ucache_unlatch_unchanged(ucache_guard *guard)
{
    uc_unlatch(guard, false);
}
