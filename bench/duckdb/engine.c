/* Running DuckDB in a process of its own. */
#include "engine.h"

#include <fcntl.h>
#include <signal.h>
#include <stdarg.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

char *engine_text(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    char *text;
    trial_require(vasprintf(&text, format, arguments) >= 0, "vasprintf");
    va_end(arguments);
    return text;
}

char *engine_run(const char *const *words)
{
    int ends[2];
    trial_require(pipe2(ends, O_CLOEXEC) == 0, "pipe");
    const pid_t child = fork();
    trial_require(child >= 0, "fork");
    if (child == 0) {
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        if (dup2(ends[1], STDOUT_FILENO) >= 0)
            execvp(*words, (char *const *)words);
        perror(*words);
        _exit(EXIT_FAILURE);
    }
    close(ends[1]);
    FILE *const output = fdopen(ends[0], "r");
    trial_require(output != NULL, "fdopen");
    char *text = NULL;
    if (getdelim(&text, &(size_t){0}, '\0', output) < 0) {
        free(text);
        text = trial_allocate(1);
    }
    fclose(output);
    int status = 0;
    waitpid(child, &status, 0);
    if (status != 0)
        trial_fail("DuckDB ended with wait status %d%s", status,
                   status == SIGKILL ? ", perhaps for lack of memory" : "");
    return text;
}
