/* What the programs in the guest share. guest.sh links each drive to /drive/NAME, its character node to
 * /drive/NAME-node, and its partitions to /drive/NAME-1 and so on. */
#ifndef UCACHE_TESTS_GUEST_RIG_H
#define UCACHE_TESTS_GUEST_RIG_H

#include "rig.h"

/* Maps in the test's placement, making a cache of 16 MiB if there is none. */
int guest_map(rig *t, const char *path, ucache_region_config config);
ucache_store_info guest_store_info(const rig *t);
void guest_write_pages(const rig *t, uint64_t first, uint64_t count, uint64_t counter); /* and evicts them */
void guest_expect_pages(const rig *t, uint64_t first, uint64_t count, uint64_t counter);
bool guest_is_linux_6_1(void);

/* What the kernel itself saw this process do. Start before the cache, so that its threads are counted. */
typedef enum kernel_event { BIOS, RING_ENTRIES, COMMANDS, RING_CALLS, IOCTLS, KERNEL_EVENTS } kernel_event;

void events_start(void);
void events_reset(void);
uint64_t events_seen(kernel_event event);

#endif
