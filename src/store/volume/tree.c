/* From a block's number to its place. Nodes never change, so readers share them with no lock held across a
 * fetch. Recent changes wait in a table, and are folded into a new tree when it fills or at a commit. */
#include "volume.h"

#include <stdlib.h>

static size_t uc_spread(uint64_t value, size_t slots)
{
    return (size_t)((value * UINT64_C(0x9e3779b97f4a7c15)) >> 32) % slots;
}

/* The cached copy, or else the one to replace. The caller holds the mutex. */
static uc_cached_node *uc_node_place(uc_volume *volume, uc_link link)
{
    uc_cached_node *const set = &volume->nodes[uc_spread(link.checksum, UC_NODE_SETS) * UC_NODE_WAYS];
    uc_cached_node *oldest = set;
    for (uc_cached_node *node = set; node < set + UC_NODE_WAYS; node++) {
        if (uc_same_link(node->link, link))
            return node;
        if (node->used_at < oldest->used_at)
            oldest = node;
    }
    return oldest;
}

/* NULL if it is not cached. The caller holds the mutex. */
static const char *uc_node_recall(uc_volume *volume, uc_link link)
{
    uc_cached_node *const node = uc_node_place(volume, link);
    if (!uc_same_link(node->link, link))
        return NULL;
    node->used_at = ++volume->node_uses;
    return node->data;
}

static void uc_node_remember(uc_volume *volume, uc_link link, const char *data)
{
    if (!link.epoch)
        return;
    pthread_mutex_lock(&volume->mutex);
    uc_cached_node *const node = uc_node_place(volume, link);
    node->link = link;
    node->used_at = ++volume->node_uses;
    memcpy(node->data, data, UC_BLOCK_BYTES);
    pthread_mutex_unlock(&volume->mutex);
}

static int uc_node_load(uc_volume *volume, uc_link link, char *data)
{
    pthread_mutex_lock(&volume->mutex);
    const char *const cached = link.epoch ? uc_node_recall(volume, link) : NULL;
    if (cached)
        memcpy(data, cached, UC_BLOCK_BYTES);
    pthread_mutex_unlock(&volume->mutex);
    const int error = cached ? 0 : uc_blocks_fetch(volume, &link, &data, 1);
    if (!cached && !error)
        uc_node_remember(volume, link, data);
    return error;
}

static size_t uc_link_index(uint64_t block, uint32_t level)
{
    return block / uc_level_blocks(level - 1) % UC_NODE_LINKS;
}

/* Searches that go down side by side, so that each level costs at most one round trip. */
typedef struct uc_descent {
    size_t count;
    uint64_t blocks[UC_STEP_BLOCKS];
    uc_link *links[UC_STEP_BLOCKS];
    size_t waits_for[UC_STEP_BLOCKS]; /* an index into the next two, or SIZE_MAX */
    uc_link missing[UC_STEP_BLOCKS];
    char *fetched[UC_STEP_BLOCKS];
} uc_descent;

static int uc_descend_level(uc_volume *volume, uc_descent *descent, uint32_t level)
{
    size_t missing = 0;
    pthread_mutex_lock(&volume->mutex);
    for (size_t i = 0; i < descent->count; i++) {
        uc_link *const link = descent->links[i];
        const char *const node = link->epoch ? uc_node_recall(volume, *link) : NULL;
        descent->waits_for[i] = SIZE_MAX;
        if (node) {
            *link = uc_node_get(node, uc_link_index(descent->blocks[i], level));
        } else if (link->epoch) {
            /* Blocks come in order as a rule, so those under one node are together. */
            if (!missing || !uc_same_link(descent->missing[missing - 1], *link))
                descent->missing[missing++] = *link;
            descent->waits_for[i] = missing - 1;
        }
    }
    pthread_mutex_unlock(&volume->mutex);
    if (!missing)
        return 0;
    char *const memory = malloc(missing * UC_BLOCK_BYTES);
    if (!memory)
        return UCACHE_VOLUME_NO_MEMORY(volume);
    for (size_t i = 0; i < missing; i++)
        descent->fetched[i] = memory + i * UC_BLOCK_BYTES;
    const int error = uc_blocks_fetch(volume, descent->missing, descent->fetched, missing);
    for (size_t i = 0; !error && i < missing; i++)
        uc_node_remember(volume, descent->missing[i], descent->fetched[i]);
    for (size_t i = 0; !error && i < descent->count; i++)
        if (descent->waits_for[i] != SIZE_MAX)
            *descent->links[i] =
                uc_node_get(descent->fetched[descent->waits_for[i]], uc_link_index(descent->blocks[i], level));
    free(memory);
    return error;
}

static int uc_descend(uc_volume *volume, uc_descent *descent)
{
    int error = 0;
    for (uint32_t level = UC_TREE_LEVELS; level && !error; level--)
        error = uc_descend_level(volume, descent, level);
    return error;
}

static void uc_descent_add(uc_descent *descent, uint64_t block, uc_link *link, uc_link root)
{
    *link = root;
    descent->blocks[descent->count] = block;
    descent->links[descent->count++] = link;
}

/* The block's entry, or the free one that it would take. The table is never more than half full. */
static uc_change *uc_change_place(const uc_volume *volume, uint64_t block)
{
    size_t slot = uc_spread(block, UC_CHANGE_SLOTS);
    while (volume->changes[slot].used && volume->changes[slot].block != block)
        slot = (slot + 1) % UC_CHANGE_SLOTS;
    return &volume->changes[slot];
}

