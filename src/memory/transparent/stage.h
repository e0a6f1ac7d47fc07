/* Staging buffers. A transparent page is moved through one, since the kernel cannot read into an absent page,
 * and plain readers must not see a page before it is whole and checked. */
#ifndef UCACHE_MEMORY_STAGE_H
#define UCACHE_MEMORY_STAGE_H

#include "../../os/os.h"

enum {
    UC_STAGES = 160,                    /* of which one region can take four fifths */
    UC_STAGE_BYTES = UC_HUGE_PAGE_BYTES /* the largest page */
};

typedef struct uc_stages {
    char *memory;
    _Atomic size_t backed_bytes;
    _Atomic uint32_t taken;
    struct {
        _Atomic bool taken;
        size_t backed_bytes;
    } each[UC_STAGES];
} uc_stages;

UCACHE_INTERNAL int uc_stages_create(uc_stages *stages);
UCACHE_INTERNAL void uc_stages_destroy(uc_stages *stages);
/* `own` counts those that the caller's region has. Taking may wait for others' I/O. */
UCACHE_INTERNAL char *uc_stage_take(uc_stages *stages, _Atomic uint32_t *own);
UCACHE_INTERNAL void uc_stage_give(uc_stages *stages, _Atomic uint32_t *own, char *stage, size_t used_bytes);

#endif
