/* Reads the command line, and refuses what would measure nothing or the wrong thing. */
#include "options.h"

#include "size.h"

#include <getopt.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { EXIT_USAGE = 2 };

static const struct workload *const families[] = {
    hit_workloads,   miss_workloads, sweep_workloads,  parts_workloads,  update_workloads, scan_workloads,
    sort_workloads,  kv_workloads,   tpcc_workloads,   sqlite_workloads, policy_workloads, pagerank_workloads,
    scale_workloads, tier_workloads, remote_workloads, nvme_workloads};

static const char usage[] =
    "Usage: ucache-bench [OPTION...] [WORKLOAD...]\n"
    "       ucache-bench [OPTION...] nvme DEVICE\n"
    "Measures ucache beside its peers. The default is every workload; \"miss\" means every \"miss-...\".\n"
    "\n"
    "  -d, --directory DIR   where the data files go (default: $TMPDIR, else /var/tmp)\n"
    "  -k, --keep            keep the data files, and use those kept before\n"
    "      --prepare         write the data files, keep them, and measure nothing\n"
    "  -s, --seconds N       timed part of each trial (default 1)\n"
    "  -r, --repetitions N   trials of each contender (default 3; of the long workloads 1)\n"
    "  -o, --only A,B        run these contenders alone\n"
    "  -m, --memory SIZE     the cache, when the data does not fit (default 64M)\n"
    "  -f, --file SIZE       the file that does not fit: at least 4 x memory (default 2G)\n"
    "      --resident SIZE   the data of the hit workloads (default 1G)\n"
    "      --sparse SIZE     the smaller file of the scale workloads (default 1T)\n"
    "      --scale-down N    for a dry run, divide warm-ups, fixed tasks and TPC-C's rows by N (default 1)\n"
    "      --cgroup DIR      make the peers' memory cgroup under DIR (default: our own group)\n"
    "      --overwrite       nvme: time writes, not reads. DESTROYS the first --file bytes of DEVICE\n"
    "      --csv             print CSV\n"
    "  -h, --help\n"
    "      --version\n"
    "\n"
    "nvme compares passthrough, polled and not, with the block layer and fio, on a whole namespace such as\n"
    "/dev/nvme0n1. nvme-T-B is T threads (1, 2, 8) with batches of B pages (1, 8, 64).\n"
    "\n"
    "Exit status: 1 if a trial failed, 2 for a mistake here. A missed target is no failure.\n"
    "\n"
    "Workloads, and their contenders:\n";

static const struct option long_options[] = {
    {"directory", required_argument, NULL, 'd'},
    {"keep", no_argument, NULL, 'k'},
    {"prepare", no_argument, NULL, 'P'},
    {"seconds", required_argument, NULL, 's'},
    {"repetitions", required_argument, NULL, 'r'},
    {"only", required_argument, NULL, 'o'},
    {"memory", required_argument, NULL, 'm'},
    {"file", required_argument, NULL, 'f'},
    {"resident", required_argument, NULL, 'R'},
    {"sparse", required_argument, NULL, 'S'},
    {"scale-down", required_argument, NULL, 'D'},
    {"cgroup", required_argument, NULL, 'G'},
    {"overwrite", no_argument, NULL, 'W'},
    {"csv", no_argument, NULL, 'C'},
    {"help", no_argument, NULL, 'h'},
    {"version", no_argument, NULL, 'V'},
    {0},
};

__attribute__((format(printf, 1, 2))) static _Noreturn void refuse(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    fputs("ucache-bench: ", stderr);
    vfprintf(stderr, format, arguments);
    fputs("; see --help\n", stderr);
    va_end(arguments);
    exit(EXIT_USAGE);
}

static _Noreturn void print_help(void)
{
    fputs(usage, stdout);
    for (size_t i = 0; i < COUNT_OF(families); i++) {
        for (const struct workload *workload = families[i]; workload->name; workload++) {
            if (workload->batch_pages)
                continue;
            printf("  %-17s %s\n%21s", workload->name, workload->summary, "");
            for (const struct contender *contender = workload->contenders; contender->name; contender++)
                printf(" %s", contender->name);
            putchar('\n');
        }
    }
    exit(EXIT_SUCCESS);
}

/* Rounded down to whole pages of the largest size. */
static uint64_t parse_size(const char *option, uint64_t least, uint64_t most)
{
    uint64_t bytes = 0;
    const char *cause = size_parse(optarg, &bytes);
    if (cause)
        refuse("%s %s: %s", option, optarg, cause);
    if (bytes < least || bytes > most)
        refuse("%s must be from %s to %s", option, size_format(least).text, size_format(most).text);
    return bytes - bytes % (2 * MIB);
}

static uint32_t parse_count(const char *option, uint32_t most)
{
    uint64_t count = 0;
    if (count_parse(optarg, &count) || count < 1 || count > most)
        refuse("%s must be a whole number from 1 to %u", option, most);
    return (uint32_t)count;
}

