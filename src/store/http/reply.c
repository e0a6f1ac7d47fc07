/* Judges a reply as it arrives. Only the bytes that were asked for, all of them and no more, count as data. Of
 * the server's own words only a bare error code and a region reach a message: S3 echoes secrets in the rest. */
#include "parts.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

enum { UC_COMPLAINT_MAX_BYTES = 64 * UC_KIB };

void uc_http_reply_begin(uc_http_reply *reply, uc_http_request *request, bool s3, bool is_signed)
{
    *reply = (uc_http_reply){.request = request, .s3 = s3, .is_signed = is_signed};
    request->error = 0;
    request->status = 0;
    request->object_bytes = request->body_bytes = 0;
    request->date_seconds = 0;
    request->etag[0] = request->modified[0] = request->cause[0] = '\0';
    request->body = NULL;
}

bool uc_http_reply_fail(uc_http_reply *reply, uc_http_verdict verdict, int error, const char *format, ...)
{
    uc_http_request *const request = reply->request;
    if (request->error)
        return false;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(request->cause, sizeof request->cause, format, arguments);
    va_end(arguments);
    request->error = error;
    reply->verdict = verdict;
    free(request->body);
    request->body = NULL;
    request->body_bytes = 0;
    return false;
}

static bool uc_reply_take_range(uc_http_reply *reply, uc_slice value)
{
    return uc_slice_take_word(&value, "bytes ") && uc_slice_take_number(&value, &reply->range_first) &&
           uc_slice_take_word(&value, "-") && uc_slice_take_number(&value, &reply->range_last) &&
           uc_slice_take_word(&value, "/") && uc_slice_take_number(&value, &reply->range_total) &&
           !value.length && reply->range_first <= reply->range_last && reply->range_last < reply->range_total;
}

void uc_http_reply_header(uc_http_reply *reply, uc_slice line)
{
    uc_http_request *const request = reply->request;
    uint64_t number;
    if (reply->moved_bytes || request->error) /* trailers change nothing */
        return;
    if (uc_slice_take_word(&line, "HTTP/")) { /* what came before was an interim reply, or a redirect */
        uc_http_reply_begin(reply, request, reply->s3, reply->is_signed);
        uc_slice_take_until(&line, ' ');
        request->status = uc_slice_take_number(&line, &number) && number < 1000 ? (uint32_t)number : 0;
        return;
    }
    const uc_slice name = uc_slice_take_until(&line, ':');
    uc_slice value = uc_slice_trim(line);
    if (uc_slice_is(name, "content-length")) {
        reply->malformed |= !uc_slice_take_number(&value, &number) || value.length ||
                            (reply->has_length && number != reply->length);
        reply->has_length = true;
        reply->length = number;
    } else if (uc_slice_is(name, "content-range")) {
        reply->malformed |= reply->has_range || !uc_reply_take_range(reply, value);
        reply->has_range = true;
    } else if (uc_slice_is(name, "transfer-encoding")) {
        reply->chunked = uc_slice_is(value, "chunked");
        reply->malformed |= !reply->chunked;
    } else if (uc_slice_is(name, "etag") && uc_slice_is_printable(value)) {
        uc_slice_copy(value, request->etag, sizeof request->etag);
    } else if (uc_slice_is(name, "last-modified") && uc_slice_is_printable(value)) {
        uc_slice_copy(value, request->modified, sizeof request->modified);
    } else if (uc_slice_is(name, "date")) {
        request->date_seconds = uc_parse_http_date(value);
    } else if (uc_slice_is(name, "retry-after") && uc_slice_take_number(&value, &number)) {
        reply->retry_after_seconds = number;
    } else if (uc_slice_is(name, "x-amz-bucket-region") && uc_slice_has_only(value, UCACHE_ALPHANUMERIC "-")) {
        uc_slice_copy(value, reply->bucket_region, sizeof reply->bucket_region);
    }
}

static bool uc_reply_has_data(const uc_http_request *request)
{
    return request->method == UC_HTTP_GET && request->status / 100 == 2;
}

