/* Feeds every parser of the HTTP client with mutations of sound input, in memory of exactly that length so
 * that a sanitizer sees any overrun. Nothing here opens a socket. UCACHE_FUZZ_ROUNDS makes it longer. */
#include "remote_rig.h"

#include "src/store/http/parts.h"

enum { MOST_BYTES = 4 * KIB };

static size_t mutate(uint64_t *random, char *text, size_t length)
{
    static const char *const words[] = {"\r\n",
                                        "%",
                                        "&#x",
                                        "&amp;",
                                        "<",
                                        "</",
                                        "/",
                                        "@",
                                        ":",
                                        "[",
                                        "]",
                                        "?",
                                        "=",
                                        "-",
                                        " ",
                                        "0",
                                        "18446744073709551616",
                                        "9223372036854775799"};
    const size_t at = rig_random(random) % (length + 1), run = rig_random(random) % (length - at + 1);
    const char *const word = words[rig_random(random) % COUNT_OF(words)];
    const uint64_t choice = rig_random(random) % 5;
    if (choice == 0 && at < length)
        text[at] = (char)rig_random(random);
    if (choice == 1 || choice == 2) {
        const size_t cut = choice == 1 ? run : run % 3;
        memmove(text + at, text + at + cut, length - at - cut);
        return length - cut;
    }
    const size_t added = choice == 3 ? run : strlen(word);
    if (choice == 0 || length + added > MOST_BYTES)
        return length;
    memmove(text + at + added, text + at, length - at); /* which alone repeats the run */
    for (size_t i = 0; choice == 4 && i < added; i++)
        text[at + i] = word[i];
    return length + added;
}

/* `accepts` checks whatever the parser made of the input. Both outcomes must come up. */
static void fuzz(rig *t, const char *sound, bool (*accepts)(uc_slice input))
{
    const char *const given = getenv("UCACHE_FUZZ_ROUNDS");
    const uint64_t rounds = given ? strtoull(given, NULL, 10) : 20000;
    uint64_t accepted = 0;
    CHECK(accepts(uc_slice_of(sound)));
    for (uint64_t round = 0; round < rounds; round++) {
        char text[MOST_BYTES];
        size_t length = (size_t)snprintf(text, sizeof text, "%s", sound);
        for (uint64_t changes = 1 + rig_random(&t->random) % 4; changes; changes--)
            length = mutate(&t->random, text, length);
        char *const exact = malloc(length + !length);
        CHECK(exact);
        accepted += accepts((uc_slice){memcpy(exact, text, length), length});
        free(exact);
    }
    CHECK(accepted > 0 && accepted < rounds);
}

static bool accepts_reply(uc_slice input, uc_http_request *request, uc_slice *body)
{
    uc_http_reply reply;
    uc_http_reply_begin(&reply, request, true, true);
    for (uc_slice line; uc_slice_trim(line = uc_slice_take_until(&input, '\n')).length;)
        uc_http_reply_header(&reply, line);
    *body = input;
    if (uc_http_reply_body(&reply, (uc_slice){input.start, input.length / 3}))
        uc_http_reply_body(&reply, (uc_slice){input.start + input.length / 3, input.length - input.length / 3});
    uc_http_reply_end(&reply);
    CHECK(!request->error == !request->cause[0] && (!request->error || !request->body));
    CHECK(uc_slice_is_printable(uc_slice_of(request->cause)) &&
          uc_slice_is_printable(uc_slice_of(request->etag)));
    return !request->error;
}

static bool accepts_range(uc_slice input)
{
    char first[3], second[5];
    uc_slice body;
    uc_http_request request = {
        .parts = (struct iovec[]){{first, 3}, {second, 5}}, .part_count = 2, .offset = 11};
    if (!accepts_reply(input, &request, &body))
        return false;
    CHECK(request.status == 206 && request.object_bytes >= 19 && memmem(input.start, input.length, "11-", 3));
    CHECK(body.length == 8 && !memcmp(first, body.start, 3) && !memcmp(second, body.start + 3, 5));
    return true;
}

static bool accepts_whole(uc_slice input)
{
    uc_slice body;
    uc_http_request request = {.max_body_bytes = 20};
    if (!accepts_reply(input, &request, &body))
        return false;
    CHECK(body.length == request.body_bytes && body.length <= 20 &&
          !memcmp(request.body, body.start, body.length));
    free(request.body);
    return true;
}

static bool accepts_refusal(uc_slice input)
{
    uc_slice body;
    uc_http_request request = {.method = UC_HTTP_DELETE};
    accepts_reply(input, &request, &body);
    CHECK(!strstr(request.cause, "hush_hush"));
    return request.error == -EACCES;
}

