/* Tracepoints as perf counters, which record nothing and change no setting. */
#include "tracepoint.h"

#include <linux/perf_event.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

int tracepoint_open(const char *event)
{
    char text[128];
    snprintf(text, sizeof text, "/sys/kernel/tracing/events/%s/id", event);
    FILE *file = fopen(text, "re");
    if (!file)
        return -1;
    struct perf_event_attr counter = {.type = PERF_TYPE_TRACEPOINT, .size = sizeof counter, .inherit = 1};
    counter.config = fgets(text, sizeof text, file) ? strtoull(text, NULL, 10) : 0;
    fclose(file);
    return (int)syscall(SYS_perf_event_open, &counter, 0, -1, -1, PERF_FLAG_FD_CLOEXEC);
}

uint64_t tracepoint_count(int counter)
{
    uint64_t count = 0;
    return read(counter, &count, sizeof count) == sizeof count ? count : 0;
}
