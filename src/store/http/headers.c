/* A request's headers, and their Signature Version 4. */
#include "parts.h"

#include <stdio.h>
#include <time.h>

enum { UC_SHA256_HEX_BYTES = 2 * UC_SHA256_BYTES + 1 };

uint64_t uc_http_part_bytes(const uc_http_request *request)
{
    uint64_t bytes = 0;
    for (uint32_t i = 0; i < request->part_count; i++)
        bytes += request->parts[i].iov_len;
    return bytes;
}

static void uc_digest_to_hex(const uint8_t digest[UC_SHA256_BYTES], char hex[UC_SHA256_HEX_BYTES])
{
    for (size_t i = 0; i < 2 * (size_t)UC_SHA256_BYTES; i++)
        hex[i] = "0123456789abcdef"[digest[i / 2] >> (i % 2 ? 0 : 4) & 15];
    hex[UC_SHA256_HEX_BYTES - 1] = '\0';
}

static void uc_sha256_hex(const struct iovec *parts, size_t count, char hex[UC_SHA256_HEX_BYTES])
{
    uint8_t digest[UC_SHA256_BYTES];
    uc_sha256(parts, count, digest);
    uc_digest_to_hex(digest, hex);
}

/* Every header so far is signed. They are already in canonical form: in lower case, and in order. */
static void uc_s3_hash_request(const uc_http_target *target, const uc_http_request *request, uc_text *headers,
                               const char *names, const char *payload, char hex[UC_SHA256_HEX_BYTES])
{
    static const char *const methods[] = {"GET", "HEAD", "PUT", "DELETE"};
    char buffer[UC_URL_BYTES + UC_HEADERS_BYTES];
    uc_text text = uc_text_in(buffer, sizeof buffer);
    uc_text_add(&text, "%s\n", methods[request->method]);
    uc_s3_path(target, request, &text);
    uc_text_add(&text, "\n%s\n%s\n%s\n%s", request->query ? request->query : "", headers->data, names, payload);
    headers->overflowed |= text.overflowed;
    uc_sha256_hex(&(struct iovec){buffer, text.length}, 1, hex);
}

static void uc_s3_sign(const uc_http_target *target, const ucache_credentials *keys,
                       const uc_http_request *request, int64_t now_seconds, uc_text *headers)
{
    struct tm now;
    char day[16], moment[32], payload[UC_SHA256_HEX_BYTES] = "UNSIGNED-PAYLOAD", hex[UC_SHA256_HEX_BYTES];
    gmtime_r(&(time_t){(time_t)now_seconds}, &now);
    strftime(day, sizeof day, "%Y%m%d", &now);
    strftime(moment, sizeof moment, "%Y%m%dT%H%M%SZ", &now);
    /* TLS already protects a body. */
    if (request->method != UC_HTTP_PUT || !target->tls)
        uc_sha256_hex(request->parts, request->method == UC_HTTP_PUT ? request->part_count : 0, payload);
    uc_text_add(headers, "x-amz-content-sha256:%s\nx-amz-date:%s\n", payload, moment);
    if (keys->session_token[0])
        uc_text_add(headers, "x-amz-security-token:%s\n", keys->session_token);

    char names_buffer[160], scope[128], summary[320], secret[sizeof keys->secret_key + 4];
    uc_text names = uc_text_in(names_buffer, sizeof names_buffer);
    for (uc_slice rest = uc_slice_of(headers->data); rest.length; uc_slice_take_until(&rest, '\n')) {
        const uc_slice name = uc_slice_take_until(&rest, ':');
        uc_text_add(&names, "%s%.*s", names.length ? ";" : "", (int)name.length, name.start);
    }
    uc_s3_hash_request(target, request, headers, names.data, payload, hex);
    snprintf(scope, sizeof scope, "%s/%s/s3/aws4_request", day, target->region);
    snprintf(summary, sizeof summary, "AWS4-HMAC-SHA256\n%s\n%s\n%s", moment, scope, hex);

    uint8_t digest[UC_SHA256_BYTES];
    uc_hmac_sha256(secret, (size_t)snprintf(secret, sizeof secret, "AWS4%s", keys->secret_key), day, digest);
    explicit_bzero(secret, sizeof secret);
    const char *const chain[] = {target->region, "s3", "aws4_request", summary};
    for (size_t i = 0; i < sizeof chain / sizeof *chain; i++)
        uc_hmac_sha256(digest, sizeof digest, chain[i], digest);
    uc_digest_to_hex(digest, hex);
    uc_text_add(headers, "authorization:AWS4-HMAC-SHA256 Credential=%s/%s, SignedHeaders=%s, Signature=%s\n",
                keys->access_key, scope, names.data, hex);
}

int uc_http_headers(const uc_http_target *target, const ucache_credentials *keys,
                    const uc_http_request *request, int64_t now_seconds, uc_text *headers)
{
    const size_t key_bytes = strlen(target->key) + uc_slice_of(request->key).length;
    if (key_bytes > UC_S3_KEY_BYTES)
        return UCACHE_FAIL(-ENAMETOOLONG, "the key is longer than %d bytes", UC_S3_KEY_BYTES);
    /* Without a key, a PUT or a DELETE would make or remove the bucket. */
    if (target->s3 && !key_bytes && !request->query)
        return UCACHE_FAIL(-EINVAL, "the URL names a bucket and no key");
    if (target->s3)
        uc_text_add(headers, "host:%s\n", target->host);
    if (request->if_match) {
        uc_slice tag = uc_slice_of(request->if_match);
        /* For a PUT, Ceph 16 takes the tag only without its quotes. */
        if (target->s3 && request->method == UC_HTTP_PUT && uc_slice_take_word(&tag, "\""))
            tag = uc_slice_take_until(&tag, '"');
        /* libcurl would drop an empty header, and the condition with it. */
        if (!uc_slice_trim(tag).length || !uc_slice_is_printable(tag))
            return UCACHE_FAIL(-EINVAL, "the server gave no ETag that a condition can use");
        uc_text_add(headers, "if-match:%.*s\n", (int)tag.length, tag.start);
    }
    if (request->if_absent)
        uc_text_add(headers, "if-none-match:*\n");
    if (request->method == UC_HTTP_GET && request->part_count) {
        const uint64_t bytes = uc_http_part_bytes(request);
        if (!bytes)
            return UCACHE_FAIL(-EINVAL, "a range cannot be empty");
        uc_text_add(headers, "range:bytes=%" PRIu64 "-%" PRIu64 "\n", request->offset,
                    request->offset + bytes - 1);
    }
    if (target->s3 && keys->access_key[0])
        uc_s3_sign(target, keys, request, now_seconds, headers);
    /* An empty Expect saves a PUT the round trip of "100 Continue". */
    uc_text_add(headers, "accept-encoding:identity\nExpect:\n");
    return headers->overflowed ? UCACHE_FAIL(-ENAMETOOLONG, "the request is too long") : 0;
}
