/* A region's length, and the steps that change it or depend on it. An inline named uc_* or ucache_* follows the
 * C function of that name. Waiting is a blocked statement here: word.pml checks the wake-ups.
 *
 * Bytes 0 to 2 are page 0, and byte 3 is the start of page 1. */

#define PAGE_SIZE 3
#define MAX_SIZE 4
#define NO_CUT 2

/* The state word, with two bits for each count. `current` stands for the version. */
#define RESIDENT 1
#define EXCLUSIVE 2
#define IO 4
#define DIRTY 8
#define ONE_SHARER 16
#define SHARERS 48
#define ONE_PIN 64
#define PINS 192
#define CLAIMED (EXCLUSIVE | IO)

#define has(state, bits) (((state) & (bits)) != 0)
#define is_evicted(state) (!has(state, RESIDENT | IO))
#define is_latched(state) (has(state, SHARERS) || ((state) & CLAIMED) == EXCLUSIVE)
#define is_held(state) (is_latched(state) || has(state, PINS))

#define min(a, b) ((a) < (b) -> (a) : (b))
#define start_of(page) ((page) * PAGE_SIZE)
#define end_of(page) ((page) == 0 -> PAGE_SIZE : MAX_SIZE)
#define uc_page_exists(page) (start_of(page) < size)
#define uc_page_passes_end(page) (start_of((page) + 1) > size)

/* What a byte can hold, besides zero. Each thread stores a value of its own. */
#define INITIAL 1
#define FOREIGN 2
#define GARBAGE 3
#define OWN_VALUE (3 + _pid)

mtype = { DONE, FAILED, RETRY, PAST_END, SHORT };

byte state[2], memory[MAX_SIZE], store[MAX_SIZE], store_size;
byte current[2]; /* one bit for each thread whose optimistic guard has the page's version */
byte size, store_bytes, cut_from = NO_CUT, waiting_appenders;
bool length_mutex, tail_mutex;

/* For assertions only. */
byte truth[MAX_SIZE]; /* what the region holds; zero past its end */
byte growing_to;      /* the size that is about to be published, once the gap has been cleared */
bool is_unfilled;     /* page 0 was cached without a read, and its writer has yet to fill it */
bool trim_failed;

hidden byte i;
#define each_byte(from, to, action) i = from; do :: i < (to) -> action; i++ :: else -> break od; i = 0

inline lock(mutex)
{
    atomic { !mutex -> mutex = true }
}

#define wipe(from, to) each_byte(from, to, assert(truth[i] == 0); memory[i] = 0)

/* ---- evict.c and dirty.c ---- */

inline uc_state_publish_evicted()
{
    each_byte(start_of(page), end_of(page), memory[i] = GARBAGE);
    state[page] = 0; current[page] = 0
}

inline uc_evict_claimed()
{
    !uc_page_passes_end(page) || !tail_mutex; /* uc_await_tail */
    d_step {
        each_byte(start_of(page), min(end_of(page), min(size, store_size)), assert(store[i] == truth[i]));
        uc_state_publish_evicted()
    }
}

inline uc_clear_tail()
{
    if
#ifdef PLANT_TAIL_BY_OLD_SIZE
    :: d_step { uc_page_passes_end(page) -> end = size }
        d_step { !tail_mutex -> wipe(end, end_of(page)); end = 0 }
#else
    :: uc_page_passes_end(page) -> d_step { !tail_mutex -> wipe(size, end_of(page)) }
#endif
    :: else
    fi
}

/* After a failed append it is ucache_unlatch_unchanged. */
inline uc_release_exclusive()
{
    d_step { state[page] = state[page] & ~EXCLUSIVE | (result == FAILED -> 0 : DIRTY); current[page] = 0 }
}

/* ---- load.c, latch.c and write.c ---- */

/* After the claim. The cut and the size are read one after the other. */
inline uc_load_claim(past_the_end)
{
    result = (page < cut_from -> DONE : RETRY);
    d_step {
        if
        :: result == DONE && (past_the_end || uc_page_exists(page))
        :: else -> uc_state_publish_evicted(); result = RETRY
        fi
    }
}

/* The length of a transfer is fixed before the store sees it. */
inline uc_batch_add()
{
    assert(uc_page_exists(page)); end = min(size, end_of(page))
}

