/* Playing the host: a process of the test's own to restrict, and what the kernel has mapped for it. */
#ifndef UCACHE_TESTS_HOST_H
#define UCACHE_TESTS_HOST_H

#include "rig.h"

#include "src/os/os.h"

#define TIB (1024 * GIB)

/* Under these, resident memory and address limits say nothing about the library. */
#if defined(__SANITIZE_ADDRESS__) || defined(UCACHE_THREAD_SANITIZER)
#define SHADOW_MEMORY 1
#elif defined(__has_feature)
#if __has_feature(address_sanitizer)
#define SHADOW_MEMORY 1
#endif
#endif

/* Forks. The child has a watchdog of its own, and must leave by _exit. */
pid_t child_start(void);
int child_wait(pid_t child); /* its exit code, or minus the signal that ended it */

/* Runs `body` in a child, for changes that a process cannot undo. Ends its cache as the rig would. */
void in_child(rig *t, void (*body)(rig *t));

/* Defines a test whose body runs so. */
#define CHILD_TEST(name)                                                                                       \
    static void name##_body(rig *t);                                                                           \
    static void name(rig *t)                                                                                   \
    {                                                                                                          \
        in_child(t, name##_body);                                                                              \
    }                                                                                                          \
    static void name##_body(rig *t)

void drop_privileges(rig *t); /* in a child; root becomes nobody, and keeps the test's folder */
void set_limit(int resource, uint64_t value);

uint64_t footprint_bytes(void);          /* resident memory plus page tables */
size_t count_mappings(const char *name); /* those whose line in /proc/self/maps contains this */
size_t queue_mappings(void);             /* two for each io_uring, one for each libaio context */
bool mapping_has_flag(const void *address, const char *flag); /* among its VmFlags */

void rig_destroy(rig *t);
ucache_region_info rig_describe(const rig *t);
/* Stamps the first pages with `counter`, or expects it there. Neither goes in page order. */
void write_pages(ucache_region *region, uint64_t count, uint64_t counter);
void expect_pages(ucache_region *region, uint64_t count, uint64_t counter);
/* Takes the first pages to the store and back, singly and in batches. */
void round_trip(ucache_region *region, uint64_t count, uint64_t counter);
/* Loads every second page of the first 2 * count as one batch, which takes the engine's queue. */
void load_scattered(ucache_region *region, size_t count);

#endif
