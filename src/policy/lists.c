/* The toolkit's entries and lists, and the calls that rules make on them. */
#include "lists.h"

enum {
    UC_LISTS_STEP_SHARE = 16, /* memory is taken in steps of this share, and given back when two are unused */
    UC_FREE_NODES_SHARE = 8,
    UC_COMPACT_NODES = 4, /* for each call: more than a call can free on average */
    UC_SAMPLE_AHEAD = 16,
    UC_SAMPLE_TRIES = 8, /* for each page wanted, since nodes can be free or ghosts */
};

static uint64_t uc_scramble(uint64_t value)
{
    value *= UINT64_C(0x9e3779b97f4a7c15);
    value ^= value >> 32;
    return value * UINT64_C(0x9e3779b97f4a7c15) >> 32;
}

static uint32_t uc_power_below(uint32_t value)
{
    return UINT32_C(1) << (31 - __builtin_clz(value));
}

static uint32_t *uc_bucket_of(const uc_lists *lists, uint64_t page)
{
    const uint32_t half = uc_power_below(lists->count), index = (uint32_t)uc_scramble(page) & (2 * half - 1);
    return &lists->nodes[index < lists->count ? index : index - half].bucket;
}

static void uc_hash_in(uc_lists *lists, uint32_t index)
{
    uint32_t *const bucket = uc_bucket_of(lists, lists->nodes[index].entry.page);
    lists->nodes[index].chain = *bucket;
    *bucket = index;
}

static void uc_hash_out(uc_lists *lists, const uc_list_node *node)
{
    uint32_t *link = uc_bucket_of(lists, node->entry.page);
    while (&lists->nodes[*link] != node)
        link = &lists->nodes[*link].chain;
    *link = node->chain;
}

/* The count has just changed by one, which concerns only this bucket. */
static void uc_rehash(uc_lists *lists, uint32_t bucket)
{
    uint32_t index = lists->nodes[bucket].bucket;
    lists->nodes[bucket].bucket = 0;
    for (uint32_t next; index; index = next) {
        next = lists->nodes[index].chain;
        uc_hash_in(lists, index);
    }
}

static size_t uc_lists_bytes(const uc_lists *lists, uint64_t nodes)
{
    return uc_round_up(lists->state_bytes + nodes * sizeof(uc_list_node), uc_os_page_size());
}

static int uc_lists_commit(uc_lists *lists, uint32_t nodes)
{
    if (lists->state_bytes + nodes * sizeof(uc_list_node) <= lists->committed_bytes)
        return 0;
    if (uc_lists_bytes(lists, nodes) > lists->reserved_bytes)
        return -ENOMEM;
    const size_t bytes =
        uc_min(uc_lists_bytes(lists, nodes + nodes / UC_LISTS_STEP_SHARE), lists->reserved_bytes);
    const int error = uc_os_commit(lists->memory + lists->committed_bytes, bytes - lists->committed_bytes);
    if (!error)
        lists->committed_bytes = bytes;
    return error;
}

int uc_lists_create(uc_lists *lists, size_t state_bytes, uint64_t most_entries)
{
    *lists = (uc_lists){.state_bytes = uc_round_up(state_bytes, UC_CACHE_LINE), .count = UC_LIST_HEADS};
    lists->reserved_bytes = uc_lists_bytes(lists, uc_min(most_entries + UC_LIST_HEADS, INT32_MAX));
    int error = uc_os_reserve(lists->reserved_bytes, UC_MEMORY_TABLE, &lists->memory);
    if (error || (error = uc_lists_commit(lists, UC_LIST_HEADS))) {
        uc_lists_destroy(lists);
        return error;
    }
    lists->kit.state = lists->memory;
    lists->nodes = (uc_list_node *)(void *)(lists->memory + lists->state_bytes);
    for (uint32_t head = 0; head < UC_LIST_HEADS; head++)
        lists->nodes[head].previous = lists->nodes[head].next = head;
    return 0;
}

void uc_lists_destroy(uc_lists *lists)
{
    uc_os_unreserve(lists->memory, lists->reserved_bytes);
    *lists = (uc_lists){0};
}

