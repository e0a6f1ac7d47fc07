/* One page's state word and span, and the steps that change them. An inline named uc_* follows the C function
 * of that name. A load and the compare-and-swap that it leads to are one step, since a failed swap only
 * starts again. */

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

mtype = { DONE, FAILED, MISS, WAIT, NEEDS_WRITE }; /* a step's result */
mtype = { QUIETLY, IN_TURN, INSISTING };           /* uc_urge */

int word;
byte sleepers; /* the futex's queue, one bit a thread */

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

/* ---- wait.c ---- */

/* The swap in uc_state_publish. Other threads can run before the wake_sleepers that must follow. */
#define publish(next) must_wake = has(word, WAITERS); word = (next) & ~WAITERS

inline wake_sleepers()
{
    if
    :: must_wake -> d_step { sleepers = 0; must_wake = false }
    :: else
    fi
}

inline uc_state_release(clear, add)
{
    d_step { publish((word & ~(clear)) + (add)) }
    wake_sleepers()
}

#define uc_must_give_way (has(word, WANTED) && !insisted && (!waited || version(word) == first_version))

/* The first half of uc_wait, in one step with the decision to wait. Time is not modelled, so a thread that
 * waits in turn may insist at any wait but its first. */
inline announce_wait()
{
    if
    :: is_latched(word) && (urge == INSISTING || (urge == IN_TURN && waited)) ->
        word = word | WAITERS | WANTED; insisted = true
    :: !is_latched(word) || urge != INSISTING -> word = word | WAITERS
    fi;
    first_version = (waited -> first_version : version(word));
    waited = true; urge = 0; seen = word; result = WAIT
}

/* The second half. With no timeout and no spurious return, a lost wake-up blocks the thread for good. */
inline futex_wait()
{
    atomic {
        sleepers = (word == seen -> sleepers | 1 << _pid : sleepers);
        seen = 0; result = 0;
        !has(sleepers, 1 << _pid)
    }
}

inline uc_wait_end()
{
    waited = false; first_version = 0;
    if
    :: insisted ->
        d_step {
            insisted = false;
            if
#ifdef PLANT_LOST_WAKE_UP
            :: has(word, WANTED) -> word = word & ~WANTED
#else
            :: has(word, WANTED) -> publish(word & ~WANTED)
#endif
            :: else
            fi
        }
        wake_sleepers()
    :: else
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

/* ---- load.c and latch.c ---- */

inline uc_publish_evicted()
{
    d_step { publish((version(word) + 1) * ONE_VERSION) }
    wake_sleepers();
    span_users--
}

/* `latch` is what the guard adds to the word: 0 if optimistic, ONE_SHARER or EXCLUSIVE. */
#define conflicts (latch == EXCLUSIVE -> CLAIMED | SHARERS : EXCLUSIVE)
#define uc_latch_urge (!has(word, conflicts) -> QUIETLY : (has(word, SHARERS) -> INSISTING : IN_TURN))

inline uc_latch_miss()
{
    uc_span_use();
    if
    :: d_step {
            is_evicted(word) ->
            word = (version(word) > 0 -> version(word) : version_floor) * ONE_VERSION | CLAIMED
        }
        if
        :: memory = store;
            uc_state_release(CLAIMED, RESIDENT + (latch == 0 -> ONE_SHARER : latch));
            if
            :: latch == 0 ->
                d_step { publish(word - ONE_SHARER); guard_version = version(word) }
                wake_sleepers()
            :: else
            fi;
            result = DONE
        :: memory = GARBAGE;
            uc_publish_evicted();
            result = FAILED
        fi
    :: else -> span_users--
    fi
}

inline ucache_latch()
{
    do
    :: atomic {
            if
            :: is_evicted(word) -> result = MISS
            :: !is_evicted(word) && (has(word, conflicts) || (latch != 0 && uc_must_give_way)) ->
                urge = uc_latch_urge;
                announce_wait()
            :: else -> word = word + latch; guard_version = (latch == 0 -> version(word) : 0); result = DONE
            fi
        }
        if
        :: result == MISS -> uc_latch_miss()
        :: result == WAIT -> futex_wait()
        :: else
        fi;
        if
        :: result == DONE || result == FAILED -> break
        :: else -> result = 0
        fi
    od;
    uc_wait_end()
}

#define ucache_validate ((word & (RESIDENT | EXCLUSIVE)) == RESIDENT && version(word) == guard_version)

/* A shared guard keeps no version here: the contents that it read are checked instead. */
#define others_share ((word & SHARERS) != latch)
#define page_changed \
    (!has(word, RESIDENT) || (latch == 0 && version(word) != guard_version) || (word & CLAIMED) == EXCLUSIVE)
#define upgrade_fails (page_changed || (others_share && latch != 0))

inline ucache_upgrade()
{
    do
    :: atomic {
            if
            :: upgrade_fails -> result = FAILED
            :: !upgrade_fails && (others_share || has(word, IO) || (latch == 0 && uc_must_give_way)) ->
                urge = (others_share -> INSISTING : QUIETLY);
                announce_wait()
            :: else ->
                assert(copy == latest);
                word = (word - latch) | EXCLUSIVE; latch = EXCLUSIVE; result = DONE
            fi
        }
        if
        :: result == WAIT -> futex_wait()
        :: else -> break
        fi
    od;
    copy = 0; guard_version = 0; result = 0;
    uc_wait_end()
}

inline uc_set_dirty()
{
    if
    :: !has(word, DIRTY) -> span_dirty++; word = word | DIRTY
    :: else
    fi
}

inline uc_release_exclusive(next_latch)
{
    d_step { publish(word - EXCLUSIVE + ONE_VERSION + next_latch); released = latest; latch = next_latch }
    wake_sleepers()
}

inline uc_release_shared()
{
    d_step {
        if
        :: (word & SHARERS) == ONE_SHARER -> publish(word - ONE_SHARER)
        :: else -> word = word - ONE_SHARER
        fi
    }
    wake_sleepers()
}

/* ---- write.c and evict.c ---- */

/* With `for_sync`, also the start of the wait in uc_write_when_free. */
inline uc_write_claim(for_sync)
{
    atomic {
        if
        :: has(word, DIRTY) && !has(word, CLAIMED) -> word = word | IO; result = DONE
        :: has(word, DIRTY) && has(word, CLAIMED) && for_sync -> urge = IN_TURN; announce_wait()
        :: else -> result = 0
        fi
    }
}

/* The store's write, then uc_write_finish. A hook's refusal does a part of what a failure does. */
inline write_claimed()
{
    d_step { assert(memory == latest); copy = memory; store = GARBAGE }
    if
    :: d_step { assert(memory == copy); store = copy; written = copy; copy = 0 }
        unflushed = true;
        span_dirty--;
        uc_state_release(IO | DIRTY, 0)
    :: d_step { copy = 0; result = FAILED }
        uc_state_release(IO, 0)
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

/* uc_claim_victim, then uc_evict_claimed. The look and the swap are apart, for a writer to come between. */
inline uc_evict_clean()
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
                word = word | CLAIMED; result = DONE
            :: else -> result = FAILED
            fi;
            seen = 0
        }
        if
        :: result == DONE ->
            d_step { assert(store == latest); memory = GARBAGE }
            uc_publish_evicted()
        :: result == DONE -> uc_state_release(CLAIMED, 0) /* is_evictable or madvise refuses */
        :: else
        fi
    fi
}
