/* What the parts of the ucache-kv command share. Failures travel as in the library: a negative errno, with
 * the cause in ucache_last_error. */
#ifndef KV_COMMAND_H
#define KV_COMMAND_H

#include "btree.h"

/* Zero and NULL mean the default. */
typedef struct settings {
    uint64_t budget_bytes;
    uint64_t page_bytes;
    uint64_t limit;
    uint64_t threads;
    uint64_t seconds;
    const char *placement;
    const char *engine;
    const char *encoding;
    const char *policy;
    const char *tier;
    const char *tier_writes;
    uint64_t tier_bytes;
    bool reverse;
} settings;

typedef enum access_mode { ACCESS_READ, ACCESS_WRITE, ACCESS_CREATE } access_mode;

typedef struct database {
    int lock_fd;
    ucache *cache;
    ucache_region *region;
    btree *tree;
} database;

/* A failed open needs no close. */
int database_open(database *opened, const char *path, access_mode mode, const settings *chosen);

/* Returns the close's own failure, which is the graver, or else `error`. */
int database_close(database *opened, int error);

/* From this call on, SIGINT, SIGTERM and SIGHUP only interrupt reads and set interrupt_signal, so that a
 * command can close its file. */
void interrupt_defer(void);
int interrupt_signal(void); /* 0 until one arrives */

enum { COMMAND_NO_SUCH_KEY = 1 };

/* The operands end with NULL. Returns 0, a negative errno, or COMMAND_NO_SUCH_KEY. */
typedef int command_function(char *const *operands, const settings *chosen);
command_function command_put, command_get, command_delete, command_scan, command_load, command_check,
    command_demo;

#endif
