/* The parsers of a volume's manifest, chunk keys and URL, on seeded damage. They need no server. */
#include "rig.h"

#include "src/store/volume/volume.h"

#include <endian.h>
#include <xxhash.h>

enum { ROUNDS = 30000 };

static size_t sound_manifest(rig *t, char bytes[UC_MANIFEST_MAX_BYTES])
{
    uc_manifest manifest = {.id = 7,
                            .revision = 30,
                            .epoch = 3,
                            .writer = 9,
                            .settled_slots = 512,
                            .snapshot_count = rig_random(&t->random) % 64 ? 2 : UC_MAX_SNAPSHOTS,
                            .head = {20, GIB, {3, 300, 1000, 5}}};
    for (size_t i = 0; i < manifest.snapshot_count; i++)
        manifest.snapshots[i] = (uc_snapshot){"name", i, {4, MIB, {2, 9000, 10, 6}}};
    return uc_manifest_encode(&manifest, bytes);
}

/* Changes a few bytes and perhaps the length, and copies to memory of just that length plus `spare`. */
static char *damaged(rig *t, const char *bytes, size_t *length, size_t spare)
{
    static const char telling[] = "\0\1\xff@/-+ x0fF";
    const size_t whole = *length;
    *length = rig_random(&t->random) % 4 ? whole : rig_random(&t->random) % (whole + 100);
    char *const copy = calloc(1, uc_max(*length + spare, 1));
    CHECK(copy);
    memcpy(copy, bytes, uc_min(whole, *length));
    for (uint64_t count = rig_random(&t->random) % 4; count && *length; count--) {
        const uint64_t value = rig_random(&t->random);
        copy[rig_random(&t->random) % *length] =
            (char)(value & 256 ? value : (uint8_t)telling[value % sizeof telling]);
    }
    return copy;
}

static void seal(char *bytes, size_t length)
{
    const uint64_t checksum = htole64(XXH3_64bits(bytes, length - sizeof checksum));
    memcpy(bytes + length - sizeof checksum, &checksum, sizeof checksum);
}

static void a_manifest_is_refused_or_is_sound_and_encodes_back(rig *t)
{
    char sound[UC_MANIFEST_MAX_BYTES], again[UC_MANIFEST_MAX_BYTES];
    uc_manifest manifest;
    int accepted = 0;
    for (int round = 0; round < ROUNDS; round++) {
        const size_t whole = sound_manifest(t, sound);
        size_t length = whole;
        char *const bytes = damaged(t, sound, &length, 0);
        const bool intact = length == whole && !memcmp(bytes, sound, whole);
        EXPECT(intact ? 0 : -EBADMSG, uc_manifest_decode(bytes, length, &manifest));
        if (length >= sizeof(uint64_t))
            seal(bytes, length);
        const int error = uc_manifest_decode(bytes, length, &manifest);
        CHECK(!error || error == -EBADMSG || error == -ENOTSUP);
        if (!error) {
            accepted++;
            CHECK(manifest.head.bytes <= UCACHE_VOLUME_MAX_BYTES && manifest.head.root.epoch <= manifest.epoch);
            for (size_t i = 0; i < manifest.snapshot_count; i++)
                OK(uc_check_snapshot_name(manifest.snapshots[i].name));
            EXPECT(length, uc_manifest_encode(&manifest, again));
            OK(memcmp(bytes, again, length));
        }
        free(bytes);
    }
    CHECK(accepted > ROUNDS / 4 && accepted < ROUNDS * 3 / 4);
}

static int decode_again(const uc_manifest *manifest)
{
    char bytes[UC_MANIFEST_MAX_BYTES];
    return uc_manifest_decode(bytes, uc_manifest_encode(manifest, bytes), &(uc_manifest){0});
}

