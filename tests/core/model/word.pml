/* One page's state word and span, and the steps that change them. An inline named uc_* or ucache_* follows the
 * C function of that name. A load and the compare-and-swap that it leads to are one step, since a failed swap
 * only starts again. */

/* As in src/core/state.h. */
#define RESIDENT 1
#define EXCLUSIVE 2
#define IO 4
#define DIRTY 32
#define WAITERS 64
#define WANTED 128
#define ONE_SHARER 256
#define SHARERS (1023 << 8)
#define ONE_VERSION (1 << 22)
#define CLAIMED (EXCLUSIVE | IO)

#define has(state, bits) (((state) & (bits)) != 0)
#define version(state) ((state) >> 22)
#define is_evicted(state) (!has(state, RESIDENT | IO))
#define is_latched(state) (has(state, RESIDENT) && (has(state, SHARERS) || ((state) & CLAIMED) == EXCLUSIVE))

mtype = { DONE, FAILED, RETRY, MISS, WAIT, GIVE_WAY, NEEDS_WRITE }; /* a step's result */

int word;
byte sleepers; /* the futex's queue, one bit a thread */
byte unwoken;  /* threads that have set WAITERS to give way, and are not yet in that queue */

/* Waiters are numbered: the threads by _pid, from 1, then the two pollers. These are sets of them. */
#define SHARED_POLLER 4
#define EXCLUSIVE_POLLER 5
#define POLLERS (1 << SHARED_POLLER | 1 << EXCLUSIVE_POLLER)
byte aged;     /* those that have a since_ns */
byte older[6]; /* for each of those, the others whose since_ns is less */
byte starving; /* the queue */
byte writers;  /* those in the queue that want an exclusive latch */

bool span_live, table_mutex, flush_mutex, unflushed;
byte span_users, span_dirty, version_floor;

/* Contents are numbers that count updates. GARBAGE is dropped memory, or half of a change or a transfer. */
#define GARBAGE 0
byte memory, store = 1;

/* For assertions only: the newest contents that were made, released, written and flushed. */
byte latest = 1, released = 1, written = 1, durable = 1;

inline lock(mutex)
{
    atomic { !mutex -> mutex = true }
}

/* ---- state.c ----
 *
 * A transition that is a single swap in C is a plain statement here, and its caller makes one step of it and
 * the look before it. One that can end a wait takes two steps: other threads can run before its wake-up. */

#define uc_state_cas_and_wake(next) must_wake = has(word, WAITERS); word = (next) & ~WAITERS

inline wake_sleepers()
{
    if
    :: must_wake -> d_step { sleepers = 0; unwoken = 0; must_wake = false }
    :: else
    fi
}

#define uc_state_release(owned, add) \
    assert((word & (owned)) == (owned)); uc_state_cas_and_wake((word & ~(owned)) + (add))

#define uc_state_conflicts(exclusive) ((exclusive) -> CLAIMED | SHARERS : EXCLUSIVE)
#define conflicts uc_state_conflicts(wants_exclusive)

inline uc_state_use(hold)
{
    assert(has(word, RESIDENT) && !has(word, uc_state_conflicts(hold == EXCLUSIVE)));
    word = word + hold
}

inline uc_state_upgrade()
{
    assert(!has(word, CLAIMED) && (word & SHARERS) <= ONE_SHARER);
    word = word & ~SHARERS | EXCLUSIVE
}

inline uc_state_release_exclusive(next_hold)
{
    d_step { uc_state_release(EXCLUSIVE, ONE_VERSION + next_hold); released = latest; latch = next_hold }
    wake_sleepers()
}

/* An optimistic guard that has loaded the page takes its version from the new state. */
inline uc_state_release_shared()
{
    d_step {
        if
        :: (word & SHARERS) == ONE_SHARER -> uc_state_cas_and_wake(word - ONE_SHARER)
        :: else -> word = word - ONE_SHARER
        fi;
        guard_version = (latch == 0 -> version(word) : 0)
    }
    wake_sleepers()
}

inline uc_state_set_dirty()
{
    assert((word & (RESIDENT | IO)) == RESIDENT);
    word = word | DIRTY
}

inline uc_state_claim_for_load()
{
    is_evicted(word) -> word = (version(word) > 0 -> version(word) : version_floor) * ONE_VERSION | CLAIMED
}

/* An optimistic guard has the page published as shared. */
inline uc_state_publish_loaded()
{
    d_step { uc_state_release(CLAIMED, RESIDENT + (nowait -> 0 : (latch == 0 -> ONE_SHARER : latch))) }
    wake_sleepers()
}

