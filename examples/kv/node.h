/* One page of the tree: sorted slots grow up from the header, and records grow down from the end.
 *
 * An optimistic reader may see any bytes at all, changing as it reads. So everything here that reads takes
 * each offset and length once, checks it, and reports nonsense in view->damaged. The caller validates its
 * guard to learn whether that was a race or damage. */
#ifndef KV_NODE_H
#define KV_NODE_H

#include "btree.h"

#include <string.h>

_Static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "the file format is little-endian");

enum {
    NODE_IN_USE = 0x444e, /* "ND" */
    NODE_FREE = 0x5246,   /* "FR" */
    NODE_MAX_LEVELS = 32,
    NODE_MAX_PREFIX_BYTES = 48,
    NODE_MAX_BYTES = 65536,
    NODE_LENGTH_BYTES = 2 /* a record is the value's length, the key, and the value */
};

typedef struct node_slot {
    uint32_t head; /* the four bytes of the key after the prefix, as a number that sorts as they do */
    uint16_t offset;
    uint16_t key_bytes;
} node_slot;

/* Level 0 is a leaf. Above it, each value is the page of the child that holds the keys from that entry's key
 * up to the next entry's. The first key there is the node's own lower bound, which no search needs, so the
 * prefix and the heads leave it out. */
typedef struct node {
    uint16_t kind;
    uint16_t level;
    uint16_t count;
    uint16_t heap_offset; /* of the lowest record */
    uint16_t used_bytes;  /* by slots and their records; removed records leave holes */
    uint16_t prefix_bytes;
    uint32_t next_free;
    uint8_t prefix[NODE_MAX_PREFIX_BYTES];
    node_slot slots[];
} node;

typedef struct slice {
    const uint8_t *data;
    size_t bytes;
} slice;

typedef struct node_entry {
    slice key;
    slice value;
} node_entry;

/* A page with its header read once and checked. */
typedef struct node_view {
    node *page;
    size_t bytes;
    size_t count;
    size_t prefix_bytes;
    unsigned level;
    bool damaged;
} node_view;

typedef struct node_position {
    size_t index; /* of the first key that is not smaller */
    bool exact;
} node_position;

static inline size_t node_read_once(const uint16_t *field)
{
    return *(const volatile uint16_t *)field;
}

static inline int slice_compare(slice left, slice right)
{
    const int order = memcmp(left.data, right.data, left.bytes < right.bytes ? left.bytes : right.bytes);
    return order ? order : (left.bytes > right.bytes) - (left.bytes < right.bytes);
}

static inline node_view node_view_of(void *data, size_t bytes)
{
    node *page = data;
    const node_view view = {.page = page,
                            .bytes = bytes,
                            .count = node_read_once(&page->count),
                            .prefix_bytes = node_read_once(&page->prefix_bytes),
                            .level = (unsigned)node_read_once(&page->level)};
    const size_t heap_offset = node_read_once(&page->heap_offset);
    if (page->kind != NODE_IN_USE || view.level >= NODE_MAX_LEVELS || (view.level && !view.count) ||
        view.prefix_bytes > NODE_MAX_PREFIX_BYTES || heap_offset > bytes ||
        sizeof(node) + view.count * sizeof(node_slot) > heap_offset)
        return (node_view){.page = page, .bytes = bytes, .damaged = true};
    return view;
}

static inline node_entry node_entry_at(node_view *view, size_t index)
{
    const uint8_t *start = (const uint8_t *)view->page;
    const size_t key_offset = node_read_once(&view->page->slots[index].offset) + NODE_LENGTH_BYTES;
    const size_t key_bytes = node_read_once(&view->page->slots[index].key_bytes);
    if (key_bytes <= BTREE_MAX_KEY_BYTES && key_offset <= view->bytes) {
        const volatile uint8_t *length = start + key_offset - NODE_LENGTH_BYTES;
        const size_t value_bytes = length[0] | (size_t)length[1] << 8;
        if (value_bytes <= BTREE_MAX_VALUE_BYTES && key_offset + key_bytes + value_bytes <= view->bytes)
            return (node_entry){{start + key_offset, key_bytes}, {start + key_offset + key_bytes, value_bytes}};
    }
    view->damaged = true;
    return (node_entry){{start, 0}, {start, 0}};
}

