/* From a URL and the settings to the one host that is contacted, and the path of each request. A URL that is
 * refused is never quoted, since there is no telling which part of it is a secret. */
#include "parts.h"

#define UCACHE_HOST_LABEL "abcdefghijklmnopqrstuvwxyz0123456789-"

bool uc_is_url(const char *path)
{
    uc_slice rest = uc_slice_of(path);
    return uc_slice_take_word(&rest, "s3://") || uc_slice_take_word(&rest, "http://") ||
           uc_slice_take_word(&rest, "https://");
}

typedef struct uc_url {
    bool tls, has_user, numeric_host;
    uc_slice host; /* with its port */
    uc_slice path;
    bool has_query;
} uc_url;

static bool uc_url_check_host(uc_url *url)
{
    uc_slice rest = url->host;
    const bool bracketed = uc_slice_take_word(&rest, "[");
    const uc_slice name = uc_slice_take_until(&rest, bracketed ? ']' : ':');
    url->numeric_host = bracketed || uc_slice_has_only(name, "0123456789.");
    if (!name.length || url->host.length > 300 ||
        !uc_slice_has_only(name, bracketed ? "0123456789abcdefABCDEF:." : UCACHE_ALPHANUMERIC "-._"))
        return false;
    if (!rest.length)
        return name.length + (bracketed ? 2 : 0) == url->host.length;
    uint64_t port;
    return (!bracketed || uc_slice_take_word(&rest, ":")) && uc_slice_take_number(&rest, &port) &&
           !rest.length && port && port <= UINT16_MAX;
}

static int uc_url_split(const char *text, const char *what, uc_url *url)
{
    uc_slice rest = uc_slice_of(text);
    if (!uc_slice_is_printable(rest) || strpbrk(text, " \\"))
        return UCACHE_FAIL(-EINVAL,
                           "the %s holds a space, a backslash or a control character; percent-encode it", what);
    *url = (uc_url){.tls = uc_slice_take_word(&rest, "https://")};
    if (!url->tls && !uc_slice_take_word(&rest, "http://"))
        return UCACHE_FAIL(-EINVAL, "the %s must start with https:// or http://", what);
    const size_t authority_bytes = strcspn(rest.start, "/?#");
    const char *const at = memrchr(rest.start, '@', authority_bytes), *const path =
                                                                          rest.start + authority_bytes;
    url->has_user = at != NULL;
    url->host.start = at ? at + 1 : rest.start;
    url->host.length = (size_t)(path - url->host.start);
    url->path = (uc_slice){path, strcspn(path, "?#")};
    url->has_query = path[url->path.length];
    return uc_url_check_host(url) ? 0 : UCACHE_FAIL(-EINVAL, "the %s has no valid host and port", what);
}

static int uc_target_parse_plain(const char *text, uc_http_target *target)
{
    uc_url url;
    if (!uc_slice_copy(uc_slice_of(text), target->url, sizeof target->url))
        return UCACHE_FAIL(-ENAMETOOLONG, "the URL is longer than %d bytes", UC_URL_BYTES - 1);
    const int error = uc_url_split(text, "URL", &url);
    if (error)
        return error;
    target->tls = url.tls;
    uc_slice_copy(url.host, target->host, sizeof target->host);
    uc_text name = uc_text_in(target->name, sizeof target->name);
    uc_text_add(&name, "http%s://%s%.*s", url.tls ? "s" : "", target->host, (int)url.path.length,
                url.path.start);
    return 0;
}

/* The first that is set of: the config's field, two variables, and the profile's setting. */
static int uc_target_setting(const ucache_remote_config *config, const char *given, const char *const names[3],
                             char *value, size_t capacity)
{
    for (size_t i = 0; i < 2 && !given; i++)
        given = uc_environment(names[i]);
    if (given)
        return *given && uc_slice_copy(uc_slice_of(given), value, capacity)
                   ? 0
                   : UCACHE_FAIL(-EINVAL, "the %s is empty or too long", names[2]);
    uc_s3_profile profile;
    const int error = uc_s3_profile_choose(config, &profile);
    return error ? error : uc_s3_profile_setting(&profile, names[2], value, capacity);
}

static int uc_target_choose_region(const ucache_remote_config *config, uc_http_target *target)
{
    static const char *const names[] = {"AWS_REGION", "AWS_DEFAULT_REGION", "region"};
    const int error =
        uc_target_setting(config, config->aws_region, names, target->region, sizeof target->region);
    if (!error && !target->region[0])
        uc_slice_copy(uc_slice_of("us-east-1"), target->region, sizeof target->region);
    if (!error && !uc_slice_has_only(uc_slice_of(target->region), UCACHE_ALPHANUMERIC "-_"))
        return UCACHE_FAIL(-EINVAL, "the region may hold only letters, digits, '-' and '_'");
    return error;
}

