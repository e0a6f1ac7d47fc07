/* A volume's manifest: reaching it, creating it, and the conditional PUT by which every change is made (V2). */
#include "volume.h"

#include <stdio.h>
#include <stdlib.h>

/* Each PUT has had the client's own retries, so few are repeated. A lost race is another's progress. */
enum { UC_MANIFEST_RACES = 64, UC_MANIFEST_FAILURES = 3, UC_HTTP_CONFLICT = 409 };

static const char uc_manifest_key[] = "manifest";

int uc_volume_connect(const char *url, const ucache_remote_config *remote, uc_volume **volume)
{
    *volume = NULL;
    uc_volume *const self = uc_os_allocate(sizeof *self);
    if (!self)
        return UCACHE_FAIL(-ENOMEM, "out of memory for a volume");
    pthread_mutex_init(&self->write_mutex, NULL);
    pthread_mutex_init(&self->mutex, NULL);
    char folder[UC_S3_KEY_BYTES];
    int error = uc_volume_url_parse(url, folder, self->snapshot);
    if (error || (error = uc_http_open(folder, remote, &self->client))) {
        uc_volume_free(self);
        return error;
    }
    snprintf(self->name, sizeof self->name, "%s", url);
    *volume = self;
    return 0;
}

void uc_volume_free(uc_volume *volume)
{
    if (!volume)
        return;
    uc_http_close(volume->client);
    pthread_mutex_destroy(&volume->write_mutex);
    pthread_mutex_destroy(&volume->mutex);
    free(volume->changes);
    free(volume->stage);
    free(volume->nodes);
    free(volume);
}

static void uc_manifest_adopt(uc_volume *volume, const uc_manifest *manifest, const uc_http_request *reply)
{
    volume->manifest = *manifest;
    memcpy(volume->etag, reply->etag, sizeof volume->etag);
    if (!volume->id)
        volume->id = manifest->id;
}

int uc_manifest_load(uc_volume *volume)
{
    /* A later format's may be longer, and should be refused for its version. */
    uc_http_request get = {.method = UC_HTTP_GET, .key = uc_manifest_key, .max_body_bytes = UC_MIB};
    int error = uc_http_run(volume->client, &get, 1);
    if (error == -ENOENT)
        return UCACHE_FAIL(error, "there is no volume at %s: %s", volume->name, ucache_last_error());
    if (error)
        return error;
    uc_manifest manifest;
    error = uc_manifest_decode(get.body, get.body_bytes, &manifest);
    free(get.body);
    if (error)
        return UCACHE_FAIL(error, "cannot use the manifest of %s: %s", volume->name, ucache_last_error());
    if (volume->id && manifest.id != volume->id)
        return UCACHE_FAIL(-ESTALE, "%s was deleted, and another volume has its name", volume->name);
    uc_manifest_adopt(volume, &manifest, &get);
    return 0;
}

/* `put` brings the condition and takes the outcome. */
static int uc_manifest_put(uc_volume *volume, const uc_manifest *manifest, uc_http_request *put)
{
    char bytes[UC_MANIFEST_MAX_BYTES];
    const struct iovec part = {bytes, uc_manifest_encode(manifest, bytes)};
    put->method = UC_HTTP_PUT;
    put->key = uc_manifest_key;
    put->parts = &part;
    put->part_count = 1;
    const int error = uc_http_run(volume->client, put, 1);
    put->parts = NULL;
    if (!error)
        uc_manifest_adopt(volume, manifest, put);
    return error;
}

/* Some servers accept a condition and ignore it. Two PUTs that must fail show whether this one does. */
static int uc_manifest_test_conditions(uc_volume *volume, const uc_manifest *manifest)
{
    uc_http_request puts[] = {{.if_absent = true}, {.if_match = "\"00000000000000000000000000000000\""}};
    for (size_t i = 0; i < sizeof puts / sizeof *puts; i++) {
        const int error = uc_manifest_put(volume, manifest, &puts[i]);
        if (error && error != -ESTALE && puts[i].status != UC_HTTP_CONFLICT)
            return error;
        if (!error) {
            (void)uc_http_run(volume->client,
                              &(uc_http_request){.method = UC_HTTP_DELETE, .key = uc_manifest_key}, 1);
            return UCACHE_FAIL(-ENOTSUP,
                               "cannot create %s: its server ignores %s on a PUT, and volumes need it",
                               volume->name, puts[i].if_absent ? "If-None-Match" : "If-Match");
        }
    }
    return 0;
}

