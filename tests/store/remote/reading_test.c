/* Reading objects from Ceph and nginx: addressing, keys, TLS, pinning, and faults on the way. */
#include "remote_rig.h"

#include "src/store/http/http.h"

#include <time.h>

enum { PAGES = 600 };

static const char *const secret = "made/up+secret";

static void expect_all_pages(const rig *t, uint64_t pages, uint64_t counter)
{
    EXPECT(pages * PAGE, ucache_size(t->region));
    for (uint64_t page = 0; page < pages; page++)
        EXPECT(counter, page_read(t->region, page));
}

static void expect_object(rig *t, const char *url, ucache_remote_config config)
{
    OK(remote_map(t, url, config));
    expect_all_pages(t, 3, 1);
    rig_unmap(t);
}

static remote_text web_url(const rig *t, const char *server, const char *folder)
{
    return remote_format("%s://127.0.0.1:%u/%s%s", server, remote_port(server), folder, remote_name(t));
}

static proxy *map_through_proxy(rig *t, ucache_remote_config config)
{
    proxy *const between = proxy_start(remote_port("S3"));
    config.endpoint = proxy_url(between);
    OK(remote_map(t, remote_put_s3(t, PAGES, 1).text, config));
    return between;
}

static void s3_is_reached_by_path_by_host_name_and_through_tls(rig *t)
{
    const remote_text url = remote_put_s3(t, 3, 1);
    const remote_text named = remote_format("http://localhost:%u/", remote_port("S3"));
    const remote_text tls = remote_format("https://127.0.0.1:%u", remote_port("S3_TLS"));
    expect_object(t, url.text, (ucache_remote_config){0});
    expect_object(t, url.text,
                  (ucache_remote_config){.endpoint = named.text, .flags = UCACHE_REMOTE_VIRTUAL_HOST});
    EXPECT(-EKEYREJECTED, remote_map(t, url.text, (ucache_remote_config){.endpoint = tls.text}));
    OK(setenv("AWS_CA_BUNDLE", remote_setting("CA"), 1));
    expect_object(t, url.text, (ucache_remote_config){.endpoint = tls.text});
    OK(unsetenv("AWS_CA_BUNDLE"));
}

static void tls_needs_a_trusted_certificate_with_the_right_name(rig *t)
{
    remote_put_web(t, 3, 1);
    const ucache_remote_config trusting = {.ca_file = remote_setting("CA")};
    expect_object(t, web_url(t, "HTTPS", "").text, trusting);
    EXPECT(-EKEYREJECTED, remote_map(t, web_url(t, "HTTPS", "").text, (ucache_remote_config){0}));
    SAYS("ca_file");
    EXPECT(-EKEYREJECTED,
           remote_map(t, remote_format("https://localhost:%u/ready", remote_port("HTTPS")).text, trusting));
}

static void redirects_are_followed_on_request_and_never_out_of_tls(rig *t)
{
    remote_put_web(t, 3, 1);
    const ucache_remote_config following = {.ca_file = remote_setting("CA"), .flags = UCACHE_REMOTE_REDIRECTS};
    EXPECT(-EREMOTE, remote_map(t, web_url(t, "HTTP", "to-plain/").text, (ucache_remote_config){0}));
    SAYS("UCACHE_REMOTE_REDIRECTS");
    expect_object(t, web_url(t, "HTTP", "to-plain/").text, following);
    EXPECT(-EPROTO, remote_map(t, web_url(t, "HTTPS", "to-plain/").text, following));
}

static int expect_key(void *context, const uc_s3_entry *entry)
{
    const char **const key = context;
    CHECK(*key && !strcmp(entry->key, *key) && entry->bytes == 5);
    CHECK(labs(entry->modified_seconds - time(NULL)) < 600);
    *key = NULL;
    return 0;
}