static int uc_target_choose_host(const ucache_remote_config *config, const char *bucket, uc_http_target *target)
{
    static const char *const names[] = {"AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "endpoint_url"};
    char endpoint[512];
    int error = uc_target_setting(config, config->endpoint, names, endpoint, sizeof endpoint);
    if (error)
        return error;
    const bool aws = !endpoint[0];
    if (aws) {
        uc_text text = uc_text_in(endpoint, sizeof endpoint);
        uc_text_add(&text, "https://s3.%s.amazonaws.com%s", target->region,
                    strncmp(target->region, "cn-", 3) ? "" : ".cn");
    }
    uc_url url;
    if ((error = uc_url_split(endpoint, "endpoint", &url)))
        return error;
    if (url.has_user || url.has_query)
        return UCACHE_FAIL(-EINVAL, "the endpoint can have neither a user nor a query");
    /* A wildcard certificate covers one label, so a bucket with dots goes in the path. */
    const bool in_host = config->flags & UCACHE_REMOTE_VIRTUAL_HOST ||
                         (aws && !(config->flags & UCACHE_REMOTE_PATH_STYLE) &&
                          uc_slice_has_only(uc_slice_of(bucket), UCACHE_HOST_LABEL));
    if (in_host && (url.numeric_host || !uc_slice_has_only(uc_slice_of(bucket), UCACHE_HOST_LABEL ".")))
        return UCACHE_FAIL(-EINVAL, "the bucket and the endpoint make no host name; use path-style addressing");
    while (url.path.length && url.path.start[url.path.length - 1] == '/')
        url.path.length--;
    target->tls = url.tls;
    uc_text host = uc_text_in(target->host, sizeof target->host);
    uc_text_add(&host, "%s%s%.*s", in_host ? bucket : "", in_host ? "." : "", (int)url.host.length,
                url.host.start);
    uc_text path = uc_text_in(target->bucket_path, sizeof target->bucket_path);
    uc_text_add(&path, "%.*s%s%s", (int)url.path.length, url.path.start, in_host ? "" : "/",
                in_host ? "" : bucket);
    return 0;
}

int uc_http_target_parse(const char *url, const ucache_remote_config *config, uc_http_target *target)
{
    uc_slice rest = uc_slice_of(url);
    memset(target, 0, sizeof *target);
    if (!(target->s3 = uc_slice_take_word(&rest, "s3://")))
        return uc_target_parse_plain(url, target);
    char bucket[256];
    const uc_slice given = uc_slice_take_until(&rest, '/');
    if (!uc_slice_copy(given, bucket, sizeof bucket) || !uc_slice_has_only(given, UCACHE_ALPHANUMERIC "-._") ||
        uc_slice_has_only(given, "."))
        return UCACHE_FAIL(-EINVAL,
                           "the URL is not s3://bucket/key, with a bucket of letters, digits and \"-._\"");
    if (!uc_slice_copy(rest, target->key, sizeof target->key))
        return UCACHE_FAIL(-ENAMETOOLONG, "a key in the bucket %s is longer than %d bytes", bucket,
                           UC_S3_KEY_BYTES);
    uc_text name = uc_text_in(target->name, sizeof target->name);
    uc_text_add(&name, "s3://%s/", bucket);
    for (const char *next = target->key; *next; next++)
        uc_text_add(&name, "%c", uc_slice_is_printable((uc_slice){next, 1}) ? *next : '?');
    const int error = uc_target_choose_region(config, target);
    return error ? error : uc_target_choose_host(config, bucket, target);
}

void uc_s3_path(const uc_http_target *target, const uc_http_request *request, uc_text *path)
{
    uc_text_add(path, "%s/", target->bucket_path);
    if (request->query)
        return;
    uc_text_add_encoded(path, target->key, "/");
    uc_text_add_encoded(path, request->key ? request->key : "", "/");
}

void uc_http_target_url(const uc_http_target *target, const uc_http_request *request, uc_text *url)
{
    if (!target->s3) {
        uc_text_add(url, "%s", target->url);
        return;
    }
    uc_text_add(url, "http%s://%s", target->tls ? "s" : "", target->host);
    uc_s3_path(target, request, url);
    if (request->query)
        uc_text_add(url, "?%s", request->query);
}