uc_list_node *uc_lists_find(const uc_lists *lists, uint64_t page)
{
    uint32_t index = *uc_bucket_of(lists, page);
    while (index && lists->nodes[index].entry.page != page)
        index = lists->nodes[index].chain;
    return index ? &lists->nodes[index] : NULL;
}

uc_list_node *uc_lists_first(const uc_lists *lists, unsigned list)
{
    return lists->lengths[list] ? &lists->nodes[lists->nodes[list].next] : NULL;
}

static void uc_lists_link(uc_list_node *nodes, uint32_t index)
{
    nodes[nodes[index].previous].next = nodes[nodes[index].next].previous = index;
}

void uc_lists_move(uc_lists *lists, uc_list_node *node, unsigned list, bool to_front)
{
    uc_list_node *const nodes = lists->nodes;
    if (node->on != UCACHE_NO_LIST) {
        nodes[node->previous].next = node->next;
        nodes[node->next].previous = node->previous;
        lists->lengths[node->on]--;
    }
    node->on = (uint8_t)list;
    node->entry.list = list < UCACHE_LIST_COUNT ? node->on : UCACHE_NO_LIST;
    if (list == UCACHE_NO_LIST)
        return;
    node->previous = to_front ? list : nodes[list].previous;
    node->next = to_front ? nodes[list].next : list;
    uc_lists_link(nodes, (uint32_t)(node - nodes));
    lists->lengths[list]++;
}

uc_list_node *uc_lists_add(uc_lists *lists, uint64_t page)
{
    uc_list_node *node = uc_lists_first(lists, UC_LIST_FREE);
    if (node) {
        uc_lists_move(lists, node, UCACHE_NO_LIST, false);
    } else {
        if (uc_lists_commit(lists, lists->count + 1))
            return NULL;
        const uint32_t index = lists->count++;
        node = &lists->nodes[index];
        uc_rehash(lists, index - uc_power_below(index));
    }
    *node = (uc_list_node){
        .entry = {.page = page, .list = UCACHE_NO_LIST}, .bucket = node->bucket, .on = UCACHE_NO_LIST};
    uc_hash_in(lists, (uint32_t)(node - lists->nodes));
    return node;
}

void uc_lists_forget(uc_lists *lists, uc_list_node *node)
{
    lists->ghosts -= node->entry.ghost;
    uc_hash_out(lists, node);
    uc_lists_move(lists, node, UC_LIST_FREE, true);
}

static void uc_lists_drop_last(uc_lists *lists)
{
    uc_list_node *const last = &lists->nodes[lists->count - 1];
    uc_list_node *const hole = last->on == UC_LIST_FREE ? last : uc_lists_first(lists, UC_LIST_FREE);
    uc_lists_move(lists, hole, UCACHE_NO_LIST, false);
    if (hole != last) {
        const uint32_t index = (uint32_t)(hole - lists->nodes), bucket = hole->bucket;
        *hole = *last;
        hole->bucket = bucket;
        uc_hash_out(lists, last);
        uc_hash_in(lists, index);
        if (hole->on != UCACHE_NO_LIST)
            uc_lists_link(lists->nodes, index);
    }
    uc_rehash(lists, --lists->count);
}

void uc_lists_compact(uc_lists *lists)
{
    for (uint32_t i = 0; i < UC_COMPACT_NODES; i++) {
        if (lists->lengths[UC_LIST_FREE] <= lists->count / UC_FREE_NODES_SHARE + UC_LIST_HEADS)
            return;
        uc_lists_drop_last(lists);
        if (uc_lists_bytes(lists, lists->count + 2 * lists->count / UC_LISTS_STEP_SHARE) >=
            lists->committed_bytes)
            continue;
        const size_t bytes = uc_lists_bytes(lists, lists->count + lists->count / UC_LISTS_STEP_SHARE);
        uc_os_release(lists->memory + bytes, lists->committed_bytes - bytes, UC_MEMORY_TABLE);
        lists->committed_bytes = bytes;
    }
}

