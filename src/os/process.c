/* What belongs to the process and not to a cache: its lock, what fork does, and staying loaded.
 *
 * The order of the locks: the process's, the descriptor table's, that of the list of tables in memory.c. */
#include "queue.h"

#include <dlfcn.h>
#include <link.h>

/* Weak, so that nobody needs -ldl. A process without it cannot unload us either. */
#pragma weak dlsym

static pthread_mutex_t uc_process_mutex = PTHREAD_MUTEX_INITIALIZER;

static void uc_os_before_fork(void)
{
    pthread_mutex_lock(&uc_process_mutex);
    uc_os_descriptors_before_fork();
    uc_os_memory_before_fork();
}

static void uc_os_after_fork_in_parent(void)
{
    uc_os_memory_after_fork(false);
    uc_os_descriptors_after_fork(false);
    pthread_mutex_unlock(&uc_process_mutex);
}

static void uc_os_after_fork_in_child(void)
{
    uc_os_memory_after_fork(true);
    uc_os_descriptors_after_fork(true);
    uc_queue_forget_all();
    uc_os_forget_own_threads();
    pthread_mutex_unlock(&uc_process_mutex);
}

static void uc_os_add_fork_handlers(void)
{
    pthread_atfork(uc_os_before_fork, uc_os_after_fork_in_parent, uc_os_after_fork_in_child);
}

void uc_os_watch_forks(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, uc_os_add_fork_handlers);
}

void uc_os_lock_process(void)
{
    uc_os_watch_forks();
    pthread_mutex_lock(&uc_process_mutex);
}

void uc_os_unlock_process(void)
{
    pthread_mutex_unlock(&uc_process_mutex);
}

static int uc_os_find_own_module(struct dl_phdr_info *module, size_t module_bytes, void *name)
{
    (void)module_bytes;
    const uintptr_t own = (uintptr_t)&uc_process_mutex - module->dlpi_addr;
    for (size_t i = 0; i < module->dlpi_phnum; i++) {
        if (module->dlpi_phdr[i].p_type == PT_LOAD &&
            own - module->dlpi_phdr[i].p_vaddr < module->dlpi_phdr[i].p_memsz) {
            *(const char **)name = module->dlpi_name;
            return 1;
        }
    }
    return 0;
}

/* A shared object that holds the library is never unloaded. Its code may be running in our threads, in any
 * thread that exits, or in a SIGBUS handler that the host has chained to, and none of these can be called back.
 * The program itself has no name here. */
static void uc_os_stay_loaded(void)
{
    const char *name = NULL;
    dl_iterate_phdr(uc_os_find_own_module, (void *)&name);
    if (!dlsym || !name || !*name)
        return;
    /* Found by name, since a reference to it makes the linker warn about each static program. */
    __typeof__(dlopen) *const load = __extension__(__typeof__(dlopen) *) dlsym(RTLD_DEFAULT, "dlopen");
    if (load)
        load(name, RTLD_LAZY | RTLD_NOLOAD | RTLD_NODELETE);
}

/* Early, so that the host's own fork handlers run outside ours, and can call the library. */
__attribute__((constructor(101))) static void uc_os_on_load(void)
{
    uc_os_stay_loaded();
    uc_os_watch_forks();
}
