/* A volume's blocks: staged in memory in the order written, uploaded as chunks, and fetched back checked. */
#include "volume.h"

#include <stdio.h>
#include <stdlib.h>

/* The core tries each page of a failed run alone. They must not each wait out an outage afresh. */
enum { UC_OUTAGE_MEMORY_NS = 50 * UC_MILLISECOND };

int uc_chunks_run(uc_volume *volume, uc_http_request *requests, size_t count)
{
    if (!count)
        return 0;
    int error = 0;
    pthread_mutex_lock(&volume->mutex);
    if (uc_os_now_ns() < volume->outage.until_ns && pthread_equal(volume->outage.thread, pthread_self()))
        error = UCACHE_FAIL(volume->outage.error, "%s", volume->outage.cause);
    pthread_mutex_unlock(&volume->mutex);
    if (error)
        return error;
    error = uc_http_run(volume->client, requests, count);
    if (error && error != -ENOENT && error != -ERANGE) {
        pthread_mutex_lock(&volume->mutex);
        volume->outage.thread = pthread_self();
        volume->outage.until_ns = uc_os_now_ns() + UC_OUTAGE_MEMORY_NS;
        volume->outage.error = error;
        snprintf(volume->outage.cause, sizeof volume->outage.cause, "%.*s", UC_HTTP_CAUSE_BYTES - 1,
                 ucache_last_error());
        pthread_mutex_unlock(&volume->mutex);
    }
    return error;
}

/* Whether the block could be had without the network. */
static bool uc_block_is_at_hand(uc_volume *volume, uc_link link, char *block)
{
    if (!link.epoch) {
        memset(block, 0, UC_BLOCK_BYTES);
        return true;
    }
    if (link.epoch != volume->epoch)
        return false;
    pthread_mutex_lock(&volume->mutex);
    const uint64_t index = link.slot - volume->stage_slot;
    if (index < UC_STAGE_BLOCKS)
        memcpy(block, volume->stage + index * UC_BLOCK_BYTES, UC_BLOCK_BYTES);
    pthread_mutex_unlock(&volume->mutex);
    return index < UC_STAGE_BLOCKS;
}

typedef struct uc_wanted_block {
    uc_link link;
    char *data;
} uc_wanted_block;

static int uc_compare_places(const void *left, const void *right)
{
    const uc_link *const a = left, *const b = right;
    return a->epoch != b->epoch ? (a->epoch > b->epoch ? 1 : -1) : (a->slot > b->slot) - (a->slot < b->slot);
}

static bool uc_continues_run(const uc_wanted_block *wanted, size_t i)
{
    return i && wanted[i].link.epoch == wanted[i - 1].link.epoch &&
           wanted[i].link.slot == wanted[i - 1].link.slot + 1 && wanted[i].link.slot % UC_CHUNK_BLOCKS;
}

/* One request for each run of neighbours in a chunk. */
static int uc_blocks_download(uc_volume *volume, uc_wanted_block *wanted, size_t count)
{
    qsort(wanted, count, sizeof *wanted, uc_compare_places);
    size_t runs = 0;
    for (size_t i = 0; i < count; i++)
        runs += !uc_continues_run(wanted, i);
    uc_http_request *const requests =
        uc_os_allocate(runs * (sizeof *requests + UC_CHUNK_KEY_BYTES) + count * sizeof(struct iovec));
    if (!requests)
        return UCACHE_VOLUME_NO_MEMORY(volume);
    struct iovec *const parts = (struct iovec *)(void *)(requests + runs);
    char *key = (char *)(parts + count);
    for (size_t i = 0, run = 0; i < count; i++) {
        const uc_link link = wanted[i].link;
        if (!uc_continues_run(wanted, i)) {
            uc_chunk_key(volume->id, link.epoch, link.slot / UC_CHUNK_BLOCKS, key);
            requests[run++] = (uc_http_request){.method = UC_HTTP_GET,
                                                .key = key,
                                                .parts = &parts[i],
                                                .offset = link.slot % UC_CHUNK_BLOCKS * UC_BLOCK_BYTES};
            key += UC_CHUNK_KEY_BYTES;
        }
        parts[i] = (struct iovec){wanted[i].data, UC_BLOCK_BYTES};
        requests[run - 1].part_count++;
    }
    const int error = uc_chunks_run(volume, requests, runs);
    free(requests);
    if (error == -ENOENT)
        return UCACHE_FAIL(-ESTALE, "a chunk is gone: it was deleted, or collected since %s (%s)",
                           volume->epoch
                               ? "another writer has fenced this one off"
                               : "this commit is neither the newest nor retained; move to a newer one",
                           ucache_last_error());
    return error == -ERANGE ? UCACHE_FAIL(-EBADMSG, "a chunk is cut short: %s", ucache_last_error()) : error;
}

