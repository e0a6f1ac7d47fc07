/* Turns trials into medians, spreads and ratios, as a table or as CSV. Both are printed from the same cells. */
#include "report.h"

#include <fnmatch.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/utsname.h>
#include <unistd.h>

enum column {
    COLUMN_WORKLOAD,
    COLUMN_CONTENDER,
    COLUMN_STEP,
    COLUMN_MEDIAN,
    COLUMN_UNIT,
    COLUMN_SPREAD,
    COLUMN_P50,
    COLUMN_P99,
    COLUMN_READ,
    COLUMN_MEMORY,
    COLUMN_PEER,
    COLUMN_RATIO,
    COLUMN_TARGET,
    COLUMN_VERDICT,
    COLUMN_NOTE,
    COLUMNS
};

enum { CELL_BYTES = 32, MAX_ROWS = MAX_CONTENDERS * MAX_CONTENDERS * MAX_FIGURES };

struct row {
    char cells[COLUMN_NOTE][CELL_BYTES];
    const char *note;
    bool continued; /* the same figure as the row above, beside another peer */
};

struct table {
    size_t count;
    struct row rows[MAX_ROWS];
};

static const struct row heading = {.cells = {"workload", "contender", "step", "median", "unit", "spread_%",
                                             "p50_us", "p99_us", "read_KiB", "memory_MiB", "peer", "ratio",
                                             "target", "verdict"},
                                   .note = "note"};

static const char *cell_of(const struct row *row, enum column column)
{
    return column == COLUMN_NOTE ? row->note : row->cells[column];
}

static void set_text(struct row *row, enum column column, const char *text)
{
    snprintf(row->cells[column], CELL_BYTES, "%s", text ? text : "");
}

static void set_number(struct row *row, enum column column, double value)
{
    if (value >= 0.1)
        snprintf(row->cells[column], CELL_BYTES, "%.*f", value >= 100 ? 0 : value >= 10 ? 1 : 2, value);
    else if (value != 0)
        snprintf(row->cells[column], CELL_BYTES, "%.2g", value);
}

static int compare_numbers(const void *left, const void *right)
{
    const double a = *(const double *)left;
    const double b = *(const double *)right;
    return (a > b) - (a < b);
}

static double sort_for_median(double *values, uint32_t count)
{
    qsort(values, count, sizeof *values, compare_numbers);
    return (values[(count - 1) / 2] + values[count / 2]) / 2;
}

static double measure_of(const struct series *series, uint32_t repetition, size_t figure, enum measure measure)
{
    return series->results[repetition].figures[figure].measures[measure];
}

static bool is_done(const struct series *series)
{
    return series->count > 0 && series->results[series->count - 1].outcome == OUTCOME_DONE;
}

static void set_measures(struct row *row, const struct series *series, size_t figure)
{
    static const enum column columns[MEASURES] = {COLUMN_MEDIAN, COLUMN_P50, COLUMN_P99, COLUMN_READ,
                                                  COLUMN_MEMORY};
    for (enum measure measure = 0; measure < MEASURES; measure++) {
        double values[MAX_REPETITIONS];
        for (uint32_t i = 0; i < series->count; i++)
            values[i] = measure_of(series, i, figure, measure);
        const double median = sort_for_median(values, series->count);
        set_number(row, columns[measure], median);
        if (measure == MEASURE_VALUE && median == 0)
            set_text(row, COLUMN_MEDIAN, "0");
        if (measure == MEASURE_VALUE && series->count > 1 && median > 0)
            snprintf(row->cells[COLUMN_SPREAD], CELL_BYTES, "%.0f",
                     100 * (values[series->count - 1] - values[0]) / median);
    }
}

/* Ratios are taken within each repetition, so that a machine that drifts moves both sides. */
static void set_comparison(struct row *row, const struct comparison *comparison, const struct series *own,
                           const struct series *peer, size_t figure)
{
    set_number(row, COLUMN_TARGET, comparison->target);
    if (!is_done(peer)) {
        set_text(row, COLUMN_VERDICT, "no peer");
        return;
    }
    double ratios[MAX_REPETITIONS];
    for (uint32_t i = 0; i < own->count; i++)
        ratios[i] = measure_of(own, i, figure, MEASURE_VALUE) / measure_of(peer, i, figure, MEASURE_VALUE);
    const double ratio = sort_for_median(ratios, own->count);
    set_number(row, COLUMN_RATIO, ratio);
    if (comparison->target > 0)
        set_text(row, COLUMN_VERDICT, ratio >= comparison->target ? "met" : "BELOW");
}

static double median_value(const struct series *series, size_t figure)
{
    double values[MAX_REPETITIONS];
    for (uint32_t i = 0; i < series->count; i++)
        values[i] = measure_of(series, i, figure, MEASURE_VALUE);
    return is_done(series) ? sort_for_median(values, series->count) : 0;
}

/* The fastest contender that ran and that `name` stands for, or MAX_CONTENDERS. */
static size_t find_peer(const struct workload *workload, const struct series *series, const char *name,
                        size_t figure)
{
    size_t best = MAX_CONTENDERS;
    for (size_t peer = 0; workload->contenders[peer].name; peer++)
        if (fnmatch(name, workload->contenders[peer].name, 0) == 0 && series[peer].count > 0 &&
            (best == MAX_CONTENDERS ||
             median_value(&series[peer], figure) > median_value(&series[best], figure)))
            best = peer;
    return best;
}

