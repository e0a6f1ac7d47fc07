/* A volume's protocol: racing writers, lost replies, outages, collection beside a commit, and ucache-kv killed.
 */
#include "volume_rig.h"

#include "src/store/volume/volume.h"

#include <signal.h>
#include <spawn.h>
#include <sys/wait.h>

enum { PAGES = 40 };

/* The way to the server through a proxy. */
typedef struct route {
    proxy *proxy;
    ucache_remote_config remote;
    remote_text url, manifest, chunks;
} route;

static route route_open(const rig *t, uint32_t attempts)
{
    proxy *const between = proxy_start(remote_port("S3"));
    return (route){between,
                   {.endpoint = proxy_url(between), .attempts = attempts},
                   volume_url(t),
                   volume_put_of(t, "manifest"),
                   volume_put_of(t, "chunks/")};
}

static void route_close(const rig *t, const route *way)
{
    proxy_stop(way->proxy);
    volume_remove(t);
}

static void await_hit(const route *way)
{
    AWAIT(proxy_count(way->proxy).hits);
}

static int64_t commit(ucache_region *region, uint64_t counter)
{
    volume_fill(region, PAGES, counter);
    return ucache_sync(region, 0, UCACHE_ALL);
}

static void a_new_writer_fences_off_the_old_one(rig *t)
{
    ucache_region *const old = volume_writer(t, NULL);
    OK(commit(old, 1));
    ucache_region *const young = volume_writer(t, NULL);
    EXPECT(-ESTALE, commit(old, 2));
    SAYS("fenced off");
    SAYS("the commit was not made");
    volume_expect_commit(t, NULL, PAGES, 1);
    OK(commit(young, 3));
    EXPECT(-ESTALE, ucache_unmap(old));
    OK(ucache_abandon(old));
    volume_collect(t);
    EXPECT(1, volume_collect(t).chunks);
    volume_expect_commit(t, NULL, PAGES, 3);

    volume_remove(t);
    OK(ucache_volume_create(volume_url(t).text, NULL, 0));
    EXPECT(-ESTALE, commit(young, 4));
    SAYS("another volume has its name");
    OK(ucache_abandon(young));
    volume_remove(t);
}

typedef struct race {
    rig *t;
    atomic_uint commits, fenced;
    atomic_bool over;
} race;

/* Each adds one to a counter. An update that is lost, or made though it was refused, shows in the total. */
static void increment(void *context, size_t index)
{
    (void)index;
    race *const self = context;
    for (int round = 0; round < 15 || !self->fenced || !self->commits; round++) {
        ucache_region *const region = volume_writer(self->t, NULL);
        const int64_t counter = ucache_size(region) ? page_read(region, 0) : 0;
        CHECK(counter >= 0);
        const int64_t error = commit(region, (uint64_t)counter + 1);
        CHECK(!error || error == -ESTALE);
        error ? self->fenced++ : self->commits++;
        OK(ucache_abandon(region));
    }
}

static void racing_writers_lose_no_commit_and_make_none_that_failed(rig *t)
{
    race self = {.t = t};
    rig_create(t, 4 * MIB);
    run_threads(2, increment, &self);
    EXPECT(self.commits, volume_commit_number(t));
    volume_expect_commit(t, NULL, PAGES, self.commits);
    volume_remove(t);
}

/* With one attempt the volume sees the failure itself; with two it sees its own PUT's retry refused. */
static void every_change_happens_once_when_a_request_or_its_reply_is_lost(rig *t)
{
    for (uint32_t variant = 0; variant < 3; variant++) {
        const route way = route_open(t, variant ? 1 : 2);
        const proxy_rule rule = {
            .fault = variant == 2 ? PROXY_RESET : PROXY_LOSE_REPLY, .match = way.manifest.text, .count = 1};
        proxy_set(way.proxy, rule);
        OK(ucache_volume_create(way.url.text, &way.remote, 0));
        proxy_set(way.proxy, rule);
        ucache_region *const writer = volume_writer(t, &way.remote);
        proxy_set(way.proxy, rule);
        OK(commit(writer, 1));
        EXPECT(1, proxy_count(way.proxy).hits);
        proxy_set(way.proxy, rule);
        OK(ucache_volume_retain(way.url.text, &way.remote, "s"));
        OK(commit(writer, 2));
        volume_expect_commit(t, "s", PAGES, 1);
        proxy_set(way.proxy, rule);
        OK(ucache_volume_release(way.url.text, &way.remote, "s"));
        EXPECT(1, ucache_volume_list_commits(way.url.text, NULL, NULL, 0));
        EXPECT(2, volume_commit_number(t));
        EXPECT(1, volume_collect(t).epoch);
        volume_expect_commit(t, NULL, PAGES, 2);
        OK(ucache_unmap(writer));
        route_close(t, &way);
    }
}

