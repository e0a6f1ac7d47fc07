/* The misses of some policies at some sizes, and the ways to show them. */
#ifndef CLI_REPLAY_REPORT_H
#define CLI_REPLAY_REPORT_H

#include "trace.h"

#include <stdio.h>

enum { MAX_POLICIES = 32, MAX_SIZES = 256 };

#define OPTIMAL "optimal"

typedef struct replay_report {
    const char *trace_name;
    trace requests;
    size_t policy_count;
    size_t size_count;
    const char *policies[MAX_POLICIES];
    uint64_t sizes[MAX_SIZES]; /* in pages */
    uint64_t misses[MAX_POLICIES][MAX_SIZES];
} replay_report;

void report_print_csv(const replay_report *report);
void report_print_table(const replay_report *report);

/* Prints nothing unless there is a choice. */
void report_recommend(const replay_report *report, FILE *stream);

/* These return 0, or a negative errno with the cause in ucache_last_error. The check finds beforehand what it
 * can of the reasons why the plot would fail. */
int report_check_plot(const char *path);
int report_plot(const replay_report *report, const char *path);

#endif
