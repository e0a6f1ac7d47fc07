/* Staging buffers. A transparent page is moved through one, since the kernel cannot read into an absent page,
 * and plain readers must not see a page before it is whole and checked. */
#ifndef UCACHE_MEMORY_STAGE_H
#define UCACHE_MEMORY_STAGE_H

#include "../../os/os.h"

enum {
    UC_STAGES = 128,
    UC_STAGE_BYTES = UC_HUGE_PAGE_BYTES, /* the largest page */
    UC_STAGE_BATCH_BYTES = 512 * UC_KIB  /* smaller pages fill no more than this */
};

typedef struct uc_stages {
    char *memory;
    _Atomic size_t backed_bytes;
    struct {
        _Atomic bool taken;
        size_t backed_bytes;
    } each[UC_STAGES];
} uc_stages;

UCACHE_INTERNAL int uc_stages_create(uc_stages *stages);
UCACHE_INTERNAL void uc_stages_destroy(uc_stages *stages);
UCACHE_INTERNAL char *uc_stage_take(uc_stages *stages); /* if all are taken, waits for others' I/O */
UCACHE_INTERNAL void uc_stage_give(uc_stages *stages, char *stage, size_t used_bytes);

#endif
