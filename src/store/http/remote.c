/* The remote store: one version of one object, read by ranges. */
#include "parts.h"

#include <stdlib.h>

typedef struct uc_remote {
    uc_http *client;
    uint64_t offset, bytes; /* the part that is mapped */
    uint64_t object_bytes;
    char etag[UC_HTTP_VERSION_BYTES];
    char modified[UC_HTTP_VERSION_BYTES];
    ucache_store_identity identity;
} uc_remote;

typedef struct uc_remote_read {
    uc_http_request request;
    const uc_remote *remote;
} uc_remote_read;

/* A weak tag does not promise the same bytes, and never satisfies If-Match. */
static bool uc_remote_has_strong_tag(const uc_remote *remote)
{
    return remote->etag[0] && strncmp(remote->etag, "W/", 2) != 0;
}

static uc_http_request uc_remote_request(const uc_remote *remote, const struct iovec *parts, uint32_t count,
                                         uint64_t offset)
{
    return (uc_http_request){.if_match = uc_remote_has_strong_tag(remote) ? remote->etag : NULL,
                             .parts = parts,
                             .part_count = count,
                             .offset = remote->offset + offset};
}

/* Not every server honours If-Match, so each reply must also show the pinned version itself. */
static int uc_remote_outcome(const uc_remote *remote, const uc_http_request *request, const char **cause)
{
    const int error = request->error;
    const bool same = request->object_bytes == remote->object_bytes && !strcmp(request->etag, remote->etag) &&
                      (uc_remote_has_strong_tag(remote) || !strcmp(request->modified, remote->modified));
    *cause = error ? request->cause : NULL;
    if (error ? error != -ESTALE && error != -ENOENT && error != -ERANGE : same)
        return error;
    *cause = error == -ENOENT ? "the object was deleted after it was mapped"
                              : "the object has changed since it was mapped; map it again";
    return -ESTALE;
}

static ssize_t uc_remote_read_now(void *context, void *buffer, size_t bytes, uint64_t offset)
{
    const uc_remote *const remote = context;
    const struct iovec part = {buffer, offset < remote->bytes ? uc_min(bytes, remote->bytes - offset) : 0};
    if (!part.iov_len)
        return 0;
    uc_http_request request = uc_remote_request(remote, &part, 1, offset);
    uc_http_run(remote->client, &request, 1);
    const char *cause;
    const int error = uc_remote_outcome(remote, &request, &cause);
    return error ? UCACHE_FAIL(error, "%s", cause) : (ssize_t)part.iov_len;
}

static void uc_remote_read_done(uc_http_request *request)
{
    uc_remote_read *const read = (uc_remote_read *)request;
    ucache_io *const io = request->owner;
    const char *cause;
    const int error = uc_remote_outcome(read->remote, request, &cause);
    io->done(io, error ? error : (ssize_t)io->bytes, cause);
    free(read);
}

static size_t uc_remote_submit(void *context, ucache_io *const *requests, size_t count)
{
    const uc_remote *const remote = context;
    for (size_t i = 0; i < count; i++) {
        ucache_io *const io = requests[i];
        uc_remote_read *const read = io->op == UCACHE_OP_READ ? uc_os_allocate(sizeof *read) : NULL;
        if (!read)
            return i;
        *read = (uc_remote_read){uc_remote_request(remote, io->parts, io->part_count, io->offset), remote};
        read->request.done = uc_remote_read_done;
        read->request.owner = io;
        uc_http_start(remote->client, &read->request);
    }
    return count;
}

static int uc_remote_size(void *context, uint64_t *bytes)
{
    *bytes = ((const uc_remote *)context)->bytes;
    return 0;
}

static void uc_remote_describe(void *context, ucache_store_info *info)
{
    const uc_remote *const remote = context;
    uc_http_describe(remote->client, info);
}

static struct iovec uc_remote_field(const char *text)
{
    return (struct iovec){(void *)text, strlen(text) + 1};
}

