/* Starts, awaits and stops another program. */
#include "child.h"

#include "ucache.h"

#include <errno.h>
#include <signal.h>
#include <spawn.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

int child_start(child *self, const char *program, const char *option, int input_fd, int output_fd)
{
    *self = (child){.program = program, .messages_fd = memfd_create("messages", MFD_CLOEXEC)};
    if (self->messages_fd < 0)
        return ucache_set_error(-EIO, "cannot run %s: %s", program, strerror(errno));
    signal(SIGCHLD, SIG_DFL); /* if we inherited SIG_IGN, the exit status would be lost */
    char *const words[] = {(char *)program, (char *)option, NULL};
    posix_spawn_file_actions_t actions;
    int error = posix_spawn_file_actions_init(&actions);
    if (!error) {
        if (!(error = posix_spawn_file_actions_adddup2(&actions, input_fd, STDIN_FILENO)) &&
            !(error = posix_spawn_file_actions_adddup2(&actions, output_fd, STDOUT_FILENO)) &&
            !(error = posix_spawn_file_actions_adddup2(&actions, self->messages_fd, STDERR_FILENO)))
            error = posix_spawnp(&self->id, program, &actions, NULL, words, environ);
        posix_spawn_file_actions_destroy(&actions);
    }
    if (!error)
        return 0;
    close(self->messages_fd);
    self->id = 0;
    return ucache_set_error(-error, "cannot run %s: %s", program,
                            error == ENOENT ? "install it, or add it to PATH" : strerror(error));
}

static bool reap(child *self)
{
    int status = 0;
    pid_t ended;
    do
        ended = waitpid(self->id, &status, 0);
    while (ended < 0 && errno == EINTR);
    self->id = 0;
    return ended > 0 && status == 0;
}

int child_wait(child *self)
{
    const bool succeeded = reap(self);
    char text[240] = "";
    const ssize_t bytes = pread(self->messages_fd, text, sizeof text - 1, 0);
    close(self->messages_fd);
    if (succeeded)
        return 0;
    size_t kept = 0;
    for (ssize_t i = 0; i < bytes; i++)
        if ((unsigned char)text[i] > ' ')
            text[kept++] = text[i];
        else if (kept && text[kept - 1] != ' ')
            text[kept++] = ' ';
    text[kept - (kept && text[kept - 1] == ' ')] = '\0';
    return ucache_set_error(-EIO, "%s failed%s%s", self->program, kept ? ": " : "", text);
}

void child_stop(child *self)
{
    if (!self->id)
        return;
    kill(self->id, SIGKILL);
    reap(self);
    close(self->messages_fd);
}
