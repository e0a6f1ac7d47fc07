/* The HTTP client without real servers: signatures, addressing, and replies that a sound server never sends.
 * URLs of AWS are only inspected; the one host that is contacted is the test's own proxy. */
#include "remote_rig.h"

#include "src/store/http/parts.h"

static uc_http_target target;
static const ucache_credentials no_keys;

static void expect_digest(const uint8_t *digest, const char *hex)
{
    for (size_t i = 0; i < UC_SHA256_BYTES; i++)
        OK(strncmp(hex + 2 * i, remote_format("%02x", digest[i]).text, 2));
}

/* From FIPS 180 and RFC 4231. */
static void hashes_match_the_published_examples(rig *t)
{
    (void)t;
    uint8_t digest[UC_SHA256_BYTES], key[131];
    uc_sha256((struct iovec[]){{"abcdbcdecdefdefgefghfghighij", 28}, {"hijkijkljklmklmnlmnomnopnopq", 28}}, 2,
              digest);
    expect_digest(digest, "248d6a61d20638b8e5c026930c3e6039a33ce45964ff2167f6ecedd419db06c1");
    memset(key, 0xaa, sizeof key);
    uc_hmac_sha256(key, sizeof key, "Test Using Larger Than Block-Size Key - Hash Key First", digest);
    expect_digest(digest, "60e431591ee0b67f0d8a26aacbf5b77f8e0bc6213728c5140546040f0ee37f54");
}

/* From the S3 API reference, with its made-up keys. */
static void signatures_match_the_examples_of_aws(rig *t)
{
    (void)t;
    ucache_credentials keys = {.access_key = "AKIAIOSFODNN7EXAMPLE",
                               .secret_key = "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY"};
    const ucache_remote_config config = {.endpoint = "https://s3.amazonaws.com",
                                         .flags = UCACHE_REMOTE_VIRTUAL_HOST};
    char buffer[UC_HEADERS_BYTES];
    const uc_http_request requests[] = {{.parts = &(struct iovec){buffer, 10}, .part_count = 1},
                                        {.query = "max-keys=2&prefix=J"}};
    const char *const signatures[] = {"f0e8bdb87c964420e857bd35b5d6ed310bd44f0170aba48dd91039c6036bdb41",
                                      "34b48302e7b5fa45bde8084f4b7868a86f0a534bc59db6670ed5711ef69dc6f7"};
    OK(uc_http_target_parse("s3://examplebucket/test.txt", &config, &target));
    for (size_t i = 0; i < COUNT_OF(requests); i++) {
        uc_text headers = uc_text_in(buffer, sizeof buffer);
        OK(uc_http_headers(&target, &keys, &requests[i],
                           uc_parse_http_date(uc_slice_of("Fri, 24 May 2013 00:00:00 GMT")), &headers));
        CHECK(strstr(buffer, signatures[i]));
    }
    snprintf(keys.session_token, sizeof keys.session_token, "token");
    uc_text headers = uc_text_in(buffer, sizeof buffer);
    OK(uc_http_headers(&target, &keys, requests, 1, &headers));
    CHECK(strstr(buffer, "\nx-amz-security-token:token\n") && strstr(buffer, ";x-amz-security-token,"));
    EXPECT(-EINVAL,
           uc_http_headers(&target, &no_keys, &(uc_http_request){.if_match = "a\r\nb: c"}, 1, &headers));
}

static void expect_url(const char *given, ucache_remote_config config, const char *wanted)
{
    char buffer[UC_URL_BYTES];
    uc_text url = uc_text_in(buffer, sizeof buffer);
    OK(uc_http_target_parse(given, &config, &target));
    uc_http_target_url(&target, &(uc_http_request){0}, &url);
    assert_string_equal(buffer, wanted);
}