static int uc_remote_identify(void *context, ucache_store_identity *identity)
{
    uc_remote *const remote = context;
    *identity = remote->identity;
    return 0;
}

static void uc_remote_hash_identity(uc_remote *remote)
{
    const uc_http_target *const target = uc_http_target_of(remote->client);
    const struct iovec source[] = {uc_remote_field(target->host),
                                   uc_remote_field(target->bucket_path),
                                   uc_remote_field(target->key),
                                   uc_remote_field(target->url),
                                   {&remote->offset, sizeof remote->offset}};
    const struct iovec version[] = {uc_remote_field(remote->etag),
                                    uc_remote_field(remote->modified),
                                    {&remote->object_bytes, sizeof remote->object_bytes},
                                    {&remote->bytes, sizeof remote->bytes}};
    uc_sha256(source, sizeof source / sizeof *source, remote->identity.source);
    uc_sha256(version, sizeof version / sizeof *version, remote->identity.version);
}

static void uc_remote_close(void *context)
{
    uc_remote *const remote = context;
    uc_http_close(remote->client);
    free(remote);
}

/* Asks for the first byte and not for a HEAD: that proves ranges, explains a refusal, and suits a URL that was
 * signed for GET. */
static int uc_remote_pin(uc_remote *remote)
{
    char byte;
    uc_http_request request = {.parts = &(struct iovec){&byte, 1}, .part_count = 1};
    int error = uc_http_run(remote->client, &request, 1);
    /* A web server tells versions apart by the second, so one from this very second may yet have a twin. */
    if (!error && !uc_http_target_of(remote->client)->s3 && request.date_seconds &&
        request.date_seconds == uc_parse_http_date(uc_slice_of(request.modified))) {
        uc_os_sleep(UC_SECOND + 20 * UC_MILLISECOND);
        error = uc_http_run(remote->client, &request, 1);
    }
    if (error)
        return error == -ERANGE ? 0 : error; /* only an empty object has no first byte */
    remote->object_bytes = request.object_bytes;
    memcpy(remote->etag, request.etag, sizeof remote->etag);
    memcpy(remote->modified, request.modified, sizeof remote->modified);
    if (!uc_remote_has_strong_tag(remote) && !remote->modified[0])
        return UCACHE_FAIL(
            -ENOTSUP,
            "cannot map %s: the server sends neither a strong ETag nor Last-Modified, so a change "
            "would go unseen",
            uc_http_name(remote->client));
    return 0;
}

static int uc_remote_choose_part(uc_remote *remote, const ucache_region_config *config)
{
    if (config->offset > remote->object_bytes || config->length > remote->object_bytes - config->offset)
        return UCACHE_FAIL(-EINVAL, "cannot map that part of %s: the object has only %" PRIu64 " bytes",
                           uc_http_name(remote->client), remote->object_bytes);
    remote->offset = config->offset;
    remote->bytes = config->length ? config->length : remote->object_bytes - config->offset;
    return 0;
}

int uc_remote_open(const char *url, const ucache_region_config *config, ucache_store *store)
{
    uc_remote *const remote = uc_os_allocate(sizeof *remote);
    if (!remote)
        return UCACHE_FAIL(-ENOMEM, "cannot map a URL: out of memory");
    int error = uc_http_open(url, config->remote, &remote->client);
    if (!error && !(config->flags & UCACHE_READ_ONLY))
        error = UCACHE_FAIL(-EROFS, "cannot map %s for writing: pass UCACHE_READ_ONLY, or use a volume",
                            uc_http_name(remote->client));
    if (error || (error = uc_remote_pin(remote)) || (error = uc_remote_choose_part(remote, config))) {
        uc_remote_close(remote);
        return error;
    }
    uc_remote_hash_identity(remote);
    *store = (ucache_store){.name = uc_http_name(remote->client),
                            .context = remote,
                            .size = uc_remote_size,
                            .read = uc_remote_read_now,
                            .submit = uc_remote_submit,
                            .close = uc_remote_close,
                            .describe = uc_remote_describe,
                            .identify = uc_remote_identify};
    return 0;
}
