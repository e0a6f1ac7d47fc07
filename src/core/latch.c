/* Guards: taking, upgrading and releasing latches. The optimistic hit is inline, in ucache.h. */
#include "core.h"

extern inline int ucache_latch(ucache_region *region, uint64_t page, unsigned mode, ucache_guard *guard);
extern inline bool ucache_validate(const ucache_guard *guard);

enum { UC_LATCH_KINDS = UCACHE_OPTIMISTIC | UCACHE_SHARED | UCACHE_EXCLUSIVE };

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

static uint64_t uc_latch_conflicts(unsigned mode)
{
    return mode & UCACHE_EXCLUSIVE ? UCACHE_STATE_CLAIMED | UCACHE_STATE_SHARERS : UCACHE_STATE_EXCLUSIVE;
}

static uc_urge uc_latch_urge(unsigned mode, uint64_t state)
{
    if (!(state & uc_latch_conflicts(mode)))
        return UC_WAIT_QUIETLY; /* only giving way */
    return state & UCACHE_STATE_SHARERS ? UC_WAIT_INSISTING : UC_WAIT_IN_TURN;
}

int uc_latch_start_load(ucache_region *region, uint64_t page, uint64_t state)
{
    const int error = -(int)((state & UCACHE_STATE_SHARERS) / UCACHE_STATE_ONE_SHARER);
    if (error) {
        uc_span_use(region, page);
        const bool taken = uc_state_swap(uc_word(region, page), &state, state & ~UCACHE_STATE_SHARERS);
        uc_span_leave(region, page);
        if (!taken)
            return UC_RETRY;
        return UCACHE_FAIL(error, "the background load of page %" PRIu64 " of %s failed: %s", page,
                           region->name, error == -EBADMSG ? "its checksum does not match" : strerror(-error));
    }
    uc_pages wanted = {NULL, page, page + 1};
    uc_workers_push(region, UC_JOB_NOWAIT, &wanted);
    if (wanted.first != wanted.end) /* the queue is full, so no load will raise the event */
        uc_signal_event(region->cache);
    return -EAGAIN;
}

static int uc_latch_miss(ucache_region *region, uint64_t page, unsigned mode, uint64_t *state)
{
    if ((mode & (UCACHE_NOWAIT | UCACHE_FRESH)) == UCACHE_NOWAIT)
        return uc_latch_start_load(region, page, *state);
    /* The page is published as shared even for an optimistic guard, so that it cannot be evicted before its
     * state has been read. */
    const int result =
        uc_load_page(region, page, mode, uc_latch_bits(mode & UCACHE_OPTIMISTIC ? UCACHE_SHARED : mode));
    if (result)
        return result;
    *state = mode & UCACHE_OPTIMISTIC ? uc_state_release(region, page, 0, -UCACHE_STATE_ONE_SHARER)
                                      : uc_state_load(uc_word(region, page));
    return 0;
}

/* One attempt. Returns 0 with the page's state, UC_RETRY, or an error. */
static int uc_latch_once(ucache_region *region, uint64_t page, unsigned mode, uint64_t *state,
                         uc_waiter *waiter)
{
    if (!uc_page_exists(region, page))
        return uc_past_the_end(region, page);
    uint64_t *const word = uc_word(region, page);
    uint64_t seen = *state = uc_state_load(word);
    if (uc_state_is_evicted(seen))
        return uc_latch_miss(region, page, mode, state);
    const uint64_t latch = uc_latch_bits(mode);
    if ((seen & uc_latch_conflicts(mode)) ||
        (latch && (seen & UCACHE_STATE_WANTED) && uc_must_give_way(region, page, seen, waiter))) {
        if (mode & UCACHE_NOWAIT) /* as a waiter, so that the release raises the event */
            return uc_state_swap(word, &seen, seen | UCACHE_STATE_WAITERS) ? -EAGAIN : UC_RETRY;
        const int error = uc_wait(region, page, seen, uc_latch_urge(mode, seen), waiter);
        return error ? error : UC_RETRY;
    }
    if ((mode & UCACHE_SHARED) && (seen & UCACHE_STATE_SHARERS) == UCACHE_STATE_SHARERS)
        return UCACHE_FAIL(-EOVERFLOW, "page %" PRIu64 " of %s has as many shared guards as it can count", page,
                           region->name);
    *state = (seen & ~UCACHE_STATE_UNUSED) + latch;
    if (*state != seen && !uc_state_swap(word, &seen, *state))
        return UC_RETRY;
    uc_note_hit(region, page, seen);
    return 0;
}