static void the_endpoint_comes_from_the_config_then_the_environment_then_the_profile(rig *t)
{
    const ucache_remote_config none = {0};
    OK(unsetenv("AWS_ENDPOINT_URL"));
    expect_url("s3://b/a b/+", none, "https://b.s3.us-east-1.amazonaws.com/a%20b/%2B");
    expect_url("s3://b.c/k", (ucache_remote_config){.aws_region = "cn-north-1"},
               "https://s3.cn-north-1.amazonaws.com.cn/b.c/k");
    FILE *const file = fopen(t->path, "we");
    CHECK(file);
    fputs("[default]\nregion = eu-west-1\ns3 =\n  region = no\n[profile own]\nendpoint_url = "
          "http://[::1]:9/at/\n",
          file);
    OK(fclose(file));
    OK(setenv("AWS_CONFIG_FILE", t->path, 1));
    expect_url("s3://b/k", (ucache_remote_config){.flags = UCACHE_REMOTE_PATH_STYLE},
               "https://s3.eu-west-1.amazonaws.com/b/k");
    expect_url("s3://b/k", (ucache_remote_config){.profile = "own"}, "http://[::1]:9/at/b/k");
    OK(setenv("AWS_DEFAULT_REGION", "second", 1));
    expect_url("s3://b/k", none, "https://b.s3.second.amazonaws.com/k");
    OK(setenv("AWS_REGION", "first", 1));
    expect_url("s3://b/k", none, "https://b.s3.first.amazonaws.com/k");
    OK(setenv("AWS_ENDPOINT_URL", "http://127.0.0.1:1", 1));
    expect_url("s3://b/k", (ucache_remote_config){.profile = "own"}, "http://127.0.0.1:1/b/k");
    OK(setenv("AWS_ENDPOINT_URL_S3", "http://127.0.0.1:2", 1));
    expect_url("s3://b/k", none, "http://127.0.0.1:2/b/k");
    expect_url("s3://b/k", (ucache_remote_config){.endpoint = "https://x.invalid"}, "https://x.invalid/b/k");
    OK(unsetenv("AWS_ENDPOINT_URL_S3") | unsetenv("AWS_REGION") | unsetenv("AWS_DEFAULT_REGION"));
    OK(setenv("AWS_CONFIG_FILE", "/dev/null", 1));
}

static void what_could_inject_a_header_or_a_host_is_refused_unquoted(rig *t)
{
    (void)t;
    const char *const urls[] = {
        "http://h/hush\r\nX: 1", "http://h/a hush", "http://u:hush/x@h/", "http://h\\hush", "http:///hush",
        "http://h:99999/hush",   "s3://u:hush@b/k", "s3://../hush",       "s3:///hush",     "s3://b?hush/k"};
    for (size_t i = 0; i < COUNT_OF(urls); i++) {
        EXPECT(-EINVAL, uc_http_target_parse(urls[i], &(ucache_remote_config){0}, &target));
        CHECK(!strstr(ucache_last_error(), "hush"));
    }
    const ucache_remote_config configs[] = {
        {.aws_region = "x.invalid/"}, {.endpoint = "h"},          {.endpoint = ""},
        {.endpoint = "http://h\nX"},  {.endpoint = "http://u@h"}, {.flags = UCACHE_REMOTE_VIRTUAL_HOST}};
    for (size_t i = 0; i < COUNT_OF(configs); i++)
        EXPECT(-EINVAL, uc_http_target_parse("s3://b/k", &configs[i], &target));
}

static int scripted_keys(void *context, ucache_credentials *keys)
{
    *keys = *(const ucache_credentials *)context;
    return keys->access_key[0] ? 0 : ucache_set_error(-EIO, "the vault is shut");
}

static void keys_are_renewed_before_they_expire_and_outlive_a_failed_renewal(rig *t)
{
    (void)t;
    static uc_s3_keys keys;
    ucache_credentials source = {.access_key = "A", .secret_key = "s", .expires_at_seconds = 5000};
    OK(uc_s3_keys_open(&(ucache_remote_config){.get_credentials = scripted_keys, .context = &source}, &keys));
    OK(uc_s3_keys_renew(&keys, false, 1000));
    source.access_key[0] = 'B';
    OK(uc_s3_keys_renew(&keys, false, 4000));
    EXPECT('A', keys.now.access_key[0]);
    OK(uc_s3_keys_renew(&keys, false, 4800));
    source.access_key[0] = '\0';
    OK(uc_s3_keys_renew(&keys, false, 4990));
    EXPECT('B', keys.now.access_key[0]);
    EXPECT(-EACCES, uc_s3_keys_renew(&keys, false, 5001));
    SAYS("the vault is shut");
    source = (ucache_credentials){.access_key = "A", .secret_key = "s", .session_token = "t\r\nX:1"};
    EXPECT(-EINVAL, uc_s3_keys_renew(&keys, true, 5002));
}

#ifdef UCACHE_WITH_CURL

#define PARTIAL "HTTP/1.1 206 OK\r\nConnection: close\r\nETag: \"1\"\r\n"
#define FIRST_BYTE PARTIAL "Content-Range: bytes 0-0/4\r\nContent-Length: 1\r\n\r\na"
#define ALL_FOUR PARTIAL "Content-Range: bytes 0-3/4\r\n"

