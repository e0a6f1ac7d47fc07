/* See victim.h. */
#include "victim.h"

#include <signal.h>
#include <sys/prctl.h>
#include <sys/wait.h>

uint64_t kill_during(rig *t, void (*work)(rig *t))
{
    static const char prefix[] = "acknowledged ";
    int ends[2];
    OK(pipe(ends));
    OK(fflush(NULL));
    const pid_t child = fork();
    CHECK(child >= 0);
    if (!child) {
        OK(prctl(PR_SET_PDEATHSIG, SIGKILL));
        EXPECT(STDOUT_FILENO, dup2(ends[1], STDOUT_FILENO));
        work(t);
        _exit(1);
    }
    OK(close(ends[1]));
    FILE *const output = fdopen(ends[0], "r");
    CHECK(output);
    uint64_t acknowledged = 0, lines_left = 1 + rig_random(&t->random) % 3;
    for (char line[256]; fgets(line, sizeof line, output);) {
        if (strncmp(line, prefix, strlen(prefix)) != 0)
            continue;
        acknowledged = strtoull(line + strlen(prefix), NULL, 10);
        if (--lines_left == 0) {
            usleep((useconds_t)(rig_random(&t->random) % 10000));
            OK(kill(child, SIGKILL));
        }
    }
    OK(fclose(output));
    int status;
    EXPECT(child, waitpid(child, &status, 0));
    CHECK(WIFSIGNALED(status) && WTERMSIG(status) == SIGKILL);
    return acknowledged;
}
