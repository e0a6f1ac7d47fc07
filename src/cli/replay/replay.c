/* ucache replay: runs a trace through the library's policies, at several sizes. */
#include "../command.h"
#include "policy_name.h"
#include "progress.h"
#include "report.h"
#include "size.h"
#include "ucache.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { OPTION_POLICY, OPTION_PAGES, OPTION_CSV, OPTION_PLOT, OPTION_FORMAT, OPTION_COLUMN, OPTION_ENCODING };
enum { BATCH_REQUESTS = 4096 };

static int add_policy(replay_report *report, const char *name)
{
    const ucache_policy *const policy = ucache_policy_named(name);
    if (!policy && strcmp(name, OPTIMAL) != 0)
        return ucache_set_error(policy_refuse(name), "%s, " OPTIMAL, ucache_last_error());
    for (size_t i = 0; i < report->policy_count; i++)
        if (!strcmp(report->policies[i], name))
            return 0;
    if (report->policy_count == MAX_POLICIES)
        return ucache_set_error(-E2BIG, "more than %d policies", MAX_POLICIES);
    report->policies[report->policy_count++] = policy ? policy->name : OPTIMAL;
    return 0;
}

static int add_size(replay_report *report, uint64_t pages)
{
    for (size_t i = 0; i < report->size_count; i++)
        if (report->sizes[i] == pages)
            return 0;
    if (report->size_count == MAX_SIZES)
        return ucache_set_error(-E2BIG, "--pages: more than %d sizes", MAX_SIZES);
    report->sizes[report->size_count++] = pages;
    return 0;
}

static int add_typed_size(replay_report *report, const char *text)
{
    uint64_t pages = 0;
    const char *const cause = count_parse(text, &pages);
    if (cause || !pages)
        return ucache_set_error(-EINVAL, "--pages '%s': %s", text, cause ? cause : "it must be more than zero");
    if (*text == '0')
        return ucache_set_error(-EINVAL, "--pages '%s': commas separate sizes, so write each in plain digits",
                                text);
    return add_size(report, pages);
}

static int add_each(replay_report *report, const char *list,
                    int (*add)(replay_report *report, const char *item))
{
    int error = 0;
    for (const char *next = list; next && !error;) {
        next += strspn(next, " ");
        char item[64];
        snprintf(item, sizeof item, "%.*s", (int)strcspn(next, ","), next);
        error = add(report, item);
        const char *const comma = strchr(next, ',');
        next = comma ? comma + 1 : NULL;
    }
    return error;
}

static void add_default_sizes(replay_report *report)
{
    static const uint64_t percents[] = {1, 2, 5, 10, 20, 30, 50, 70};
    for (size_t i = 0; i < sizeof percents / sizeof *percents; i++)
        add_size(report, (report->requests.distinct * percents[i] + 99) / 100);
}

static int check_options(replay_report *report, const char *const *options)
{
    const char *const format = options[OPTION_FORMAT];
    if (format && strcmp(format, "text") != 0 && strcmp(format, "arc") != 0 && strcmp(format, "oracle") != 0)
        return ucache_set_error(-EINVAL, "--format %s: choose text, arc or oracle", format);
    if (format && strcmp(format, "text") != 0 && options[OPTION_COLUMN])
        return ucache_set_error(-EINVAL, "--format %s has no columns to choose from: leave out --column",
                                format);
    int error = 0;
    for (size_t i = 0; !options[OPTION_POLICY] && !error && ucache_policy_at(i); i++)
        error = add_policy(report, ucache_policy_at(i)->name);
    if (error ||
        (error = add_each(report, options[OPTION_POLICY] ? options[OPTION_POLICY] : OPTIMAL, add_policy)) ||
        (error = add_each(report, options[OPTION_PAGES], add_typed_size)))
        return error;
    return options[OPTION_PLOT] ? report_check_plot(options[OPTION_PLOT]) : 0;
}

static int find_memory_limit(uint64_t *bytes)
{
    ucache *cache;
    ucache_cache_info info = {0};
    int error = ucache_create(&(ucache_config){.io_engine = "sync", .io_threads = 1}, &cache);
    if (error)
        return error;
    error = ucache_describe_cache(cache, &info);
    *bytes = info.memory_limit;
    ucache_destroy(cache);
    return error;
}

static int load_trace(replay_report *report, const arguments *given)
{
    trace_options options = {.format = given->options[OPTION_FORMAT],
                             .column = given->options[OPTION_COLUMN],
                             .encoding = given->options[OPTION_ENCODING]};
    int error = find_memory_limit(&options.memory_bytes);
    if (error)
        return error;
    options.memory_bytes -= options.memory_bytes / 4;
    const bool named = strcmp(given->operands[0], "-") != 0;
    report->trace_name = named ? given->operands[0] : "standard input";
    const int fd = named ? open(report->trace_name, O_RDONLY | O_NOCTTY | O_CLOEXEC) : STDIN_FILENO;
    if (fd < 0)
        return ucache_set_error(-EIO, "cannot open %s: %s", report->trace_name, strerror(errno));
    error = trace_read(fd, &options, &report->requests);
    if (named)
        close(fd);
    return error ? ucache_set_error(error, "%s: %s", report->trace_name, ucache_last_error()) : 0;
}

