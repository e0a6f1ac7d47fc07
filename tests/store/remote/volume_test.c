/* What a volume holds and costs: contents against a model, sparse space, snapshots, damage, the fixture. */
#include "volume_rig.h"

#include "src/store/volume/volume.h"

#include <glob.h>
#include <malloc.h>

static void commit(ucache_region *region, uint64_t pages, uint64_t counter)
{
    volume_fill(region, pages, counter);
    OK(ucache_sync(region, 0, UCACHE_ALL));
}

static ucache_store_info traffic(const ucache_region *region)
{
    ucache_region_info info;
    OK(ucache_describe_region(region, &info));
    return info.store;
}

/* The store itself, so that ragged transfers and a shrink reach it as they are. */
static void random_changes_commits_and_crashes_match_a_model(rig *t)
{
    enum { MOST_BYTES = 3 << 20 };
    static char present[MOST_BYTES], committed[MOST_BYTES], seen[MOST_BYTES];
    uint64_t size = 0, committed_size = 0;
    const ucache_region_config config = {.flags = UCACHE_CREATE};
    ucache_store store;
    rig_create(t, MIB);
    OK(ucache_open_file_store(t->cache, volume_url(t).text, &config, &store));
    for (int step = 0; step < 250; step++) {
        const uint64_t choice = rig_random(&t->random) % 20, at = rig_random(&t->random) % (size + 1);
        const uint64_t end = uc_min(size, at + rig_random(&t->random) % (300 * KIB));
        if (choice < 8) {
            for (uint64_t i = at; i < end; i++)
                present[i] = (char)(choice ? rig_random(&t->random) : 0);
        } else if (choice < 11) {
            size = rig_random(&t->random) % 8 ? rig_random(&t->random) % MOST_BYTES : 0;
            size -= choice == 8 ? size % PAGE : 0;
            memset(present + size, 0, MOST_BYTES - size);
            OK(store.resize(store.context, size));
        } else if (choice < 13) {
            OK(store.sync(store.context));
            memcpy(committed, present, MOST_BYTES);
            committed_size = size;
        } else if (choice == 13) {
            store.close(store.context);
            OK(ucache_open_file_store(t->cache, volume_url(t).text, &config, &store));
            memcpy(present, committed, MOST_BYTES);
            OK(store.size(store.context, &size));
            EXPECT(committed_size, size);
        } else if (choice == 14) {
            volume_collect(t);
        }
        ssize_t moved = 0;
        for (uint64_t i = at; choice < 8 && i < end; i += (uint64_t)moved)
            CHECK((moved = store.write(store.context, present + i, end - i, i)) > 0);
        for (uint64_t i = at; choice >= 14 && i < size; i += (uint64_t)moved) {
            CHECK((moved = store.read(store.context, seen, size - i, i)) > 0);
            OK(memcmp(seen, present + i, (size_t)moved));
        }
    }
    store.close(store.context);
    volume_remove(t);
}

static void evicted_pages_come_back_but_others_see_only_commits(rig *t)
{
    const uint64_t pages = UC_STAGE_BLOCKS + 1500;
    ucache_region *const writer = volume_writer(t, NULL);
    commit(writer, 10, 1);
    volume_fill(writer, pages, 2);
    OK(ucache_evict(writer, 0, UCACHE_ALL));
    volume_expect(writer, pages, 2);
    volume_expect_commit(t, NULL, 10, 1);
    OK(ucache_unmap(writer));
    volume_expect_commit(t, NULL, pages, 2);
    volume_remove(t);
}