static void answer(proxy *server, const char *text)
{
    proxy_set(server, (proxy_rule){.fault = PROXY_ANSWER, .text = text});
}

static void only_the_exact_range_is_taken_for_data(rig *t)
{
    const struct {
        const char *reply;
        ssize_t result;
    } cases[] = {
        {ALL_FOUR "Content-Length: 4\r\n\r\nab", -ECONNRESET},
        {ALL_FOUR "Content-Length: 3\r\n\r\nabc", -EPROTO},
        {ALL_FOUR "Content-Length: 5\r\n\r\nabcde", -EPROTO},
        {ALL_FOUR "\r\nabc", -EPROTO},
        {ALL_FOUR "\r\nabcde", -EPROTO},
        {ALL_FOUR "Transfer-Encoding: chunked\r\n\r\n4\r\nabcd\r\n1\r\ne\r\n0\r\n\r\n", -EPROTO},
        {PARTIAL "Content-Range: bytes 1-4/5\r\n\r\nbcde", -EPROTO},
        {PARTIAL "Content-Range: bytes 1-3/4\r\n\r\nbcde", -EPROTO},
        {PARTIAL "Content-Range: bytes 0-3/*\r\n\r\nabcd", -EPROTO},
        {PARTIAL "Content-Range: bytes 0-3/9\r\n\r\nabcd", -ESTALE},
        {PARTIAL "\r\nabcd", -EPROTO},
        {"HTTP/1.1 204 Nothing\r\n\r\n", -EPROTO},
        {"HTTP/1.1 500 Oops\r\nContent-Length: 4\r\n\r\nabcd", -EREMOTEIO},
        {ALL_FOUR "Transfer-Encoding: chunked\r\n\r\n1\r\na\r\n3\r\nbcd\r\n0\r\n\r\n", 4},
    };
    proxy *const server = proxy_start(0);
    char data[8] = "";
    answer(server, FIRST_BYTE);
    OK(remote_map(t, proxy_url(server), (ucache_remote_config){.attempts = 1}));
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        answer(server, cases[i].reply);
        EXPECT(cases[i].result, ucache_read(t->region, data, sizeof data, 0));
    }
    OK(strcmp(data, "abcd"));
    rig_unmap(t);
    answer(server, "HTTP/1.1 206 OK\r\nETag: W/\"1\"\r\nContent-Range: bytes 0-0/4\r\n\r\na");
    EXPECT(-ENOTSUP, remote_map(t, proxy_url(server), (ucache_remote_config){0}));
    proxy_set(server, (proxy_rule){.fault = PROXY_STALL});
    EXPECT(-ETIMEDOUT,
           remote_map(t, proxy_url(server), (ucache_remote_config){.attempts = 2, .timeout_ms = 50}));
    proxy_stop(server);
}

static void a_range_that_ends_elsewhere_is_refused_though_its_body_fits(rig *t)
{
    proxy *const server = proxy_start(0);
    char data[4];
    answer(server, FIRST_BYTE);
    OK(remote_map(t, proxy_url(server), (ucache_remote_config){.attempts = 1}));
    answer(server, PARTIAL "Content-Range: bytes 0-2/4\r\n\r\nabcd");
    EXPECT(-EPROTO, ucache_read(t->region, data, sizeof data, 0));
    SAYS("wrong range");
    proxy_stop(server);
}

static remote_text reply_of_version(const char *version, const char *body)
{
    return remote_format("HTTP/1.1 206 OK\r\nConnection: close\r\n%s\r\nContent-Range: bytes 0-%zu/4\r\n\r\n%s",
                         version, strlen(body) - 1, body);
}

#define MODIFIED(second) "Last-Modified: Mon, 01 Jan 2024 00:00:0" #second " GMT"