uc_list_node *uc_lists_node_of(const uc_lists *lists, const ucache_entry *entry)
{
    const uintptr_t offset = (uintptr_t)entry - (uintptr_t)lists->nodes, index = offset / sizeof(uc_list_node);
    const bool valid = index >= UC_LIST_HEADS && index < lists->count && offset % sizeof(uc_list_node) == 0;
    return valid && !uc_node_is_hidden(&lists->nodes[index]) ? &lists->nodes[index] : NULL;
}

static void uc_list_push(ucache_toolkit *kit, unsigned list, const ucache_entry *entry, bool to_front)
{
    uc_list_node *const node = uc_lists_node_of((uc_lists *)kit, entry);
    if (node && list < UCACHE_LIST_COUNT)
        uc_lists_move((uc_lists *)kit, node, list, to_front);
}

void ucache_list_push_back(ucache_toolkit *kit, unsigned list, ucache_entry *entry)
{
    uc_list_push(kit, list, entry, false);
}

void ucache_list_push_front(ucache_toolkit *kit, unsigned list, ucache_entry *entry)
{
    uc_list_push(kit, list, entry, true);
}

void ucache_list_remove(ucache_toolkit *kit, ucache_entry *entry)
{
    uc_list_node *const node = uc_lists_node_of((uc_lists *)kit, entry);
    if (node && entry->ghost)
        uc_lists_forget((uc_lists *)kit, node);
    else if (node)
        uc_lists_move((uc_lists *)kit, node, UCACHE_NO_LIST, false);
}

ucache_entry *ucache_list_front(ucache_toolkit *kit, unsigned list)
{
    return list < UCACHE_LIST_COUNT ? (ucache_entry *)uc_lists_first((uc_lists *)kit, list) : NULL;
}

uint64_t ucache_list_length(const ucache_toolkit *kit, unsigned list)
{
    return list < UCACHE_LIST_COUNT ? ((const uc_lists *)kit)->lengths[list] : 0;
}

ucache_entry *ucache_list_walk(ucache_toolkit *kit, unsigned list, unsigned move_to,
                               ucache_verdict (*judge)(ucache_toolkit *kit, ucache_entry *entry))
{
    uc_list_node *node = (uc_list_node *)ucache_list_front(kit, list);
    for (uint64_t left = ucache_list_length(kit, list); left; left--) {
        uc_list_node *const next = &((uc_lists *)kit)->nodes[node->next];
        const ucache_verdict verdict = judge(kit, &node->entry);
        if (verdict == UCACHE_WALK_NOMINATE)
            return &node->entry;
        if (verdict == UCACHE_WALK_MOVE)
            ucache_list_push_back(kit, move_to, &node->entry);
        node = next;
    }
    return NULL;
}

static uc_list_node *uc_lists_draw(const uc_lists *lists, uint64_t draw)
{
    return &lists->nodes[UC_LIST_HEADS + (uc_scramble(draw) * (lists->count - UC_LIST_HEADS) >> 32)];
}

ucache_entry *ucache_sample_entries(ucache_toolkit *kit, size_t count,
                                    double (*score)(ucache_toolkit *kit, ucache_entry *entry))
{
    uc_lists *const lists = (uc_lists *)kit;
    const uint64_t nodes = lists->count - UC_LIST_HEADS;
    ucache_entry *best = NULL;
    double best_score = 0;
    count = uc_min(count, UINT32_MAX);
    for (uint64_t tries = nodes ? UC_SAMPLE_TRIES * count : 0; tries && count; tries--) {
        uc_list_node *const node = uc_lists_draw(lists, ++lists->draws);
        const uc_list_node *const later = uc_lists_draw(lists, lists->draws + UC_SAMPLE_AHEAD);
        __builtin_prefetch(later);
        __builtin_prefetch(&later->flags);
        if (node->entry.ghost || node->flags.refused || uc_node_is_hidden(node))
            continue;
        const double value = score(kit, &node->entry);
        if (!best || value < best_score) {
            best = &node->entry;
            best_score = value;
        }
        count--;
    }
    return best;
}