/* Whether the headers of a successful GET promise what was asked for. */
static bool uc_reply_check_promise(uc_http_reply *reply)
{
    uc_http_request *const request = reply->request;
    const uint64_t wanted = uc_http_part_bytes(request);
    if (reply->malformed)
        return uc_http_reply_fail(reply, UC_HTTP_TRANSIENT, -EPROTO,
                                  "the reply's length or range is malformed");
    if (!request->part_count) {
        /* A body that ends with its connection cannot be told from one that was cut. */
        if (request->status != 200 || reply->has_range || !(reply->has_length || reply->chunked))
            return uc_http_reply_fail(reply, UC_HTTP_TRANSIENT, -EPROTO,
                                      "the reply may not be the whole object");
        return true;
    }
    if (request->status == 200 && !reply->has_range) {
        if (request->offset || !reply->has_length || reply->length > wanted)
            return uc_http_reply_fail(reply, UC_HTTP_FINAL, -ENOTSUP,
                                      "the server ignores ranges; enable them, or download the object");
        request->object_bytes = reply->length;
    } else if (request->status != 206 || !reply->has_range || reply->range_first != request->offset ||
               reply->range_last + 1 != uc_min(request->offset + wanted, reply->range_total)) {
        return uc_http_reply_fail(reply, UC_HTTP_TRANSIENT, -EPROTO, "the server sent the wrong range");
    } else {
        request->object_bytes = reply->range_total;
    }
    if (request->object_bytes < request->offset + wanted)
        return uc_http_reply_fail(reply, UC_HTTP_FINAL, -ERANGE, "the object ends at byte %" PRIu64,
                                  request->object_bytes);
    if (reply->has_length && reply->length != wanted)
        return uc_http_reply_fail(reply, UC_HTTP_TRANSIENT, -EPROTO, "the body is not as long as its range");
    return true;
}

static bool uc_reply_scatter(uc_http_reply *reply, uc_slice data)
{
    const uc_http_request *const request = reply->request;
    while (data.length) {
        if (reply->part == request->part_count)
            return uc_http_reply_fail(reply, UC_HTTP_TRANSIENT, -EPROTO, "the body is longer than its range");
        const struct iovec *const part = &request->parts[reply->part];
        const size_t step = uc_min(data.length, part->iov_len - reply->part_offset);
        memcpy((char *)part->iov_base + reply->part_offset, data.start, step);
        data.start += step, data.length -= step;
        if ((reply->part_offset += step) == part->iov_len)
            reply->part++, reply->part_offset = 0;
    }
    return true;
}

static bool uc_reply_append(uc_http_reply *reply, uc_slice data)
{
    uc_http_request *const request = reply->request;
    const size_t bytes = request->body_bytes + data.length;
    if (uc_max(bytes, reply->length) > request->max_body_bytes)
        return uc_http_reply_fail(reply, UC_HTTP_FINAL, -EFBIG, "the object is longer than %zu bytes",
                                  request->max_body_bytes);
    if (bytes >= reply->body_capacity) {
        reply->body_capacity = 2 * bytes + 1;
        char *const body = realloc(request->body, reply->body_capacity);
        if (!body)
            return uc_http_reply_fail(reply, UC_HTTP_FINAL, -ENOMEM, "out of memory");
        request->body = body;
    }
    memcpy(request->body + request->body_bytes, data.start, data.length);
    request->body[bytes] = '\0';
    request->object_bytes = request->body_bytes = bytes;
    return true;
}

bool uc_http_reply_body(uc_http_reply *reply, uc_slice data)
{
    const uc_http_request *const request = reply->request;
    if (request->error || !data.length)
        return !request->error;
    const bool first = !reply->moved_bytes;
    reply->moved_bytes += data.length;
    if (uc_reply_has_data(request))
        return (!first || uc_reply_check_promise(reply)) &&
               (request->part_count ? uc_reply_scatter(reply, data) : uc_reply_append(reply, data));
    const size_t kept = uc_min(data.length, sizeof reply->complaint - reply->complaint_bytes);
    memcpy(reply->complaint + reply->complaint_bytes, data.start, kept);
    reply->complaint_bytes += kept;
    return reply->moved_bytes <= UC_COMPLAINT_MAX_BYTES ||
           uc_http_reply_fail(reply, UC_HTTP_TRANSIENT, -EPROTO, "HTTP %" PRIu32 " came with an endless body",
                              request->status);
}

typedef struct uc_refusal {
    uint32_t status;  /* zero: any */
    const char *code; /* NULL: any */
    uc_http_verdict verdict;
    int error;
    const char *cause;
} uc_refusal;

