/* Checks and changes one page of the tree. */
#include "node.h"

_Static_assert(sizeof(node) == 64, "the header is one cache line");
/* So a node that lacks room for an entry has at least two, and can be split. */
_Static_assert(2 * (sizeof(node_slot) + NODE_LENGTH_BYTES + BTREE_MAX_KEY_BYTES + BTREE_MAX_VALUE_BYTES) <=
                   4096 - sizeof(uint64_t) - sizeof(node),
               "the smallest page holds two of the largest entries");

size_t slice_common_bytes(slice left, slice right)
{
    size_t common = 0;
    while (common < left.bytes && common < right.bytes && left.data[common] == right.data[common])
        common++;
    return common;
}

bool node_is_sound(node_view *view)
{
    size_t used_bytes = 0;
    slice previous = {(const uint8_t *)"", 0};
    for (size_t i = 0; i < view->count; i++) {
        const node_slot *slot = &view->page->slots[i];
        const node_entry entry = node_entry_at(view, i);
        if (slot->offset < view->page->heap_offset || (view->level && !node_child_at(view, i)))
            return false;
        const bool searched = i > 0 || !view->level;
        if (searched && (slice_compare(previous, entry.key) >= 0 || node_compare_prefix(view, entry.key) ||
                         slot->head != node_head(entry.key, view->prefix_bytes)))
            return false;
        used_bytes += node_entry_bytes(entry);
        previous = entry.key;
    }
    return !view->damaged && used_bytes == view->page->used_bytes && node_has_room(view, 0);
}

node_view node_format(void *data, size_t bytes, unsigned level)
{
    node *page = data;
    *page = (node){.kind = NODE_IN_USE, .level = (uint16_t)level, .heap_offset = (uint16_t)bytes};
    return (node_view){.page = page, .bytes = bytes, .level = level};
}

static void choose_prefix(node_view *view)
{
    const size_t first = view->level > 0;
    if (first >= view->count)
        return;
    const slice lowest = node_entry_at(view, first).key;
    const size_t common = slice_common_bytes(lowest, node_entry_at(view, view->count - 1).key);
    view->prefix_bytes = common < NODE_MAX_PREFIX_BYTES ? common : NODE_MAX_PREFIX_BYTES;
    view->page->prefix_bytes = (uint16_t)view->prefix_bytes;
    memmove(view->page->prefix, lowest.data, view->prefix_bytes);
    for (size_t i = first; i < view->count; i++)
        view->page->slots[i].head = node_head(node_entry_at(view, i).key, view->prefix_bytes);
}

static size_t gap_bytes(const node_view *view)
{
    return view->page->heap_offset - sizeof(node) - view->count * sizeof(node_slot);
}

/* The entry must fit in the gap between slots and records. */
static void insert(node_view *view, size_t index, node_entry entry)
{
    node *page = view->page;
    page->heap_offset = (uint16_t)(page->heap_offset - (node_entry_bytes(entry) - sizeof(node_slot)));
    uint8_t *record = (uint8_t *)page + page->heap_offset;
    const uint16_t value_bytes = (uint16_t)entry.value.bytes;
    memcpy(record, &value_bytes, NODE_LENGTH_BYTES);
    memcpy(record + NODE_LENGTH_BYTES, entry.key.data, entry.key.bytes);
    memcpy(record + NODE_LENGTH_BYTES + entry.key.bytes, entry.value.data, entry.value.bytes);

    memmove(&page->slots[index + 1], &page->slots[index], (view->count - index) * sizeof(node_slot));
    page->slots[index] =
        (node_slot){node_head(entry.key, view->prefix_bytes), page->heap_offset, (uint16_t)entry.key.bytes};
    page->count = (uint16_t)++view->count;
    page->used_bytes = (uint16_t)(page->used_bytes + node_entry_bytes(entry));
}

void node_remove(node_view *view, size_t index)
{
    node *page = view->page;
    page->used_bytes = (uint16_t)(page->used_bytes - node_entry_bytes(node_entry_at(view, index)));
    page->count = (uint16_t)--view->count;
    memmove(&page->slots[index], &page->slots[index + 1], (view->count - index) * sizeof(node_slot));
}

void node_append(node_view *target, node_view *source, size_t first)
{
    for (size_t i = first; i < source->count; i++)
        insert(target, target->count, node_entry_at(source, i));
    choose_prefix(target);
}

void node_truncate(node_view *view, size_t count)
{
    _Alignas(node) uint8_t copy[NODE_MAX_BYTES];
    node_view source = *view;
    source.page = memcpy(copy, view->page, view->bytes);
    source.count = count;
    *view = node_format(view->page, view->bytes, view->level);
    node_append(view, &source, 0);
}

bool node_store(node_view *view, node_position position, node_entry entry)
{
    if (position.exact) {
        const slice old = node_entry_at(view, position.index).value;
        if (old.bytes == entry.value.bytes) {
            memcpy((uint8_t *)view->page + (old.data - (uint8_t *)view->page), entry.value.data, old.bytes);
            return true;
        }
    }
    const bool fits_gap = node_entry_bytes(entry) <= gap_bytes(view);
    if (!fits_gap && !node_is_sound(view))
        return false;
    if (position.exact)
        node_remove(view, position.index);
    if (!fits_gap)
        node_truncate(view, view->count);
    insert(view, position.index, entry);
    if (view->count <= 2 || node_compare_prefix(view, entry.key))
        choose_prefix(view);
    return true;
}
