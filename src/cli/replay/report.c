/* A replay's results as CSV, a table, a recommendation and a plot. */
#include "report.h"

#include "../child.h"
#include "ucache.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <libgen.h>
#include <limits.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

static double miss_ratio(const replay_report *report, size_t policy, size_t size)
{
    return (double)report->misses[policy][size] / report->requests.count;
}

static double mean_miss_ratio(const replay_report *report, size_t policy)
{
    uint64_t misses = 0;
    for (size_t size = 0; size < report->size_count; size++)
        misses += report->misses[policy][size];
    return (double)misses / report->requests.count / (double)report->size_count;
}

void report_print_csv(const replay_report *report)
{
    puts("policy,pages,requests,misses,miss_ratio");
    for (size_t policy = 0; policy < report->policy_count; policy++)
        for (size_t size = 0; size < report->size_count; size++)
            printf("%s,%" PRIu64 ",%" PRIu32 ",%" PRIu64 ",%.6f\n", report->policies[policy],
                   report->sizes[size], report->requests.count, report->misses[policy][size],
                   miss_ratio(report, policy, size));
}

void report_print_table(const replay_report *report)
{
    int widths[MAX_SIZES];
    printf("\nMiss ratio, by room in pages:\n%-8s", "policy");
    for (size_t size = 0; size < report->size_count; size++)
        widths[size] = printf("  %6" PRIu64, report->sizes[size]);
    puts(report->size_count > 1 ? "    mean" : "");
    for (size_t policy = 0; policy < report->policy_count; policy++) {
        printf("%-8s", report->policies[policy]);
        for (size_t size = 0; size < report->size_count; size++)
            printf("%*.4f", widths[size], miss_ratio(report, policy, size));
        if (report->size_count > 1)
            printf("%8.4f", mean_miss_ratio(report, policy));
        putchar('\n');
    }
}

void report_recommend(const replay_report *report, FILE *stream)
{
    size_t candidates = 0;
    const char *best = NULL;
    double least = 0, of_clock = 0;
    for (size_t policy = 0; policy < report->policy_count; policy++) {
        const char *const name = report->policies[policy];
        if (!strcmp(name, OPTIMAL) || (!strcmp(name, "get-scan") && !report->requests.has_scans))
            continue;
        const double mean = mean_miss_ratio(report, policy);
        if (!strcmp(name, "clock"))
            of_clock = mean;
        if (!candidates++ || mean < least) {
            best = name;
            least = mean;
        }
    }
    if (candidates < 2)
        return;
    fprintf(stream, "\nRecommended: %s, with the lowest %smiss ratio, %.4f", best,
            report->size_count > 1 ? "mean " : "", least);
    if (of_clock > least)
        fprintf(stream, " (%.1f%% fewer misses than clock)", 100 * (1 - least / of_clock));
    fputs(".\n", stream);
}

static const char *terminal_for(const char *path)
{
    const char *const ending = strrchr(path, '.');
    if (ending && !strcasecmp(ending, ".svg"))
        return "svg background 'white'";
    return ending && !strcasecmp(ending, ".png") ? "pngcairo" : NULL;
}

static int fail_to_write(const char *path)
{
    return ucache_set_error(-EIO, "cannot write %s: %s", path, strerror(errno));
}

static int run_gnuplot(int script_fd, int picture_fd)
{
    child gnuplot;
    const int error = child_start(&gnuplot, "gnuplot", "--default-settings", script_fd, picture_fd);
    return error ? error : child_wait(&gnuplot);
}

int report_check_plot(const char *path)
{
    if (!terminal_for(path))
        return ucache_set_error(-EINVAL, "--plot %s: the name must end in .svg or .png", path);
    char folder[PATH_MAX];
    snprintf(folder, sizeof folder, "%s", path);
    if (access(path, W_OK) != 0 && (errno != ENOENT || access(dirname(folder), W_OK) != 0))
        return fail_to_write(path);
    const int nothing = open("/dev/null", O_RDWR | O_CLOEXEC);
    if (nothing < 0)
        return fail_to_write("/dev/null");
    const int error = run_gnuplot(nothing, nothing);
    close(nothing);
    return error;
}