inline uc_state_publish_evicted()
{
    d_step { assert((word & CLAIMED) == CLAIMED); uc_state_cas_and_wake((version(word) + 1) * ONE_VERSION) }
    wake_sleepers()
}

inline uc_state_claim_for_write()
{
    assert((word & (DIRTY | CLAIMED)) == DIRTY);
    word = word | IO
}

inline uc_state_end_write(is_clean)
{
    d_step { assert(!has(word, EXCLUSIVE)); uc_state_release(IO | (is_clean -> DIRTY : 0), 0) }
    wake_sleepers()
}

inline uc_state_claim_for_eviction()
{
    assert((word & (RESIDENT | IO)) == RESIDENT && !is_latched(word));
    word = word | CLAIMED
}

inline uc_state_unclaim()
{
    d_step { uc_state_release(CLAIMED, 0) }
    wake_sleepers()
}

inline uc_state_add_waiter(starves)
{
    assert(!is_evicted(word));
    word = word | WAITERS | ((starves) && has(word, RESIDENT) -> WANTED : 0);
    seen = word
}

/* With no timeout and no spurious return, a lost wake-up blocks the thread for good.
 *
 * There is one exception. A reader can take its turn and pass it on without moving the version. If a third
 * thread then sets WAITERS again, one that was about to give way finds the word as it left it, and sleeps
 * through its own turn. The timeout in uc_give_way ends that sleep, so here it does not begin. */
inline uc_state_sleep()
{
    atomic {
#ifdef PLANT_UNTIMED_GIVING_WAY
        sleepers = sleepers | (word == seen) << _pid;
#else
        sleepers = sleepers | (word == seen && (result == WAIT || has(unwoken, 1 << _pid))) << _pid;
#endif
        unwoken = unwoken & ~(1 << _pid); seen = 0; result = 0;
        !has(sleepers, 1 << _pid)
    }
}

/* Its caller wakes the sleepers. */
inline uc_state_pass_turn(still_wanted)
{
#ifdef PLANT_LOST_WAKE_UP
    word = word & ~((still_wanted) -> 0 : WANTED)
#else
    uc_state_cas_and_wake(word & ~((still_wanted) -> 0 : WANTED))
#endif
}

/* ---- turns.c: whatever is done under the queue's mutex is one step ---- */

#define is_starving(waiter) has(starving, 1 << (waiter))
#define uc_has_senior(waiter, exclusive) has(older[waiter], ((exclusive) -> starving : writers))

inline start_clock(waiter)
{
    older[waiter] = (has(aged, 1 << (waiter)) -> older[waiter] : aged);
    aged = aged | 1 << (waiter)
}

inline uc_turn_join(waiter)
{
    starving = starving | 1 << (waiter);
    writers = writers | wants_exclusive << (waiter)
}

hidden byte other;

inline uc_turn_leave(waiter)
{
    if
    :: is_starving(waiter) ->
        starving = starving & ~(1 << (waiter)); writers = writers & starving;
        uc_state_pass_turn(starving != 0)
    :: else
    fi;
    aged = aged & ~(1 << (waiter)); older[waiter] = 0;
    for (other : 1 .. EXCLUSIVE_POLLER) {
        older[other] = older[other] & aged
    }
}

inline uc_turn_decide(waiter, gives_way)
{
    skip; /* or the `else` below would belong to the caller's choice */
    if
    :: has(word, conflicts) -> uc_state_add_waiter(is_starving(waiter)); result = WAIT
    :: !has(word, conflicts) && gives_way && uc_has_senior(waiter, wants_exclusive) ->
        uc_state_add_waiter(is_starving(waiter)); result = GIVE_WAY
    :: else -> result = DONE
    fi
}

/* A waiter that has just joined may also find that the word has changed, and start again without WANTED set. */
inline uc_turn_ask(now_starving)
{
    skip;
    if
    :: now_starving && !is_starving(_pid) ->
        uc_turn_join(_pid);
        if
        :: uc_turn_decide(_pid, true)
        :: result = RETRY
        fi
    :: else -> uc_turn_decide(_pid, true)
    fi
}

inline uc_turn_end()
{
    if
    :: waited -> d_step { uc_turn_leave(_pid); waited = false } wake_sleepers()
    :: else
    fi
}

#define own_poller (SHARED_POLLER + wants_exclusive)

