/* Writable volumes on S3: what their parts share. docs/volumes.md has the format, and the invariants V1 to V7.
 *
 *   volume.c           the store table: reads, writes, resizing, the commit
 *   volume_tree.c      from a block's number to its place: a copy-on-write tree, and the changes not yet in it
 *   volume_chunks.c    blocks to and from chunk objects
 *   volume_manifest.c  the one object that changes, and the one way to change it
 *   volume_format.c    bytes and names, to and from structs
 *   volume_admin.c     creation, snapshots, inspection and collection */
#ifndef UCACHE_STORE_VOLUME_H
#define UCACHE_STORE_VOLUME_H

#include "../http/http.h"

#define UCACHE_VOLUME_SCHEME "volume://"
#define UCACHE_VOLUME_MAX_BYTES (UINT64_C(1) << 46)

enum {
    UC_VOLUME_FORMAT = 1,
    UC_BLOCK_BYTES = 4096,
    UC_CHUNK_BLOCKS = 256,
    UC_NODE_SHIFT = 7,
    UC_NODE_LINKS = 1 << UC_NODE_SHIFT,
    UC_TREE_LEVELS = 5, /* of nodes; level 0 is data */
    UC_LINK_BYTES = UC_BLOCK_BYTES / UC_NODE_LINKS,
    UC_PAST_EPOCHS = 16,
    UC_MAX_SNAPSHOTS = 100,
    UC_SNAPSHOT_NAME_BYTES = 32,
    UC_CHUNK_KEY_BYTES = 64,
    UC_MANIFEST_MAX_BYTES = 248 + 88 * UC_MAX_SNAPSHOTS,
    /* These are not part of the format. They bound the store's memory. */
    UC_STEP_BLOCKS = 512, /* handled at once; the largest page */
    UC_STAGE_CHUNKS = 8,
    UC_STAGE_BLOCKS = UC_STAGE_CHUNKS * UC_CHUNK_BLOCKS,
    UC_MAX_CHANGES = 16384,
    UC_CHANGE_SLOTS = 2 * UC_MAX_CHANGES,
    UC_NODE_SETS = 256,
    UC_NODE_WAYS = 8,
};

/* Where a block is, and what it must hold. All zeros is a hole, which reads as zeros at any level. */
typedef struct uc_link {
    uint64_t epoch;       /* of the writer that made it, from 1 */
    uint64_t slot;        /* counts that writer's blocks; UC_CHUNK_BLOCKS to a chunk */
    uint64_t data_blocks; /* at or beneath it */
    uint64_t checksum;
} uc_link;

typedef struct uc_commit {
    uint64_t number;
    uint64_t bytes;
    uc_link root;
} uc_commit;

typedef struct uc_snapshot {
    char name[UC_SNAPSHOT_NAME_BYTES];
    uint64_t token; /* random: tells it from another of the same name */
    uc_commit commit;
} uc_snapshot;

typedef struct uc_manifest {
    uint64_t id;       /* random: tells this volume from another of the same name */
    uint64_t revision; /* counts changes, so that no ETag comes round again */
    uint64_t epoch;
    uint64_t writer;        /* random: who took the epoch */
    uint64_t settled_slots; /* this epoch's slots from here on belong to commits still to come */
    uint64_t snapshot_count;
    uint64_t last_commits[UC_PAST_EPOCHS]; /* [n]: the head's number when epoch - 1 - n ended */
    uc_commit head;
    uc_snapshot snapshots[UC_MAX_SNAPSHOTS];
} uc_manifest;

typedef struct uc_change {
    uint64_t block;
    uc_link link;
    bool used;
} uc_change;

typedef struct uc_cached_node {
    uc_link link;
    uint64_t used_at;
    char data[UC_BLOCK_BYTES];
} uc_cached_node;

typedef struct uc_volume {
    uc_http *client;
    char name[UC_S3_KEY_BYTES];
    char snapshot[UC_SNAPSHOT_NAME_BYTES]; /* the one in the URL, or empty */
    uint64_t id;
    uint64_t epoch; /* zero unless this is a writer */

    /* Held across the network by whoever writes, resizes or commits. Readers never take it. */
    pthread_mutex_t write_mutex;
    uc_manifest manifest; /* as last seen */
    char etag[UC_HTTP_VERSION_BYTES];
    uint64_t writer;
    uint32_t staged_blocks;
    bool sealed;  /* an upload of the stage was tried, so it may not change (V1) */
    bool changed; /* since the last commit */
    int commit_error;
    char commit_cause[UC_HTTP_CAUSE_BYTES];

    /* Never held across the network. The next four change only under both mutexes. */
    pthread_mutex_t mutex;
    uc_commit view;     /* the last commit's number, with the present size and tree */
    uc_change *changes; /* a hash table of what the tree lacks */
    uint32_t change_count;
    uint64_t stage_slot; /* of the first block in the stage */
    char *stage;         /* blocks that are not yet uploaded */
    uc_cached_node *nodes;
    uint64_t node_uses;
    struct {
        pthread_t thread;
        uint64_t until_ns;
        int error;
        char cause[UC_HTTP_CAUSE_BYTES];
    } outage;
} uc_volume;