static void a_terabyte_costs_nothing_and_a_commit_costs_what_changed(rig *t)
{
    const uint64_t pages = 1024 * GIB / PAGE, stride = pages / 500;
    OK(ucache_volume_create(volume_url(t).text, NULL, pages * PAGE));
    EXPECT(-EEXIST, ucache_volume_create(volume_url(t).text, NULL, PAGE));
    ucache_region *const writer = volume_writer(t, NULL);
    EXPECT(0, page_read(writer, pages - 1));
    OK(page_write(writer, 5, 1));
    EXPECT(PAGE, ucache_write(writer, (char[PAGE]){0}, PAGE, 5 * PAGE));
    OK(ucache_sync(writer, 0, UCACHE_ALL));
    EXPECT(0, volume_collect(t).chunks);
    for (uint64_t page = 0; page < pages; page += stride)
        OK(page_write(writer, page, 1));
    OK(ucache_sync(writer, 0, UCACHE_ALL));

    OK(page_write(writer, 499 * stride, 2));
    const ucache_store_info before = traffic(writer);
    OK(ucache_sync(writer, 0, UCACHE_ALL));
    OK(ucache_sync(writer, 0, UCACHE_ALL));
    EXPECT(2, traffic(writer).network_requests - before.network_requests);
    EXPECT(6 * PAGE + 248, traffic(writer).network_bytes - before.network_bytes);

    ucache_region *const reader = volume_reader(t, NULL);
    uint64_t offset = 497 * stride * PAGE;
    for (uint64_t i = 497; i <= 500; i++, offset += PAGE) {
        OK(ucache_volume_seek_data(reader, &offset));
        EXPECT(i * stride * PAGE, offset);
        EXPECT(i == 499 ? 2 : 1, page_read(reader, i * stride));
    }
    OK(ucache_volume_seek_data(reader, &offset));
    EXPECT(pages * PAGE, offset);
    volume_remove(t);
}

/* More changes than the table holds, under more nodes than the cache holds, with no commit to empty either. */
static void memory_stays_bounded_through_a_long_commit(rig *t)
{
    const uint64_t count = UC_MAX_CHANGES + 1000, stride = 17;
    const size_t before = mallinfo2().uordblks + mallinfo2().hblkhd;
    ucache_region *writer = volume_writer(t, NULL);
    OK(ucache_resize(writer, count * stride * PAGE));
    for (uint64_t i = 0; i < count; i++)
        OK(page_write(writer, i * stride, 1));
    OK(ucache_evict(writer, 0, UCACHE_ALL));
    CHECK(mallinfo2().uordblks + mallinfo2().hblkhd < before + 24 * MIB);
    volume_collect(t);
    for (int round = 0; round < 2; round++) {
        for (uint64_t i = 0; i < count; i += 97)
            EXPECT(1, page_read(writer, i * stride));
        OK(ucache_unmap(writer));
        writer = volume_reader(t, NULL);
    }
    ucache_volume_commit_info newest;
    EXPECT(1, ucache_volume_list_commits(volume_url(t).text, NULL, &newest, 1));
    EXPECT(count * PAGE, newest.data_bytes);
    volume_remove(t);
}

static void a_reader_stays_at_its_commit_until_it_moves(rig *t)
{
    ucache_region *const writer = volume_writer(t, NULL);
    commit(writer, 300, 1);
    OK(ucache_volume_retain(volume_url(t).text, NULL, "first"));
    ucache_region *const reader = volume_reader(t, NULL);
    EXPECT(1, page_read(reader, 7));
    commit(writer, 400, 2);
    volume_expect(reader, 300, 1);

    ucache_guard held;
    OK(ucache_latch(reader, 7, UCACHE_SHARED, &held));
    EXPECT(-EBUSY, ucache_volume_move(reader, NULL));
    ucache_unlatch(&held);
    EXPECT(-ENOENT, ucache_volume_move(reader, "missing"));
    volume_expect(reader, 300, 1);

    OK(ucache_evict(reader, 100, 200));
    OK(ucache_prefetch(reader, 0, UCACHE_ALL));
    OK(ucache_volume_move(reader, NULL));
    volume_expect(reader, 400, 2);
    OK(ucache_volume_move(reader, "first"));
    volume_expect(reader, 300, 1);
    EXPECT(-EINVAL, ucache_volume_move(writer, NULL));
    volume_remove(t);
}