/* Tries are not counted, so a poller may starve at any of them, and may have given way for long enough. */
inline uc_turn_poll()
{
    start_clock(own_poller);
    if
    :: uc_turn_join(own_poller)
    :: skip
    fi;
    if
    :: uc_turn_decide(own_poller, true)
    :: is_starving(own_poller) -> uc_turn_decide(own_poller, false)
    fi
}

inline uc_turn_end_poll()
{
    d_step { uc_turn_leave(own_poller); skip }
    wake_sleepers()
}

/* A poller's lease may run out at any time. */
inline uc_poller_tick(poller)
{
    d_step { has(aged, 1 << poller) -> uc_turn_leave(poller); skip }
    wake_sleepers()
}

/* ---- wait.c ----
 *
 * Each of these is a part of its caller's step, and stops short of uc_state_sleep. Time is not modelled, so a
 * waiter may begin to starve at any wait. */

inline uc_sleep_for_io()
{
    uc_state_add_waiter(false); result = WAIT
}

inline uc_sleep_for_latch()
{
    start_clock(_pid); waited = true;
    if
    :: uc_turn_ask(true)
    :: !is_starving(_pid) && !has(word, SHARERS) -> uc_state_add_waiter(false); result = WAIT
    fi
}

inline uc_give_way()
{
    start_clock(_pid); waited = true;
    if
    :: uc_turn_ask(true)
    :: uc_turn_ask(false)
    :: uc_has_senior(_pid, wants_exclusive) -> result = DONE /* it has given way for long enough */
    fi;
    unwoken = unwoken | (result == GIVE_WAY) << _pid
}

inline uc_wait()
{
    if
    :: has(word, conflicts) && has(word, IO) -> uc_sleep_for_io()
    :: has(word, conflicts) && !has(word, IO) -> uc_sleep_for_latch()
    :: !has(word, conflicts) && has(word, WANTED) -> uc_give_way()
    :: else -> result = DONE
    fi
}

/* ---- table.c ---- */

inline uc_span_use()
{
    if
    :: d_step { span_live -> span_users++ }
    :: else ->
        lock(table_mutex);
        d_step { span_live = true; span_users++; table_mutex = false }
    fi
}

inline uc_table_trim()
{
    lock(table_mutex);
    if
    :: d_step { span_live && span_users == 0 && span_dirty == 0 -> span_live = false }
#ifndef PLANT_RETURNING_VERSION
        version_floor = (version(word) > version_floor -> version(word) : version_floor);
#endif
        d_step { assert(is_evicted(word)); word = 0; memory = GARBAGE }
    :: else
    fi;
    table_mutex = false
}

/* ---- load.c, latch.c and dirty.c ---- */

inline uc_load_abort()
{
    memory = GARBAGE;
    uc_state_publish_evicted();
    span_users--
}

inline uc_load_page()
{
    uc_span_use();
    if
    :: d_step { uc_state_claim_for_load() }
        if
        :: memory = store; uc_state_publish_loaded(); result = DONE
        :: uc_load_abort(); result = FAILED
        fi
    :: d_step { !is_evicted(word) -> span_users--; result = RETRY }
    fi
}

/* `latch` is what the guard adds to the word: 0 if optimistic, ONE_SHARER or EXCLUSIVE. With NOWAIT, the thread
 * stands in for the worker that loads the page, and gets no guard. */
inline uc_latch_miss()
{
    uc_load_page();
    if
    :: nowait -> result = FAILED
    :: !nowait && result == DONE && latch == 0 -> uc_state_release_shared()
    :: else
    fi
}

inline uc_await_turn()
{
    if
    :: !has(word, conflicts) && (latch == 0 || !has(word, WANTED)) -> result = DONE
    :: else ->
        if
        :: !nowait -> uc_wait()
#if allowed(NOWAIT)
        :: nowait ->
            if
            :: latch == 0 || (has(word, conflicts) && has(word, IO)) -> uc_state_add_waiter(false)
            :: else -> uc_turn_poll()
            fi;
            seen = 0; result = (result == DONE -> DONE : FAILED)
#endif
        fi
    fi
}

inline uc_latch_once()
{
    atomic {
        if
        :: is_evicted(word) -> result = MISS
        :: else -> uc_await_turn()
        fi;
        if
        :: result == DONE -> uc_state_use(latch); guard_version = (latch == 0 -> version(word) : 0)
        :: else
        fi
    }
    if
    :: result == MISS -> uc_latch_miss()
    :: result == WAIT || result == GIVE_WAY -> uc_state_sleep()
    :: else
    fi
}

