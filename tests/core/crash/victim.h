/* A child process that reports its progress in lines, and is killed in the middle of its work. */
#ifndef UCACHE_TESTS_VICTIM_H
#define UCACHE_TESTS_VICTIM_H

#include "rig.h"

/* Runs `work` in a child, and sends it SIGKILL a random while after one of its first few lines that say
 * "acknowledged N" on standard output. Returns the last N. The caller must have no cache. */
uint64_t kill_during(rig *t, void (*work)(rig *t));

#endif
