/* Watches the system calls by which SQLite changes files, and fails them. Syncs are noted and not made: these
 * tests end processes, not the machine. */
#ifndef UCACHE_TESTS_SYSTEM_CALLS_H
#define UCACHE_TESTS_SYSTEM_CALLS_H

#include <stdint.h>

enum { CALLS_KILL = -1 };

typedef struct calls_seen {
    uint64_t count;
    uint64_t syncs;
    uint64_t digest; /* of each call's kind, file, offset and length, in order */
} calls_seen;

/* The `nth` call from now, if that is not zero, fails with `error` or meets SIGKILL. For one thread only. */
void calls_watch(uint64_t nth, int error);
calls_seen calls_stop(void);

void calls_fail_reads(int error); /* of the stock VFS; zero ends it */

#endif