/* Leaves its outcome's message where the test's thread can read it. */
static char commit_message[1024];

static int64_t commit_and_tell(ucache_region *region, uint64_t counter)
{
    const int64_t error = commit(region, counter);
    snprintf(commit_message, sizeof commit_message, "%s", error ? ucache_last_error() : "made");
    return error;
}

/* The successor's commit has the very number that the first writer's would have had, or the next. */
static void a_lost_reply_is_resolved_even_after_others_have_committed(rig *t)
{
    const struct {
        proxy_fault fault;
        int successors, result;
        const char *message;
    } cases[] = {{PROXY_LOSE_REPLY, 2, 0, "made"},
                 {PROXY_RESET, 2, -ESTALE, "was not made"},
                 {PROXY_LOSE_REPLY, UC_PAST_EPOCHS + 1, -ESTALE, "may or may not"}};
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        const route way = route_open(t, 100);
        ucache_region *const writer = volume_writer(t, &way.remote);
        proxy_set(way.proxy, (proxy_rule){.fault = cases[i].fault, .match = way.manifest.text});
        task job;
        task_start(&job, commit_and_tell, writer, 1);
        await_hit(&way);
        AWAIT(cases[i].fault == PROXY_RESET || volume_commit_number(t) == 1);
        for (int successor = 0; successor < cases[i].successors; successor++) {
            ucache_region *const next = volume_writer(t, NULL);
            OK(successor ? 0 : commit(next, 2));
            OK(ucache_unmap(next));
        }
        proxy_set(way.proxy, (proxy_rule){0});
        EXPECT(cases[i].result, task_join(&job));
        CHECK(strstr(commit_message, cases[i].message));
        volume_expect_commit(t, NULL, PAGES, 2);
        OK(ucache_abandon(writer));
        route_close(t, &way);
    }
}

static void a_commit_that_cannot_be_resolved_says_so_and_sticks(rig *t)
{
    const route way = route_open(t, 1);
    ucache_region *const writer = volume_writer(t, &way.remote);
    proxy_set(way.proxy, (proxy_rule){.fault = PROXY_LOSE_REPLY, .match = "/manifest"});
    CHECK(commit(writer, 1) < 0);
    SAYS("may or may not");
    proxy_set(way.proxy, (proxy_rule){0});
    CHECK(commit(writer, 2) < 0);
    volume_expect_commit(t, NULL, PAGES, 1);
    OK(ucache_abandon(writer));
    route_close(t, &way);
}

/* A region remembers a failed sync by itself. A stack of stores has only the volume to rely on. */
static void the_store_itself_takes_no_change_after_a_commit_in_doubt(rig *t)
{
    const route way = route_open(t, 1);
    rig_create(t, 4 * MIB);
    ucache_store store;
    OK(ucache_open_file_store(t->cache, volume_url(t).text,
                              &(ucache_region_config){.flags = UCACHE_CREATE, .remote = &way.remote}, &store));
    OK(store.resize(store.context, PAGE));
    proxy_set(way.proxy, (proxy_rule){.fault = PROXY_LOSE_REPLY, .match = "/manifest"});
    const int error = store.sync(store.context);
    CHECK(error < 0);
    proxy_set(way.proxy, (proxy_rule){0});
    EXPECT(error, store.resize(store.context, 2 * PAGE));
    EXPECT(error, store.sync(store.context));
    SAYS("an earlier commit failed");
    store.close(store.context);
    route_close(t, &way);
}

static bool refuse_page_3(void *context, ucache_region *region, uint64_t page, const void *data)
{
    (void)context, (void)region, (void)data;
    return page != 3;
}

static void a_sync_that_cannot_write_every_page_commits_none_and_can_be_repeated(rig *t)
{
    const uint64_t pages = UC_STAGE_BLOCKS + 100;
    const route way = route_open(t, 1);
    rig_create(t, 16 * MIB);
    ucache_region *const writer = volume_writer(t, &way.remote);
    OK(ucache_set_policy(writer, &(ucache_policy){.before_write = refuse_page_3}));
    EXPECT(-EBUSY, commit(writer, 1));
    OK(ucache_set_policy(writer, NULL));
    proxy_set(way.proxy, (proxy_rule){.fault = PROXY_THROTTLE, .match = way.chunks.text, .every = 2});
    volume_fill(writer, pages, 2);
    CHECK(ucache_sync(writer, 0, UCACHE_ALL) < 0);
    EXPECT(0, volume_commit_number(t));
    proxy_set(way.proxy, (proxy_rule){0});
    AWAIT(!ucache_sync(writer, 0, UCACHE_ALL));
    EXPECT(1, volume_commit_number(t));
    volume_expect_commit(t, NULL, pages, 2);
    OK(ucache_unmap(writer));
    route_close(t, &way);
}

