/* The command line of ucache-bench-duckdb, which shares the rest of its frame with ucache-bench. */
#include "../options.h"

#include "engine.h"
#include "size.h"

#include <getopt.h>
#include <stdlib.h>
#include <string.h>

static const struct workload *const families[] = {query_workloads, column_workloads};

static _Noreturn void explain(const char *mistake, const char *word)
{
    if (mistake) {
        fprintf(stderr, "ucache-bench-duckdb: %s%s; see --help\n", mistake, word);
        exit(2);
    }
    puts("Usage: ucache-bench-duckdb [OPTION...] [WORKLOAD...]\n"
         "Measures DuckDB on Parquet files, with and without ucache run. First run bench/duckdb/fetch.sh.\n"
         "\n"
         "  -d, --directory DIR   where the data files go (default: $TMPDIR, else /var/tmp)\n"
         "  -k, --keep            keep the data files, and use those kept before\n"
         "  -r, --repetitions N   trials of each contender (default 3)\n"
         "  -m, --memory SIZE     each contender's limit is this + 5% + 8M (default 96M)\n"
         "  -f, --file SIZE       of the tables together (default: 4 x that limit)\n"
         "      --cgroup DIR      make the memory cgroup under DIR (default: our own group)\n"
         "      --csv             print CSV\n"
         "\n"
         "Workloads:");
    for (size_t i = 0; i < COUNT_OF(families); i++)
        for (const struct workload *workload = families[i]; workload->name; workload++)
            printf("  %-14s%s\n", workload->name, workload->summary);
    exit(EXIT_SUCCESS);
}

static void apply_option(struct options *options, int option)
{
    uint64_t count = 0;
    if (option == 'h' || option == '?')
        explain(option == 'h' ? NULL : "bad command line", "");
    if (option == 'm' && (size_parse(optarg, &options->memory_bytes) || options->memory_bytes < 80 * MIB ||
                          options->memory_bytes > TIB))
        explain("--memory must be from 80M to 1T, not ", optarg);
    if (option == 'f' && (size_parse(optarg, &options->file_bytes) || options->file_bytes < 8 * MIB))
        explain("--file must be at least 8M, not ", optarg);
    if (option == 'r' && (count_parse(optarg, &count) || count < 1 || count > MAX_REPETITIONS))
        explain("--repetitions must be from 1 to 99, not ", optarg);
    if (option == 'r')
        options->repetitions = (uint32_t)count;
    if (option == 'd')
        options->directory = optarg;
    if (option == 'G')
        options->parent_cgroup = optarg;
    options->keep |= option == 'k';
    options->csv |= option == 'C';
}

/* NULL stands for all. */
static void add_workloads(struct plan *plan, const char *name)
{
    const size_t before = plan->count;
    for (size_t i = 0; i < COUNT_OF(families); i++)
        for (const struct workload *workload = families[i]; workload->name; workload++)
            if (plan->count < MAX_WORKLOADS && (!name || strcmp(name, workload->name) == 0))
                plan->workloads[plan->count++] = workload;
    if (name && plan->count == before)
        explain("cannot add the workload ", name);
}

struct plan options_parse(int argc, char **argv)
{
    static const struct option known[] = {{"directory", required_argument, NULL, 'd'},
                                          {"keep", no_argument, NULL, 'k'},
                                          {"repetitions", required_argument, NULL, 'r'},
                                          {"memory", required_argument, NULL, 'm'},
                                          {"file", required_argument, NULL, 'f'},
                                          {"cgroup", required_argument, NULL, 'G'},
                                          {"csv", no_argument, NULL, 'C'},
                                          {"help", no_argument, NULL, 'h'},
                                          {0}};
    const char *const temporary = getenv("TMPDIR");
    struct plan plan = {.options = {.directory = temporary && *temporary ? temporary : "/var/tmp",
                                    .repetitions = 3,
                                    .memory_bytes = 96 * MIB}};
    for (int option; (option = getopt_long(argc, argv, "d:kr:m:f:h", known, NULL)) != -1;)
        apply_option(&plan.options, option);
    if (!plan.options.file_bytes)
        plan.options.file_bytes = 4 * data_memory_allowance(&plan.options);
    if (optind == argc)
        add_workloads(&plan, NULL);
    for (int i = optind; i < argc; i++)
        add_workloads(&plan, argv[i]);
    return plan;
}

bool options_want(const struct options *options, const struct contender *contender)
{
    (void)options, (void)contender;
    return true;
}