inline read_from_store()
{
    d_step { uc_batch_add(); each_byte(end, end_of(page), memory[i] = 0) }
    if
    :: d_step {
            end <= store_size || !allowed(OUTSIDE_CUT) ->
            assert(end <= store_size); each_byte(start_of(page), end, memory[i] = store[i]); end = 0
        }
    :: d_step { uc_state_publish_evicted(); end = 0; result = FAILED }
    fi
}

#define conflicts(hold) (hold == EXCLUSIVE -> CLAIMED | SHARERS : (hold == ONE_PIN -> IO : EXCLUSIVE))
#define add_hold(hold) state[page] = state[page] + hold; current[page] = current[page] | (hold == 0) << _pid

/* Also uc_ensure_page. `hold` is 0 if optimistic, ONE_SHARER, EXCLUSIVE or ONE_PIN. */
inline uc_latch(hold)
{
    do
    :: d_step { !uc_page_exists(page) -> result = PAST_END } break
    :: uc_page_exists(page) ->
        if
        :: d_step { has(state[page], RESIDENT) && !has(state[page], conflicts(hold)) ->
                    add_hold(hold); result = DONE }
            break
        :: d_step { is_evicted(state[page]) -> state[page] = CLAIMED }
            uc_load_claim(false);
            if
            :: d_step { result == RETRY && page < cut_from -> result = 0 } /* uc_load_begin waits out a cut */
            :: result == DONE ->
                if
                :: fresh
                :: else -> read_from_store()
                fi;
                d_step {
                    if
                    :: result == DONE ->
                        assert(uc_page_exists(page)); state[page] = RESIDENT; add_hold(hold);
                        is_unfilled = is_unfilled || fresh
                    :: else
                    fi
                }
                break
            fi
        fi
    od
}

/* Then the store's write, and uc_write_finish. A failed write leaves garbage. */
inline uc_write_claim()
{
    d_step { (state[page] & (DIRTY | CLAIMED)) == DIRTY -> state[page] = state[page] | IO }
    d_step { uc_batch_add() }
    if
    :: d_step { assert(end <= store_size); each_byte(start_of(page), end, store[i] = memory[i]); end = 0 }
        state[page] = state[page] & ~(IO | DIRTY)
    :: d_step { each_byte(start_of(page), end, store[i] = GARBAGE); end = 0; state[page] = state[page] & ~IO }
    fi
}

/* ---- length.c: the steps ---- */

inline uc_store_resize(bytes)
{
    if
    :: d_step {
            each_byte(bytes, MAX_SIZE, store[i] = 0);
            store_size = bytes; store_bytes = bytes; result = DONE
        }
    :: result = FAILED
    fi
}

inline uc_trim_store()
{
    if
    :: store_bytes > size -> atomic { uc_store_resize(size); trim_failed = result == FAILED }
    :: d_step { store_bytes <= size -> result = DONE }
    fi
}

inline uc_prepare_growth()
{
    atomic {
        if
        :: length > store_bytes -> uc_store_resize(length)
        :: else -> result = DONE
        fi
    }
}

#define uc_tail_bytes(to) (size % PAGE_SIZE != 0 && (to) > size)

/* Only page 0 can have a gap. The first step is uc_lock_tail. */
inline uc_publish_growth(bytes, written_from)
{
    if
    :: d_step { uc_tail_bytes(written_from) && !tail_mutex && (state[0] & (RESIDENT | IO)) == RESIDENT ->
                tail_mutex = true }
        d_step { assert(has(state[0], RESIDENT)); wipe(size, min(written_from, PAGE_SIZE)); growing_to = bytes }
    :: d_step { !tail_mutex && !(uc_tail_bytes(written_from) && has(state[0], RESIDENT)) ->
                tail_mutex = true; growing_to = bytes }
    fi;
    d_step { /* uc_publish_size */
        assert(bytes <= store_bytes);
        each_byte((written_from > size -> written_from : size), bytes, truth[i] = OWN_VALUE);
        size = bytes; growing_to = 0; changed = true; tail_mutex = false; end = 0
    }
}

inline uc_grow_locked()
{
    uc_prepare_growth();
    if
    :: result == DONE && length > size -> uc_publish_growth(length, length)
    :: else
    fi
}

/* ---- cut.c ---- */