static void any_legal_key_is_written_listed_and_read(rig *t)
{
    char longest[UC_S3_KEY_BYTES] = "";
    memset(longest, '%', UC_S3_KEY_BYTES - strlen(remote_name(t)) - 3);
    const char *const keys[] = {"a b+c", "?x=1&y#z", "%41%",           "../.././up", "//two//", "ends/",
                                "é日本", "<&>\"'",   "a\r\nX-Evil: 1", "*:@,;=$\\~", longest};
    for (size_t i = 0; i < COUNT_OF(keys); i++) {
        const remote_text folder =
            remote_format("s3://%s/%s%02zu/", remote_setting("BUCKET"), remote_name(t), i);
        const remote_text url = remote_format("%s%s", folder.text, keys[i]),
                          bytes = remote_format("key%02zu", i);
        char seen[8] = "";
        remote_put_bytes(url.text, bytes.text, 5);
        OK(remote_map(t, url.text, (ucache_remote_config){0}));
        EXPECT(5, ucache_read(t->region, seen, sizeof seen, 0));
        OK(strcmp(seen, bytes.text));
        rig_unmap(t);
        uc_http *client;
        const char *wanted = keys[i];
        OK(uc_http_open(folder.text, NULL, &client));
        OK(uc_s3_list(client, NULL, expect_key, (void *)&wanted));
        CHECK(!wanted);
        uc_http_close(client);
    }
}

static void an_empty_object_and_a_part_of_one_map(rig *t)
{
    remote_put_web(t, 0, 1);
    const remote_text urls[] = {remote_put_s3(t, 0, 1), web_url(t, "HTTP", "")};
    for (size_t i = 0; i < COUNT_OF(urls); i++) {
        OK(remote_map(t, urls[i].text, (ucache_remote_config){0}));
        EXPECT(0, ucache_size(t->region));
        rig_unmap(t);
    }
    ucache_region_config part = {.flags = UCACHE_READ_ONLY, .offset = 2 * PAGE, .length = PAGE + 1};
    EXPECT(-EINVAL, ucache_map(t->cache, remote_put_s3(t, 3, 1).text, &part, &t->region));
    part.length = 0;
    OK(ucache_map(t->cache, urls[0].text, &part, &t->region));
    uint64_t data[2 * PAGE / sizeof(uint64_t)];
    EXPECT(PAGE, ucache_read(t->region, data, sizeof data, 0));
    EXPECT(1, stamp_of(data, PAGE, 2));
}

static void refusals_name_the_object_and_the_likely_cause(rig *t)
{
    const remote_text url = remote_put_s3(t, 3, 1);
    const ucache_remote_config plain = {0}, anonymous = {.flags = UCACHE_REMOTE_ANONYMOUS};
    EXPECT(-ENOENT, remote_map(t, remote_format("%s-not", url.text).text, plain));
    SAYS(url.text), SAYS("no such object");
    EXPECT(-ENOENT, remote_map(t, "s3://no-such-bucket/key", plain));
    SAYS("no such bucket");
    EXPECT(-EACCES, remote_map(t, url.text, anonymous));
    SAYS(url.text), SAYS("AWS_ACCESS_KEY_ID");
    EXPECT(-EACCES, remote_map(t, web_url(t, "HTTP", "forbidden/").text, plain));
    SAYS(remote_name(t)), SAYS("403");
    EXPECT(-EROFS, ucache_map(t->cache, url.text, NULL, &t->region));
    SAYS("UCACHE_READ_ONLY");
    OK(remote_map(t, remote_format("s3://%s/public", remote_setting("BUCKET")).text, anonymous));
    EXPECT(strlen("anyone may read this"), ucache_size(t->region));
}

static int wrong_keys_first(void *context, ucache_credentials *keys)
{
    int *const wrong_left = context;
    snprintf(keys->access_key, sizeof keys->access_key, "UCACHETESTKEY");
    snprintf(keys->secret_key, sizeof keys->secret_key, "%s", (*wrong_left)-- > 0 ? "hushhush" : secret);
    return 0;
}

