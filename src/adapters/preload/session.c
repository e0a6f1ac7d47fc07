/* This process's settings and cache, and what it reports to `ucache run`. */
#include "preload.h"

#include <limits.h>

static run_tally unread_tally; /* for a process that cannot reach `ucache run`, or has outlived it */
static preload_settings settings = {.tally = &unread_tally};
static pid_t own_process;

static pthread_mutex_t cache_mutex = PTHREAD_MUTEX_INITIALIZER;
static ucache *_Atomic cache;
static ucache_stats counted; /* under cache_mutex */

static _Thread_local struct {
    bool inside;
    int cancel_state;
} this_thread __attribute__((tls_model("initial-exec")));

const preload_settings *preload_session(void)
{
    return &settings;
}

bool preload_in_own_process(void)
{
    return getpid() == own_process;
}

bool preload_enter(void)
{
    if (this_thread.inside || !preload_in_own_process())
        return false;
    this_thread.inside = true;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &this_thread.cancel_state);
    return true;
}

void preload_leave(void)
{
    pthread_setcancelstate(this_thread.cancel_state, NULL);
    this_thread.inside = false;
}

static void tell(void *context, ucache_log_level level, const char *text)
{
    (void)context;
    if (level != UCACHE_LOG_ERROR)
        return;
    run_message *const messages = settings.tally->messages;
    for (size_t i = 0; i < RUN_MOST_MESSAGES; i++)
        if (messages[i].ready && !strncmp(messages[i].text, text, RUN_MESSAGE_BYTES - 1))
            return;
    const uint64_t slot = settings.tally->message_count++;
    if (slot < RUN_MOST_MESSAGES) {
        memcpy(messages[slot].text, text, strnlen(text, RUN_MESSAGE_BYTES - 1));
        messages[slot].ready = true;
    }
}

void preload_tell_error(void)
{
    tell(NULL, UCACHE_LOG_ERROR, ucache_last_error());
}

static int start_cache(void)
{
    ucache *made;
    int error = ucache_create(&(ucache_config){.budget = settings.budget, .log = tell}, &made);
    if (error)
        return error;
    ucache_policy policy = settings.policy ? *settings.policy : (ucache_policy){0};
    if (settings.prefetcher)
        policy.choose_prefetch_pages = settings.prefetcher;
    error = ucache_set_mmap_config(&(ucache_mmap_config){.cache = made,
                                                         .page_size = settings.page_size,
                                                         .policy = &policy,
                                                         .sole_writer = true,
                                                         .tier = settings.tier.path ? &settings.tier : NULL});
    if (error)
        ucache_destroy(made);
    else
        cache = made;
    return error;
}

ucache *preload_cache(void)
{
    if (cache)
        return cache;
    pthread_mutex_lock(&cache_mutex);
    const int error = cache ? 0 : start_cache();
    pthread_mutex_unlock(&cache_mutex);
    if (error) {
        preload_tell_error();
        errno = -error;
    }
    return cache;
}

bool preload_has_cache(void)
{
    return cache;
}

static void count_up(void)
{
    run_tally *const tally = settings.tally;
    ucache_stats now;
    pthread_mutex_lock(&cache_mutex);
    if (!ucache_cache_stats(cache, &now)) {
        tally->misses += now.misses - counted.misses;
        tally->prefetches += now.prefetches - counted.prefetches;
        tally->evictions += now.evictions - counted.evictions;
        tally->read_bytes += now.read_bytes - counted.read_bytes;
        tally->written_bytes += now.written_bytes - counted.written_bytes;
        counted = now;
    }
    pthread_mutex_unlock(&cache_mutex);
}

__attribute__((destructor)) void preload_finish(void)
{
    if (!cache || !preload_enter())
        return;
    if (ucache_mmap_write_dirty(-1)) {
        preload_tell_error();
        settings.tally->lost_stores = true;
    }
    count_up();
    preload_leave();
}

/* The path has a process number in it, which may by now be another's. So check what it leads to. */
static void open_tally(const char *path)
{
    static const char expected[] = "/memfd:" RUN_TALLY_NAME " ";
    char target[sizeof expected - 1];
    if (!path || readlink(path, target, sizeof target) != sizeof target ||
        memcmp(target, expected, sizeof target) != 0)
        return;
    const int fd = NEXT(openat)(AT_FDCWD, path, O_RDWR | O_CLOEXEC);
    if (fd < 0)
        return;
    run_tally *const tally = NEXT(mmap)(NULL, sizeof *tally, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    NEXT(close)(fd);
    if (tally != MAP_FAILED)
        settings.tally = tally;
}

static size_t number_in(const char *variable)
{
    const char *const text = getenv(variable);
    return text ? strtoull(text, NULL, 10) : 0;
}

static void start_afresh_in_child(void)
{
    own_process = getpid();
    cache = NULL;
    counted = (ucache_stats){0};
    pthread_mutex_init(&cache_mutex, NULL);
}

/* Until this has run there are no patterns and no heap, so every hook passes its call on. */
__attribute__((constructor)) static void start_session(void)
{
    static char *patterns;
    const int before = errno;
    own_process = getpid();
    open_tally(getenv(RUN_TALLY));
    if (settings.tally->first_process == own_process)
        settings.tally->loaded = true;
    settings.budget = number_in(RUN_BUDGET);
    settings.page_size = number_in(RUN_PAGE_SIZE);
    const char *const policy = getenv(RUN_POLICY), *const given = getenv(RUN_PATTERNS);
    settings.policy = policy ? ucache_policy_named(policy) : NULL;
    const char *const prefetch = getenv(RUN_PREFETCH);
    settings.prefetcher = prefetch ? ucache_prefetcher_named(prefetch) : NULL;
    const char *const tier = getenv(RUN_TIER);
    settings.tier =
        (ucache_tier_config){.path = tier ? strdup(tier) : NULL, .bytes = number_in(RUN_TIER_BYTES)};
    patterns = given ? strdup(given) : NULL;
    for (char *next = patterns, *end;
         next && settings.pattern_count < RUN_MOST_PATTERNS && (end = strchr(next, '\n')); next = end + 1) {
        *end = '\0';
        settings.patterns[settings.pattern_count++] = next;
    }
    pthread_atfork(NULL, NULL, start_afresh_in_child);
    at_quick_exit(preload_finish);
    settings.heap = number_in(RUN_HEAP);
    errno = before;
}