static uc_refusal uc_refusal_for(const uc_http_reply *reply, const char *code)
{
    static const uc_refusal known[] = {
        {0, "NoSuchBucket", UC_HTTP_FINAL, -ENOENT, "there is no such bucket; check its name and the endpoint"},
        {0, "InvalidAccessKeyId", UC_HTTP_KEYS, -EACCES,
         "the access key is unknown; check it and the endpoint"},
        {0, "SignatureDoesNotMatch", UC_HTTP_KEYS, -EACCES, "the signature is wrong; check the secret key"},
        {0, "ExpiredToken", UC_HTTP_KEYS, -EACCES, "the session token has expired; renew it"},
        {0, "TokenRefreshRequired", UC_HTTP_KEYS, -EACCES, "the session token has expired; renew it"},
        {0, "InvalidToken", UC_HTTP_KEYS, -EACCES, "the session token is not valid"},
        {0, "RequestTimeTooSkewed", UC_HTTP_FINAL, -EACCES, "this machine's clock is wrong; set it"},
        {0, "AuthorizationHeaderMalformed", UC_HTTP_FINAL, -EACCES,
         "the region is likely wrong; set AWS_REGION"},
        {0, "RequestTimeout", UC_HTTP_TRANSIENT, -ETIMEDOUT, "the server tired of waiting"},
        {404, NULL, UC_HTTP_FINAL, -ENOENT,
         "there is no such object; check its name, and the case of each letter"},
        {408, NULL, UC_HTTP_TRANSIENT, -ETIMEDOUT, "the server tired of waiting"},
        {409, NULL, UC_HTTP_TRANSIENT, -EREMOTEIO, "another request for the object was under way"},
        {410, NULL, UC_HTTP_FINAL, -ENOENT, "the object is gone"},
        {412, NULL, UC_HTTP_FINAL, -ESTALE, "someone else has written the object"},
        {416, NULL, UC_HTTP_FINAL, -ERANGE, "the object ends before the range starts"},
        {429, NULL, UC_HTTP_TRANSIENT, -EREMOTEIO, "the server is throttling; use fewer connections"},
        {501, NULL, UC_HTTP_FINAL, -ENOTSUP, "the server does not implement this request"},
        {503, NULL, UC_HTTP_TRANSIENT, -EREMOTEIO, "the server is throttling, or out of service"},
        {0, "QuotaExceeded", UC_HTTP_FINAL, -EDQUOT, "the quota is used up"},
    };
    const uint32_t status = reply->request->status;
    for (size_t i = 0; i < sizeof known / sizeof *known; i++)
        if (known[i].code ? !strcmp(known[i].code, code) : known[i].status == status)
            return known[i];
    if (status == 401 || status == 403)
        return (uc_refusal){
            .verdict = UC_HTTP_KEYS,
            .error = -EACCES,
            .cause =
                !reply->s3 ? "access is denied; check the permissions, or whether the URL has expired"
                : reply->is_signed
                    ? "these keys have no access, or the object is missing and they may not list the bucket"
                    : "anonymous access is denied; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"};
    if (status / 100 == 3)
        return (uc_refusal){
            .error = -EREMOTE,
            .cause = reply->s3 ? "the bucket is elsewhere; set its region or endpoint"
                               : "the server redirects; map the final URL, or set UCACHE_REMOTE_REDIRECTS"};
    if (status / 100 == 4)
        return (uc_refusal){.error = -EREMOTEIO, .cause = "the server refuses the request"};
    return (uc_refusal){.verdict = UC_HTTP_TRANSIENT, .error = -EREMOTEIO, .cause = "the server failed"};
}

static void uc_reply_explain(uc_http_reply *reply)
{
    char code[40] = "";
    const uc_slice given = uc_slice_take_element(&(uc_slice){reply->complaint, reply->complaint_bytes}, "Code");
    if (uc_slice_has_only(given, UCACHE_ALPHANUMERIC))
        uc_slice_copy(given, code, sizeof code);
    const uc_refusal refusal = uc_refusal_for(reply, code);
    uc_http_reply_fail(reply, refusal.verdict, refusal.error, "%s (HTTP %" PRIu32 "%s%s%s%s)", refusal.cause,
                       reply->request->status, code[0] ? " " : "", code,
                       reply->bucket_region[0] ? ", bucket in " : "", reply->bucket_region);
}

void uc_http_reply_end(uc_http_reply *reply)
{
    uc_http_request *const request = reply->request;
    if (request->error)
        return;
    if (request->status / 100 != 2) {
        uc_reply_explain(reply);
    } else if (request->method == UC_HTTP_HEAD) {
        request->object_bytes = reply->length;
    } else if (uc_reply_has_data(request) && uc_reply_check_promise(reply) &&
               (request->part_count || uc_reply_append(reply, uc_slice_of("")))) {
        const uint64_t promised = request->part_count ? uc_http_part_bytes(request)
                                  : reply->has_length ? reply->length
                                                      : reply->moved_bytes;
        if (reply->moved_bytes != promised)
            uc_http_reply_fail(reply, UC_HTTP_TRANSIENT, -EPROTO,
                               "the body has %" PRIu64 " bytes, not %" PRIu64, reply->moved_bytes, promised);
    }
}