int uc_tree_find(uc_volume *volume, const uint64_t *blocks, uc_link *links, size_t count, uc_link *root)
{
    uc_descent *const descent = malloc(sizeof *descent);
    if (!descent)
        return UCACHE_VOLUME_NO_MEMORY(volume);
    descent->count = 0;
    pthread_mutex_lock(&volume->mutex);
    *root = volume->view.root;
    for (size_t i = 0; i < count; i++) {
        const uc_change *const change = volume->change_count ? uc_change_place(volume, blocks[i]) : NULL;
        if (change && change->used)
            links[i] = change->link;
        else
            uc_descent_add(descent, blocks[i], &links[i], *root);
    }
    pthread_mutex_unlock(&volume->mutex);
    const int error = uc_descend(volume, descent);
    free(descent);
    return error;
}

int uc_tree_seek(uc_volume *volume, uc_link link, uint32_t level, uint64_t *block)
{
    if (!link.epoch)
        *block = UINT64_MAX;
    if (!link.epoch || !level)
        return 0;
    char node[UC_BLOCK_BYTES];
    int error = uc_node_load(volume, link, node);
    const uint64_t from = *block, first = uc_round_down(from, uc_level_blocks(level));
    *block = UINT64_MAX;
    for (size_t i = uc_link_index(from, level); !error && *block == UINT64_MAX && i < UC_NODE_LINKS; i++) {
        const uint64_t child_first = first + i * uc_level_blocks(level - 1);
        const uc_link child = uc_node_get(node, i);
        *block = uc_max(from, child_first);
        error = uc_tree_seek(volume, child, level - 1, block);
        /* No writer keeps an empty node. Passing over them, a search of a forged tree would never end. */
        if (!error && child.epoch && child_first >= from && *block == UINT64_MAX)
            error = UCACHE_FAIL(-EBADMSG, "%s is damaged: a node has no data beneath it", volume->name);
    }
    return error;
}

void uc_tree_change(uc_volume *volume, uint64_t block, uc_link link)
{
    pthread_mutex_lock(&volume->mutex);
    uc_change *const change = uc_change_place(volume, block);
    volume->change_count += !change->used;
    *change = (uc_change){block, link, true};
    pthread_mutex_unlock(&volume->mutex);
}

/* Points *link at a copy of its node with the changes, which are sorted and all beneath it. With `cut`, all
 * that follows the last change is dropped. */
static int uc_tree_rewrite(uc_volume *volume, uc_link *link, uint32_t level, const uc_change *changes,
                           size_t count, bool cut)
{
    if (!level) {
        *link = changes->link;
        return 0;
    }
    char node[UC_BLOCK_BYTES];
    int error = uc_node_load(volume, *link, node);
    uint64_t data_blocks = 0;
    for (size_t i = 0, next = 0; !error && i < UC_NODE_LINKS; i++) {
        uc_link child = cut && next == count ? (uc_link){0} : uc_node_get(node, i);
        const size_t first = next;
        while (next < count && uc_link_index(changes[next].block, level) == i)
            next++;
        if (next > first)
            error = uc_tree_rewrite(volume, &child, level - 1, changes + first, next - first, cut);
        uc_node_set(node, i, child);
        data_blocks += child.data_blocks;
    }
    if (error || (error = uc_stage_reserve(volume, 1)))
        return error;
    *link = uc_stage_append(volume, node, data_blocks);
    uc_node_remember(volume, *link, node);
    return 0;
}

static void uc_tree_publish(uc_volume *volume, uc_link root)
{
    pthread_mutex_lock(&volume->mutex);
    volume->view.root = root;
    volume->change_count = 0;
    memset(volume->changes, 0, UC_CHANGE_SLOTS * sizeof *volume->changes);
    pthread_mutex_unlock(&volume->mutex);
}

static int uc_compare_changes(const void *left, const void *right)
{
    const uc_change *const a = left, *const b = right;
    return (a->block > b->block) - (a->block < b->block);
}

int uc_tree_fold(uc_volume *volume)
{
    enum { STEP = 256 }; /* their paths fit the cache of nodes */
    struct {
        uc_descent descent;
        uc_link found[STEP];
        uc_change sorted[];
    } *const work = malloc(sizeof *work + volume->change_count * sizeof(uc_change));
    if (!work)
        return UCACHE_VOLUME_NO_MEMORY(volume);
    size_t count = 0;
    for (size_t slot = 0; count < volume->change_count; slot++)
        if (volume->changes[slot].used)
            work->sorted[count++] = volume->changes[slot];
    qsort(work->sorted, count, sizeof(uc_change), uc_compare_changes);
    uc_link root = volume->view.root;
    int error = 0;
    for (size_t first = 0; !error && first < count; first += STEP) {
        /* The search only fetches, side by side, the nodes that the rewrite would wait for one by one. */
        const size_t step = uc_min(count - first, STEP);
        work->descent.count = 0;
        for (size_t i = 0; i < step; i++)
            uc_descent_add(&work->descent, work->sorted[first + i].block, &work->found[i], root);
        if (!(error = uc_descend(volume, &work->descent)))
            error = uc_tree_rewrite(volume, &root, UC_TREE_LEVELS, work->sorted + first, step, false);
    }
    free(work);
    if (!error && count)
        uc_tree_publish(volume, root);
    return error;
}

int uc_tree_cut(uc_volume *volume, uc_change last)
{
    uc_link root = volume->view.root;
    const int error = uc_tree_rewrite(volume, &root, UC_TREE_LEVELS, &last, 1, true);
    if (!error)
        uc_tree_publish(volume, root);
    return error;
}
