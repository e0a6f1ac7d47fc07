/* Threads that use one page, and what must hold for them. THREADS, CALLS and ALLOWED come from the command
 * line: each thread makes CALLS calls, each any of the ALLOWED kinds. */

#define READ_OPTIMISTIC 1
#define READ_SHARED 2
#define UPDATE 4
#define UPGRADE 8 /* lets either kind of read go on to an update */
#define SYNC 16
#define EVICT 32
#define RETIRE 64
#define ANYTHING 127
#define NOWAIT 128 /* lets any latch be a NOWAIT one */
#define allowed(kind) (((ALLOWED) & (kind)) != 0)

#include "word.pml"

byte finished_threads;

inline use_guard()
{
    result = 0; nowait = false; wants_exclusive = false;
    if
    :: latch != EXCLUSIVE ->
        d_step { copy = memory; assert(latch == 0 || memory == latest) }
        if
        :: d_step { assert(!ucache_validate || copy == latest); copy = 0; guard_version = 0 }
#if allowed(UPGRADE)
        :: ucache_upgrade()
#endif
        fi
    :: else
    fi;
    if
    :: latch == EXCLUSIVE ->
        d_step { assert(memory == latest); memory = GARBAGE }
        d_step { latest++; memory = latest }
        uc_set_dirty();
        if
        :: uc_state_release_exclusive(0)
        :: uc_state_release_exclusive(ONE_SHARER) /* ucache_downgrade */
        fi
    :: latch == EXCLUSIVE -> uc_state_release_exclusive(0) /* ucache_unlatch_unchanged */
    :: else
    fi;
    if
    :: latch == ONE_SHARER -> assert(memory == latest); uc_state_release_shared()
    :: else
    fi
}

inline ucache_sync()
{
    promised = released;
    if
    :: span_dirty > 0 -> uc_write_when_free()
    :: else
    fi;
    uc_flush();
    d_step { assert(result == FAILED || durable >= promised); promised = 0 }
}

inline uc_evict_pages()
{
    uc_evict_clean();
    if
    :: result == NEEDS_WRITE ->
        uc_write_claim(false);
        if
        :: result == DONE -> uc_write_finish()
        :: else
        fi;
        uc_evict_clean()
    :: else
    fi
}

inline check_at_rest()
{
    assert(!has(word, CLAIMED | WAITERS | WANTED | SHARERS) && aged == 0 && starving == 0);
    assert(span_users == has(word, RESIDENT) && span_dirty == has(word, DIRTY));
    assert(!has(word, RESIDENT) || memory == latest);
    assert(has(word, DIRTY) || store == latest)
}

/* Moves `kind` on to any allowed kind from itself up. */
inline choose_kind()
{
    do
    :: kind < RETIRE && allowed(ANYTHING & ~(2 * kind - 1) & ~UPGRADE) -> kind = 2 * kind
    :: allowed(kind & ~UPGRADE) -> break
    od
}

proctype thread(byte kind)
{
    int seen;
    short latch;
    byte calls, copy, promised, guard_version;
    bool must_wake, waited, wants_exclusive, nowait;
    mtype result;

    do
    :: if
        :: kind <= UPDATE ->
            latch = (kind == UPDATE -> EXCLUSIVE : (kind == READ_SHARED -> ONE_SHARER : 0)); kind = 0;
            wants_exclusive = latch == EXCLUSIVE;
#if allowed(NOWAIT)
            if
            :: nowait = true
            :: skip
            fi;
#endif
            uc_latch();
            if
            :: result == DONE -> use_guard()
            :: else
            fi
#if allowed(SYNC)
        :: kind == SYNC -> ucache_sync()
#endif
#if allowed(EVICT)
        :: kind == EVICT -> uc_evict_pages()
#endif
        :: kind == RETIRE -> uc_table_trim()
        fi;
        atomic {
            calls++; latch = 0; wants_exclusive = false; nowait = false; result = 0; kind = READ_OPTIMISTIC;
            if
            :: calls == CALLS -> break
            :: else -> choose_kind(); skip
            fi
        }
    od;
    atomic {
        finished_threads++;
        if
        :: finished_threads == THREADS && !allowed(NOWAIT) -> check_at_rest()
        :: else
        fi
    }
}

/* The page starts untouched, clean or dirty. Threads are alike, so their first calls come in one order only.
 * Afterwards this process is the cache's timer. */
init
{
    byte kind = READ_OPTIMISTIC;
    bool must_wake;
    atomic {
        if
        :: skip
        :: word = RESIDENT; memory = 1; span_live = true; span_users = 1
        :: word = RESIDENT | DIRTY | ONE_VERSION; memory = 2; latest = 2; released = 2;
            span_live = true; span_users = 1; span_dirty = 1
        fi;
        do
        :: _nr_pr <= THREADS -> choose_kind(); run thread(kind)
        :: else -> break
        od
    }
#if allowed(NOWAIT)
    do
    :: uc_poller_tick(SHARED_POLLER)
    :: uc_poller_tick(EXCLUSIVE_POLLER)
    :: d_step { finished_threads == THREADS && !has(aged, POLLERS) -> check_at_rest() } break
    od
#endif
}
