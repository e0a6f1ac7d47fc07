/* Maps, fills and checks a test's volume, and reaches its objects behind its back. */
#include "volume_rig.h"

#include "src/store/http/http.h"

remote_text volume_url(const rig *t)
{
    return remote_format("volume://%s/%s", remote_setting("BUCKET"), remote_name(t));
}

remote_text volume_object(const rig *t, const char *key)
{
    return remote_format("s3://%s/%s/%s", remote_setting("BUCKET"), remote_name(t), key);
}

remote_text volume_put_of(const rig *t, const char *key)
{
    return remote_format("PUT /%s/%s/%s", remote_setting("BUCKET"), remote_name(t), key);
}

int volume_try_map(rig *t, const char *url, unsigned flags, const ucache_remote_config *remote,
                   ucache_region **region)
{
    if (!t->cache)
        rig_create(t, 4 * MIB);
    return ucache_map(t->cache, url, &(ucache_region_config){.flags = flags | t->placement, .remote = remote},
                      region);
}

ucache_region *volume_writer(rig *t, const ucache_remote_config *remote)
{
    ucache_region *region;
    OK(volume_try_map(t, volume_url(t).text, UCACHE_CREATE, remote, &region));
    return region;
}

ucache_region *volume_reader(rig *t, const char *snapshot)
{
    ucache_region *region;
    const remote_text url = snapshot ? remote_format("%s@%s", volume_url(t).text, snapshot) : volume_url(t);
    OK(volume_try_map(t, url.text, UCACHE_READ_ONLY, NULL, &region));
    return region;
}

void volume_fill(ucache_region *region, uint64_t pages, uint64_t counter)
{
    OK(ucache_resize(region, pages * PAGE));
    for (uint64_t page = 0; page < pages; page++) {
        ucache_guard guard;
        OK(ucache_latch(region, page, UCACHE_EXCLUSIVE | UCACHE_FRESH, &guard));
        stamp(guard.data, PAGE, page, counter);
        ucache_unlatch(&guard);
    }
}

void volume_expect(ucache_region *region, uint64_t pages, uint64_t counter)
{
    EXPECT(pages * PAGE, ucache_size(region));
    for (uint64_t page = 0; page < pages; page++)
        EXPECT(counter, page_read(region, page));
}

void volume_expect_commit(rig *t, const char *snapshot, uint64_t pages, uint64_t counter)
{
    ucache_region *const region = volume_reader(t, snapshot);
    volume_expect(region, pages, counter);
    OK(ucache_unmap(region));
}

uint64_t volume_commit_number(const rig *t)
{
    ucache_volume_commit_info newest;
    CHECK(ucache_volume_list_commits(volume_url(t).text, NULL, &newest, 1) > 0);
    return newest.number;
}

ucache_volume_usage volume_collect(const rig *t)
{
    ucache_volume_usage usage;
    OK(ucache_volume_collect(volume_url(t).text, NULL, &usage));
    return usage;
}

static void run_request(const rig *t, uc_http_request *request)
{
    uc_http *client;
    OK(uc_http_open(volume_object(t, "").text, NULL, &client));
    OK(uc_http_run(client, request, 1));
    uc_http_close(client);
}

char *volume_get(const rig *t, const char *key, size_t *bytes)
{
    uc_http_request get = {.method = UC_HTTP_GET, .key = key, .max_body_bytes = 2 * MIB};
    run_request(t, &get);
    *bytes = get.body_bytes;
    return get.body;
}

void volume_delete(const rig *t, const char *key)
{
    run_request(t, &(uc_http_request){.method = UC_HTTP_DELETE, .key = key});
}

static int delete_entry(void *client, const uc_s3_entry *entry)
{
    return uc_http_run(client, &(uc_http_request){.method = UC_HTTP_DELETE, .key = entry->key}, 1);
}

void volume_remove(const rig *t)
{
    uc_http *client;
    OK(uc_http_open(volume_object(t, "").text, NULL, &client));
    OK(uc_s3_list(client, "", delete_entry, client));
    uc_http_close(client);
}
