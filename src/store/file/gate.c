/* The gate between direct writes and the kernel's cache. */
#include "gate.h"

enum { UC_WRITE_GATE_POLL_MS = 50 };

/* What a queued write keeps in its `scratch`. */
typedef struct uc_write_gate_ticket {
    void (*done)(ucache_io *, ssize_t, const char *); /* the submitter's */
    union {
        uc_write_gate *gate; /* while it is in flight */
        ssize_t result;      /* once it has ended */
    };
    ucache_io *next_ended;
} uc_write_gate_ticket;

_Static_assert(sizeof(uc_write_gate_ticket) <= sizeof((ucache_io *)0)->scratch,
               "a ticket must fit in a request");

static _Thread_local size_t uc_own_queued_writes;
static _Thread_local ucache_io *uc_own_ended_writes;

void uc_write_gate_init(uc_write_gate *gate)
{
    pthread_mutex_init(&gate->mutex, NULL);
}

void uc_write_gate_destroy(uc_write_gate *gate)
{
    pthread_mutex_destroy(&gate->mutex);
}

static _Atomic uint32_t *uc_write_gate_own_count(uc_write_gate *gate)
{
    return &gate->stripes[uc_own_stripe()].writes;
}

void uc_write_gate_finish_own(void)
{
    while (uc_own_queued_writes)
        uc_queue_poll(UC_WRITE_GATE_POLL_MS);
}

static void uc_write_gate_lock(uc_write_gate *gate)
{
    uc_write_gate_finish_own();
    pthread_mutex_lock(&gate->mutex);
}

/* Sequentially consistent, here and in uc_write_gate_close: either the write is counted or it sees the gate
 * shut. */
void uc_write_gate_enter(uc_write_gate *gate)
{
    _Atomic uint32_t *const count = uc_write_gate_own_count(gate);
    atomic_fetch_add(count, 1);
    if (!atomic_load(&gate->closed))
        return;
    uc_write_gate_leave(gate);
    uc_write_gate_lock(gate);
    atomic_fetch_add(count, 1);
    pthread_mutex_unlock(&gate->mutex);
}

void uc_write_gate_leave(uc_write_gate *gate)
{
    _Atomic uint32_t *const count = uc_write_gate_own_count(gate);
    if (atomic_fetch_sub(count, 1) == 1 && atomic_load(&gate->closed))
        uc_os_futex_wake(count, 1);
}

void uc_write_gate_close(uc_write_gate *gate)
{
    uc_write_gate_lock(gate);
    atomic_store(&gate->closed, true);
    for (size_t i = 0; i < UC_STRIPES; i++)
        for (uint32_t writes; (writes = atomic_load(&gate->stripes[i].writes));)
            uc_os_futex_wait(&gate->stripes[i].writes, writes, 0);
}

void uc_write_gate_open(uc_write_gate *gate)
{
    atomic_store(&gate->closed, false);
    pthread_mutex_unlock(&gate->mutex);
}

static uc_write_gate_ticket uc_write_gate_ticket_of(const ucache_io *write)
{
    uc_write_gate_ticket ticket;
    memcpy(&ticket, write->scratch, sizeof ticket);
    return ticket;
}

/* Gives the request its submitter's callback again. */
static void uc_write_gate_release(ucache_io *write)
{
    const uc_write_gate_ticket ticket = uc_write_gate_ticket_of(write);
    write->done = ticket.done;
    uc_own_queued_writes--;
    uc_write_gate_leave(ticket.gate);
}

static void uc_write_gate_note_end(ucache_io *write, ssize_t result, const char *cause)
{
    (void)cause; /* a queue gives none */
    uc_write_gate_release(write);
    const uc_write_gate_ticket ticket = {.result = result, .next_ended = uc_own_ended_writes};
    memcpy(write->scratch, &ticket, sizeof ticket);
    uc_own_ended_writes = write;
}

ssize_t uc_write_gate_submit(uc_write_gate *gate, uc_engine engine, int fd, uint64_t base,
                             ucache_io *const *writes, size_t count)
{
    count = uc_min(count, UC_QUEUE_DEPTH);
    atomic_fetch_add(uc_write_gate_own_count(gate), (uint32_t)count);
    uc_own_queued_writes += count;
    for (size_t i = 0; i < count; i++) {
        const uc_write_gate_ticket ticket = {.done = writes[i]->done, .gate = gate};
        memcpy(writes[i]->scratch, &ticket, sizeof ticket);
        writes[i]->done = uc_write_gate_note_end;
    }
    const ssize_t taken = uc_queue_submit(engine, fd, base, writes, count);
    for (size_t i = taken < 0 ? 0 : (size_t)taken; i < count; i++)
        uc_write_gate_release(writes[i]);
    return taken;
}

void uc_write_gate_poll(uint32_t timeout_ms)
{
    if (!uc_own_ended_writes)
        uc_queue_poll(timeout_ms);
    while (uc_own_ended_writes) {
        ucache_io *const write = uc_own_ended_writes;
        const uc_write_gate_ticket ticket = uc_write_gate_ticket_of(write);
        uc_own_ended_writes = ticket.next_ended;
        write->done(write, ticket.result, NULL);
    }
}
