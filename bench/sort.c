/* GNU sort on twice as much text as there is memory: all of it in one buffer under `ucache run --heap`, beside
 * sort's own merging of temporary files. Every contender runs under the same memory limit. */
#include "cgroup.h"
#include "data.h"
#include "timing.h"

#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#ifndef BENCH_COMMAND
#define BENCH_COMMAND "ucache"
#endif

enum { LINE_BYTES = 1024, KEY_DIGITS = 16 };

static uint64_t text_bytes(const struct trial *trial)
{
    return (2 * trial->options->memory_bytes / trial->options->scale_divisor + MIB - 1) / MIB * MIB;
}

static void fill_lines(const char *path, uint64_t bytes)
{
    FILE *const file = fopen(path, "we");
    trial_require(file != NULL, path);
    const uint64_t lines = bytes / LINE_BYTES;
    for (uint64_t line = 0; line < lines; line++)
        fprintf(file, "%0*" PRIu64 "%*s\n", KEY_DIGITS, shuffled(line, lines, 1), LINE_BYTES - KEY_DIGITS - 1,
                "");
    trial_require(!ferror(file) && !fclose(file), path);
}

static void prepare(const struct trial *trial)
{
    data_ensure("lines", text_bytes(trial), fill_lines);
}

static _Noreturn void become_sort(const struct trial *trial, const char *input, int output)
{
    const struct contender *const contender = trial->contender;
    const uint64_t memory_bytes = trial->options->memory_bytes;
    const bool cached = contender->way == WAY_UCACHE;
    char budget[48], page_size[48], buffer[48], folder[PATH_MAX];
    snprintf(budget, sizeof budget, "--budget=%" PRIu64, memory_bytes);
    snprintf(page_size, sizeof page_size, "--page-size=%zu", contender->page_bytes);
    snprintf(buffer, sizeof buffer, "-S%" PRIu64 "b", cached ? 4 * memory_bytes : memory_bytes * 3 / 4);
    snprintf(folder, sizeof folder, "%.*s", (int)(strrchr(input, '/') - input), input);
    setenv("TMPDIR", folder, 1);
    setenv("LC_ALL", "C", 1);
    const char *const words[] = {BENCH_COMMAND, "run",  "--heap", budget, page_size,
                                 "sort",        buffer, input,    NULL};
    const char *const *const first = cached ? words : words + 5;
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    if (dup2(output, STDOUT_FILENO) >= 0)
        execvp(*first, (char *const *)first);
    perror(*first);
    _exit(EXIT_FAILURE);
}

static void run(const struct trial *trial)
{
    if (trial->contender->way == WAY_UCACHE) /* the others are in it already */
        cgroup_enter();
    const struct path input = data_path("lines", text_bytes(trial));
    const uint64_t bytes = data_make_cold(input.text), start_ns = timing_now_ns();
    int ends[2];
    trial_require(pipe(ends) == 0, "pipe");
    const pid_t child = fork();
    trial_require(child >= 0, "fork");
    if (child == 0) {
        close(ends[0]);
        become_sort(trial, input.text, ends[1]);
    }
    close(ends[1]);
    FILE *const sorted = fdopen(ends[0], "r");
    trial_require(sorted != NULL, "fdopen");
    uint64_t lines = 0;
    for (char line[LINE_BYTES + 1]; fgets(line, sizeof line, sorted); lines++)
        if (strtoull(line, NULL, 10) != lines)
            trial_fail("line %" PRIu64 " is out of order", lines);
    fclose(sorted);
    int status = 0;
    waitpid(child, &status, 0);
    if (status != 0 || lines != bytes / LINE_BYTES)
        trial_fail("sort ended with wait status %d after %" PRIu64 " lines", status, lines);
    trial_add_figure(NULL, (double)bytes / MIB * 1e9 / (double)(timing_now_ns() - start_ns));
}

const struct workload sort_workloads[] = {
    {
        .name = "sort",
        .summary = "GNU sort of twice the memory, under ucache run --heap",
        .unit = "MiB/s",
        .threads = 1,
        .slow = true,
        .out_of_memory = true,
        .prepare = prepare,
        .run = run,
        .contenders = (const struct contender[]){{.name = "heap", .way = WAY_UCACHE, .page_bytes = PAGE_BYTES},
                                                 {.name = "sort-merging", .way = WAY_PREAD},
                                                 {0}},
        .comparisons = (const struct comparison[]){{"heap", "sort-merging", 0}, {0}},
    },
    {0},
};