static void each_field_is_taken_up_to_its_limit_and_no_further(rig *t)
{
    char bytes[UC_MANIFEST_MAX_BYTES];
    uc_manifest manifest;
    OK(uc_manifest_decode(bytes, sound_manifest(t, bytes), &manifest));
    uc_commit *const head = &manifest.head, *const snapshot = &manifest.snapshots[1].commit;
    snapshot->root.slot = 0;
    const struct {
        uint64_t *field;
        uint64_t limit;
    } cases[] = {
        {&manifest.revision, INT64_MAX},
        {&manifest.epoch, manifest.revision},
        {&head->number, manifest.revision},
        {&head->bytes, UCACHE_VOLUME_MAX_BYTES},
        {&head->root.epoch, manifest.epoch},
        {&head->root.slot, manifest.settled_slots - 1},
        {&head->root.data_blocks, head->bytes / UC_BLOCK_BYTES},
        {&snapshot->number, head->number},
        {&snapshot->root.epoch, manifest.epoch},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        const uint64_t before = *cases[i].field;
        *cases[i].field = cases[i].limit;
        OK(decode_again(&manifest));
        ++*cases[i].field;
        EXPECT(-EBADMSG, decode_again(&manifest));
        *cases[i].field = before;
    }
}

static void a_later_format_is_named(rig *t)
{
    char bytes[UC_MANIFEST_MAX_BYTES];
    uc_manifest manifest;
    const size_t length = sound_manifest(t, bytes);
    bytes[8] = 2;
    seal(bytes, length);
    EXPECT(-ENOTSUP, uc_manifest_decode(bytes, length, &manifest));
    SAYS("format version 2");
}

static void only_a_chunks_exact_key_is_taken_for_one(rig *t)
{
    for (int round = 0; round < ROUNDS; round++) {
        char key[UC_CHUNK_KEY_BYTES];
        const uint64_t id = rig_random(&t->random), numbers[] = {id >> round % 64, rig_random(&t->random)};
        uint64_t epoch, chunk;
        uc_chunk_key(id, numbers[0], numbers[1], key);
        CHECK(uc_chunk_key_parse(key, id, &epoch, &chunk) && epoch == numbers[0] && chunk == numbers[1]);
        CHECK(!uc_chunk_key_parse(key, id + 1, &epoch, &chunk));
        char *const text = damaged(t, key, &(size_t){strlen(key)}, 1);
        const bool exact = strlen(text) == 57 && !strncmp(text, key, 24) && text[40] == '-' &&
                           strspn(text + 24, "0123456789abcdef") == 16 &&
                           strspn(text + 41, "0123456789abcdef") == 16;
        EXPECT(exact, uc_chunk_key_parse(text, id, &epoch, &chunk));
        free(text);
    }
}

static void a_url_is_refused_or_gives_a_folder_and_a_snapshot(rig *t)
{
    static const char url[] = "volume://bucket/some/name/@snap-1";
    char folder[UC_S3_KEY_BYTES], snapshot[UC_SNAPSHOT_NAME_BYTES], too_long[2 * KIB];
    OK(uc_volume_url_parse(url, folder, snapshot));
    CHECK(!strcmp(folder, "s3://bucket/some/name/") && !strcmp(snapshot, "snap-1"));
    snprintf(too_long, sizeof too_long, "volume://b/%01500d", 0);
    const char *const bad[] = {"volume://",      "volume://b", "volume://b//", "volume:///n", "volume://b/n@",
                               "volume://b@s/n", "s3://b/n",   too_long,       NULL};
    for (size_t i = 0; i < COUNT_OF(bad); i++)
        EXPECT(-EINVAL, uc_volume_url_parse(bad[i], folder, snapshot));
    for (int round = 0; round < ROUNDS; round++) {
        char *const text = damaged(t, url, &(size_t){strlen(url)}, 1);
        if (!uc_volume_url_parse(text, folder, snapshot)) {
            const size_t length = strlen(folder);
            CHECK(folder[length - 1] == '/' && folder[length - 2] != '/' && !strchr(folder, '@'));
            OK(strncmp(folder + strlen("s3://"), text + strlen("volume://"), length - strlen("s3:///")));
            OK(strcmp(snapshot, strchr(text, '@') ? strchr(text, '@') + 1 : ""));
        }
        free(text);
    }
}

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
        ONCE(a_manifest_is_refused_or_is_sound_and_encodes_back),
        ONCE(each_field_is_taken_up_to_its_limit_and_no_further),
        ONCE(a_later_format_is_named),
        ONCE(only_a_chunks_exact_key_is_taken_for_one),
        ONCE(a_url_is_refused_or_gives_a_folder_and_a_snapshot),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
