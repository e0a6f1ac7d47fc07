/* Threads that use the end of a region, and what must hold for them. THREADS, CALLS and ALLOWED come from the
 * command line: each thread makes CALLS calls, each any of the ALLOWED kinds. */

#define READ 1
#define GROW 2
#define APPEND 4
#define OVERWRITE 8
#define SHRINK 16
#define ADOPT 32
#define GUARD 64
#define PIN 128
#define EVICT 256
#define ANYTHING 511
/* What someone else does to the store before an ADOPT. */
#define OUTSIDE_APPEND 512
#define OUTSIDE_CUT 1024
#define UNLIKE 2048 /* no two threads begin with the same kind of call */
#define allowed(kind) (((ALLOWED) & (kind)) != 0)

#if allowed(OUTSIDE_APPEND) && allowed(GROW | APPEND | OVERWRITE | SHRINK | OUTSIDE_CUT)
#error "only one party at a time may change the length of a store"
#endif
#if allowed(OUTSIDE_CUT) && allowed(ANYTHING & ~(READ | ADOPT | EVICT))
#error "a store that is cut from outside must have no writer inside"
#endif

#include "length.pml"

byte finished_threads;

/* A store past the end is not kept, unless a growth over it has already cleared its gap: then it counts as a
 * store to the new bytes. */
inline store_under_guard()
{
    uc_latch(EXCLUSIVE);
    if
    :: result == DONE ->
        d_step {
            each_byte(1, PAGE_SIZE,
                      memory[i] = OWN_VALUE; truth[i] = (i < size || i < growing_to -> OWN_VALUE : truth[i]))
        }
        uc_clear_tail();
        uc_release_exclusive()
    :: else
    fi
}

/* Reads what the page has of the region, stores to the last of those bytes, and calls ucache_mark_dirty. */
inline store_under_pin()
{
    uc_latch(ONE_PIN);
    if
    :: d_step { result == DONE && !is_unfilled -> end = min(size, PAGE_SIZE) }
        d_step {
            each_byte(0, end, assert(memory[i] == truth[i]));
            memory[end - 1] = OWN_VALUE; truth[end - 1] = OWN_VALUE; end = 0
        }
        d_step { !has(state[0], IO) -> state[0] = state[0] | DIRTY }
        state[0] = state[0] - ONE_PIN
    :: result != DONE
    fi
}

/* A write-back is the first half alone. */
inline uc_evict_pages()
{
    if
    :: uc_write_claim()
    :: (state[page] & (DIRTY | CLAIMED)) != DIRTY
    fi;
    if
    :: d_step { state[page] == RESIDENT -> state[page] = RESIDENT | CLAIMED }
        if
        :: uc_evict_claimed()
        :: state[page] = RESIDENT /* is_evictable refuses */
        fi
    :: skip
    fi
}

inline change_from_outside()
{
    if
    :: d_step { allowed(OUTSIDE_APPEND) && store_size < 2 -> store[1] = FOREIGN; store_size = 2 }
    :: d_step { allowed(OUTSIDE_APPEND) -> each_byte(store_size, MAX_SIZE, store[i] = FOREIGN);
                store_size = MAX_SIZE }
    :: d_step { allowed(OUTSIDE_CUT) && store_size > PAGE_SIZE -> store_size = PAGE_SIZE }
    :: d_step { allowed(OUTSIDE_CUT) -> store_size = 1 }
    :: !allowed(OUTSIDE_APPEND | OUTSIDE_CUT)
    fi
}

inline check_at_rest()
{
    assert(((state[0] | state[1]) & ~(RESIDENT | DIRTY)) == 0 && cut_from == NO_CUT && waiting_appenders == 0);
    assert(allowed(OUTSIDE_APPEND | OUTSIDE_CUT) || (store_size == store_bytes && store_size >= size));
    assert(store_bytes == size || trim_failed);
    assert((is_evicted(state[0]) || uc_page_exists(0)) && (is_evicted(state[1]) || uc_page_exists(1)));
    each_byte(0, MAX_SIZE, assert(is_evicted(state[i / PAGE_SIZE]) || memory[i] == truth[i]));
    each_byte(0, min(store_size, store_bytes), assert(has(state[i / PAGE_SIZE], DIRTY) || store[i] == truth[i]))
}

