/* A cache's userfaultfd, the regions that it watches, and the threads that take its faults. There is always one
 * thread more than there are faults in hand, so a slow or nested fault holds up no other. */
#include "faults.h"

#include <stdlib.h>

static void *uc_handler_main(void *argument);

static int uc_add_handler(uc_faults *faults)
{
    pthread_mutex_lock(&faults->mutex);
    const uint32_t count = faults->handler_count;
    const int error = faults->stopping || count == UC_MAX_HANDLERS
                          ? -EAGAIN
                          : uc_os_start_thread(&faults->handlers[count], uc_handler_main, faults);
    if (!error)
        faults->handler_count++;
    pthread_mutex_unlock(&faults->mutex);
    return error;
}

uc_placement *uc_visit_placement_at(uc_faults *faults, const char *address)
{
    pthread_mutex_lock(&faults->mutex);
    uc_placement **link = &faults->watched;
    while (*link && (uintptr_t)address - (uintptr_t)(*link)->area.base >= (*link)->area.reserved_bytes)
        link = &(*link)->next_watched;
    uc_placement *const placement = *link;
    if (placement) {
        *link = placement->next_watched;
        placement->next_watched = faults->watched;
        faults->watched = placement;
        placement->faults_in_hand++;
    }
    pthread_mutex_unlock(&faults->mutex);
    return placement;
}

static void uc_handle(uc_faults *faults, const uc_fault *fault)
{
    const bool is_last = ++faults->busy_handlers >= faults->handler_count && uc_add_handler(faults);
    uc_placement *const placement = uc_visit_placement_at(faults, fault->address);
    if (placement) {
        const int error = uc_fault_serve(placement, fault, is_last);
        if (error)
            uc_fault_fail(placement, fault, error);
        placement->faults_in_hand--;
    }
    uc_fault_end(faults, fault);
    faults->busy_handlers--;
    uc_userfault_wake(&faults->source, fault->address);
}

static void *uc_handler_main(void *argument)
{
    uc_faults *const faults = argument;
    int error = 0;
    while (!error && !(error = uc_userfault_await(&faults->source))) {
        uc_fault fault = {0};
        const int unread = uc_fault_begin(faults, &fault);
        error = unread && unread != -EAGAIN ? unread : uc_userfault_rearm(&faults->source);
        if (!unread)
            uc_handle(faults, &fault);
    }
    if (error != -ECANCELED) { /* from here on, an absent page would hang its reader or show it zeros */
        uc_log_write(&faults->memory->log, UCACHE_LOG_ERROR,
                     "cannot take faults any more: %s; were the cache's descriptors closed?", strerror(-error));
        uc_os_die_of_bus_error();
    }
    return NULL;
}

void uc_faults_stop(uc_faults *faults)
{
    if (!faults)
        return;
    pthread_mutex_lock(&faults->mutex);
    faults->stopping = true;
    pthread_mutex_unlock(&faults->mutex);
    if (faults->handler_count)
        uc_userfault_stop(&faults->source);
    for (uint32_t i = 0; i < faults->handler_count; i++)
        pthread_join(faults->handlers[i], NULL);
    uc_fault_signals_stop(faults);
    uc_userfault_close(&faults->source);
    uc_stages_destroy(&faults->stages);
    for (size_t i = 0; i < UC_FAULT_STRIPES; i++) {
        pthread_mutex_destroy(&faults->stripes[i].protection_mutex);
        pthread_mutex_destroy(&faults->stripes[i].thread_mutex);
    }
    pthread_mutex_destroy(&faults->mutex);
    pthread_mutex_destroy(&faults->in_hand_mutex);
    free(faults);
}

