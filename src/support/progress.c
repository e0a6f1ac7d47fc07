/* Progress on standard error. */
#include "progress.h"

#include "size.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <time.h>
#include <unistd.h>

static const char FULL_BAR[] = "########################";
static const char ERASE_LINE[] = "\r\033[K";

double progress_now_seconds(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

progress progress_start(const char *label, uint64_t total, const char *unit)
{
    const char *terminal = getenv("TERM");
    progress display = {.label = label, .unit = unit, .total = total, .start_seconds = progress_now_seconds()};
    display.on_terminal = isatty(STDERR_FILENO) && !(terminal && !strcmp(terminal, "dumb"));
    display.due_seconds = display.start_seconds + (display.on_terminal ? 0.2 : 1);
    return display;
}

/* A line that wraps could not be erased. */
static int terminal_columns(void)
{
    struct winsize window;
    return ioctl(STDERR_FILENO, TIOCGWINSZ, &window) == 0 && window.ws_col ? window.ws_col : 80;
}

void progress_update(progress *display, uint64_t done)
{
    const double now = progress_now_seconds();
    if (now < display->due_seconds)
        return;
    display->due_seconds = now + (display->on_terminal ? 0.1 : 5);
    display->shown = true;

    char share[48] = "";
    if (display->total) {
        const double part = done < display->total ? (double)done / (double)display->total : 1;
        const int width = (int)strlen(FULL_BAR);
        if (display->on_terminal)
            snprintf(share, sizeof share, " [%-*.*s] %3.0f%%", width, (int)(part * width), FULL_BAR,
                     part * 100);
        else
            snprintf(share, sizeof share, " %.0f%%", part * 100);
    }
    char amount[64] = "";
    if (!display->unit)
        snprintf(amount, sizeof amount, " %s", size_format(done).text);
    else if (*display->unit)
        snprintf(amount, sizeof amount, " %" PRIu64 " %s", done, display->unit);

    char line[256];
    snprintf(line, sizeof line, "%s:%s%s after %.0f s", display->label, share, amount,
             now - display->start_seconds);
    if (display->on_terminal)
        fprintf(stderr, "%s%.*s", ERASE_LINE, terminal_columns() - 1, line);
    else
        fprintf(stderr, "%s\n", line);
}

double progress_finish(progress *display)
{
    if (display->on_terminal && display->shown)
        fputs(ERASE_LINE, stderr);
    display->shown = false;
    return progress_now_seconds() - display->start_seconds;
}
