/* Disks that can lose power. A run records what it asks of them; afterwards the power can be cut at every
 * point of that record, as often as a test likes. */
#ifndef UCACHE_TESTS_POWER_H
#define UCACHE_TESTS_POWER_H

#include "rig.h"

enum { SECTOR = 512, DISKS = 2, DISK_PAGES = 16, DISK_BYTES = DISK_PAGES * PAGE, MOST_EVENTS = 4096 };

/* For each test and placement. ThreadSanitizer is slow, and finds what it can in fewer. */
#ifdef UCACHE_THREAD_SANITIZER
enum { CRASH_POINTS = 2000 };
#else
enum { CRASH_POINTS = 10000 };
#endif

typedef struct image {
    uint64_t size;
    _Alignas(uint64_t) char bytes[DISK_BYTES]; /* zero past the size */
} image;

typedef enum event_kind { EVENT_WRITE, EVENT_RESIZE, EVENT_FLUSH, EVENT_NOTE } event_kind;

/* What a test wants to know of its own progress when it judges a crash. */
typedef struct note {
    uint64_t what, first, count, value;
} note;

typedef struct event {
    event_kind kind;
    size_t disk;
    uint64_t offset; /* of a write; the new size of a resize */
    size_t bytes;
    char *data;
    note note;
} event;

typedef struct disk {
    struct machine *machine;
    image visible; /* what reads see */
    image durable; /* as of the last flush before the machine's point */
    size_t first_unflushed;
} disk;

typedef struct machine {
    pthread_mutex_t mutex;
    disk disks[DISKS];
    size_t point; /* how many events have happened, for machine_cut_power */
    size_t event_count;
    event events[MOST_EVENTS];
} machine;

machine *machine_create(void);
void machine_destroy(machine *self);
ucache_store machine_store(machine *self, size_t index);
void machine_note(machine *self, note progress);

/* Moves the point past one more event and returns it, or NULL at the end of the record. */
const event *machine_step(machine *self);

/* Starts `after` on what a power cut at the point may leave. Each unflushed write is dropped, kept or torn at
 * sectors, each unflushed change of length is dropped or kept, and they land in any order. */
void machine_cut_power(const machine *self, uint64_t *random, machine *after);

/* Starts `after` on what a killed process leaves: everything is visible, and no more is durable than was. */
void machine_kill_process(const machine *self, machine *after);

#endif