/* The proxy plays a server that answers 200 to a PUT whose condition is false. */
static void a_server_that_ignores_a_condition_is_refused(rig *t)
{
    const route way = route_open(t, 1);
    for (uint32_t skip = 1; skip <= 2; skip++) {
        proxy_set(way.proxy,
                  (proxy_rule){.fault = PROXY_ANSWER,
                               .match = way.manifest.text,
                               .skip = skip,
                               .text = "HTTP/1.1 200 OK\r\nETag: \"1\"\r\nContent-Length: 0\r\n\r\n"});
        EXPECT(-ENOTSUP, ucache_volume_create(way.url.text, &way.remote, 0));
        SAYS(skip == 1 ? "ignores If-None-Match" : "ignores If-Match");
        EXPECT(-ENOENT, ucache_volume_list_commits(way.url.text, NULL, NULL, 0));
    }
    route_close(t, &way);
}

static void collection_spares_a_commit_that_is_under_way(rig *t)
{
    const route way = route_open(t, 100);
    ucache_region *const writer = volume_writer(t, &way.remote);
    OK(commit(writer, 1));
    OK(commit(writer, 2));
    proxy_set(way.proxy, (proxy_rule){.fault = PROXY_THROTTLE, .match = way.manifest.text});
    task job;
    task_start(&job, commit, writer, 3);
    await_hit(&way);
    const ucache_volume_usage usage = volume_collect(t);
    EXPECT(1, usage.garbage_chunks);
    EXPECT((PAGES + UC_TREE_LEVELS) * PAGE, usage.uncommitted_bytes);
    OK(ucache_volume_retain(way.url.text, NULL, "meanwhile"));
    proxy_set(way.proxy, (proxy_rule){0});
    OK(task_join(&job));
    volume_expect_commit(t, NULL, PAGES, 3);
    volume_expect_commit(t, "meanwhile", PAGES, 2);
    OK(ucache_unmap(writer));
    route_close(t, &way);
}

static void *collect_by_route(void *argument)
{
    const route *const way = argument;
    OK(ucache_volume_collect(way->url.text, &way->remote, NULL));
    return NULL;
}

/* It is held between reading the manifest and listing. In the second round another collector overtakes it. */
static void a_slow_collector_spares_later_commits_snapshots_and_writers(rig *t)
{
    for (int overtaken = 0; overtaken < 2; overtaken++) {
        route way = route_open(t, 100);
        ucache_region *const first = volume_writer(t, NULL);
        OK(commit(first, 1));
        proxy_set(way.proxy, (proxy_rule){.fault = PROXY_THROTTLE, .match = "list-type"});
        pthread_t collector;
        OK(pthread_create(&collector, NULL, collect_by_route, &way));
        await_hit(&way);
        OK(commit(first, 2));
        OK(ucache_volume_retain(way.url.text, NULL, "later"));
        OK(commit(volume_writer(t, NULL), 3));
        CHECK(!overtaken || volume_collect(t).garbage_chunks == 1);
        proxy_set(way.proxy, (proxy_rule){0});
        OK(pthread_join(collector, NULL));
        volume_expect_commit(t, "later", PAGES, 2);
        volume_expect_commit(t, NULL, PAGES, 3);
        route_close(t, &way);
    }
}

static void write_read_or_collect(void *context, size_t index)
{
    race *const self = context;
    ucache_region *const region = self->t->region;
    for (uint64_t counter = 2; !self->over; counter++) {
        if (index == 0) {
            OK(commit(region, counter));
            (void)ucache_evict(region, 0, UCACHE_ALL); /* the reader may hold a page */
            volume_expect(region, PAGES, counter);
            self->commits = (unsigned)counter;
            self->over = counter == 40;
        } else if (index == 1) {
            CHECK(page_read(region, counter % PAGES) > 0);
            usleep(500);
        } else {
            /* One that is overtaken again and again gives up, and deletes nothing. */
            const int error = ucache_volume_collect(volume_url(self->t).text, NULL, NULL);
            CHECK(!error || error == -ESTALE);
        }
    }
}

static void two_collectors_run_beside_a_busy_writer(rig *t)
{
    race self = {.t = t};
    t->region = volume_writer(t, NULL);
    OK(commit(t->region, 1));
    run_threads(4, write_read_or_collect, &self);
    volume_collect(t);
    EXPECT(1, volume_collect(t).chunks);
    volume_expect_commit(t, NULL, PAGES, self.commits);
    volume_remove(t);
}

enum { ROWS = 8000, VALUE_BYTES = 700 };