static void collection_keeps_snapshots_and_an_unretained_reader_is_told(rig *t)
{
    const remote_text url = volume_url(t);
    ucache_region *const writer = volume_writer(t, NULL);
    commit(writer, 200, 1);
    OK(ucache_volume_retain(url.text, NULL, "kept"));
    EXPECT(-EEXIST, ucache_volume_retain(url.text, NULL, "kept"));
    commit(writer, 200, 2);
    ucache_region *const reader = volume_reader(t, NULL);
    commit(writer, 200, 3);
    remote_put_bytes(volume_object(t, "chunks/notes").text, "mine", 4);
    const uint64_t commit_bytes = (200 + 2 + 4) * PAGE;
    EXPECT(commit_bytes, volume_collect(t).garbage_bytes);
    EXPECT(0, volume_collect(t).garbage_bytes);
    volume_expect_commit(t, "kept", 200, 1);
    EXPECT(-ESTALE, page_read(reader, 0));
    SAYS("move to a newer one");
    OK(ucache_volume_move(reader, NULL));
    volume_expect(reader, 200, 3);

    OK(ucache_volume_release(url.text, NULL, "kept"));
    EXPECT(-ENOENT, ucache_volume_release(url.text, NULL, "kept"));
    EXPECT(commit_bytes, volume_collect(t).garbage_bytes);
    EXPECT(commit_bytes, volume_collect(t).stored_bytes);
    free(volume_get(t, "chunks/notes", &(size_t){0}));
    for (int i = 0; i <= UC_MAX_SNAPSHOTS; i++)
        EXPECT(i < UC_MAX_SNAPSHOTS ? 0 : -ENOSPC,
               ucache_volume_retain(url.text, NULL, remote_format("%d", i).text));
    volume_expect_commit(t, "99", 200, 3);
    volume_remove(t);
}

static void chunk_key(const rig *t, uint64_t chunk, char key[UC_CHUNK_KEY_BYTES])
{
    size_t bytes;
    uc_manifest manifest;
    char *const data = volume_get(t, "manifest", &bytes);
    OK(uc_manifest_decode(data, bytes, &manifest));
    free(data);
    uc_chunk_key(manifest.id, 1, chunk, key);
}

static void expect_first_read(rig *t, uint64_t page, int64_t result)
{
    ucache_region *const reader = volume_reader(t, NULL);
    EXPECT(result, page_read(reader, page));
    OK(ucache_unmap(reader));
}

static void a_damaged_chunk_fails_its_own_pages_and_stops_collection(rig *t)
{
    const remote_text url = volume_url(t);
    ucache_region *const writer = volume_writer(t, NULL);
    commit(writer, 20, 1);
    commit(writer, 20, 2); /* chunk 1: the pages in order, then the nodes */
    char key[UC_CHUNK_KEY_BYTES];
    chunk_key(t, 1, key);
    size_t bytes;
    char *const chunk = volume_get(t, key, &bytes);

    chunk[7 * PAGE + 99] ^= 1;
    remote_put_bytes(volume_object(t, key).text, chunk, bytes);
    ucache_region *const reader = volume_reader(t, NULL);
    EXPECT(-EBADMSG, ucache_ensure_cached(reader, 0, UCACHE_ALL));
    SAYS(key);
    for (uint64_t page = 0; page < 20; page++)
        EXPECT(page == 7 ? -EBADMSG : 2, page_read(reader, page));

    chunk[20 * PAGE + 3000] ^= 1;
    remote_put_bytes(volume_object(t, key).text, chunk, bytes);
    expect_first_read(t, 0, -EBADMSG);
    EXPECT(-EBADMSG, ucache_volume_collect(url.text, NULL, NULL));

    remote_put_bytes(volume_object(t, key).text, chunk, bytes - 1);
    expect_first_read(t, 0, -EBADMSG);
    EXPECT(-EBADMSG, ucache_volume_collect(url.text, NULL, NULL));
    SAYS("cut short");

    volume_delete(t, key);
    expect_first_read(t, 0, -ESTALE);
    EXPECT(-EBADMSG, ucache_volume_collect(url.text, NULL, NULL));
    SAYS(key);

    chunk[7 * PAGE + 99] ^= 1, chunk[20 * PAGE + 3000] ^= 1;
    remote_put_bytes(volume_object(t, key).text, chunk, bytes);
    volume_expect(reader, 20, 2);
    EXPECT(1, volume_collect(t).garbage_chunks);
    free(chunk);
    volume_remove(t);
}

