/* Volume format 1: links, manifests and names, to and from their bytes. Nothing here trusts its input. */
#include "volume.h"

#include <endian.h>
#include <stdio.h>
#include <stdlib.h>
#include <xxhash.h>

enum {
    UC_WORD_BYTES = sizeof(uint64_t),
    UC_MANIFEST_FIELDS_AT = 2 * UC_WORD_BYTES, /* after the magic and the version */
    UC_MANIFEST_FIELDS_BYTES = offsetof(uc_manifest, snapshots),
    UC_MANIFEST_SNAPSHOTS_AT = UC_MANIFEST_FIELDS_AT + UC_MANIFEST_FIELDS_BYTES,
};

_Static_assert(sizeof(uc_link) == UC_LINK_BYTES &&
                   UC_MANIFEST_FIELDS_AT + sizeof(uc_manifest) + UC_WORD_BYTES == UC_MANIFEST_MAX_BYTES,
               "the structs have the format's fields, in its order, with no padding");

static const char uc_volume_magic[UC_WORD_BYTES] = {'u', 'c', 'a', 'c', 'h', 'e', 'V', 'L'};

/* Between the host's byte order and the format's, in either direction. */
static void uc_copy_words(void *to, const void *from, size_t bytes)
{
    for (size_t at = 0; at < bytes; at += UC_WORD_BYTES) {
        uint64_t word;
        memcpy(&word, (const char *)from + at, sizeof word);
        word = htole64(word);
        memcpy((char *)to + at, &word, sizeof word);
    }
}

static void uc_copy_snapshots(void *to, const void *from, size_t count)
{
    uc_copy_words(to, from, count * sizeof(uc_snapshot));
    for (size_t at = 0; at < count * sizeof(uc_snapshot); at += sizeof(uc_snapshot))
        memcpy((char *)to + at, (const char *)from + at, UC_SNAPSHOT_NAME_BYTES);
}

uint64_t uc_block_checksum(const void *block)
{
    return XXH3_64bits(block, UC_BLOCK_BYTES);
}

uc_link uc_node_get(const char *node, size_t index)
{
    uc_link link = {0};
    uc_copy_words(&link, node + index * UC_LINK_BYTES, UC_LINK_BYTES);
    return link;
}

void uc_node_set(char *node, size_t index, uc_link link)
{
    uc_copy_words(node + index * UC_LINK_BYTES, &link, UC_LINK_BYTES);
}

size_t uc_manifest_encode(const uc_manifest *manifest, char bytes[UC_MANIFEST_MAX_BYTES])
{
    const uint64_t version = UC_VOLUME_FORMAT;
    const size_t end = UC_MANIFEST_SNAPSHOTS_AT + manifest->snapshot_count * sizeof(uc_snapshot);
    memcpy(bytes, uc_volume_magic, UC_WORD_BYTES);
    uc_copy_words(bytes + UC_WORD_BYTES, &version, UC_WORD_BYTES);
    uc_copy_words(bytes + UC_MANIFEST_FIELDS_AT, manifest, UC_MANIFEST_FIELDS_BYTES);
    uc_copy_snapshots(bytes + UC_MANIFEST_SNAPSHOTS_AT, manifest->snapshots, manifest->snapshot_count);
    const uint64_t checksum = XXH3_64bits(bytes, end);
    uc_copy_words(bytes + end, &checksum, UC_WORD_BYTES);
    return end + UC_WORD_BYTES;
}