static double parse_seconds(void)
{
    char *end;
    const double seconds = strtod(optarg, &end);
    if (*end || !(seconds >= 0.01 && seconds <= 600))
        refuse("--seconds must be a number from 0.01 to 600");
    return seconds;
}

/* The upper bounds keep every count that is drawn at random below 2^32. */
static void apply_option(struct options *options, int option)
{
    switch (option) {
    case 'd':
        options->directory = optarg;
        break;
    case 'k':
        options->keep = true;
        break;
    case 'P':
        options->keep = options->prepare_only = true;
        break;
    case 's':
        options->seconds = parse_seconds();
        break;
    case 'r':
        options->repetitions = options->slow_repetitions = parse_count("--repetitions", MAX_REPETITIONS);
        break;
    case 'o':
        options->only = optarg;
        break;
    case 'm':
        options->memory_bytes = parse_size("--memory", 8 * MIB, 48 * GIB);
        break;
    case 'f':
        options->file_bytes = parse_size("--file", 32 * MIB, 16 * TIB);
        break;
    case 'R':
        options->resident_bytes = parse_size("--resident", 2 * MIB, 32 * GIB);
        break;
    case 'S':
        options->sparse_bytes = parse_size("--sparse", GIB, 6 * TIB);
        break;
    case 'D':
        options->scale_divisor = parse_count("--scale-down", 250);
        break;
    case 'G':
        options->parent_cgroup = optarg;
        break;
    case 'W':
        options->overwrite = true;
        break;
    case 'C':
        options->csv = true;
        break;
    case 'h':
        print_help();
    case 'V':
        puts("ucache-bench " UCACHE_VERSION);
        exit(EXIT_SUCCESS);
    default:
        refuse("bad command line");
    }
}

/* Adds each workload that `name` stands for, once. NULL stands for all. */
static void add_workloads(struct plan *plan, const char *name)
{
    bool found = false;
    const size_t length = name ? strlen(name) : 0;
    for (size_t i = 0; i < COUNT_OF(families); i++) {
        for (const struct workload *workload = families[i]; workload->name; workload++) {
            if (name &&
                (strncmp(workload->name, name, length) != 0 || strcspn(workload->name + length, "-") > 0))
                continue;
            if (workload->batch_pages && !plan->options.device) {
                if (name)
                    refuse("%s needs a DEVICE after it, such as /dev/nvme0n1", name);
                continue;
            }
            found = true;
            size_t place = 0;
            while (place < plan->count && plan->workloads[place] != workload)
                place++;
            if (place == MAX_WORKLOADS)
                refuse("more than %d workloads", MAX_WORKLOADS);
            if (place == plan->count)
                plan->workloads[plan->count++] = workload;
        }
    }
    if (!found)
        refuse("there is no workload \"%s\"", name);
}

static const char *next_item(const char *item)
{
    const char *comma = strchr(item, ',');
    return comma ? comma + 1 : NULL;
}

static bool item_is(const char *item, const char *name)
{
    return strcspn(item, ",") == strlen(name) && strncmp(item, name, strlen(name)) == 0;
}

bool options_want(const struct options *options, const struct contender *contender)
{
    for (const char *item = options->only; item; item = next_item(item))
        if (item_is(item, contender->name))
            return true;
    return !options->only;
}

static bool plan_has_contender(const struct plan *plan, const char *item)
{
    for (size_t i = 0; i < plan->count; i++)
        for (const struct contender *contender = plan->workloads[i]->contenders; contender->name; contender++)
            if (item_is(item, contender->name))
                return true;
    return false;
}

struct plan options_parse(int argc, char **argv)
{
    const char *temporary = getenv("TMPDIR");
    struct plan plan = {.options = {.directory = temporary && *temporary ? temporary : "/var/tmp",
                                    .seconds = 1,
                                    .repetitions = 3,
                                    .slow_repetitions = 1,
                                    .memory_bytes = 64 * MIB,
                                    .file_bytes = 2 * GIB,
                                    .resident_bytes = GIB,
                                    .sparse_bytes = TIB,
                                    .scale_divisor = 1}};
    for (int option; (option = getopt_long(argc, argv, "d:ks:r:o:m:f:h", long_options, NULL)) != -1;)
        apply_option(&plan.options, option);
    if (plan.options.file_bytes < 4 * plan.options.memory_bytes)
        refuse("--file must be at least 4 times --memory, or reads would not miss");
    if (argc - optind >= 2 && strchr(argv[argc - 1], '/'))
        plan.options.device = argv[--argc];
    if (optind == argc)
        add_workloads(&plan, NULL);
    for (int i = optind; i < argc; i++)
        add_workloads(&plan, argv[i]);
    for (size_t i = 0; i < plan.count; i++)
        if ((plan.options.device || plan.options.overwrite) && !plan.workloads[i]->batch_pages)
            refuse("a DEVICE, and --overwrite, are for the nvme workloads alone");
    for (const char *item = plan.options.only; item; item = next_item(item))
        if (!plan_has_contender(&plan, item))
            refuse("these workloads have no contender \"%.*s\"", (int)strcspn(item, ","), item);
    return plan;
}
