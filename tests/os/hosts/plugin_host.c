/* Calls one function of a plug-in on a thread, unloads the plug-in, and goes on living.
 * Usage: plugin_host PLUGIN FUNCTION */
#include <dlfcn.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <sys/wait.h>
#include <unistd.h>

static volatile sig_atomic_t bus_errors;

static void count_bus_error(int signal)
{
    (void)signal;
    bus_errors++;
}

/* Returns what went wrong, or NULL. */
static void *use_plugin(void *argument)
{
    char *const *const words = argument;
    void *const plugin = dlopen(words[1], RTLD_NOW);
    int (*const function)(void) = plugin ? __extension__(int (*)(void)) dlsym(plugin, words[2]) : NULL;
    if (!function)
        return "cannot load the function";
    return function() ? "the function failed" : dlclose(plugin) ? "dlclose failed" : NULL;
}

int main(int argc, char **argv)
{
    pthread_t thread;
    void *failure = NULL;
    int status = 0;
    if (argc != 3 || sigaction(SIGBUS, &(struct sigaction){.sa_handler = count_bus_error}, NULL) ||
        pthread_create(&thread, NULL, use_plugin, argv) || pthread_join(thread, &failure))
        return 2;
    if (failure) {
        puts(failure);
        return 1;
    }
    usleep(200 * 1000);
    raise(SIGBUS);
    if (!fork())
        _exit(0);
    return wait(&status) < 0 || status || bus_errors != 1;
}