static void replies(rig *t)
{
    fuzz(t,
         "HTTP/1.1 206 OK\r\nDate: Sun, 06 Nov 1994 08:49:37 GMT\r\nETag: \"a\"\r\nContent-Length: 8\r\n"
         "Content-Range: bytes 11-18/90\r\n\r\nabcdefgh",
         accepts_range);
    fuzz(t, "HTTP/1.1 200 OK\r\nContent-Length: 8\r\nLast-Modified: x\r\n\r\nabcdefgh", accepts_whole);
    fuzz(t, "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\nabcdefgh", accepts_whole);
    fuzz(t,
         "HTTP/1.1 400 No\r\nRetry-After: 3\r\nx-amz-bucket-region: "
         "a-1\r\n\r\n<Code>InvalidToken</Code>hush_hush",
         accepts_refusal);
}

static int check_entry(void *context, const uc_s3_entry *entry)
{
    (void)context;
    CHECK(strlen(entry->key) <= UC_S3_KEY_BYTES - 2 && entry->modified_seconds && entry->bytes <= INT64_MAX);
    return 0;
}

static bool accepts_listing(uc_slice input)
{
    char token[UC_S3_TOKEN_BYTES];
    const int error = uc_s3_list_page(input, "v/", check_entry, NULL, token);
    CHECK(error == -EPROTO || (!error && strlen(token) < input.length));
    return !error;
}

static void listings(rig *t)
{
    fuzz(t,
         "<ListBucketResult><EncodingType>url</EncodingType><IsTruncated>true</IsTruncated>"
         "<NextContinuationToken>a&amp;&#x0a;&#65;</NextContinuationToken><Contents><Key>v/a+%2B</Key>"
         "<LastModified>2009-10-12T17:50:30.000Z</LastModified><Size>12</Size></Contents></ListBucketResult>",
         accepts_listing);
}

static bool accepts_profile(uc_slice input)
{
    const uc_slice value = uc_ini_find(input, "p", "key");
    CHECK(!value.length ||
          (value.start > input.start && value.start + value.length <= input.start + input.length &&
           !memchr(value.start, '\n', value.length)));
    return value.length;
}

static void profiles(rig *t)
{
    fuzz(t, "# note\n[q]\nkey=1\n[ p ]\r\ns3 =\n  key = 2\nkey = 3\n", accepts_profile);
}

static bool accepts_target(const char *given, const char *endpoint)
{
    static uc_http_target target;
    static const ucache_credentials keys = {.access_key = "a", .secret_key = "s"};
    char url_buffer[UC_URL_BYTES], headers_buffer[UC_HEADERS_BYTES];
    uc_text url = uc_text_in(url_buffer, sizeof url_buffer),
            headers = uc_text_in(headers_buffer, sizeof headers_buffer);
    if (uc_http_target_parse(given, &(ucache_remote_config){.endpoint = endpoint, .aws_region = "r"},
                             &target) ||
        uc_http_headers(&target, &keys, &(uc_http_request){0}, 1, &headers))
        return false;
    uc_http_target_url(&target, &(uc_http_request){0}, &url);
    CHECK(uc_slice_is_printable(uc_slice_of(url.data)) && uc_slice_is_printable(uc_slice_of(target.name)));
    CHECK(!strchr(url.data, ' ') && !strpbrk(target.host, "@/?#") && !(target.s3 && strpbrk(url.data, "?#")));
    size_t lines = 0;
    for (uc_slice rest = uc_slice_of(headers.data); rest.length; lines++)
        CHECK(uc_slice_is_printable(uc_slice_take_until(&rest, '\n')));
    EXPECT(target.s3 ? 6 : 2, lines);
    return true;
}

static bool accepts_url(uc_slice input)
{
    char text[MOST_BYTES + 1];
    return uc_slice_copy(input, text, sizeof text) && accepts_target(text, "http://127.0.0.1:1");
}

static bool accepts_endpoint(uc_slice input)
{
    char text[MOST_BYTES + 1];
    return uc_slice_copy(input, text, sizeof text) && accepts_target("s3://b/k", text);
}

static void urls(rig *t)
{
    fuzz(t, "s3://bucket/a key/%41", accepts_url);
    fuzz(t, "https://me:pass@[::1]:8443/a/b?c=d#e", accepts_url);
    fuzz(t, "http://host.invalid:80/under/", accepts_endpoint);
}

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
        {"a_reply_gives_exactly_its_body_or_a_clean_error", replies, RIG_ONCE},
        {"a_listing_gives_sound_entries_or_an_error", listings, RIG_ONCE},
        {"a_profile_gives_a_piece_of_one_line", profiles, RIG_ONCE},
        {"no_url_adds_a_header", urls, RIG_ONCE},
    };
    remote_forget_environment();
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