static inline bool uc_is_volume(const char *path)
{
    return !strncmp(path, UCACHE_VOLUME_SCHEME, sizeof UCACHE_VOLUME_SCHEME - 1);
}

static inline bool uc_same_link(uc_link a, uc_link b)
{
    return a.epoch == b.epoch && a.slot == b.slot && a.checksum == b.checksum;
}

/* The data blocks that one link of this level spans. */
static inline uint64_t uc_level_blocks(uint32_t level)
{
    return UINT64_C(1) << (UC_NODE_SHIFT * level);
}

#define UCACHE_VOLUME_NO_MEMORY(volume) UCACHE_FAIL(-ENOMEM, "out of memory for %s", (volume)->name)

/* volume_format.c */

UCACHE_INTERNAL uint64_t uc_block_checksum(const void *block);
UCACHE_INTERNAL uc_link uc_node_get(const char *node, size_t index);
UCACHE_INTERNAL void uc_node_set(char *node, size_t index, uc_link link);
UCACHE_INTERNAL size_t uc_manifest_encode(const uc_manifest *manifest, char bytes[UC_MANIFEST_MAX_BYTES]);
UCACHE_INTERNAL int uc_manifest_decode(const char *bytes, size_t length, uc_manifest *manifest);
UCACHE_INTERNAL void uc_chunk_key(uint64_t id, uint64_t epoch, uint64_t chunk, char key[UC_CHUNK_KEY_BYTES]);
UCACHE_INTERNAL bool uc_chunk_key_parse(const char *key, uint64_t id, uint64_t *epoch, uint64_t *chunk);
UCACHE_INTERNAL int uc_check_snapshot_name(const char *name);
/* Gives the s3:// URL of the volume's folder, and the snapshot's name or "". */
UCACHE_INTERNAL int uc_volume_url_parse(const char *url, char folder[UC_S3_KEY_BYTES],
                                        char snapshot[UC_SNAPSHOT_NAME_BYTES]);

/* volume_manifest.c */

UCACHE_INTERNAL int uc_volume_connect(const char *url, const ucache_remote_config *remote, uc_volume **volume);
UCACHE_INTERNAL void uc_volume_free(uc_volume *volume); /* NULL is allowed */
UCACHE_INTERNAL int uc_manifest_load(uc_volume *volume);
UCACHE_INTERNAL int uc_manifest_create(uc_volume *volume, uint64_t bytes);
UCACHE_INTERNAL uc_snapshot *uc_manifest_find(uc_manifest *manifest, const char *name); /* or NULL */
/* The named snapshot's commit, or the head if the name is empty. */
UCACHE_INTERNAL int uc_manifest_choose(uc_volume *volume, const char *name, uc_commit *commit);

/* An edit changes a copy of the manifest and returns 0, or finds that the change is there already, or fails.
 * `in_doubt` says that an earlier PUT of it may have taken effect. */
enum { UC_EDIT_IS_THERE = 1 };
typedef int uc_manifest_edit(const uc_volume *volume, uc_manifest *manifest, bool in_doubt, void *context);
UCACHE_INTERNAL int uc_manifest_update(uc_volume *volume, uc_manifest_edit *edit, void *context);

/* volume_chunks.c */

/* Runs requests for chunks side by side. */
UCACHE_INTERNAL int uc_chunks_run(uc_volume *volume, uc_http_request *requests, size_t count);
/* Fills and checks the blocks, at most UC_STEP_BLOCKS. */
UCACHE_INTERNAL int uc_blocks_fetch(uc_volume *volume, const uc_link *links, char *const *blocks, size_t count);
/* These three need write_mutex. After a reservation, that many appends cannot fail. */
UCACHE_INTERNAL int uc_stage_upload(uc_volume *volume);
UCACHE_INTERNAL int uc_stage_reserve(uc_volume *volume, size_t blocks);
UCACHE_INTERNAL uc_link uc_stage_append(uc_volume *volume, const char *block, uint64_t data_blocks);

/* volume_tree.c */

/* Finds at most UC_STEP_BLOCKS data blocks, changes included. `root` is set to the tree that it searched. */
UCACHE_INTERNAL int uc_tree_find(uc_volume *volume, const uint64_t *blocks, uc_link *links, size_t count,
                                 uc_link *root);
/* Moves *block to the first data block from there on, or to UINT64_MAX. It ignores the changes. */
UCACHE_INTERNAL int uc_tree_seek(uc_volume *volume, uc_link link, uint32_t level, uint64_t *block);
/* The rest need write_mutex, and a failure leaves the contents as they were. */
UCACHE_INTERNAL void uc_tree_change(uc_volume *volume, uint64_t block, uc_link link);
UCACHE_INTERNAL int uc_tree_fold(uc_volume *volume); /* puts the changes into the tree */
/* Makes `last` the last block of a folded tree. */
UCACHE_INTERNAL int uc_tree_cut(uc_volume *volume, uc_change last);

/* volume.c */

UCACHE_INTERNAL int uc_volume_open(const char *url, const ucache_region_config *config, ucache_store *store);
UCACHE_INTERNAL uc_volume *uc_volume_of_reader(const ucache_store *store); /* NULL if it is not one */
UCACHE_INTERNAL void uc_volume_set_view(uc_volume *volume, uc_commit view);

#endif