/* Returns 0, which is no node's page, if the entry is damaged. */
static inline uint32_t node_child_at(node_view *view, size_t index)
{
    const slice value = node_entry_at(view, index).value;
    uint32_t child = 0;
    if (value.bytes == sizeof child)
        memcpy(&child, value.data, sizeof child);
    return child;
}

static inline uint32_t node_head(slice key, size_t prefix_bytes)
{
    uint32_t head = 0;
    if (key.bytes >= prefix_bytes + sizeof head) {
        memcpy(&head, key.data + prefix_bytes, sizeof head);
        return __builtin_bswap32(head);
    }
    for (size_t i = prefix_bytes; i < key.bytes; i++)
        head |= (uint32_t)key.data[i] << (24 - 8 * (i - prefix_bytes));
    return head;
}

/* Zero if the key starts with the node's prefix; otherwise the side of all its keys that the key is on. */
static inline int node_compare_prefix(const node_view *view, slice key)
{
    for (size_t i = 0; i < view->prefix_bytes; i++) {
        if (i == key.bytes)
            return -1;
        if (key.data[i] != view->page->prefix[i])
            return key.data[i] - view->page->prefix[i];
    }
    return 0;
}

static inline __attribute__((always_inline)) node_position node_search(node_view *view, slice key)
{
    size_t low = view->level > 0;
    size_t high = view->count;
    const int side = node_compare_prefix(view, key);
    if (side || low == high)
        return (node_position){side > 0 ? high : low, false};

    /* Heads first, without branches: a mispredicted comparison costs more than a needless one. */
    const node_slot *slots = view->page->slots;
    const uint32_t head = node_head(key, view->prefix_bytes);
    for (size_t span = high - low; span > 1; span -= span / 2)
        low += slots[low + span / 2 - 1].head < head ? span / 2 : 0;
    low += slots[low].head < head;
    if (low == high || slots[low].head != head)
        return (node_position){low, false};

    if (low + 1 < high && slots[low + 1].head != head)
        high = low + 1;
    while (low < high) {
        const size_t middle = (low + high) / 2;
        const int order = slots[middle].head != head ? -1 : slice_compare(key, node_entry_at(view, middle).key);
        if (order == 0)
            return (node_position){middle, true};
        if (order < 0)
            high = middle;
        else
            low = middle + 1;
    }
    return (node_position){low, false};
}

/* What an entry adds to used_bytes. */
static inline size_t node_entry_bytes(node_entry entry)
{
    return sizeof(node_slot) + NODE_LENGTH_BYTES + entry.key.bytes + entry.value.bytes;
}

static inline size_t node_capacity_bytes(const node_view *view)
{
    return view->bytes - sizeof(node);
}

static inline bool node_has_room(const node_view *view, size_t bytes)
{
    return view->page->used_bytes + bytes <= node_capacity_bytes(view);
}

/* The rest is for pages that hold still: latched exclusively, or copied. */

/* Checks every entry, the order, the heads and the accounting. */
bool node_is_sound(node_view *view);

node_view node_format(void *data, size_t bytes, unsigned level);

/* Inserts the entry, or replaces the one there if the position is exact. There must be room. Returns false,
 * having changed nothing, if the node turns out to be damaged. */
bool node_store(node_view *view, node_position position, node_entry entry);

void node_remove(node_view *view, size_t index);

/* These take sound nodes. The first keeps `count` entries and closes the holes. The second appends the
 * source's entries from `first` on, to a target that has room and no holes. */
void node_truncate(node_view *view, size_t count);
void node_append(node_view *target, node_view *source, size_t first);

size_t slice_common_bytes(slice left, slice right);

#endif