static void another_version_of_the_same_length_is_stale(rig *t)
{
    const char *const versions[][2] = {{"ETag: \"1\"", "ETag: \"2\""},
                                       {"ETag: \"1\"", "Server: untagged"},
                                       {MODIFIED(1), MODIFIED(2)},
                                       {"ETag: W/\"1\"\r\n" MODIFIED(1), "ETag: W/\"1\"\r\n" MODIFIED(2)}};
    proxy *const server = proxy_start(0);
    for (size_t i = 0; i < COUNT_OF(versions); i++) {
        static remote_text first, changed, same;
        first = reply_of_version(versions[i][0], "a");
        answer(server, first.text);
        OK(remote_map(t, proxy_url(server), (ucache_remote_config){.attempts = 1}));
        char data[4];
        changed = reply_of_version(versions[i][1], "wxyz");
        answer(server, changed.text);
        EXPECT(-ESTALE, ucache_read(t->region, data, sizeof data, 0));
        same = reply_of_version(versions[i][0], "abcd");
        answer(server, same.text);
        EXPECT(sizeof data, ucache_read(t->region, data, sizeof data, 0));
        OK(memcmp(data, "abcd", sizeof data));
        rig_unmap(t);
    }
    proxy_stop(server);
}

static void an_error_code_or_a_region_is_quoted_only_if_it_is_a_bare_word(rig *t)
{
    proxy *const server = proxy_start(0);
    answer(server, "HTTP/1.1 400 No\r\nx-amz-bucket-region: key=hush\r\n\r\n<Code>Bad key: hush</Code>");
    EXPECT(-EREMOTEIO, remote_map(t, proxy_url(server), (ucache_remote_config){0}));
    SAYS("(HTTP 400)");
    proxy_stop(server);
}

static void secrets_reach_no_message_and_no_other_host(rig *t)
{
    proxy *const server = proxy_start(0), *const other = proxy_start(0);
    const remote_text moved = remote_format(
        "HTTP/1.1 307 Go\r\nLocation: %s/k\r\nx-amz-bucket-region: far-1\r\n\r\n", proxy_url(other));
    const remote_text url = remote_format("http://me:hush@127.0.0.1:%u/k?signature=hush", proxy_port(server));
    const ucache_remote_config config = {.endpoint = proxy_url(server), .flags = UCACHE_REMOTE_REDIRECTS};
    OK(setenv("AWS_ACCESS_KEY_ID", "K", 1) | setenv("AWS_SECRET_ACCESS_KEY", "hush", 1) |
       setenv("AWS_SESSION_TOKEN", "hush", 1));
    answer(server, "HTTP/1.1 400 hush\r\n\r\n<Error><Code>ExpiredToken</Code><Token-0>hush</Token-0></Error>");
    EXPECT(-EACCES, remote_map(t, "s3://b/k", config));
    CHECK(strstr(ucache_last_error(), "expired") && !strstr(ucache_last_error(), "hush"));
    CHECK(strstr(proxy_count(server).last_head, "x-amz-security-token:hush"));
    EXPECT(-EACCES, remote_map(t, url.text, config));
    CHECK(strstr(ucache_last_error(), "/k") && !strstr(ucache_last_error(), "hush"));
    answer(server, moved.text);
    answer(other, FIRST_BYTE);
    EXPECT(-EREMOTE, remote_map(t, "s3://b/k", config));
    SAYS("far-1");
    EXPECT(0, proxy_count(other).connections);
    OK(remote_map(t, url.text, config));
    CHECK(strcasestr(proxy_count(server).last_head, "authorization"));
    CHECK(!strcasestr(proxy_count(other).last_head, "authorization") &&
          !strstr(proxy_count(other).last_head, "hush"));
    proxy_stop(server);
    proxy_stop(other);
}

#else

static void a_url_is_refused_with_the_remedy(rig *t)
{
    EXPECT(-ENOTSUP, remote_map(t, "s3://b/k", (ucache_remote_config){0}));
    SAYS("UCACHE_WITH_CURL");
}

#endif

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
        ONCE(hashes_match_the_published_examples),
        ONCE(signatures_match_the_examples_of_aws),
        ONCE(the_endpoint_comes_from_the_config_then_the_environment_then_the_profile),
        ONCE(what_could_inject_a_header_or_a_host_is_refused_unquoted),
        ONCE(keys_are_renewed_before_they_expire_and_outlive_a_failed_renewal),
#ifdef UCACHE_WITH_CURL
        EACH_PLACEMENT(only_the_exact_range_is_taken_for_data),
        ONCE(a_range_that_ends_elsewhere_is_refused_though_its_body_fits),
        ONCE(another_version_of_the_same_length_is_stale),
        ONCE(an_error_code_or_a_region_is_quoted_only_if_it_is_a_bare_word),
        ONCE(secrets_reach_no_message_and_no_other_host),
#else
        ONCE(a_url_is_refused_with_the_remedy),
#endif
    };
    remote_forget_environment();
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