static int count_misses(const trace *requests, const char *policy, uint64_t pages, progress *display,
                        uint64_t done, uint64_t *misses)
{
    if (pages >= requests->distinct) /* more room changes nothing, and may be more than a replay can have */
        pages = requests->distinct;
    progress_update(display, done);
    if (!strcmp(policy, OPTIMAL))
        return trace_optimal_misses(requests, pages, misses);
    ucache_replay *replay = NULL;
    int error = ucache_replay_create(ucache_policy_named(policy), pages, requests->distinct, &replay);
    for (uint32_t next = 0; !error && next < requests->count;) {
        uint64_t batch[BATCH_REQUESTS];
        size_t count = 0;
        for (; count < BATCH_REQUESTS && next < requests->count; next++) {
            const uint32_t request = requests->requests[next];
            batch[count++] =
                (request & ~TRACE_SCANNING) | (request & TRACE_SCANNING ? UCACHE_TRACE_SCANNING : 0);
        }
        error = ucache_replay_run(replay, batch, count, misses);
        progress_update(display, done + next);
    }
    ucache_replay_destroy(replay);
    return error;
}

static int run_all(replay_report *report)
{
    const uint64_t runs = report->policy_count * report->size_count, count = report->requests.count;
    progress display = progress_start("replaying", runs * count, "");
    int error = 0;
    for (uint64_t run = 0; run < runs && !error; run++) {
        const size_t policy = run / report->size_count, size = run % report->size_count;
        error = count_misses(&report->requests, report->policies[policy], report->sizes[size], &display,
                             run * count, &report->misses[policy][size]);
    }
    progress_finish(&display);
    return error;
}

static int replay_and_report(replay_report *report, const arguments *given)
{
    int error = check_options(report, given->options);
    if (error || (error = load_trace(report, given)))
        return error;
    FILE *const notes = given->options[OPTION_CSV] ? stderr : stdout;
    fprintf(notes, "%s: %" PRIu32 " requests to %" PRIu32 " pages (%s)\n", report->trace_name,
            report->requests.count, report->requests.distinct, report->requests.form);
    fflush(notes);
    if (!report->size_count)
        add_default_sizes(report);
    if ((error = run_all(report)))
        return error;
    if (given->options[OPTION_CSV])
        report_print_csv(report);
    else
        report_print_table(report);
    fflush(stdout);
    report_recommend(report, notes);
    return given->options[OPTION_PLOT] ? report_plot(report, given->options[OPTION_PLOT]) : 0;
}

static command_status replay(const arguments *given)
{
    static replay_report report;
    const int error = replay_and_report(&report, given);
    free(report.requests.requests);
    return error ? complain("%s", ucache_last_error()) : STATUS_GOOD;
}

const command replay_command = {
    .name = "replay",
    .synopsis = "TRACE [--policy NAME[,NAME...]] [--pages N[,N...]] [--csv] [--plot FILE]",
    .summary = "count each policy's misses on a trace, and recommend one",
    .help =
        "Runs the library's policies on a trace, from an empty cache, with no prefetch and no I/O.\n"
        "TRACE is a ucache recording, a page number a line, a table such as CSV, or a trace in the ARC or\n"
        "oracleGeneral format. It may be compressed with gzip, bzip2, xz, zstd or lz4; - is standard input.\n"
        "\n"
        "  --policy NAMES   from clock, fifo, lru, mru, lfu, sieve, s3fifo, lirs, lhd, mglru, get-scan,\n"
        "                   auto, sweep, and optimal for Belady's bound (default: all)\n"
        "  --pages COUNTS   the room in the cache (default: 1% to 70% of the trace's pages)\n"
        "  --csv            print policy,pages,requests,misses,miss_ratio\n"
        "  --plot FILE      draw miss ratio against size in FILE.svg or FILE.png; needs gnuplot\n"
        "  --column NAME    the column that holds the page, by name or by number from 1\n"
        "  --format NAME    text, arc or oracle (default: detected)\n"
        "  --encoding NAME  of text (default: detected)\n"
        "\n"
        "Limits: lines of 16,384 bytes; ARC runs of 65,536 blocks; 2^31 - 1 requests; and expansion, by\n"
        "unpacking or by runs, to 2^24 bytes or requests plus 200 for each byte of the file.\n"
        "Exit status: 0, or 2 if the trace could not be replayed.\n",
    .options = {[OPTION_POLICY] = "policy",
                [OPTION_PAGES] = "pages",
                [OPTION_CSV] = "csv",
                [OPTION_PLOT] = "plot",
                [OPTION_FORMAT] = "format",
                [OPTION_COLUMN] = "column",
                [OPTION_ENCODING] = "encoding"},
    .is_switch = {[OPTION_CSV] = true},
    .fewest_operands = 1,
    .most_operands = 1,
    .run = replay,
};