static void keys_come_from_a_file_or_from_a_callback_that_renews_them(rig *t)
{
    const remote_text url = remote_put_s3(t, 3, 1);
    int wrong_left = 1;
    const ucache_remote_config config = {.get_credentials = wrong_keys_first, .context = &wrong_left};
    expect_object(t, url.text, config);
    EXPECT(-1, wrong_left);
    wrong_left = 100;
    EXPECT(-EACCES, remote_map(t, url.text, config));
    SAYS("secret key");
    CHECK(!strstr(ucache_last_error(), "hushhush") && wrong_left == 98);

    FILE *const file = fopen(t->path, "we");
    CHECK(file);
    fprintf(file, "[other]\naws_access_key_id = UCACHETESTKEY\r\naws_secret_access_key=%s", secret);
    OK(fclose(file));
    OK(setenv("AWS_SHARED_CREDENTIALS_FILE", t->path, 1));
    expect_object(t, url.text, (ucache_remote_config){.profile = "other"});
    EXPECT(-EACCES, remote_map(t, url.text, (ucache_remote_config){.profile = "absent"}));
    SAYS("\"absent\" has no keys");
    OK(setenv("AWS_SHARED_CREDENTIALS_FILE", "/dev/null", 1));
}

static void a_changed_object_is_stale_even_where_conditions_are_ignored(rig *t)
{
    proxy *const careless = proxy_start(remote_port("HTTP"));
    proxy_set(careless, (proxy_rule){.fault = PROXY_STRIP, .text = "if-match:"});
    const remote_text urls[] = {remote_put_s3(t, 8, 1), web_url(t, "HTTP", ""), web_url(t, "HTTP", "untagged/"),
                                remote_format("%s/%s", proxy_url(careless), remote_name(t))};
    for (size_t i = 0; i < 2 * COUNT_OF(urls); i++) {
        remote_text (*const put)(const rig *, uint64_t, uint64_t) = i < 2 ? remote_put_s3 : remote_put_web;
        put(t, 8, 1);
        OK(remote_map(t, urls[i / 2].text, (ucache_remote_config){0}));
        EXPECT(1, page_read(t->region, 0));
        put(t, i % 2 ? 8 : 4, 2);
        EXPECT(-ESTALE, page_read(t->region, 6));
        SAYS("map it again");
        EXPECT(-ESTALE, ucache_ensure_cached_list(t->region, (uint64_t[]){2, 3, 5}, 3));
        EXPECT(1, page_read(t->region, 0));
        EXPECT(PAGE, rig_stats(t).resident_bytes);
        rig_unmap(t);
    }
    OK(remote_map(t, urls[1].text, (ucache_remote_config){0}));
    OK(unlink(remote_put_web(t, 8, 2).text));
    EXPECT(-ESTALE, page_read(t->region, 0));
    SAYS("deleted");
    proxy_stop(careless);
}

static void a_rewrite_within_the_second_of_the_first_write_is_seen(rig *t)
{
    const remote_text path = remote_put_web(t, 3, 1);
    for (const time_t start = time(NULL); time(NULL) == start;)
        usleep(1000);
    file_write_stamped(path.text, 3, PAGE, 1);
    OK(remote_map(t, web_url(t, "HTTP", "").text, (ucache_remote_config){0}));
    file_write_stamped(path.text, 3, PAGE, 2);
    EXPECT(-ESTALE, page_read(t->region, 1));
}

static void a_list_is_all_in_flight_at_once_on_reused_connections(rig *t)
{
    proxy *const between = map_through_proxy(t, (ucache_remote_config){.attempts = 1, .timeout_ms = 60000});
    for (uint64_t round = 0; round < 2; round++) {
        uint64_t pages[128];
        for (size_t i = 0; i < COUNT_OF(pages); i++)
            pages[i] = i / 2 * 8 + i % 2 + round * 4;
        proxy_set(between, (proxy_rule){.fault = PROXY_GATHER, .count = 64});
        OK(ucache_ensure_cached_list(t->region, pages, COUNT_OF(pages)));
        EXPECT(64, proxy_count(between).requests);
        EXPECT(round ? 0 : 63, proxy_count(between).connections);
    }
    ucache_region_info info;
    OK(ucache_describe_region(t->region, &info));
    EXPECT(1 + 128, info.store.network_requests);
    EXPECT(1 + 256 * PAGE, info.store.network_bytes);
    expect_all_pages(t, PAGES, 1);
    proxy_stop(between);
}

