/* The calls on a region that reads a volume: moving it to another commit, and passing over its holes. */
#include "../../internal.h"
#include "volume.h"

static int uc_reader_of(ucache_region *region, const void *argument, const char *call, uc_volume **volume)
{
    const int error = uc_check_region(region, argument, call);
    if (error)
        return error;
    *volume = uc_volume_of_reader(uc_region_store(region));
    return *volume ? 0
                   : UCACHE_FAIL(-EINVAL, "%s needs a volume mapped with UCACHE_READ_ONLY and no store between",
                                 call);
}

int ucache_volume_move(ucache_region *region, const char *snapshot)
{
    uc_volume *volume;
    uc_commit next;
    int error = uc_reader_of(region, region, "ucache_volume_move", &volume);
    if (error || (snapshot && (error = uc_check_snapshot_name(snapshot))) ||
        (error = uc_manifest_load(volume)) ||
        (error = uc_manifest_choose(volume, snapshot ? snapshot : "", &next)))
        return error;
    const uc_commit old = volume->view;
    if (next.number == old.number)
        return 0;
    /* No load is under way while the view changes, and no page of the old one is left. */
    uc_cancel_all_jobs(region);
    if ((error = ucache_invalidate(region, 0, UCACHE_ALL)))
        return error;
    uc_volume_set_view(volume, next);
    if ((error = uc_adopt_length(region)))
        uc_volume_set_view(volume, old);
    return error;
}

int ucache_volume_seek_data(ucache_region *region, uint64_t *offset)
{
    uc_volume *volume;
    int error = uc_reader_of(region, offset, "ucache_volume_seek_data", &volume);
    if (error)
        return error;
    const uc_commit view = volume->view;
    uint64_t block = *offset / UC_BLOCK_BYTES;
    if (*offset < view.bytes && (error = uc_tree_seek(volume, view.root, UC_TREE_LEVELS, &block)))
        return error;
    *offset = block == UINT64_MAX ? view.bytes : uc_min(view.bytes, uc_max(*offset, block * UC_BLOCK_BYTES));
    return 0;
}