int uc_manifest_create(uc_volume *volume, uint64_t bytes)
{
    if (bytes > UCACHE_VOLUME_MAX_BYTES)
        return UCACHE_FAIL(-EFBIG, "cannot create %s: a volume has at most 64 TiB", volume->name);
    /* Asked first, so that a server which ignores the condition does not replace a volume. */
    int error = uc_manifest_load(volume);
    if (error && error != -ENOENT)
        return error;
    uc_manifest manifest = {.head.bytes = bytes};
    if (error) {
        if ((error = uc_os_random_token(&manifest.id)))
            return error;
        uc_http_request put = {.if_absent = true};
        error = uc_manifest_put(volume, &manifest, &put);
        if (error && (error == -ESTALE || put.uncertain || put.status == UC_HTTP_CONFLICT))
            error = uc_manifest_load(volume);
    }
    if (error)
        return error;
    return volume->id == manifest.id ? uc_manifest_test_conditions(volume, &manifest)
                                     : UCACHE_FAIL(-EEXIST, "there is a volume at %s already", volume->name);
}

uc_snapshot *uc_manifest_find(uc_manifest *manifest, const char *name)
{
    for (size_t i = 0; i < manifest->snapshot_count; i++)
        if (!strcmp(manifest->snapshots[i].name, name))
            return &manifest->snapshots[i];
    return NULL;
}

int uc_manifest_choose(uc_volume *volume, const char *name, uc_commit *commit)
{
    const uc_snapshot *const snapshot = uc_manifest_find(&volume->manifest, name);
    if (*name && !snapshot)
        return UCACHE_FAIL(-ENOENT, "%s has no snapshot called %s", volume->name, name);
    *commit = snapshot ? snapshot->commit : volume->manifest.head;
    return 0;
}

static int uc_manifest_give_up(int error, bool in_doubt)
{
    return in_doubt
               ? UCACHE_FAIL(error, "the change may or may not have been made, whole: %s", ucache_last_error())
               : error;
}

/* After any failure the manifest is read again, and the edit judges from it (V5). A PUT still on its way can
 * do no harm: it holds the same edit, and of all that name one ETag only one can win. */
int uc_manifest_update(uc_volume *volume, uc_manifest_edit *edit, void *context)
{
    bool in_doubt = false;
    int error = *volume->etag ? 0 : uc_manifest_load(volume);
    for (uint32_t races = 0, failures = 0; !error;) {
        if (!*volume->etag)
            return UCACHE_FAIL(-ENOTSUP, "the server of %s sends no ETag, and volumes need one", volume->name);
        uc_manifest next = volume->manifest;
        const int verdict = edit(volume, &next, in_doubt, context);
        if (verdict)
            return verdict == UC_EDIT_IS_THERE ? 0 : verdict;
        if (races == UC_MANIFEST_RACES) {
            error = UCACHE_FAIL(-EBUSY, "others keep changing the manifest of %s; try again", volume->name);
            break;
        }
        next.revision++;
        uc_http_request put = {.if_match = volume->etag};
        if (!(error = uc_manifest_put(volume, &next, &put)))
            return 0;
        in_doubt |= put.uncertain;
        if (error == -ESTALE || put.status == UC_HTTP_CONFLICT)
            uc_os_sleep(uc_os_now_ns() % (++races * (uint64_t)UC_MILLISECOND)); /* out of step with the rival */
        else if (!put.uncertain || failures++ == UC_MANIFEST_FAILURES)
            break;
        error = uc_manifest_load(volume);
    }
    return uc_manifest_give_up(error, in_doubt);
}