static bool uc_is_snapshot_name(const char *name)
{
    const size_t length = strnlen(name, UC_SNAPSHOT_NAME_BYTES);
    return length && length < UC_SNAPSHOT_NAME_BYTES &&
           length == strspn(name, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789._-");
}

int uc_check_snapshot_name(const char *name)
{
    return name && uc_is_snapshot_name(name)
               ? 0
               : UCACHE_FAIL(-EINVAL, "a snapshot's name has 1 to %d letters, digits, '.', '_' and '-'",
                             UC_SNAPSHOT_NAME_BYTES - 1);
}

static bool uc_commit_is_sound(const uc_manifest *manifest, const uc_commit *commit)
{
    const uc_link root = commit->root;
    return commit->number <= manifest->head.number && commit->bytes <= UCACHE_VOLUME_MAX_BYTES &&
           root.data_blocks <= uc_divide_up(commit->bytes, UC_BLOCK_BYTES) && root.epoch <= manifest->epoch &&
           (!root.epoch || root.epoch < manifest->epoch || root.slot < manifest->settled_slots);
}

static bool uc_manifest_is_sound(const uc_manifest *manifest)
{
    bool sound = manifest->id && manifest->revision <= INT64_MAX && manifest->epoch <= manifest->revision &&
                 manifest->head.number <= manifest->revision && !(manifest->settled_slots % UC_CHUNK_BLOCKS) &&
                 uc_commit_is_sound(manifest, &manifest->head);
    for (size_t i = 0; sound && i < manifest->snapshot_count; i++)
        sound = uc_is_snapshot_name(manifest->snapshots[i].name) &&
                uc_commit_is_sound(manifest, &manifest->snapshots[i].commit);
    return sound;
}

int uc_manifest_decode(const char *bytes, size_t length, uc_manifest *manifest)
{
    if (length < UC_MANIFEST_FIELDS_AT + UC_WORD_BYTES || memcmp(bytes, uc_volume_magic, UC_WORD_BYTES) != 0)
        return UCACHE_FAIL(-EBADMSG, "it is damaged, or not a volume's manifest");
    const size_t end = length - UC_WORD_BYTES;
    uint64_t version, checksum;
    uc_copy_words(&version, bytes + UC_WORD_BYTES, UC_WORD_BYTES);
    uc_copy_words(&checksum, bytes + end, UC_WORD_BYTES);
    if (checksum != XXH3_64bits(bytes, end))
        return UCACHE_FAIL(-EBADMSG, "it is damaged: its checksum does not match");
    if (version != UC_VOLUME_FORMAT)
        return UCACHE_FAIL(-ENOTSUP, "it has format version %" PRIu64 ", and ucache %s reads version %d",
                           version, UCACHE_VERSION, UC_VOLUME_FORMAT);
    *manifest = (uc_manifest){0};
    if (end >= UC_MANIFEST_SNAPSHOTS_AT)
        uc_copy_words(manifest, bytes + UC_MANIFEST_FIELDS_AT, UC_MANIFEST_FIELDS_BYTES);
    if (manifest->snapshot_count > UC_MAX_SNAPSHOTS ||
        end != UC_MANIFEST_SNAPSHOTS_AT + manifest->snapshot_count * sizeof(uc_snapshot))
        return UCACHE_FAIL(-EBADMSG, "it is damaged: its length does not fit its contents");
    uc_copy_snapshots(manifest->snapshots, bytes + UC_MANIFEST_SNAPSHOTS_AT, manifest->snapshot_count);
    return uc_manifest_is_sound(manifest) ? 0 : UCACHE_FAIL(-EBADMSG, "it is damaged: its fields disagree");
}

void uc_chunk_key(uint64_t id, uint64_t epoch, uint64_t chunk, char key[UC_CHUNK_KEY_BYTES])
{
    snprintf(key, UC_CHUNK_KEY_BYTES, "chunks/%016" PRIx64 "-%016" PRIx64 "-%016" PRIx64, id, epoch, chunk);
}

/* Only the exact spelling counts, since whatever is taken for a chunk may be deleted. */
bool uc_chunk_key_parse(const char *key, uint64_t id, uint64_t *epoch, uint64_t *chunk)
{
    enum { FIELD_BYTES = 17, EPOCH_AT = sizeof "chunks/" - 1 + FIELD_BYTES, CHUNK_AT = EPOCH_AT + FIELD_BYTES };
    if (strlen(key) <= CHUNK_AT)
        return false;
    char spelled[UC_CHUNK_KEY_BYTES];
    *epoch = strtoull(key + EPOCH_AT, NULL, 16);
    *chunk = strtoull(key + CHUNK_AT, NULL, 16);
    uc_chunk_key(id, *epoch, *chunk, spelled);
    return !strcmp(key, spelled);
}

int uc_volume_url_parse(const char *url, char folder[UC_S3_KEY_BYTES], char snapshot[UC_SNAPSHOT_NAME_BYTES])
{
    enum { MOST_PATH_BYTES = 900 }; /* leaves room for a chunk's key */
    const char *const path = url && uc_is_volume(url) ? url + sizeof UCACHE_VOLUME_SCHEME - 1 : "";
    const size_t bucket_bytes = strcspn(path, "/@"), end = strcspn(path, "@");
    size_t path_bytes = end;
    while (path_bytes && path[path_bytes - 1] == '/')
        path_bytes--;
    if (!bucket_bytes || path_bytes <= bucket_bytes || path_bytes > MOST_PATH_BYTES)
        return UCACHE_FAIL(-EINVAL,
                           "a volume's URL is volume://bucket/name or volume://bucket/name@snapshot, with at "
                           "most %d bytes in bucket/name",
                           MOST_PATH_BYTES);
    const int error = path[end] ? uc_check_snapshot_name(path + end + 1) : 0;
    if (error)
        return error;
    snprintf(folder, UC_S3_KEY_BYTES, "s3://%.*s/", (int)path_bytes, path);
    snprintf(snapshot, UC_SNAPSHOT_NAME_BYTES, "%s", path[end] ? path + end + 1 : "");
    return 0;
}
