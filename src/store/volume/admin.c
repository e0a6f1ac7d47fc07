/* What is done to a volume without mapping it: creation, snapshots, inspection and collection. None of it takes
 * an epoch, so all of it can run beside the writer. */
#include "volume.h"

#include <stdio.h>
#include <stdlib.h>

/* A snapshot in the URL would suggest that the call is about it alone. */
static int uc_volume_connect_whole(const char *url, const ucache_remote_config *remote, uc_volume **volume)
{
    const int error = uc_volume_connect(url, remote, volume);
    return error || !*(*volume)->snapshot
               ? error
               : UCACHE_FAIL(-EINVAL, "%s is a snapshot; give the volume's URL, without the @", url);
}

int ucache_volume_create(const char *url, const ucache_remote_config *remote, uint64_t bytes)
{
    uc_volume *volume;
    int error = uc_volume_connect_whole(url, remote, &volume);
    if (!error)
        error = uc_manifest_create(volume, bytes);
    uc_volume_free(volume);
    return error;
}

/* Snapshots. */

/* Only the head can be retained: an older commit may be in a collector's hands already (V6). */
static int uc_edit_retain(const uc_volume *volume, uc_manifest *manifest, bool in_doubt, void *context)
{
    (void)in_doubt;
    uc_snapshot *const wanted = context;
    const uc_snapshot *const found = uc_manifest_find(manifest, wanted->name);
    if (found)
        return found->token == wanted->token
                   ? UC_EDIT_IS_THERE
                   : UCACHE_FAIL(-EEXIST, "%s has a snapshot called %s already", volume->name, wanted->name);
    if (manifest->snapshot_count == UC_MAX_SNAPSHOTS)
        return UCACHE_FAIL(-ENOSPC, "%s has its limit of %d snapshots; release one", volume->name,
                           UC_MAX_SNAPSHOTS);
    wanted->commit = manifest->head;
    manifest->snapshots[manifest->snapshot_count++] = *wanted;
    return 0;
}

/* The first look fixes which snapshot is meant, so that a retry spares a new one of the same name. */
static int uc_edit_release(const uc_volume *volume, uc_manifest *manifest, bool in_doubt, void *context)
{
    (void)in_doubt;
    uc_snapshot *const meant = context, *const found = uc_manifest_find(manifest, meant->name);
    if (meant->token && (!found || found->token != meant->token))
        return UC_EDIT_IS_THERE;
    if (!found)
        return UCACHE_FAIL(-ENOENT, "%s has no snapshot called %s", volume->name, meant->name);
    meant->token = found->token;
    const uc_snapshot *const last = &manifest->snapshots[--manifest->snapshot_count];
    memmove(found, found + 1, (size_t)(last - found) * sizeof *found);
    return 0;
}

static int uc_edit_snapshots(const char *url, const ucache_remote_config *remote, const char *name,
                             uint64_t token, uc_manifest_edit *edit)
{
    uc_volume *volume = NULL;
    int error = uc_check_snapshot_name(name);
    if (!error && !(error = uc_volume_connect_whole(url, remote, &volume))) {
        uc_snapshot snapshot = {.token = token};
        snprintf(snapshot.name, sizeof snapshot.name, "%s", name);
        error = uc_manifest_update(volume, edit, &snapshot);
    }
    uc_volume_free(volume);
    return error;
}

int ucache_volume_retain(const char *url, const ucache_remote_config *remote, const char *name)
{
    uint64_t token = 0;
    const int error = uc_os_random_token(&token);
    return error ? error : uc_edit_snapshots(url, remote, name, token, uc_edit_retain);
}

int ucache_volume_release(const char *url, const ucache_remote_config *remote, const char *name)
{
    return uc_edit_snapshots(url, remote, name, 0, uc_edit_release);
}

static ucache_volume_commit_info uc_commit_describe(const uc_commit *commit, const char *name)
{
    ucache_volume_commit_info result = {.number = commit->number,
                                        .bytes = commit->bytes,
                                        .data_bytes = commit->root.data_blocks * UC_BLOCK_BYTES};
    snprintf(result.snapshot, sizeof result.snapshot, "%s", name);
    return result;
}