/* So that stores under an exclusive guard take no fault, and system calls can make them too. */
static void uc_open_for_stores(ucache_region *region, uint64_t page)
{
    uint64_t state;
    if (region->faults)
        uc_set_dirty(region, page, &state);
}

static void uc_grant(ucache_region *region, uint64_t page, unsigned mode, uint64_t state, ucache_guard *guard)
{
    if (!(mode & UCACHE_OPTIMISTIC))
        uc_remember_latch(uc_word(region, page), state);
    if (mode & UCACHE_EXCLUSIVE) {
        uc_open_for_stores(region, page);
        /* An optimistic reader that sees any of our stores must see the latch too. */
        UCACHE_FENCE(__ATOMIC_RELEASE);
    }
    *guard =
        (ucache_guard){uc_page_data(region, page), page, region, state, mode & (UC_LATCH_KINDS | UCACHE_FRESH)};
}

/* The common hit, in one swap: nobody is in the way, and no hook or policy needs to hear of it. */
static bool uc_latch_at_once(ucache_region *region, uint64_t page, unsigned mode, ucache_guard *guard)
{
    const bool exclusive = mode == UCACHE_EXCLUSIVE && !(region->flags & UCACHE_READ_ONLY);
    if ((!exclusive && mode != UCACHE_SHARED) ||
        page >= __atomic_load_n(&region->head.inline_pages, __ATOMIC_RELAXED))
        return false;
    uint64_t seen = uc_state_load(uc_word(region, page));
    const uint64_t obstacles = uc_latch_conflicts(mode) | UCACHE_STATE_WANTED | UCACHE_STATE_UNUSED;
    const uint64_t next = seen + uc_latch_bits(mode);
    if ((seen & (UCACHE_STATE_RESIDENT | obstacles)) != UCACHE_STATE_RESIDENT ||
        (seen & UCACHE_STATE_SHARERS) == UCACHE_STATE_SHARERS ||
        !uc_state_swap(uc_word(region, page), &seen, next))
        return false;
    uc_grant(region, page, mode, next, guard);
    return true;
}

int uc_latch(ucache_region *region, uint64_t page, unsigned mode, ucache_guard *guard)
{
    int result;
    uc_waiter waiter = {0};
    uint64_t state = 0;
    do
        result = uc_latch_once(region, page, mode, &state, &waiter);
    while (result == UC_RETRY);
    uc_wait_end(region, page, &waiter);
    if (result)
        return result;
    uc_record(region, page);
    uc_grant(region, page, mode, state, guard);
    return 0;
}