static int uc_faults_refuse(const char *name, int error)
{
    const char *const cause = error == -EPERM || error == -EACCES ? "a seccomp or security policy forbids it"
                              : error == -ENOSYS ? "the kernel lacks it, or a seccomp filter hides it"
                              : error == -EINVAL ? "this kernel's is too old"
                                                 : NULL;
    if (!cause)
        return UCACHE_FAIL(error, "cannot serve faults for %s: %s; raise the process's limits", name,
                           strerror(-error));
    return UCACHE_FAIL(-ENOTSUP,
                       "cannot use userfaultfd for %s: %s; allow it in the seccomp profile, on Linux 5.11 or "
                       "later, or leave out UCACHE_TRANSPARENT and use guards",
                       name, cause);
}

static int uc_faults_start(uc_memory *memory)
{
    uc_faults *const faults = uc_os_allocate(sizeof *faults);
    if (!faults)
        return -ENOMEM;
    faults->memory = memory;
    faults->signal_source.fd = -1;
    pthread_mutex_init(&faults->mutex, NULL);
    pthread_mutex_init(&faults->in_hand_mutex, NULL);
    for (size_t i = 0; i < UC_FAULT_STRIPES; i++) {
        pthread_mutex_init(&faults->stripes[i].protection_mutex, NULL);
        pthread_mutex_init(&faults->stripes[i].thread_mutex, NULL);
    }
    int error = uc_userfault_open(&faults->source);
    if (!error)
        error = uc_stages_create(&faults->stages);
    while (!error && faults->handler_count < 2)
        error = uc_add_handler(faults);
    if (error)
        uc_faults_stop(faults);
    else
        memory->faults = faults;
    return error;
}

int uc_faults_watch(uc_placement *placement)
{
    uc_memory *const memory = placement->memory;
    const bool is_first = !memory->faults;
    int error = is_first ? uc_faults_start(memory) : 0;
    uc_faults *const faults = memory->faults;
    if (error)
        return uc_faults_refuse(placement->name, error);
    placement->fault_source = &faults->source;
    if (placement->flags & UCACHE_SIGNAL_FAULTS) {
        if ((error = uc_fault_signals_start(faults)))
            uc_log_write(&memory->log, UCACHE_LOG_NOTICE,
                         "threads serve the faults of %s, as signals cannot: %s", placement->name,
                         strerror(-error));
        else
            placement->fault_source = &faults->signal_source;
    }
    if ((error = uc_userfault_watch(placement->fault_source, placement->area.base,
                                    placement->area.reserved_bytes)) ||
        (error = uc_area_open_to_faults(&placement->area, !(placement->flags & UCACHE_READ_ONLY))))
        return uc_faults_refuse(placement->name, error);
    if (is_first && !faults->source.kernel_faults)
        uc_log_write(&memory->log, UCACHE_LOG_NOTICE,
                     "userfaultfd is allowed for user code only: pin pages before a system call uses them, or "
                     "grant access to /dev/userfaultfd");
    placement->faults = faults;
    pthread_mutex_lock(&faults->mutex);
    placement->next_watched = faults->watched;
    faults->watched = placement;
    pthread_mutex_unlock(&faults->mutex);
    return 0;
}

/* Faults that come later are only woken, and go on doing so until the memory is gone. */
void uc_faults_forget(uc_placement *placement)
{
    uc_faults *const faults = placement->faults;
    pthread_mutex_lock(&faults->mutex);
    uc_placement **link = &faults->watched;
    while (*link != placement)
        link = &(*link)->next_watched;
    *link = placement->next_watched;
    pthread_mutex_unlock(&faults->mutex);
    while (placement->faults_in_hand)
        uc_os_sleep(50 * UC_MICROSECOND);
}

void uc_faults_settle(const uc_faults *faults)
{
    while (faults && faults->busy_handlers)
        uc_os_sleep(100 * UC_MICROSECOND);
}

const char *uc_fault_route(const uc_placement *placement)
{
    if (placement->faults && placement->fault_source == &placement->faults->signal_source)
        return "sigbus";
    return !placement->faults                        ? "none"
           : placement->faults->source.kernel_faults ? "userfaultfd"
                                                     : "userfaultfd-user";
}