int uc_blocks_fetch(uc_volume *volume, const uc_link *links, char *const *blocks, size_t count)
{
    uc_wanted_block *const wanted = count ? malloc(count * sizeof *wanted) : NULL;
    if (!wanted)
        return count ? UCACHE_VOLUME_NO_MEMORY(volume) : 0;
    size_t wanted_count = 0;
    for (size_t i = 0; i < count; i++)
        if (!uc_block_is_at_hand(volume, links[i], blocks[i]))
            wanted[wanted_count++] = (uc_wanted_block){links[i], blocks[i]};
    int error = wanted_count ? uc_blocks_download(volume, wanted, wanted_count) : 0;
    free(wanted);
    for (size_t i = 0; !error && i < count; i++)
        if (links[i].epoch && uc_block_checksum(blocks[i]) != links[i].checksum) {
            char key[UC_CHUNK_KEY_BYTES];
            uc_chunk_key(volume->id, links[i].epoch, links[i].slot / UC_CHUNK_BLOCKS, key);
            error = UCACHE_FAIL(-EBADMSG, "block %" PRIu64 " of %s%s is damaged: its checksum does not match",
                                links[i].slot % UC_CHUNK_BLOCKS, uc_http_name(volume->client), key);
        }
    return error;
}

int uc_stage_upload(uc_volume *volume)
{
    const size_t chunks = uc_divide_up(volume->staged_blocks, UC_CHUNK_BLOCKS);
    uc_http_request requests[UC_STAGE_CHUNKS];
    struct iovec parts[UC_STAGE_CHUNKS];
    char keys[UC_STAGE_CHUNKS][UC_CHUNK_KEY_BYTES];
    for (size_t i = 0; i < chunks; i++) {
        const size_t first = i * UC_CHUNK_BLOCKS;
        uc_chunk_key(volume->id, volume->epoch, volume->stage_slot / UC_CHUNK_BLOCKS + i, keys[i]);
        parts[i] = (struct iovec){volume->stage + first * UC_BLOCK_BYTES,
                                  uc_min(volume->staged_blocks - first, UC_CHUNK_BLOCKS) * UC_BLOCK_BYTES};
        requests[i] =
            (uc_http_request){.method = UC_HTTP_PUT, .key = keys[i], .parts = &parts[i], .part_count = 1};
    }
    const int error = uc_chunks_run(volume, requests, chunks);
    volume->sealed = error != 0;
    if (error)
        return error;
    pthread_mutex_lock(&volume->mutex);
    volume->stage_slot += chunks * UC_CHUNK_BLOCKS;
    pthread_mutex_unlock(&volume->mutex);
    volume->staged_blocks = 0;
    return 0;
}

int uc_stage_reserve(uc_volume *volume, size_t blocks)
{
    return volume->sealed || volume->staged_blocks + blocks > UC_STAGE_BLOCKS ? uc_stage_upload(volume) : 0;
}

/* No reader can look at the slot until its link is published, under the mutex. */
uc_link uc_stage_append(uc_volume *volume, const char *block, uint64_t data_blocks)
{
    if (!block[0] && !memcmp(block, block + 1, UC_BLOCK_BYTES - 1))
        return (uc_link){0};
    char *const copy = volume->stage + (size_t)volume->staged_blocks * UC_BLOCK_BYTES;
    memcpy(copy, block, UC_BLOCK_BYTES);
    return (uc_link){volume->epoch, volume->stage_slot + volume->staged_blocks++, data_blocks,
                     uc_block_checksum(copy)};
}
