/* Transparent regions for the tests, plain access that survives SIGBUS, and children that may die. */
#ifndef UCACHE_TESTS_PLAIN_H
#define UCACHE_TESTS_PLAIN_H

#include "faulty_store.h"

#include <signal.h>

/* As rig_open, with pages of config.page_size. If `store` is given, through it. Returns the base. */
char *plain_open(rig *t, faulty_store *store, uint64_t budget_pages, uint64_t file_pages,
                 ucache_region_config config);

uint64_t plain_stamp(const rig *t, uint64_t page);
void plain_write(const rig *t, uint64_t page, uint64_t counter);

/* From here on, these two return false where the access raises SIGBUS at that very address. */
void plain_catch_bus_errors(void);
bool plain_try_load(const char *address);
bool plain_try_store(char *address, char value);

/* Runs `body` in a child with the default signal actions. Returns the signal that killed it, or 0. */
int plain_in_child(rig *t, void (*body)(rig *t));

bool plain_serves_system_calls(const rig *t);

#endif
