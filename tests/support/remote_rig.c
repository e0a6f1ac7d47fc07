/* Puts objects on the test servers, and maps them. */
#include "remote_rig.h"

#include "src/store/http/http.h"

#include <fcntl.h>

remote_text remote_format(const char *format, ...)
{
    remote_text result;
    va_list arguments;
    va_start(arguments, format);
    const int length = vsnprintf(result.text, sizeof result.text, format, arguments);
    va_end(arguments);
    CHECK((size_t)length < sizeof result.text);
    return result;
}

void remote_forget_environment(void)
{
    for (char **entry = environ; *entry;) {
        const remote_text name = remote_format("%.*s", (int)strcspn(*entry, "="), *entry);
        if (strncmp(name.text, "AWS_", 4) != 0 && !strcasestr(name.text, "_proxy")) {
            entry++;
            continue;
        }
        OK(unsetenv(name.text));
        entry = environ;
    }
    OK(setenv("AWS_ENDPOINT_URL", "http://127.0.0.1:1", 1));
    OK(setenv("AWS_CONFIG_FILE", "/dev/null", 1));
    OK(setenv("AWS_SHARED_CREDENTIALS_FILE", "/dev/null", 1));
}

const char *remote_setting(const char *name)
{
    const char *const value = getenv(remote_format("UCACHE_TEST_%s", name).text);
    const char *const endpoint = getenv("AWS_ENDPOINT_URL");
    const bool run_by_make_test_remote = value && endpoint && !strncmp(endpoint, "http://127.0.0.1:", 17);
    CHECK(run_by_make_test_remote);
    return value;
}

uint16_t remote_port(const char *name)
{
    return (uint16_t)strtoul(remote_setting(remote_format("%s_PORT", name).text), NULL, 10);
}

const char *remote_name(const rig *t)
{
    return strrchr(t->directory, '/') + 1;
}

void remote_put_bytes(const char *url, const void *data, size_t bytes)
{
    uc_http *client;
    remote_setting("BUCKET");
    OK(uc_http_open(url, NULL, &client));
    uc_http_request put = {
        .method = UC_HTTP_PUT, .parts = &(struct iovec){(void *)data, bytes}, .part_count = 1};
    OK(uc_http_run(client, &put, 1));
    uc_http_close(client);
}

remote_text remote_put_s3(const rig *t, uint64_t pages, uint64_t counter)
{
    const remote_text url = remote_format("s3://%s/%s", remote_setting("BUCKET"), remote_name(t));
    char *const data = malloc(pages * PAGE + 1);
    CHECK(data);
    for (uint64_t page = 0; page < pages; page++)
        stamp(data + page * PAGE, PAGE, page, counter);
    remote_put_bytes(url.text, data, pages * PAGE);
    free(data);
    return url;
}

/* Dated long ago, and apart for each counter: mapping a file from this very second would wait. */
remote_text remote_put_web(const rig *t, uint64_t pages, uint64_t counter)
{
    const remote_text path = remote_format("%s/%s", remote_setting("WEB_ROOT"), remote_name(t));
    const struct timespec then = {.tv_sec = 1000000000 + (time_t)counter};
    unlink(path.text);
    file_write_stamped(path.text, pages, PAGE, counter);
    OK(utimensat(AT_FDCWD, path.text, (struct timespec[]){then, then}, 0));
    return path;
}

int remote_map(rig *t, const char *url, ucache_remote_config config)
{
    if (!t->cache)
        rig_create(t, 8 * MIB);
    const ucache_region_config region = {.flags = UCACHE_READ_ONLY | t->placement, .remote = &config};
    return ucache_map(t->cache, url, &region, &t->region);
}
