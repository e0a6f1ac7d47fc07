/* The toolkit's data: entries in one array, found by page and linked into lists. Nothing here locks. */
#ifndef UCACHE_POLICY_LISTS_H
#define UCACHE_POLICY_LISTS_H

#include "../os/os.h"

/* After the rules' lists come those whose entries the rules do not see. */
enum {
    UC_LIST_FREE = UCACHE_LIST_COUNT,
    UC_LIST_PREFETCHED, /* not yet used, and perhaps never */
    UC_LIST_EXPECTED,   /* loaded for a caller who is about to use it */
    UC_LIST_LEAVING,    /* chosen, and not yet gone */
    UC_LIST_HEADS = 16, /* the first nodes are the heads of the lists */
};

typedef struct uc_node_flags {
    bool touched : 1;  /* used since the hand passed */
    bool refused : 1;  /* was chosen, and stayed */
    bool scanning : 1; /* loaded by a thread that was scanning */
} uc_node_flags;

typedef struct uc_list_node {
    ucache_entry entry;
    uint32_t previous, next;
    uint32_t chain;  /* the next node in this one's bucket, or 0 */
    uint32_t bucket; /* the first node in the bucket with this one's index, or 0 */
    uint32_t arrival;
    uint8_t on;   /* its list, hidden or not */
    uint8_t from; /* while it is hidden: the list that it came from */
    uc_node_flags flags;
} uc_list_node;

typedef struct uc_lists {
    ucache_toolkit kit;
    char *memory; /* the rules' state, then the nodes */
    size_t state_bytes;
    size_t committed_bytes;
    size_t reserved_bytes;
    uc_list_node *nodes;
    uint32_t count; /* of nodes, and of buckets: the hash table is linear, so it never stops to rehash */
    uint32_t lengths[UC_LIST_HEADS];
    uint32_t ghosts;
    uint64_t draws; /* random nodes so far */
} uc_lists;

UCACHE_INTERNAL int uc_lists_create(uc_lists *lists, size_t state_bytes, uint64_t most_entries);
UCACHE_INTERNAL void uc_lists_destroy(uc_lists *lists);
UCACHE_INTERNAL uc_list_node *uc_lists_find(const uc_lists *lists, uint64_t page);
UCACHE_INTERNAL uc_list_node *uc_lists_add(uc_lists *lists, uint64_t page); /* NULL if memory is short */
UCACHE_INTERNAL void uc_lists_forget(uc_lists *lists, uc_list_node *node);
UCACHE_INTERNAL uc_list_node *uc_lists_first(const uc_lists *lists, unsigned list);
/* `list` may be hidden, or UCACHE_NO_LIST. */
UCACHE_INTERNAL void uc_lists_move(uc_lists *lists, uc_list_node *node, unsigned list, bool to_front);
/* The node behind a pointer from the rules; NULL if it is none of theirs. */
UCACHE_INTERNAL uc_list_node *uc_lists_node_of(const uc_lists *lists, const ucache_entry *entry);
/* Gives back some memory if much is free. It moves nodes, so no rule may be running. */
UCACHE_INTERNAL void uc_lists_compact(uc_lists *lists);

static inline bool uc_node_is_hidden(const uc_list_node *node)
{
    return node->on >= UCACHE_LIST_COUNT && node->on != UCACHE_NO_LIST;
}

static inline uint32_t uc_lists_cached(const uc_lists *lists)
{
    return lists->count - UC_LIST_HEADS - lists->lengths[UC_LIST_FREE] - lists->ghosts;
}

#endif
