/* Keeps a file's direct writes apart from what dirties the kernel's cache of it. Direct writes pass side by
 * side, each thread on a cache line of its own. Whoever closes the gate waits for them, and then is alone.
 *
 * A queued write ends only when its thread polls. So that no two threads wait for each other, a thread finishes
 * its own queued writes, to any file, before it waits at a gate. */
#ifndef UCACHE_STORE_FILE_GATE_H
#define UCACHE_STORE_FILE_GATE_H

#include "../../os/queue.h"

typedef struct uc_write_gate {
    struct {
        _Alignas(UC_CACHE_LINE) _Atomic uint32_t writes;
    } stripes[UC_STRIPES];
    _Atomic bool closed;
    pthread_mutex_t mutex; /* held while it is closed */
} uc_write_gate;

UCACHE_INTERNAL void uc_write_gate_init(uc_write_gate *gate);
UCACHE_INTERNAL void uc_write_gate_destroy(uc_write_gate *gate);

UCACHE_INTERNAL void uc_write_gate_enter(uc_write_gate *gate);
UCACHE_INTERNAL void uc_write_gate_leave(uc_write_gate *gate);
UCACHE_INTERNAL void uc_write_gate_close(uc_write_gate *gate);
UCACHE_INTERNAL void uc_write_gate_open(uc_write_gate *gate);

/* As uc_queue_submit, for a thread that has entered. Each write that is taken stays inside until it ends. */
UCACHE_INTERNAL ssize_t uc_write_gate_submit(uc_write_gate *gate, uc_engine engine, int fd, uint64_t base,
                                             ucache_io *const *writes, size_t count);
/* Waits until no queued write of this thread is inside any gate. */
UCACHE_INTERNAL void uc_write_gate_finish_own(void);
/* As uc_queue_poll. Only this tells the submitters of those writes, so their code never runs inside a gate. */
UCACHE_INTERNAL void uc_write_gate_poll(uint32_t timeout_ms);

#endif