/* The limit on tries is not counted: a held page may fail the cut at once, or be waited for. */
inline uc_claim_to_cut(even_dirty)
{
    atomic {
        !has(state[page], IO);
        if
        :: is_evicted(state[page])
        :: is_latched(state[page]) && waiting_appenders > 0 -> result = RETRY
        :: is_held(state[page]) && !(is_latched(state[page]) && waiting_appenders > 0) -> result = FAILED
        :: state[page] == (RESIDENT | DIRTY) && !even_dirty -> result = FAILED
        :: state[page] == RESIDENT || (state[page] == (RESIDENT | DIRTY) && even_dirty) ->
            state[page] = state[page] | CLAIMED
        fi
    }
    if
    :: result == DONE && has(state[page], RESIDENT) -> /* is_evictable refuses */
        d_step { state[page] = state[page] & ~CLAIMED; result = FAILED }
    :: skip
    fi
}

/* `from` is the first page of the cut. As in C, the pages to release are found again by their RESIDENT bits. */
inline uc_cut(changes_store)
{
    d_step {
#ifdef PLANT_ADOPTION_WITHOUT_CLAIM
        from = (min(length, size) + PAGE_SIZE - 1) / PAGE_SIZE;
#else
        from = min(length, size) / PAGE_SIZE;
#endif
        cut_from = from; page = from; result = DONE
    }
    do
    :: page < 2 && result == DONE -> uc_claim_to_cut(changes_store); page = page + (result == DONE)
    :: else -> break
    od;
    if
    :: result == DONE && changes_store -> uc_store_resize(length)
    :: else
    fi;
    d_step {
        if
        :: result == DONE ->
            each_byte(size, length, truth[i] = store[i]);
            each_byte(length, MAX_SIZE, truth[i] = 0);
            size = length; store_bytes = length; changed = true
        :: else
        fi;
        stop = page; page = from
    }
    if
    :: result == DONE && uc_page_exists(page) && has(state[page], DIRTY) -> /* uc_keep_last_page */
        uc_clear_tail();
        d_step { state[page] = state[page] & ~CLAIMED; current[page] = 0; page++ }
    :: else
    fi;
    do /* uc_end_cut_claims */
    :: page < stop ->
        if
        :: has(state[page], RESIDENT) && result == DONE -> uc_evict_claimed()
        :: d_step { has(state[page], RESIDENT) && result != DONE ->
                    assert((state[page] & CLAIMED) == CLAIMED); state[page] = state[page] & ~CLAIMED }
        :: else
        fi;
        page++
    :: else -> break
    od;
    atomic { cut_from = NO_CUT; page = 0; from = 0; stop = 0 }
}

/* ---- length.c: the calls. `length` is the length asked for. ---- */

inline ucache_grow()
{
    if
    :: length > size -> lock(length_mutex); uc_grow_locked(); length_mutex = false
    :: else
    fi
}

inline ucache_resize()
{
    do
    :: lock(length_mutex);
        if
        :: length >= size -> uc_grow_locked()
        :: else -> uc_cut(true)
        fi;
        atomic { length_mutex = false; if :: result != RETRY -> break :: else -> result = 0 fi }
    od
}

inline uc_adopt_length()
{
    do
    :: lock(length_mutex);
        uc_trim_store();
        length = store_size;
        if
        :: result == DONE && length != size -> uc_cut(false)
        :: else
        fi;
        atomic { length_mutex = false; length = 0; if :: result != RETRY -> break :: else -> result = 0 fi }
    od
}

inline uc_length_trim_store()
{
    if
    :: store_bytes > size -> lock(length_mutex); uc_trim_store(); length_mutex = false
    :: else
    fi
}

/* ---- Appends. A piece is the bytes of `page` from `from` on, of a write that ends at `length`. ---- */

#define piece_end min(length, end_of(page))

#define copy_up_to(to) \
    each_byte(from, to, memory[i] = OWN_VALUE; truth[i] = (i < size -> OWN_VALUE : truth[i])); \
    changed = true; is_unfilled = is_unfilled && !fresh

inline uc_publish_piece()
{
    if
    :: d_step { piece_end > size -> end = piece_end } uc_publish_growth(end, from)
    :: else
    fi
}

inline uc_length_append_in_page()
{
    waiting_appenders++;
    d_step { !length_mutex -> length_mutex = true; waiting_appenders-- }
    uc_prepare_growth();
    if
    :: result == DONE ->
#ifdef PLANT_SIZE_BEFORE_COPY
        uc_publish_piece();
        d_step { copy_up_to(piece_end) }
#else
        d_step { copy_up_to(piece_end) }
        uc_publish_piece()
#endif
    :: else
    fi;
    length_mutex = false
}