static void a_damaged_manifest_is_refused_and_never_replaced(rig *t)
{
    const remote_text url = volume_url(t);
    ucache_region *region = volume_writer(t, NULL);
    commit(region, 5, 1);
    size_t bytes;
    char *const manifest = volume_get(t, "manifest", &bytes);
    manifest[200] ^= 4;
    for (size_t length = 0; length <= bytes; length += bytes / 2) {
        remote_put_bytes(volume_object(t, "manifest").text, manifest, length);
        EXPECT(-EBADMSG, volume_try_map(t, url.text, UCACHE_READ_ONLY, NULL, &region));
        SAYS("damaged");
        EXPECT(-EBADMSG, volume_try_map(t, url.text, UCACHE_CREATE, NULL, &region));
        EXPECT(-EBADMSG, ucache_volume_collect(url.text, NULL, NULL));
    }
    manifest[200] ^= 4;
    remote_put_bytes(volume_object(t, "manifest").text, manifest, bytes);
    volume_expect_commit(t, NULL, 5, 1);
    free(manifest);
    volume_remove(t);
}

/* Each block is a node whose links, with good checksums, lead to earlier blocks, at any level, or nowhere. */
static void forge_volume(rig *t)
{
    enum { BLOCKS = 12 };
    static char chunk[BLOCKS][UC_BLOCK_BYTES];
    uc_link links[BLOCKS];
    for (uint64_t block = 0; block < BLOCKS; block++) {
        for (size_t i = 0; i < UC_NODE_LINKS; i++) {
            const uint64_t choice = rig_random(&t->random) % 400;
            uc_link link = block && choice < 300 ? links[block - 1 - choice % uc_min(block, 2)] : (uc_link){0};
            link.slot = choice == 0 ? rig_random(&t->random) >> i % 64 : link.slot;
            link.epoch = choice == 1 ? rig_random(&t->random) >> i % 64 : link.epoch;
            uc_node_set(chunk[block], i, link);
        }
        links[block] = (uc_link){1, block, 1, uc_block_checksum(chunk[block])};
    }
    const uc_manifest manifest = {.id = 1,
                                  .revision = 2,
                                  .epoch = 1,
                                  .settled_slots = UC_CHUNK_BLOCKS,
                                  .head = {1, 256 * GIB, links[rig_random(&t->random) % BLOCKS]}};
    char bytes[UC_MANIFEST_MAX_BYTES], key[UC_CHUNK_KEY_BYTES];
    uc_chunk_key(1, 1, 0, key);
    remote_put_bytes(volume_object(t, key).text, chunk, sizeof chunk);
    remote_put_bytes(volume_object(t, "manifest").text, bytes, uc_manifest_encode(&manifest, bytes));
}

static bool is_success_or_damage(int64_t result)
{
    return result >= 0 || result == -EBADMSG || result == -ESTALE;
}

static void a_tree_of_random_links_causes_no_crash_and_no_endless_walk(rig *t)
{
    for (int round = 0; round < 30; round++) {
        forge_volume(t);
        ucache_region *const reader = volume_reader(t, NULL);
        for (int i = 0; i < 5; i++) {
            char data[100];
            const uint64_t from = rig_random(&t->random) % (256 * GIB);
            uint64_t offset = from;
            CHECK(is_success_or_damage(ucache_read(reader, data, sizeof data, from)));
            CHECK(is_success_or_damage(ucache_volume_seek_data(reader, &offset)));
            CHECK(offset >= from && offset <= 256 * GIB);
        }
        CHECK(is_success_or_damage(ucache_volume_inspect(volume_url(t).text, NULL, NULL)));
        OK(ucache_unmap(reader));
    }
    volume_remove(t);
}

