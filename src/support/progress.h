/* Progress on standard error: a bar on a terminal, otherwise a line every few seconds. Work that ends
 * quickly prints nothing. One thread at a time may use a display. */
#ifndef CLI_PROGRESS_H
#define CLI_PROGRESS_H

#include <stdbool.h>
#include <stdint.h>

typedef struct progress {
    const char *label;
    const char *unit;
    uint64_t total;
    double start_seconds;
    double due_seconds;
    bool on_terminal;
    bool shown;
} progress;

/* A total of zero is unknown. `unit` names what is counted, such as "keys"; NULL means bytes, and "" shows
 * the percentage alone. The strings must outlive the display. */
progress progress_start(const char *label, uint64_t total, const char *unit);

/* Costs a reading of the clock unless an update is due. */
void progress_update(progress *display, uint64_t done);

/* Erases the bar, and returns the seconds since the start. */
double progress_finish(progress *display);

/* Seconds on the monotonic clock. */
double progress_now_seconds(void);

#endif