inline uc_append_page_locked()
{
    if
    :: d_step { uc_page_exists(page) -> result = RETRY }
    :: else -> uc_prepare_growth()
    fi;
    if
    :: d_step { result == DONE && is_evicted(state[page]) -> state[page] = CLAIMED }
        uc_load_claim(true);
        d_step { assert(result == DONE); wipe(start_of(page), end_of(page)); copy_up_to(piece_end) }
        uc_publish_piece()
    :: d_step { result == DONE && !is_evicted(state[page]) -> result = RETRY }
    :: result != DONE
    fi
}

inline uc_length_append_page()
{
    if
    :: result = FAILED /* there is no room */
    :: skip;
        lock(length_mutex);
        uc_append_page_locked();
        length_mutex = false;
        if
        :: d_step { result == DONE -> assert(uc_page_exists(page)); state[page] = RESIDENT | EXCLUSIVE }
            uc_release_exclusive()
        :: else
        fi
    fi
}

/* ---- bytes.c ---- */

#define uc_piece_grows ((changed -> piece_end : length) > size) /* only the first piece finds nothing changed */

/* A shrink may come before the latch, so the size is read again under it. If the store then cannot grow, a fresh
 * page must still be filled, so the write is short. */
inline uc_write_in_page()
{
    fresh = from == 0 && length >= PAGE_SIZE && !uc_piece_grows;
    uc_latch(EXCLUSIVE);
    if
    :: result == DONE ->
        if
#ifdef PLANT_WHOLE_PAGE_BY_OLD_SIZE
        :: uc_piece_grows && !fresh -> uc_length_append_in_page()
#else
        :: uc_piece_grows -> uc_length_append_in_page()
#endif
        :: else -> d_step { assert(piece_end <= size); copy_up_to(piece_end) }
        fi;
        if
        :: d_step { fresh && result == FAILED -> end = min(size, piece_end) }
            d_step { copy_up_to(end); end = 0; result = SHORT }
        :: else
        fi;
        if
        :: fresh -> uc_clear_tail()
        :: else
        fi;
        uc_release_exclusive()
    :: else
    fi;
    fresh = false
}

inline ucache_write()
{
    do
    :: if
        :: d_step { uc_page_exists(from / PAGE_SIZE) -> page = from / PAGE_SIZE } uc_write_in_page()
        :: d_step { !uc_page_exists(from / PAGE_SIZE) -> page = from / PAGE_SIZE } uc_length_append_page()
        fi;
        if
        :: d_step { result == RETRY || result == PAST_END -> result = 0 }
        :: d_step { result == DONE && piece_end < length -> from = piece_end; result = 0 }
        :: result == DONE && piece_end == length -> break
        :: result == FAILED || result == SHORT ->
            d_step { assert(result == SHORT || !changed || from == PAGE_SIZE); page = 0; from = 0; length = 0 }
            uc_length_trim_store();
            result = SHORT;
            break
        fi
    od
}

/* The size is read again under the guard. Only the verdict on the copy is kept. */
inline uc_copy_out()
{
#ifdef PLANT_READ_BY_OLD_SIZE
    end = piece_end;
#else
    end = min(piece_end, size);
#endif
    d_step {
        read_is_right = true;
        each_byte(start_of(page), end, read_is_right = read_is_right && i < size && memory[i] == truth[i]);
        end = 0
    }
}

#define ucache_validate (has(current[page], 1 << _pid) && (state[page] & (RESIDENT | EXCLUSIVE)) == RESIDENT)

inline ucache_read()
{
    length = size;
    do
    :: uc_latch(hold);
        if
        :: result == DONE -> uc_copy_out()
        :: else -> break
        fi;
        atomic {
            if
            :: hold == ONE_SHARER ->
                each_byte(size, end_of(page), assert(memory[i] == 0));
                assert(read_is_right); state[page] = state[page] - ONE_SHARER; break
            :: hold == 0 && ucache_validate -> assert(read_is_right); break
            :: else -> hold = ONE_SHARER; read_is_right = false; current[page] = current[page] & ~(1 << _pid)
            fi
        }
    od
}