int ucache_volume_list_commits(const char *url, const ucache_remote_config *remote,
                               ucache_volume_commit_info *commits, size_t capacity)
{
    if (capacity && !commits)
        return UCACHE_FAIL(-EINVAL, "ucache_volume_list_commits was given no array");
    uc_volume *volume;
    int result = uc_volume_connect_whole(url, remote, &volume);
    if (!result && !(result = uc_manifest_load(volume))) {
        const uc_manifest *const manifest = &volume->manifest;
        for (size_t i = 0; i < capacity && i <= manifest->snapshot_count; i++)
            commits[i] =
                i ? uc_commit_describe(&manifest->snapshots[i - 1].commit, manifest->snapshots[i - 1].name)
                  : uc_commit_describe(&manifest->head, "");
        result = 1 + (int)manifest->snapshot_count;
    }
    uc_volume_free(volume);
    return result;
}

/* Collection. */

typedef struct uc_listed_chunk {
    uint64_t epoch, number, bytes;
    uint64_t needed[UC_CHUNK_BLOCKS / 64]; /* a bit for each block */
} uc_listed_chunk;

typedef struct uc_survey {
    uc_volume *volume;
    ucache_volume_usage usage;
    uc_listed_chunk *chunks; /* the settled ones */
    size_t count, capacity;
} uc_survey;

static int uc_survey_add(void *context, const uc_s3_entry *entry)
{
    uc_survey *const survey = context;
    const uc_manifest *const manifest = &survey->volume->manifest;
    uc_listed_chunk chunk = {.bytes = entry->bytes};
    if (!uc_chunk_key_parse(entry->key, manifest->id, &chunk.epoch, &chunk.number))
        return 0;
    survey->usage.chunks++;
    survey->usage.stored_bytes += chunk.bytes;
    if (chunk.epoch > manifest->epoch ||
        (chunk.epoch == manifest->epoch && chunk.number >= manifest->settled_slots / UC_CHUNK_BLOCKS)) {
        survey->usage.uncommitted_bytes += chunk.bytes; /* V6 */
        return 0;
    }
    if (survey->count == survey->capacity) {
        const size_t capacity = 2 * survey->capacity + 64;
        uc_listed_chunk *const chunks = realloc(survey->chunks, capacity * sizeof chunk);
        if (!chunks)
            return UCACHE_VOLUME_NO_MEMORY(survey->volume);
        survey->chunks = chunks;
        survey->capacity = capacity;
    }
    survey->chunks[survey->count++] = chunk;
    return 0;
}

static int uc_compare_chunks(const void *left, const void *right)
{
    const uc_listed_chunk *const a = left, *const b = right;
    return a->epoch != b->epoch ? (a->epoch > b->epoch ? 1 : -1)
                                : (a->number > b->number) - (a->number < b->number);
}

/* Returns 1 if the block was not yet marked. */
static int uc_survey_mark(uc_survey *survey, uc_link link)
{
    if (!link.epoch)
        return 0;
    const uc_listed_chunk wanted = {.epoch = link.epoch, .number = link.slot / UC_CHUNK_BLOCKS};
    uc_listed_chunk *const chunk =
        survey->count ? bsearch(&wanted, survey->chunks, survey->count, sizeof wanted, uc_compare_chunks)
                      : NULL;
    const uint64_t block = link.slot % UC_CHUNK_BLOCKS, bit = UINT64_C(1) << block % 64;
    if (!chunk || chunk->bytes / UC_BLOCK_BYTES <= block) {
        char key[UC_CHUNK_KEY_BYTES];
        uc_chunk_key(survey->volume->id, wanted.epoch, wanted.number, key);
        return UCACHE_FAIL(chunk ? -EBADMSG : -ESTALE, "%s needs %s, which is %s", survey->volume->name, key,
                           chunk ? "cut short" : "gone");
    }
    if (chunk->needed[block / 64] & bit)
        return 0;
    chunk->needed[block / 64] |= bit;
    survey->usage.needed_bytes += UC_BLOCK_BYTES;
    return 1;
}

/* Marks the links of a node, which are of this level, and all beneath them. What commits share is read once. */
static int uc_survey_walk(uc_survey *survey, const char *node, uint32_t level)
{
    uc_link links[UC_NODE_LINKS];
    char *children[UC_NODE_LINKS];
    size_t count = 0;
    for (size_t i = 0; i < UC_NODE_LINKS; i++) {
        links[count] = uc_node_get(node, i);
        const int marked = uc_survey_mark(survey, links[count]);
        if (marked < 0)
            return marked;
        count += (size_t)marked;
    }
    if (!level || !count)
        return 0;
    char *const memory = malloc(count * UC_BLOCK_BYTES);
    if (!memory)
        return UCACHE_VOLUME_NO_MEMORY(survey->volume);
    for (size_t i = 0; i < count; i++)
        children[i] = memory + i * UC_BLOCK_BYTES;
    int error = uc_blocks_fetch(survey->volume, links, children, count);
    for (size_t i = 0; !error && i < count; i++)
        error = uc_survey_walk(survey, children[i], level - 1);
    free(memory);
    return error;
}

