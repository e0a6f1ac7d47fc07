/* Starts fio and reads its terse report. */
#include "fio.h"

#include "data.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/io_uring.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

enum { MAX_ARGUMENTS = 40, EXIT_NOT_FOUND = 127 };

/* Places in version 3 of the terse format, from zero. */
enum field { FIELD_ERROR = 4, FIELD_KIB_PER_SECOND = 6, FIELD_IOPS = 7, FIELD_P50 = 17, FIELD_P99 = 18 };
enum { WRITE_FIELDS_SHIFT = 41 };

static void skip_without_uring(void)
{
    struct io_uring_params parameters = {0};
    const long ring = syscall(SYS_io_uring_setup, 1, &parameters);
    if (ring < 0)
        trial_skip("io_uring is denied here (%s)", strerror(errno));
    close((int)ring);
}

/* fio would split a path at its colons, so it gets the file as its standard input. */
static _Noreturn void become_fio(const struct trial *trial, int file, int output,
                                 const char *const *more_options, bool writes)
{
    char runtime[48];
    char jobs[32];
    char seed[48];
    char block[48];
    /* A buffer is as large as the largest block size. An unused one for writes, and an offset, put the start of
     * a lone buffer well inside the allocation, where it gets a huge page as a pool's frames do. */
    const bool large_pages = data_page_bytes(trial) > PAGE_BYTES;
    snprintf(block, sizeof block, "--bs=%zu%s", data_page_bytes(trial), large_pages ? ",4m" : "");
    snprintf(runtime, sizeof runtime, "--runtime=%.0fms", trial->options->seconds * 1e3);
    snprintf(jobs, sizeof jobs, "--numjobs=%u", trial->workload->threads);
    snprintf(seed, sizeof seed, "--randseed=%u", (unsigned)trial->seed);
    const char *arguments[MAX_ARGUMENTS] = {"fio",
                                            writes ? "--allow_file_create=0" : "--readonly",
                                            "--output-format=terse",
                                            "--terse-version=3",
                                            "--name=peer",
                                            "--filename=/proc/self/fd/0",
                                            "--direct=1",
                                            "--thread",
                                            "--group_reporting",
                                            "--lat_percentiles=1",
                                            "--percentile_list=50:99",
                                            runtime,
                                            jobs,
                                            seed,
                                            block};
    size_t count = 0;
    while (arguments[count])
        count++;
    if (large_pages)
        arguments[count++] = "--iomem_align=2m";
    for (const char *const *option = trial->contender->fio_options; *option; option++)
        arguments[count++] = *option;
    while (*more_options)
        arguments[count++] = *more_options++;
    /* Buffers on huge pages make large reads much faster, and this way needs none reserved. */
    setenv("GLIBC_TUNABLES", "glibc.malloc.hugetlb=1", 1);
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    if (dup2(file, STDIN_FILENO) >= 0 && dup2(output, STDOUT_FILENO) >= 0 && dup2(output, STDERR_FILENO) >= 0)
        execvp("fio", (char *const *)arguments);
    _exit(EXIT_NOT_FOUND);
}

static double field_of(const char *line, unsigned field)
{
    for (unsigned i = 0; i < field; i++) {
        line = strchr(line, ';');
        if (!line)
            trial_fail("fio's report is cut short");
        line++;
    }
    const size_t label = strcspn(line, "=;"); /* a percentile reads "50.000000%=37" */
    return strtod(line[label] == '=' ? line + label + 1 : line, NULL);
}

struct fio_report fio_run(const struct trial *trial, int file, const char *const *more_options, bool writes)
{
    for (const char *const *option = trial->contender->fio_options; *option; option++)
        if (strstr(*option, "io_uring"))
            skip_without_uring();
    int ends[2];
    trial_require(pipe2(ends, O_CLOEXEC) == 0, "pipe");
    const pid_t child = fork();
    trial_require(child >= 0, "fork");
    if (child == 0)
        become_fio(trial, file, ends[1], more_options, writes);
    close(file);
    close(ends[1]);

    char output[16384];
    FILE *stream = fdopen(ends[0], "r");
    trial_require(stream != NULL, "fdopen");
    output[fread(output, 1, sizeof output - 1, stream)] = '\0';
    fclose(stream);
    int status = 0;
    waitpid(child, &status, 0);
    if (WIFEXITED(status) && WEXITSTATUS(status) == EXIT_NOT_FOUND)
        trial_skip("fio is not installed");
    if (status != 0 && strstr(output, "io_queue_init"))
        trial_skip("Linux AIO is denied here, or fs.aio-max-nr is used up");
    const unsigned shift = writes ? WRITE_FIELDS_SHIFT : 0;
    const char *line = strstr(output, "3;fio-");
    if (status != 0 || !line || field_of(line, FIELD_ERROR) != 0 || field_of(line, shift + FIELD_IOPS) <= 0)
        trial_fail("fio said: %.*s", (int)strcspn(output, "\n"), output);
    return (struct fio_report){.transfers_per_second = field_of(line, shift + FIELD_IOPS),
                               .mib_per_second = field_of(line, shift + FIELD_KIB_PER_SECOND) / KIB,
                               .p50_us = field_of(line, shift + FIELD_P50),
                               .p99_us = field_of(line, shift + FIELD_P99)};
}

struct fio_report fio_read(const struct trial *trial, const char *path)
{
    data_make_cold(path);
    const int file = open(path, O_RDONLY | O_DIRECT | O_CLOEXEC);
    if (file < 0)
        trial_skip("no direct I/O on this file system (%s)", strerror(errno));
    return fio_run(trial, file, (const char *const[]){NULL}, false);
}

void fio_add_figure(struct fio_report report)
{
    double *measures = trial_add_figure(NULL, report.transfers_per_second)->measures;
    measures[MEASURE_P50_US] = report.p50_us;
    measures[MEASURE_P99_US] = report.p99_us;
}