static void write_script(const replay_report *report, const char *terminal, int fd)
{
    static const char *const colours[] = {"0072b2", "e69f00", "009e73", "d55e00", "cc79a7", "56b4e9", "8c564b",
                                          "7f7f7f", "6a3d9a", "a6a600", "00a5a5", "e6002e", "1b4d3e"};
    /* Nothing that gnuplot would act on may come from a file's name. */
    char title[80];
    const char *const slash = strrchr(report->trace_name, '/');
    snprintf(title, sizeof title, "%s", slash ? slash + 1 : report->trace_name);
    for (char *letter = title; *letter; letter++)
        if (*letter < ' ' || *letter > '~' || strchr("'\"`\\@", *letter))
            *letter = '_';
    dprintf(fd,
            "set terminal %s size 960,600 font 'sans,12' noenhanced\n"
            "set title '%s: %" PRIu32 " requests to %" PRIu32 " pages'\n"
            "set xlabel 'cache size (pages)'\nset ylabel 'miss ratio'\n"
            "set key outside right top Left reverse\nset grid linecolor rgb '#c0c0c0'\n"
            "set logscale x\nset yrange [0:*<1.02]\nset format x '%%.0f'\n",
            terminal, title, report->requests.count, report->requests.distinct);
    uint64_t least = UINT64_MAX, most = 0;
    for (size_t size = 0; size < report->size_count; size++) {
        least = report->sizes[size] < least ? report->sizes[size] : least;
        most = report->sizes[size] > most ? report->sizes[size] : most;
    }
    dprintf(fd, "set xrange [%f:%f]\n", (double)least / 1.15, (double)most * 1.15);
    if (report->size_count <= 10) /* more labels would overlap */
        for (size_t size = 0; size < report->size_count; size++)
            dprintf(fd, "set xtics %s(%" PRIu64 ".0)\n", size ? "add " : "", report->sizes[size]);
    for (size_t policy = 0; policy < report->policy_count; policy++) {
        const bool bound = !strcmp(report->policies[policy], OPTIMAL);
        dprintf(fd,
                "%s '-' smooth unique with linespoints title '%s' linewidth 2 dashtype %d pointtype %zu "
                "linecolor rgb '#%s'",
                policy ? "," : "plot", report->policies[policy], bound ? 2 : 1, policy + 1,
                bound ? "000000" : colours[policy % (sizeof colours / sizeof *colours)]);
    }
    dprintf(fd, "\n");
    for (size_t policy = 0; policy < report->policy_count; policy++) {
        for (size_t size = 0; size < report->size_count; size++)
            dprintf(fd, "%" PRIu64 " %f\n", report->sizes[size], miss_ratio(report, policy, size));
        dprintf(fd, "e\n");
    }
}

/* gnuplot draws into memory: it does not report a failed write, and its failure should leave an old plot alone.
 */
static int save_picture(int picture_fd, const char *path)
{
    FILE *const file = fopen(path, "we");
    if (!file)
        return fail_to_write(path);
    char block[4096];
    ssize_t bytes;
    for (off_t offset = 0; (bytes = pread(picture_fd, block, sizeof block, offset)) > 0; offset += bytes)
        fwrite(block, 1, (size_t)bytes, file);
    const bool failed = bytes < 0 || ferror(file);
    return fclose(file) != 0 || failed ? fail_to_write(path) : 0;
}

int report_plot(const replay_report *report, const char *path)
{
    const int script_fd = memfd_create("script", MFD_CLOEXEC);
    if (script_fd < 0)
        return fail_to_write(path);
    write_script(report, terminal_for(path), script_fd);
    lseek(script_fd, 0, SEEK_SET);
    const int picture_fd = memfd_create("picture", MFD_CLOEXEC);
    int error = picture_fd < 0 ? fail_to_write(path) : run_gnuplot(script_fd, picture_fd);
    if (!error)
        error = save_picture(picture_fd, path);
    if (picture_fd >= 0)
        close(picture_fd);
    close(script_fd);
    return error;
}
