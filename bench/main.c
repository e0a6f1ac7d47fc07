/* ucache-bench: runs each chosen workload's contenders in turn, repetition after repetition. */
#include "cgroup.h"
#include "data.h"
#include "options.h"
#include "progress.h"
#include "report.h"

#include <signal.h>
#include <stdio.h>
#include <stdlib.h>

/* A sanitizer's shadow memory is charged to the cgroup too. Such a build's figures mean nothing anyway. */
#ifdef BENCH_SANITIZED
#define SHADOW_BYTES GIB
#else
#define SHADOW_BYTES 0
#endif

static void run_contender(const struct trial *trial)
{
    const enum way way = trial->contender->way;
    if (trial->workload->out_of_memory && way != WAY_UCACHE && way != WAY_FIO)
        cgroup_enter();
    trial->workload->run(trial);
}

static bool prepare(const struct options *options, const struct workload *workload)
{
    struct result result = {.outcome = OUTCOME_DONE};
    if (workload->prepare)
        trial_run((struct trial){.options = options, .workload = workload, .result = &result},
                  workload->prepare);
    if (result.outcome != OUTCOME_DONE && !trial_stop_signal())
        fprintf(stderr, "ucache-bench: cannot prepare %s: %s\n", workload->name, result.note);
    return result.outcome == OUTCOME_DONE;
}

/* Returns whether nothing failed. */
static bool run_workload(const struct options *options, const struct workload *workload)
{
    size_t wanted[MAX_CONTENDERS];
    size_t count = 0;
    for (size_t i = 0; workload->contenders[i].name; i++)
        if (options_want(options, &workload->contenders[i]))
            wanted[count++] = i;
    if (count == 0)
        return true;
    if (!prepare(options, workload))
        return false;
    if (options->prepare_only)
        return true;

    static struct series all_series[MAX_CONTENDERS];
    for (size_t i = 0; i < MAX_CONTENDERS; i++)
        all_series[i].count = 0;
    bool failed = false;
    const size_t turns = count * (workload->slow ? options->slow_repetitions : options->repetitions);
    progress display = progress_start(workload->name, turns, "trials");
    for (size_t turn = 0; turn < turns && !trial_stop_signal(); turn++) {
        const size_t repetition = turn / count;
        const size_t index = wanted[(turn + repetition) % count]; /* another one goes first each time */
        struct series *series = &all_series[index];
        if (series->count > 0 && series->results[series->count - 1].outcome != OUTCOME_DONE)
            continue;
        struct result *result = &series->results[series->count++];
        trial_run((struct trial){.options = options,
                                 .workload = workload,
                                 .contender = &workload->contenders[index],
                                 .seed = 1000 * (repetition + 1),
                                 .result = result},
                  run_contender);
        failed |= result->outcome == OUTCOME_FAILED;
        progress_update(&display, turn + 1);
    }
    progress_finish(&display);
    if (!trial_stop_signal())
        report_workload(options, workload, all_series);
    return !failed;
}

int main(int argc, char **argv)
{
    const struct plan plan = options_parse(argc, argv);
    const struct options *options = &plan.options;
    trial_catch_signals();
    if (!data_open_folder(options))
        return EXIT_FAILURE;
    cgroup_create(options->parent_cgroup, data_memory_allowance(options) + SHADOW_BYTES);

    report_begin(options);
    bool failed = false;
    for (size_t i = 0; i < plan.count && !trial_stop_signal(); i++)
        failed |= !run_workload(options, plan.workloads[i]);

    cgroup_remove();
    data_close_folder(options);
    if (trial_stop_signal()) {
        signal(trial_stop_signal(), SIG_DFL);
        raise(trial_stop_signal());
    }
    if (fflush(stdout) != 0 || ferror(stdout)) {
        fputs("ucache-bench: cannot write the results\n", stderr);
        return EXIT_FAILURE;
    }
    return failed ? EXIT_FAILURE : EXIT_SUCCESS;
}
