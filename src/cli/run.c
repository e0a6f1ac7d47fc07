/* ucache run: checks the request, and puts the preload library and its settings in the environment. */
#include "run.h"
#include "command.h"
#include "size.h"
#include "ucache.h"

#include <errno.h>
#include <getopt.h>
#include <inttypes.h>
#include <limits.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#define PRELOAD_FILE "libucache-preload.so"

/* One instruction can need several pages at once. */
enum { FEWEST_PAGES = 16 };

static command_status take_size(const char *option, const char *text, uint64_t *bytes)
{
    const char *const cause = size_parse(text, bytes);
    return cause || !*bytes ? complain("%s %s: %s", option, text, cause ? cause : "it cannot be zero")
                            : STATUS_GOOD;
}

static command_status take_pattern(run_request *request, const char *pattern)
{
    if (!*pattern || strchr(pattern, '\n'))
        return complain("a pattern cannot be empty or hold a newline");
    if (request->pattern_count == RUN_MOST_PATTERNS)
        return complain("there can be at most %d patterns", RUN_MOST_PATTERNS);
    request->patterns[request->pattern_count++] = pattern;
    return STATUS_GOOD;
}

/* Leaves request->words NULL if there is nothing to run. */
static command_status parse(int argc, char **argv, run_request *request)
{
    static const struct option options[] = {{"budget", required_argument, NULL, 'b'},
                                            {"match", required_argument, NULL, 'm'},
                                            {"policy", required_argument, NULL, 'p'},
                                            {"page-size", required_argument, NULL, 'z'},
                                            {"stats", no_argument, NULL, 's'},
                                            {"heap", no_argument, NULL, 'H'},
                                            {"tier", required_argument, NULL, 't'},
                                            {"tier-size", required_argument, NULL, 'T'},
                                            {"prefetch", required_argument, NULL, 'P'},
                                            {"help", no_argument, NULL, 'h'},
                                            {0}};
    command_status status = STATUS_GOOD;
    for (int option; !status && (option = getopt_long(argc, argv, "+:h", options, NULL)) != -1;) {
        if (option == 'h')
            return command_help(&run_command);
        if (option == ':' || option == '?')
            return command_misuse(&run_command, option == ':' ? "a value must follow " : "unknown option ",
                                  argv[optind - 1]);
        if (option == 'b')
            status = take_size("--budget", optarg, &request->budget);
        if (option == 'z')
            status = take_size("--page-size", optarg, &request->page_size);
        if (option == 'T')
            status = take_size("--tier-size", optarg, &request->tier_bytes);
        if (option == 't')
            request->tier = optarg;
        if (option == 'm')
            status = take_pattern(request, optarg);
        if (option == 'p' && !ucache_policy_named(request->policy = optarg))
            status = complain("there is no policy called %s", optarg);
        if (option == 'P' && !ucache_prefetcher_named(request->prefetch = optarg))
            status = complain("%s", ucache_last_error());
        request->stats |= option == 's';
        request->heap |= option == 'H';
    }
    if (status)
        return status;
    if (optind == argc)
        return command_misuse(&run_command, "the command is missing", "");
    if (!request->pattern_count && !request->heap)
        return command_misuse(&run_command, "give --match, --heap or both", "");
    if (request->tier_bytes && !request->tier)
        return command_misuse(&run_command, "--tier-size needs --tier", "");
    request->words = argv + optind;
    return STATUS_GOOD;
}

/* Better to refuse now than to fail the program's first map. */
static command_status try_settings(const run_request *request)
{
    const ucache_tier_config tier = {.path = request->tier, .bytes = request->tier_bytes};
    const ucache_region_config config = {.page_size = request->page_size, .flags = UCACHE_TRANSPARENT};
    ucache *cache = NULL;
    ucache_store store;
    ucache_region *region;
    int error = ucache_create(&(ucache_config){.budget = request->budget, .io_engine = "sync"}, &cache);
    ucache_store tiered;
    if (!error && request->tier && !(error = ucache_open_memory_store(0, &store))) {
        error = ucache_open_tier_store(cache, &store, &tier, &tiered);
        (error ? store.close : tiered.close)(error ? store.context : tiered.context);
    }
    if (!error && request->heap)
        error = ucache_map_scratch(cache, NULL, &config, &region);
    else if (!error && !(error = ucache_open_memory_store(0, &store)) &&
             (error = ucache_map_store(cache, &store, &config, &region)))
        store.close(store.context);
    command_status status = error ? complain("%s", ucache_last_error()) : STATUS_GOOD;
    if (!error && ucache_budget(cache) < FEWEST_PAGES * ucache_page_size(region))
        status = complain("the budget must hold at least %d pages of %s", FEWEST_PAGES,
                          size_format(ucache_page_size(region)).text);
    ucache_destroy(cache);
    return status;
}

__attribute__((format(printf, 2, 3))) static bool set_variable(const char *name, const char *format, ...)
{
    va_list values;
    va_start(values, format);
    char *text;
    const bool made = vasprintf(&text, format, values) >= 0, set = made && !setenv(name, text, 1);
    va_end(values);
    if (made)
        free(text);
    return set;
}