inline uc_latch()
{
    do
    :: uc_latch_once();
        if
        :: result == DONE || result == FAILED -> break
        :: else -> result = 0
        fi
    od;
    uc_turn_end();
#if allowed(NOWAIT)
    if
    :: nowait && latch != 0 && result == DONE -> uc_turn_end_poll()
    :: else
    fi
#endif
}

#define ucache_validate ((word & (RESIDENT | EXCLUSIVE)) == RESIDENT && version(word) == guard_version)

/* A shared guard keeps no version here: the contents that it read are checked instead. */
#define page_changed \
    (!has(word, RESIDENT) || (latch == 0 && version(word) != guard_version) || (word & CLAIMED) == EXCLUSIVE)
#define upgrade_fails (page_changed || (latch != 0 && (word & SHARERS) != latch))

inline uc_upgrade_once()
{
    atomic {
        if
        :: upgrade_fails -> result = FAILED
        :: !upgrade_fails && latch == 0 -> uc_wait()
        :: !upgrade_fails && latch != 0 && has(word, IO) -> uc_sleep_for_io()
        :: else -> result = DONE
        fi;
        if
        :: result == DONE -> assert(copy == latest); uc_state_upgrade(); latch = EXCLUSIVE
        :: else
        fi
    }
}

inline ucache_upgrade()
{
    wants_exclusive = true;
    do
    :: uc_upgrade_once();
        if
        :: result == WAIT || result == GIVE_WAY -> uc_state_sleep()
        :: result == RETRY -> result = 0
        :: else -> break
        fi
    od;
    copy = 0; guard_version = 0; result = 0;
    uc_turn_end()
}

inline uc_set_dirty()
{
    if
    :: !has(word, DIRTY) -> span_dirty++; d_step { uc_state_set_dirty() }
    :: else
    fi
}

/* ---- write.c, sync.c and evict.c ---- */

/* With `for_sync`, also the uc_wait in uc_write_when_free. */
inline uc_write_claim(for_sync)
{
    atomic {
        if
        :: has(word, DIRTY) && !has(word, CLAIMED) -> uc_state_claim_for_write(); result = DONE
        :: has(word, DIRTY) && has(word, IO) && for_sync -> uc_sleep_for_io()
        :: has(word, DIRTY) && (word & CLAIMED) == EXCLUSIVE && for_sync -> uc_sleep_for_latch()
        :: else -> result = 0
        fi
    }
}

/* The store's write comes first. A hook's refusal does a part of what a failure does. */
inline uc_write_finish()
{
    d_step { assert(memory == latest); copy = memory; store = GARBAGE }
    if
    :: d_step { assert(memory == copy); store = copy; written = copy; copy = 0 }
        unflushed = true;
        span_dirty--;
        uc_state_end_write(true)
    :: d_step { copy = 0; result = FAILED }
        uc_state_end_write(false)
    fi
}

inline uc_write_when_free()
{
    do
    :: uc_write_claim(true);
        if
        :: result == WAIT -> uc_state_sleep()
        :: result == RETRY -> result = 0
        :: else -> break
        fi
    od;
    uc_turn_end();
    if
    :: result == DONE -> uc_write_finish()
    :: else
    fi
}

/* Only what was written before the device was asked is sure to be flushed. */
inline uc_flush()
{
    lock(flush_mutex);
    if
    :: d_step { unflushed -> unflushed = false; copy = written }
        d_step { durable = copy; copy = 0 }
    :: else
    fi;
    flush_mutex = false
}

/* The look and the swap are apart, for a writer to come between. */
inline uc_claim_victim()
{
    d_step {
        if
        :: is_evicted(word) || is_latched(word) || has(word, IO) -> result = FAILED
        :: !is_latched(word) && (word & (IO | DIRTY)) == DIRTY -> result = NEEDS_WRITE
        :: else -> seen = word; result = 0
        fi
    }
    if
    :: result != 0
    :: else ->
        d_step {
            if
#ifdef PLANT_LOST_UPDATE
            :: !is_evicted(word) && !is_latched(word) && !has(word, IO) ->
#else
            :: word == seen ->
#endif
                uc_state_claim_for_eviction(); result = DONE
            :: else -> result = FAILED
            fi;
            seen = 0
        }
    fi
}

inline uc_evict_claimed()
{
    d_step { assert(store == latest); memory = GARBAGE }
    uc_state_publish_evicted();
    span_users--
}

inline uc_evict_clean()
{
    uc_claim_victim();
    if
    :: result == DONE -> uc_evict_claimed()
    :: result == DONE -> uc_state_unclaim() /* is_evictable or madvise refuses */
    :: else
    fi
}