static void misuse_is_refused(rig *t)
{
    const remote_text url = volume_url(t), snapshot = remote_format("%s@s", url.text);
    ucache_region *region;
    EXPECT(-ENOENT, volume_try_map(t, url.text, 0, NULL, &region));
    SAYS("there is no volume");
    EXPECT(-ENOENT, ucache_volume_collect(url.text, NULL, NULL));
    EXPECT(-EFBIG, ucache_volume_create(url.text, NULL, UINT64_MAX));
    EXPECT(-EINVAL, ucache_volume_create(NULL, NULL, 0));
    OK(ucache_volume_create(url.text, NULL, 0));
    EXPECT(-ENOENT, volume_try_map(t, snapshot.text, UCACHE_READ_ONLY, NULL, &region));
    EXPECT(-EROFS, volume_try_map(t, snapshot.text, 0, NULL, &region));
    EXPECT(-EINVAL, ucache_volume_collect(snapshot.text, NULL, NULL));
    EXPECT(-EINVAL, ucache_volume_retain(url.text, NULL, "a/b"));
    EXPECT(-EINVAL, ucache_volume_release(url.text, NULL, NULL));
    EXPECT(-EINVAL, ucache_volume_move(NULL, NULL));
    volume_remove(t);
}

static void expect_text(ucache_region *region, uint64_t offset, const char *text)
{
    char seen[64] = "";
    CHECK(ucache_read(region, seen, sizeof seen - 1, offset) > 0);
    OK(strcmp(text, seen));
}

static void the_fixture_of_format_1_reads_and_takes_a_commit(rig *t)
{
    static const char folder[] = FIXTURES "/volume-1/";
    static char data[MIB];
    glob_t found;
    OK(glob(FIXTURES "/volume-1/{manifest,chunks/*}", GLOB_BRACE, NULL, &found));
    for (size_t i = 0; i < found.gl_pathc; i++) {
        FILE *const file = fopen(found.gl_pathv[i], "re");
        CHECK(file);
        remote_put_bytes(volume_object(t, found.gl_pathv[i] + strlen(folder)).text, data,
                         fread(data, 1, MIB, file));
        OK(fclose(file));
    }
    globfree(&found);
    EXPECT(0, volume_collect(t).garbage_chunks);
    ucache_region *const reader = volume_reader(t, "first");
    EXPECT(2 * PAGE, ucache_size(reader));
    expect_text(reader, 0, "ucache volume, format 1");
    expect_text(reader, PAGE, "old");
    OK(ucache_volume_move(reader, NULL));
    EXPECT(GIB + 3, ucache_size(reader));
    expect_text(reader, 0, "ucache volume, format 1");
    expect_text(reader, PAGE, "new");
    expect_text(reader, MIB, "");
    expect_text(reader, GIB, "end");
    ucache_region *const writer = volume_writer(t, NULL);
    commit(writer, 3, 1);
    EXPECT(3, volume_commit_number(t));
    volume_remove(t);
}

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
        ONCE(random_changes_commits_and_crashes_match_a_model),
        EACH_PLACEMENT(evicted_pages_come_back_but_others_see_only_commits),
        ONCE(a_terabyte_costs_nothing_and_a_commit_costs_what_changed),
        ONCE(memory_stays_bounded_through_a_long_commit),
        EACH_PLACEMENT(a_reader_stays_at_its_commit_until_it_moves),
        ONCE(collection_keeps_snapshots_and_an_unretained_reader_is_told),
        EACH_PLACEMENT(a_damaged_chunk_fails_its_own_pages_and_stops_collection),
        ONCE(a_damaged_manifest_is_refused_and_never_replaced),
        ONCE(a_tree_of_random_links_causes_no_crash_and_no_endless_walk),
        ONCE(misuse_is_refused),
        ONCE(the_fixture_of_format_1_reads_and_takes_a_commit),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