int ucache_latch_slow(ucache_region *region, uint64_t page, unsigned mode, ucache_guard *guard)
{
    if (!guard)
        return UCACHE_FAIL(-EINVAL, "ucache_latch was given a NULL guard");
    if (region && uc_latch_at_once(region, page, mode & ~(unsigned)UCACHE_NOWAIT, guard))
        return 0;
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

static int uc_upgrade_once(ucache_guard *guard, uc_waiter *waiter)
{
    uint64_t *const word = uc_word(guard->region, guard->page);
    const uint64_t own_share = uc_latch_bits(guard->mode);
    uint64_t seen = uc_state_load(word);
    if (!(seen & UCACHE_STATE_RESIDENT) || !uc_state_same_version(seen, guard->seen) ||
        (seen & UCACHE_STATE_CLAIMED) == UCACHE_STATE_EXCLUSIVE)
        return -EAGAIN;
    const bool others_share = (seen & UCACHE_STATE_SHARERS) != own_share;
    if (others_share && own_share) /* two such threads would wait for each other */
        return -EAGAIN;
    if (others_share || (seen & UCACHE_STATE_IO) ||
        (!own_share && uc_must_give_way(guard->region, guard->page, seen, waiter))) {
        const int error = uc_wait(guard->region, guard->page, seen,
                                  others_share ? UC_WAIT_INSISTING : UC_WAIT_QUIETLY, waiter);
        return error ? error : UC_RETRY;
    }
    const uint64_t next = (seen - own_share) | UCACHE_STATE_EXCLUSIVE;
    if (!uc_state_swap(word, &seen, next))
        return UC_RETRY;
    UCACHE_FENCE(__ATOMIC_RELEASE);
    if (!own_share)
        uc_remember_latch(word, next);
    uc_open_for_stores(guard->region, guard->page);
    guard->seen = next;
    guard->mode = UCACHE_EXCLUSIVE;
    return 0;
}

int ucache_upgrade(ucache_guard *guard)
{
    int result = uc_check_guard(guard, "ucache_upgrade");
    if (result || (guard->mode & UCACHE_EXCLUSIVE) || (result = uc_check_writable(guard->region)))
        return result;
    uc_waiter waiter = {0};
    UCACHE_FENCE(__ATOMIC_ACQUIRE); /* this is a validation too */
    do
        result = uc_upgrade_once(guard, &waiter);
    while (result == UC_RETRY);
    uc_wait_end(guard->region, guard->page, &waiter);
    return result;
}

/* Returns the new state. */
static uint64_t uc_release_exclusive(const ucache_guard *guard, bool changed, uint64_t next_latch)
{
    ucache_region *const region = guard->region;
    uint64_t state;
    if (changed) {
        /* What lies past the end is never written, so it must not be seen either. */
        const uint64_t start = guard->page * region->head.page_size, size = region->size;
        if (start + region->head.page_size > size)
            memset((char *)uc_page_data(region, guard->page) + (size - start), 0,
                   start + region->head.page_size - size);
        if (!(guard->seen & UCACHE_STATE_DIRTY)) /* nothing cleans a page under this latch */
            uc_set_dirty(region, guard->page, &state);
    }
    return uc_state_release(region, guard->page, UCACHE_STATE_EXCLUSIVE, UCACHE_STATE_ONE_VERSION + next_latch);
}

static void uc_release_shared(const ucache_guard *guard)
{
    uint64_t *const word = uc_word(guard->region, guard->page);
    uint64_t seen = uc_state_load(word);
    /* Only the last sharer frees anyone. */
    while ((seen & UCACHE_STATE_SHARERS) &&
           !((seen & UCACHE_STATE_SHARERS) == UCACHE_STATE_ONE_SHARER
                 ? uc_state_publish(guard->region, word, &seen, seen - UCACHE_STATE_ONE_SHARER)
                 : uc_state_swap(word, &seen, seen - UCACHE_STATE_ONE_SHARER)))
        continue;
}

int ucache_downgrade(ucache_guard *guard)
{
    const int error = uc_check_guard(guard, "ucache_downgrade");
    if (error)
        return error;
    if (!(guard->mode & UCACHE_EXCLUSIVE) || !ucache_validate(guard))
        return UCACHE_FAIL(-EINVAL, "cannot downgrade the guard on page %" PRIu64 " of %s: it is not exclusive",
                           guard->page, guard->region->name);
    const uint64_t *const word = uc_word(guard->region, guard->page);
    uc_forget_latch(word);
    guard->seen = uc_release_exclusive(guard, true, UCACHE_STATE_ONE_SHARER);
    guard->mode = UCACHE_SHARED;
    uc_remember_latch(word, guard->seen);
    return 0;
}

static void uc_unlatch(ucache_guard *guard, bool changed)
{
    if (!guard)
        return;
    /* Validation fails in a forked child, and for a copy of an exclusive guard that was already released. */
    if ((guard->mode & (UCACHE_SHARED | UCACHE_EXCLUSIVE)) && ucache_validate(guard)) {
        uc_forget_latch(uc_word(guard->region, guard->page));
        if (guard->mode & UCACHE_SHARED)
            uc_release_shared(guard);
        else
            uc_release_exclusive(guard, changed || (guard->mode & UCACHE_FRESH), 0);
    }
    *guard = (ucache_guard){0};
}

void ucache_unlatch(ucache_guard *guard)
{
    uc_unlatch(guard, true);
}

void ucache_unlatch_unchanged(ucache_guard *guard)
{
    uc_unlatch(guard, false);
}
