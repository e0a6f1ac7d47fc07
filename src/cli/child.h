/* Runs another program, with no shell between, and keeps what it says for our own message. */
#ifndef CLI_CHILD_H
#define CLI_CHILD_H

#include <sys/types.h>

typedef struct child {
    const char *program;
    pid_t id; /* zero if none is running */
    int messages_fd;
} child;

/* These return 0, or a negative errno with the cause in ucache_last_error. `option` may be NULL. */
int child_start(child *self, const char *program, const char *option, int input_fd, int output_fd);
int child_wait(child *self); /* fails unless the exit status is 0 */

/* Ends the program if it is still running. */
void child_stop(child *self);

#endif