static void prefetch_keeps_many_requests_in_flight(rig *t)
{
    enum { REQUESTS = 24, MANY_PAGES = REQUESTS * 128 };
    proxy *const between = proxy_start(remote_port("HTTP"));
    remote_put_web(t, MANY_PAGES, 1);
    rig_create(t, 32 * MIB);
    OK(remote_map(t, remote_format("%s/%s", proxy_url(between), remote_name(t)).text,
                  (ucache_remote_config){.attempts = 1, .timeout_ms = 60000}));
    proxy_set(between, (proxy_rule){.fault = PROXY_GATHER, .count = REQUESTS});
    OK(ucache_prefetch(t->region, 0, UCACHE_ALL));
    OK(ucache_check(t->cache));
    EXPECT(MANY_PAGES, rig_stats(t).prefetches);
    expect_all_pages(t, MANY_PAGES, 1);
    proxy_stop(between);
}

static void passing_faults_are_retried_unseen(rig *t)
{
    proxy *const between = map_through_proxy(t, (ucache_remote_config){.timeout_ms = 700, .attempts = 20});
    const proxy_fault faults[] = {PROXY_RESET,    PROXY_LOSE_REPLY, PROXY_TRUNCATE,
                                  PROXY_THROTTLE, PROXY_STALL,      PROXY_TRICKLE};
    for (size_t i = 0; i < COUNT_OF(faults); i++) {
        proxy_set(between, (proxy_rule){.fault = faults[i], .every = 3, .count = 2, .delay_ms = 20});
        expect_all_pages(t, PAGES, 1);
        EXPECT(2, proxy_count(between).hits);
        OK(ucache_check(t->cache));
        OK(ucache_evict(t->region, 0, UCACHE_ALL));
    }
    EXPECT(0, rig_stats(t).read_errors);
    proxy_stop(between);
}

static void lasting_faults_fail_a_run_after_few_requests_and_then_heal(rig *t)
{
    proxy *const between = map_through_proxy(t, (ucache_remote_config){.attempts = 3});
    const struct {
        proxy_rule rule;
        int error;
        uint32_t most_requests;
        const char *cause;
    } cases[] = {{{.fault = PROXY_THROTTLE}, -EREMOTEIO, 3, "SlowDown"},
                 {{.fault = PROXY_RESET}, -ECONNRESET, 4, "3 attempts"},
                 {{.fault = PROXY_TRUNCATE}, -ECONNRESET, 3, "3 attempts"}};
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        proxy_set(between, cases[i].rule);
        EXPECT(cases[i].error, ucache_ensure_cached(t->region, 200 - 50 * i, 40));
        SAYS(cases[i].cause), SAYS(remote_name(t));
        CHECK(proxy_count(between).requests >= 3 && proxy_count(between).requests <= cases[i].most_requests);
        EXPECT(0, rig_stats(t).resident_bytes);
    }
    proxy_set(between, (proxy_rule){0});
    expect_all_pages(t, PAGES, 1);
    proxy_stop(between);
}

static void a_server_that_ignores_ranges_gives_no_data(rig *t)
{
    proxy *const between = proxy_start(remote_port("HTTP"));
    const remote_text url = remote_format("%s/%s", proxy_url(between), remote_name(t));
    remote_put_web(t, 8, 1);
    proxy_set(between, (proxy_rule){.fault = PROXY_STRIP, .text = "range:", .skip = 1});
    OK(remote_map(t, url.text, (ucache_remote_config){0}));
    EXPECT(-ENOTSUP, page_read(t->region, 5));
    EXPECT(-ENOTSUP, page_read(t->region, 0));
    rig_unmap(t);
    EXPECT(-ENOTSUP, remote_map(t, url.text, (ucache_remote_config){0}));
    SAYS("ignores ranges");
    proxy_stop(between);
}

static uc_http_request put_of(const char *key, struct iovec *body)
{
    return (uc_http_request){.method = UC_HTTP_PUT, .key = key, .parts = body, .part_count = 1};
}