/* The manifest comes first, so that the listing has every chunk that it needs. */
static int uc_survey_run(uc_survey *survey)
{
    _Static_assert(UC_MAX_SNAPSHOTS < UC_NODE_LINKS, "the roots fit one node");
    const uc_manifest *const manifest = &survey->volume->manifest;
    survey->usage = (ucache_volume_usage){.format = UC_VOLUME_FORMAT, .epoch = manifest->epoch};
    survey->count = 0;
    const int error = uc_s3_list(survey->volume->client, "chunks/", uc_survey_add, survey);
    if (error)
        return error;
    if (survey->count)
        qsort(survey->chunks, survey->count, sizeof *survey->chunks, uc_compare_chunks);
    for (size_t i = 1; i < survey->count; i++)
        if (!uc_compare_chunks(&survey->chunks[i - 1], &survey->chunks[i])) /* one copy would look unneeded */
            return UCACHE_FAIL(-EPROTO, "the server lists a chunk of %s twice", survey->volume->name);
    char roots[UC_BLOCK_BYTES] = {0};
    uc_node_set(roots, manifest->snapshot_count, manifest->head.root);
    for (size_t i = 0; i < manifest->snapshot_count; i++)
        uc_node_set(roots, i, manifest->snapshots[i].commit.root);
    return uc_survey_walk(survey, roots, UC_TREE_LEVELS);
}

/* Another collector, with a newer manifest, may delete what this one is reading. */
static int uc_survey_until_whole(uc_survey *survey)
{
    enum { TRIES = 8 };
    uc_volume *const volume = survey->volume;
    int error = uc_manifest_load(volume);
    for (uint32_t tries = 1; !error; tries++) {
        const uint64_t revision = volume->manifest.revision;
        if ((error = uc_survey_run(survey)) != -ESTALE || tries == TRIES)
            break;
        if (!(error = uc_manifest_load(volume)) && volume->manifest.revision == revision)
            error = UCACHE_FAIL(-EBADMSG, "the volume is damaged: %s", ucache_last_error());
    }
    return error;
}

static int uc_survey_sweep(uc_survey *survey, bool remove)
{
    enum { STEP = 64 };
    static const uint64_t none[UC_CHUNK_BLOCKS / 64];
    uc_http_request *const requests = malloc(STEP * sizeof *requests);
    char keys[STEP][UC_CHUNK_KEY_BYTES];
    int error = requests ? 0 : UCACHE_VOLUME_NO_MEMORY(survey->volume);
    for (size_t next = 0; !error && next < survey->count;) {
        size_t count = 0;
        for (; count < STEP && next < survey->count; next++) {
            const uc_listed_chunk *const chunk = &survey->chunks[next];
            if (memcmp(chunk->needed, none, sizeof none) != 0)
                continue;
            survey->usage.garbage_chunks++;
            survey->usage.garbage_bytes += chunk->bytes;
            uc_chunk_key(survey->volume->id, chunk->epoch, chunk->number, keys[count]);
            requests[count] = (uc_http_request){.method = UC_HTTP_DELETE, .key = keys[count]};
            count++;
        }
        if (remove)
            error = uc_chunks_run(survey->volume, requests, count);
        error = error == -ENOENT ? 0 : error; /* another collector was first */
    }
    free(requests);
    return error;
}

static int uc_volume_survey(const char *url, const ucache_remote_config *remote, ucache_volume_usage *usage,
                            bool remove)
{
    uc_survey survey = {0};
    int error = uc_volume_connect_whole(url, remote, &survey.volume);
    if (!error && !(error = uc_survey_until_whole(&survey)))
        error = uc_survey_sweep(&survey, remove); /* V7 */
    if (usage)
        *usage = error ? (ucache_volume_usage){0} : survey.usage;
    free(survey.chunks);
    uc_volume_free(survey.volume);
    return error;
}

int ucache_volume_inspect(const char *url, const ucache_remote_config *remote, ucache_volume_usage *usage)
{
    return uc_volume_survey(url, remote, usage, false);
}

int ucache_volume_collect(const char *url, const ucache_remote_config *remote, ucache_volume_usage *usage)
{
    return uc_volume_survey(url, remote, usage, true);
}