/* Beside the command in a build, and in lib/ucache once installed. */
static command_status add_preload(void)
{
    static const char *const places[] = {"", "/../lib/ucache"};
    char folder[PATH_MAX] = "", path[PATH_MAX + 64];
    if (readlink("/proc/self/exe", folder, sizeof folder - 1) < 0)
        return complain("cannot read /proc/self/exe: %s", strerror(errno));
    *strrchr(folder, '/') = '\0';
    for (size_t i = 0; i < sizeof places / sizeof *places; i++) {
        snprintf(path, sizeof path, "%s%s/" PRELOAD_FILE, folder, places[i]);
        if (access(path, R_OK))
            continue;
        if (strpbrk(path, " :"))
            return complain("LD_PRELOAD cannot name %s, which has a space or a colon; move it", path);
        const char *const others = getenv("LD_PRELOAD");
        return set_variable("LD_PRELOAD", "%s%s%s", path, others ? ":" : "", others ? others : "")
                   ? STATUS_GOOD
                   : complain("out of memory");
    }
    return complain("cannot find " PRELOAD_FILE " in %s or %s%s", folder, folder, places[1]);
}

/* By its absolute path, since the program may change its directory. */
static bool pass_tier(const run_request *request)
{
    char here[PATH_MAX] = "";
    if (!request->tier)
        return !unsetenv(RUN_TIER);
    return (*request->tier == '/' || getcwd(here, sizeof here)) &&
           set_variable(RUN_TIER, "%s%s%s", here, *here ? "/" : "", request->tier) &&
           set_variable(RUN_TIER_BYTES, "%" PRIu64, request->tier_bytes);
}

static bool pass_settings(const run_request *request, int tally_fd)
{
    bool passed = set_variable(RUN_BUDGET, "%" PRIu64, request->budget) &&
                  set_variable(RUN_PAGE_SIZE, "%" PRIu64, request->page_size) &&
                  set_variable(RUN_HEAP, "%d", request->heap) && pass_tier(request) &&
                  set_variable(RUN_TALLY, "/proc/%d/fd/%d", (int)getpid(), tally_fd) &&
                  !(request->policy ? setenv(RUN_POLICY, request->policy, 1) : unsetenv(RUN_POLICY)) &&
                  !(request->prefetch ? setenv(RUN_PREFETCH, request->prefetch, 1) : unsetenv(RUN_PREFETCH)) &&
                  !setenv(RUN_PATTERNS, "", 1);
    for (size_t i = 0; passed && i < request->pattern_count; i++) {
        /* Files are matched by their whole path, so a relative pattern stands for any path that ends so. */
        const char *pattern = request->patterns[i];
        pattern += strncmp(pattern, "./", 2) ? 0 : 2;
        passed = set_variable(RUN_PATTERNS, "%s%s%s\n", getenv(RUN_PATTERNS),
                              strchr("/*", *pattern) ? "" : "*/", pattern);
    }
    return passed;
}

static command_status run_words(int argc, char **argv)
{
    run_request request = {0};
    command_status status = parse(argc, argv, &request);
    if (status || !request.words || (status = try_settings(&request)) || (status = add_preload()))
        return status;
    const int fd = memfd_create(RUN_TALLY_NAME, MFD_CLOEXEC);
    run_tally *const tally = fd < 0 || ftruncate(fd, sizeof *tally)
                                 ? MAP_FAILED
                                 : mmap(NULL, sizeof *tally, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    if (tally == MAP_FAILED || !pass_settings(&request, fd))
        return complain("cannot prepare to run %s: %s", *request.words, strerror(errno));
    run_watch(&request, tally);
}

const command run_command = {
    .name = "run",
    .synopsis = "[--budget SIZE] [--match PATTERN]... [--heap] [OPTION...] -- COMMAND...",
    .summary = "run an unmodified program with its files, or its heap, in a cache",
    .help = "Runs a dynamically linked program. Its maps, reads and writes of matching files go through a\n"
            "cache. Its exit status and signals pass through.\n"
            "\n"
            "  --budget SIZE     memory for each process's cache (default: a quarter of what it may use)\n"
            "  --match PATTERN   files to cache, such as '*/data.mdb'; may be repeated\n"
            "  --heap            keep allocations of 256 KiB and more in the cache too, spilling to $TMPDIR\n"
            "  --tier PATH       keep copies of what is read in this file on an SSD\n"
            "  --tier-size SIZE  of that file (default: as it is, or 1G)\n"
            "  --policy NAME     the eviction policy (default: sweep)\n"
            "  --prefetch NAME   for files: none, sequential (the default), strided or parquet\n"
            "  --page-size SIZE  the unit of caching (default: the OS page)\n"
            "  --stats           print the cache's counts at the end\n"
            "\n"
            "A store to a writable map survives kill -9 only once synced. No other process may write a file\n"
            "while it is mapped.\n",
    .run_words = run_words,
};