static void a_refused_put_is_told_from_one_whose_reply_was_lost(rig *t)
{
    proxy *const between = proxy_start(remote_port("S3"));
    const remote_text url = remote_format("s3://%s/%s/", remote_setting("BUCKET"), remote_name(t));
    uc_http *client;
    OK(uc_http_open(url.text, &(ucache_remote_config){.endpoint = proxy_url(between), .attempts = 2}, &client));
    struct iovec one = {"one", 3}, two = {"two", 3};
    /* On a new connection the second send is ours, and on a reused one it is libcurl's own. */
    for (size_t i = 0; i < 2; i++) {
        uc_http_request put = put_of(i ? "reused" : "new", &one);
        put.if_absent = true;
        proxy_set(between, (proxy_rule){.fault = PROXY_LOSE_REPLY, .count = 1});
        EXPECT(-ESTALE, uc_http_run(client, &put, 1));
        CHECK(put.uncertain);
        EXPECT(-ESTALE, uc_http_run(client, &put, 1));
        CHECK(!put.uncertain);
    }
    uc_http_request head = {.method = UC_HTTP_HEAD, .key = "new"}, put = put_of("new", &two);
    uc_http_request get = {.key = "new", .max_body_bytes = 2},
                    removal = {.method = UC_HTTP_DELETE, .key = "new"};
    OK(uc_http_run(client, &head, 1));
    EXPECT(3, head.object_bytes);
    put.if_match = head.etag;
    OK(uc_http_run(client, &put, 1));
    CHECK(put.etag[0] && strcmp(put.etag, head.etag) != 0);
    EXPECT(-ESTALE, uc_http_run(client, &put, 1));
    EXPECT(-EFBIG, uc_http_run(client, &get, 1));
    get.max_body_bytes = 3;
    OK(uc_http_run(client, &get, 1));
    OK(strcmp(get.body, "two"));
    free(get.body);
    OK(uc_http_run(client, &removal, 1));
    EXPECT(-ENOENT, uc_http_run(client, &head, 1));
    uc_http_close(client);
    proxy_stop(between);
}

static int count_in_order(void *context, const uc_s3_entry *entry)
{
    size_t *const count = context;
    return strcmp(entry->key, remote_format("k &%04zu", (*count)++).text);
}

static void a_listing_runs_past_its_first_page(rig *t)
{
    enum { OBJECTS = 1003 };
    static uc_http_request puts[OBJECTS];
    static char keys[OBJECTS][8];
    uc_http *client;
    const remote_text tls = remote_format("https://127.0.0.1:%u", remote_port("S3_TLS"));
    const ucache_remote_config config = {
        .endpoint = tls.text, .ca_file = remote_setting("CA"), .connections = 8};
    OK(uc_http_open(remote_format("s3://%s/%s/", remote_setting("BUCKET"), remote_name(t)).text, &config,
                    &client));
    struct iovec body = {"x", 1};
    for (size_t i = 0; i < OBJECTS; i++) {
        snprintf(keys[i], sizeof keys[i], "k &%04zu", i);
        puts[i] = put_of(keys[i], &body);
    }
    OK(uc_http_run(client, puts, OBJECTS));
    size_t count = 0;
    OK(uc_s3_list(client, "k ", count_in_order, &count));
    EXPECT(OBJECTS, count);
    uc_http_close(client);
}

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
        ONCE(s3_is_reached_by_path_by_host_name_and_through_tls),
        ONCE(tls_needs_a_trusted_certificate_with_the_right_name),
        ONCE(redirects_are_followed_on_request_and_never_out_of_tls),
        ONCE(any_legal_key_is_written_listed_and_read),
        ONCE(an_empty_object_and_a_part_of_one_map),
        ONCE(refusals_name_the_object_and_the_likely_cause),
        ONCE(keys_come_from_a_file_or_from_a_callback_that_renews_them),
        EACH_PLACEMENT(a_changed_object_is_stale_even_where_conditions_are_ignored),
        ONCE(a_rewrite_within_the_second_of_the_first_write_is_seen),
        EACH_PLACEMENT(a_list_is_all_in_flight_at_once_on_reused_connections),
        ONCE(prefetch_keeps_many_requests_in_flight),
        ONCE(passing_faults_are_retried_unseen),
        EACH_PLACEMENT(lasting_faults_fail_a_run_after_few_requests_and_then_heal),
        ONCE(a_server_that_ignores_ranges_gives_no_data),
        ONCE(a_refused_put_is_told_from_one_whose_reply_was_lost),
        ONCE(a_listing_runs_past_its_first_page),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