/* Moves `kind` on to any allowed kind from itself up. */
inline choose_kind()
{
    do
    :: allowed(ANYTHING & ~(2 * kind - 1)) -> kind = 2 * kind
    :: allowed(kind) -> break
    od
}

proctype thread(short kind)
{
    byte calls, page, hold, from, end, stop, length;
    bool fresh, changed, read_is_right;
    mtype result;

    do
    :: if
#if allowed(READ)
        :: atomic { kind == READ -> kind = 0; if :: page = 0 :: page = 1 fi }
            ucache_read()
#endif
#if allowed(GROW)
        :: atomic { kind == GROW -> kind = 0; if :: length = 2 :: length = MAX_SIZE fi }
            ucache_grow()
#endif
#if allowed(APPEND | OVERWRITE)
        :: atomic {
                if
                :: kind == APPEND -> from = 1; length = 2         /* inside page 0 */
                :: kind == APPEND -> from = 2; length = MAX_SIZE  /* after a gap, and on into page 1 */
                :: kind == APPEND -> from = 3; length = MAX_SIZE  /* into page 1 alone */
                :: kind == OVERWRITE -> length = PAGE_SIZE        /* all of page 0 */
                fi;
                kind = 0
            }
            ucache_write()
#endif
#if allowed(SHRINK)
        :: atomic { kind == SHRINK -> kind = 0; if :: length = 0 :: length = 1 :: length = PAGE_SIZE fi }
            ucache_resize()
#endif
#if allowed(ADOPT)
        :: atomic { kind == ADOPT -> kind = 0; change_from_outside() }
            uc_adopt_length()
#endif
#if allowed(GUARD)
        :: d_step { kind == GUARD -> kind = 0 }
            store_under_guard()
#endif
#if allowed(PIN)
        :: d_step { kind == PIN -> kind = 0 }
            store_under_pin()
#endif
#if allowed(EVICT)
        :: atomic { kind == EVICT -> kind = 0; if :: page = 0 :: page = 1 fi }
            uc_evict_pages()
#endif
        fi;
        atomic {
            assert(result != FAILED || !changed);
            current[page] = current[page] & ~(1 << _pid);
            calls++; page = 0; hold = 0; from = 0; length = 0;
            changed = false; read_is_right = false; result = 0;
            if
            :: calls == CALLS -> break
            :: else -> kind = READ; choose_kind(); skip
            fi
        }
    od;
    atomic {
        finished_threads++;
        if
        :: finished_threads == THREADS -> d_step { check_at_rest() }
        :: else
        fi
    }
}

/* The region starts with one byte or with four. Its pages are all evicted, all clean or all dirty. Threads are
 * alike, so their first calls come in one order only. */
init
{
    short kind = READ;
    atomic {
        if
        :: size = 1
        :: size = MAX_SIZE
        fi;
        if
        :: skip
        :: state[0] = RESIDENT
        :: !allowed(OUTSIDE_CUT) -> state[0] = RESIDENT | DIRTY
        fi;
        d_step {
            state[1] = (uc_page_exists(1) -> state[0] : 0); store_size = size; store_bytes = size;
            each_byte(0, size, truth[i] = INITIAL; store[i] = (has(state[0], DIRTY) -> GARBAGE : INITIAL));
            each_byte(0, MAX_SIZE, memory[i] = (is_evicted(state[i / PAGE_SIZE]) -> GARBAGE : truth[i]))
        }
        do
        :: _nr_pr <= THREADS && allowed(ANYTHING & ~(kind - 1)) ->
            choose_kind(); run thread(kind); kind = kind << allowed(UNLIKE)
        :: else -> finished_threads = THREADS + 1 - _nr_pr; kind = 0; break
        od
    }
}