/* Gives every key the value `round`, with a cache so small that most pages are evicted before the commit. */
static pid_t start_load(const rig *t, const route *way, int round)
{
    FILE *const input = fopen(t->path, "we");
    CHECK(input);
    for (int row = 0; row < ROWS; row++)
        fprintf(input, "%06d\t%0*d\n", row, VALUE_BYTES, round);
    OK(fclose(input));
    const remote_text endpoint = remote_format("AWS_ENDPOINT_URL=%s", way->remote.endpoint);
    const char *const words[] = {"env",  endpoint.text, KV_COMMAND, "--budget", "2M",
                                 "load", way->url.text, t->path,    NULL};
    pid_t child;
    OK(posix_spawnp(&child, "env", NULL, NULL, (char *const *)words, environ));
    return child;
}

/* The one value that every key has, after the tree's own check. */
static long loaded_round(const route *way)
{
    FILE *const rows =
        popen(remote_format("'%1$s' check %2$s >/dev/null && '%1$s' dump %2$s", KV_COMMAND, way->url.text).text,
              "re");
    CHECK(rows);
    long round = 0;
    char line[VALUE_BYTES + 16];
    for (int row = 0; row < ROWS; row++) {
        char *value;
        CHECK(fgets(line, sizeof line, rows));
        EXPECT(row, strtol(line, &value, 10));
        round = row ? round : strtol(value, NULL, 10);
        EXPECT(round, strtol(value, NULL, 10));
    }
    OK(pclose(rows));
    return round;
}

static void ucache_kv_killed_during_commits_reopens_at_a_whole_one(rig *t)
{
    const route way = route_open(t, 0);
    int status, round = 1;
    CHECK(waitpid(start_load(t, &way, round), &status, 0) > 0 && !status);
    long newest = loaded_round(&way);
    EXPECT(1, newest);
    /* The first PUT of the manifest takes the epoch, and the second commits. */
    const proxy_rule moments[] = {
        {.fault = PROXY_STALL, .match = way.chunks.text, .skip = 3},
        {.fault = PROXY_STALL, .match = way.manifest.text, .skip = 1},
        {.fault = PROXY_LOSE_REPLY, .match = way.manifest.text, .skip = 1},
        {.fault = PROXY_PASS, .match = way.chunks.text, .skip = (uint32_t)(rig_random(&t->random) % 5)},
        {.fault = PROXY_PASS, .match = way.manifest.text, .skip = 1},
        {.fault = PROXY_LOSE_REPLY, .match = way.manifest.text},
    };
    for (const proxy_rule *moment = moments; moment < moments + COUNT_OF(moments); moment++) {
        const uint64_t number = volume_commit_number(t);
        const bool lands = moment->fault == PROXY_LOSE_REPLY && moment->skip;
        proxy_set(way.proxy, *moment);
        const pid_t child = start_load(t, &way, ++round);
        await_hit(&way);
        AWAIT(!lands || volume_commit_number(t) > number);
        usleep(moment->fault == PROXY_PASS ? rig_random(&t->random) % 30000 : 0);
        OK(kill(child, SIGKILL));
        EXPECT(child, waitpid(child, &status, 0));
        OK(ucache_unmap(volume_writer(t, NULL))); /* so that no PUT still on its way can land */
        volume_collect(t);
        const bool landed = volume_commit_number(t) > number;
        CHECK(moment->fault == PROXY_PASS || landed == lands);
        newest = landed ? round : newest;
        EXPECT(newest, loaded_round(&way));
    }
    proxy_set(way.proxy, (proxy_rule){0});
    CHECK(waitpid(start_load(t, &way, ++round), &status, 0) > 0 && !status);
    EXPECT(round, loaded_round(&way));
    route_close(t, &way);
}

int main(int argc, char **argv)
{
    static const rig_test tests[] = {
        ONCE(a_new_writer_fences_off_the_old_one),
        ONCE(racing_writers_lose_no_commit_and_make_none_that_failed),
        ONCE(every_change_happens_once_when_a_request_or_its_reply_is_lost),
        ONCE(a_lost_reply_is_resolved_even_after_others_have_committed),
        ONCE(a_commit_that_cannot_be_resolved_says_so_and_sticks),
        ONCE(the_store_itself_takes_no_change_after_a_commit_in_doubt),
        ONCE(a_sync_that_cannot_write_every_page_commits_none_and_can_be_repeated),
        ONCE(a_server_that_ignores_a_condition_is_refused),
        ONCE(collection_spares_a_commit_that_is_under_way),
        ONCE(a_slow_collector_spares_later_commits_snapshots_and_writers),
        ONCE(two_collectors_run_beside_a_busy_writer),
        ONCE(ucache_kv_killed_during_commits_reopens_at_a_whole_one),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
