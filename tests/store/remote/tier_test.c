/* A tier over HTTP and S3. */
#include "remote_rig.h"
#include "tier_rig.h"

enum { PAGES = 600 };

/* Reads the whole object through the tier, and returns the bytes that crossed the network for it. */
static uint64_t read_all(rig *t, const char *url, uint64_t counter)
{
    if (!t->cache)
        rig_create(t, 8 * MIB);
    const ucache_tier_config tier = {.path = tier_path(t), .bytes = 16 * MIB};
    const ucache_region_config config = {.flags = UCACHE_READ_ONLY | t->placement, .tier = &tier};
    OK(ucache_map(t->cache, url, &config, &t->region));
    ucache_region_info before, after;
    OK(ucache_describe_region(t->region, &before));
    CHECK(!strstr(before.store.reason, "tier") && before.store.in_flight_bytes);
    for (uint64_t page = 0; page < PAGES; page++)
        EXPECT(counter, page_read(t->region, page));
    OK(ucache_describe_region(t->region, &after));
    rig_unmap(t);
    return after.store.network_bytes - before.store.network_bytes;
}

static void over_http_a_warm_tier_fetches_nothing(rig *t)
{
    remote_put_web(t, PAGES, 1);
    proxy *const between = proxy_start(remote_port("HTTP"));
    const remote_text url = remote_format("%s/%s", proxy_url(between), remote_name(t));
    CHECK(read_all(t, url.text, 1) >= PAGES * PAGE);
    proxy_set(between, (proxy_rule){.fault = PROXY_RESET, .skip = 1});
    EXPECT(0, read_all(t, url.text, 1));
    EXPECT(1, proxy_count(between).requests); /* for the version */
    proxy_stop(between);
}

static void over_s3_a_new_version_is_fetched_afresh(rig *t)
{
    for (uint64_t counter = 1; counter < 4; counter++) {
        const remote_text url = remote_put_s3(t, PAGES, counter);
        CHECK(read_all(t, url.text, counter) >= PAGES * PAGE);
        EXPECT(0, read_all(t, url.text, counter));
    }
}

static void on_a_volume_it_keeps_what_was_committed_and_nothing_else(rig *t)
{
    rig_create(t, MIB);
    const remote_text url = remote_format("volume://%s/%s", remote_setting("BUCKET"), remote_name(t));
    for (unsigned flags = 0; flags <= UCACHE_TIER_WRITE_BACK; flags++)
        for (int commits = 1; commits >= 0; commits--) {
            const ucache_tier_config tier = {.path = tier_path(t), .bytes = 16 * MIB, .flags = flags};
            const ucache_region_config config = {.size = PAGES * PAGE, .flags = UCACHE_CREATE, .tier = &tier};
            OK(ucache_map(t->cache, url.text, &config, &t->region));
            for (uint64_t page = 0; page < PAGES; page++)
                OK(page_write(t->region, page, commits ? 1 + flags : 9));
            OK(commits ? ucache_unmap(t->region) : ucache_abandon(t->region));
            const uint64_t fetched_bytes = read_all(t, url.text, 1 + flags);
            CHECK(!commits || !fetched_bytes);
        }
}

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
        EACH_PLACEMENT(over_http_a_warm_tier_fetches_nothing),
        ONCE(over_s3_a_new_version_is_fetched_afresh),
        ONCE(on_a_volume_it_keeps_what_was_committed_and_nothing_else),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
