/* A memory cgroup of our own making, which holds the kernel's page cache to the memory that ucache gets. */
#ifndef BENCH_CGROUP_H
#define BENCH_CGROUP_H

#include <stdint.h>

/* Makes the group under `parent` (NULL: the group that we are in). A failure shows in cgroup_enter. */
void cgroup_create(const char *parent, uint64_t limit_bytes);

/* Moves the calling trial into the group, or skips the trial and says why. */
void cgroup_enter(void);

void cgroup_remove(void);

#endif
