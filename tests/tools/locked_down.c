/* Runs a command with io_uring denied by seccomp, as default container profiles deny it. */
#include "seccomp.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

int main(int argc, char **argv)
{
    if (argc < 2) {
        fprintf(stderr, "usage: %s COMMAND [ARGUMENT...]\nRuns the command with io_uring denied.\n", argv[0]);
        return 2;
    }
    if (deny_io_uring(EPERM) || setenv("UCACHE_TEST_LOCKED_DOWN", "1", 1)) {
        fprintf(stderr, "%s: cannot deny io_uring: %s\n", argv[0], strerror(errno));
        return 1;
    }
    execvp(argv[1], argv + 1);
    fprintf(stderr, "%s: cannot run %s: %s\n", argv[0], argv[1], strerror(errno));
    return 127;
}