static void add_comparisons(struct table *table, struct row row, const struct workload *workload,
                            const struct series *series, size_t own, size_t figure)
{
    for (const struct comparison *comparison = workload->comparisons; comparison->peer; comparison++) {
        const size_t peer = find_peer(workload, series, comparison->peer, figure);
        if (strcmp(comparison->contender, workload->contenders[own].name) != 0 || peer == MAX_CONTENDERS)
            continue;
        struct row *compared = &table->rows[table->count++];
        *compared = row;
        snprintf(compared->cells[COLUMN_PEER], CELL_BYTES, "%s%s", workload->contenders[peer].name,
                 strchr(comparison->peer, '*') ? "*" : "");
        set_comparison(compared, comparison, &series[own], &series[peer], figure);
        row.continued = true;
    }
    if (!row.continued)
        table->rows[table->count++] = row;
}

static void add_contender(struct table *table, const struct workload *workload, const struct series *series,
                          size_t own)
{
    const struct result *last = &series[own].results[series[own].count - 1];
    struct row row = {.note = last->note};
    set_text(&row, COLUMN_WORKLOAD, workload->name);
    set_text(&row, COLUMN_CONTENDER, workload->contenders[own].name);
    if (!is_done(&series[own])) {
        set_text(&row, COLUMN_VERDICT, last->outcome == OUTCOME_SKIPPED ? "skipped" : "FAILED");
        table->rows[table->count++] = row;
        return;
    }
    set_text(&row, COLUMN_UNIT, workload->unit);
    for (size_t figure = 0; figure < last->figure_count; figure++) {
        struct row measured = row;
        set_text(&measured, COLUMN_STEP, last->figures[figure].step);
        set_measures(&measured, &series[own], figure);
        add_comparisons(table, measured, workload, series, own, figure);
    }
}

static void print_csv_row(const struct row *row)
{
    for (enum column column = 0; column < COLUMN_NOTE; column++)
        printf("%s,", row->cells[column]);
    if (*row->note) {
        putchar('"');
        for (const char *letter = row->note; *letter; letter++) {
            if (*letter == '"')
                putchar('"');
            putchar(*letter);
        }
        putchar('"');
    }
    putchar('\n');
}

static void print_table_row(const struct row *row, const int widths[COLUMNS])
{
    int owed_spaces = 0; /* paid only before text, so that no line ends in blanks */
    for (enum column column = COLUMN_CONTENDER; column < COLUMNS; column++) {
        if (widths[column] == 0)
            continue;
        const char *text =
            row->continued && (column < COLUMN_PEER || column == COLUMN_NOTE) ? "" : cell_of(row, column);
        const bool is_word =
            column <= COLUMN_STEP || column == COLUMN_UNIT || column == COLUMN_PEER || column >= COLUMN_VERDICT;
        const int padding = widths[column] - (int)strlen(text);
        owed_spaces += 2 + (is_word ? 0 : padding);
        if (*text) {
            printf("%*s%s", owed_spaces, "", text);
            owed_spaces = 0;
        }
        owed_spaces += is_word ? padding : 0;
    }
    putchar('\n');
}

/* Columns that are empty in every row are left out. */
static void print_table(const struct workload *workload, const struct table *table)
{
    int widths[COLUMNS] = {0};
    for (enum column column = 0; column < COLUMNS; column++) {
        size_t width = 0;
        for (size_t i = 0; i < table->count; i++) {
            const size_t length = strlen(cell_of(&table->rows[i], column));
            width = length > width ? length : width;
        }
        const size_t heading_width = strlen(cell_of(&heading, column));
        widths[column] = (int)(width > 0 && heading_width > width ? heading_width : width);
    }
    printf("\n%s: %s\n", workload->name, workload->summary);
    print_table_row(&heading, widths);
    for (size_t i = 0; i < table->count; i++)
        print_table_row(&table->rows[i], widths);
}

void report_begin(const struct options *options)
{
    struct utsname host;
    uname(&host);
    fprintf(options->csv ? stderr : stdout,
            "ucache %s on Linux %s, %ld cores; memory %ju MiB, file %ju MiB, resident %ju MiB; %u x %g s\n",
            UCACHE_VERSION, host.release, sysconf(_SC_NPROCESSORS_ONLN),
            (uintmax_t)(options->memory_bytes / MIB), (uintmax_t)(options->file_bytes / MIB),
            (uintmax_t)(options->resident_bytes / MIB), options->repetitions, options->seconds);
    if (options->csv)
        print_csv_row(&heading);
}

void report_workload(const struct options *options, const struct workload *workload,
                     const struct series *series)
{
    static struct table table;
    table.count = 0;
    for (size_t i = 0; workload->contenders[i].name; i++)
        if (series[i].count > 0)
            add_contender(&table, workload, series, i);
    if (options->csv)
        for (size_t i = 0; i < table.count; i++)
            print_csv_row(&table.rows[i]);
    else if (table.count > 0)
        print_table(workload, &table);
    fflush(stdout);
}
