/* Which numbers are ours, which we must not take, and what fork does to them. */
#include "descriptor.h"

#include <signal.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { UC_FIRST_RECORDS = 256, UC_FORK_POLL_NS = 50 * UC_MICROSECOND };

static uc_fd_record uc_first_records[UC_FIRST_RECORDS];

static struct uc_fd_table {
    pthread_mutex_t mutex; /* never held across a call that can block */
    uc_fd_record *records; /* by number */
    int capacity;
    pid_t process;
    bool host_has_stores;
    bool any_inherited;
    bool any_plugged;
    bool forking;
    uint32_t plug_users;
    uint32_t changing_threads; /* between uc_fd_begin and uc_fd_end */
    _Atomic uint32_t parked_count;
    _Atomic uint64_t last_fork_ns;
} uc_fds = {.mutex = PTHREAD_MUTEX_INITIALIZER, .records = uc_first_records, .capacity = UC_FIRST_RECORDS};

static _Thread_local uint32_t uc_fd_depth;

/* It holds a number, and every transfer on it fails with EBADF, as on a closed one. Raw calls, here and below,
 * since the preload library would move it. */
static int uc_fd_open_placeholder(void)
{
    return (int)syscall(SYS_openat, AT_FDCWD, "/", O_PATH | O_CLOEXEC);
}

static bool uc_fd_is_placeholder(int fd)
{
    return fcntl(fd, F_GETFD) == FD_CLOEXEC && (fcntl(fd, F_GETFL) & O_PATH);
}

static bool uc_fd_matches(int fd, const uc_fd_record *record)
{
    uc_file_id id;
    return record->kind != UC_FD_NONE && record->kind != UC_FD_INHERITED && !uc_os_file_id(fd, &id) &&
           uc_is_same_file(id, record->id) && (!record->marked || fcntl(fd, F_GETSIG) == SIGIO);
}

static void uc_fd_unplug(void)
{
    for (int fd = 0; uc_fds.any_plugged && fd < uc_fds.capacity; fd++) {
        if (uc_fds.records[fd].plugged && uc_fd_is_placeholder(fd))
            syscall(SYS_close, fd);
        uc_fds.records[fd].plugged = false;
    }
    uc_fds.any_plugged = false;
}

/* Makes the table that of a new process. */
static void uc_fd_disown(void)
{
    uc_fd_unplug();
    for (uc_fd_record *record = uc_fds.records; record < uc_fds.records + uc_fds.capacity; record++) {
        const bool named = uc_fds.host_has_stores && record->kind != UC_FD_NONE &&
                           record->kind != UC_FD_PLAIN && !record->parked;
        *record = (uc_fd_record){.kind = named ? UC_FD_INHERITED : UC_FD_NONE};
        uc_fds.any_inherited |= named;
    }
    uc_fds.process = getpid();
    uc_fds.forking = false;
    uc_fds.plug_users = uc_fds.changing_threads = 0;
    uc_fds.parked_count = 0;
}

static void uc_fd_lock(void)
{
    pthread_mutex_lock(&uc_fds.mutex);
    if (uc_fds.process != getpid()) /* the first use, or a fork that ran no handlers */
        uc_fd_disown();
}

static void uc_fd_unlock(void)
{
    pthread_mutex_unlock(&uc_fds.mutex);
}

static void uc_fd_pause(void)
{
    uc_fd_unlock();
    uc_os_sleep(UC_FORK_POLL_NS);
    uc_fd_lock();
}

static bool uc_fd_is_forbidden(int fd)
{
    return fd <= STDERR_FILENO || (fd < uc_fds.capacity && uc_fds.records[fd].kind == UC_FD_INHERITED);
}

/* Moving a descriptor afterwards would be too late: the host may print into it meanwhile, and closing the first
 * number drops the host's locks on the file. */
static void uc_fd_plug(void)
{
    uc_fds.plug_users++;
    if (!uc_fds.any_inherited && fcntl(STDIN_FILENO, F_GETFD) >= 0 && fcntl(STDOUT_FILENO, F_GETFD) >= 0 &&
        fcntl(STDERR_FILENO, F_GETFD) >= 0)
        return;
    int fd;
    while ((fd = uc_fd_open_placeholder()) >= 0 && uc_fd_is_forbidden(fd))
        uc_fds.any_plugged = uc_fds.records[fd].plugged = true;
    if (fd >= 0)
        syscall(SYS_close, fd);
}

void uc_os_plug_streams(void)
{
    uc_os_watch_forks();
    uc_fd_lock();
    uc_fd_plug();
    uc_fd_unlock();
}

void uc_os_unplug_streams(void)
{
    uc_fd_lock();
    if (uc_fds.plug_users && !--uc_fds.plug_users)
        uc_fd_unplug();
    uc_fd_unlock();
}

void uc_fd_begin(void)
{
    if (uc_fd_depth++)
        return;
    uc_os_watch_forks();
    uc_fd_lock();
    while (uc_fds.forking)
        uc_fd_pause();
    uc_fds.changing_threads++;
    uc_fd_unlock();
}

void uc_fd_end(void)
{
    if (--uc_fd_depth)
        return;
    uc_fd_lock();
    uc_fds.changing_threads -= uc_fds.changing_threads > 0;
    uc_fd_unlock();
}

static bool uc_fd_make_room(int fd)
{
    if (fd < uc_fds.capacity)
        return true;
    const size_t capacity = uc_min(2 * (uint64_t)fd, INT32_MAX);
    uc_fd_record *const records = calloc(capacity, sizeof *records);
    if (!records)
        return false;
    memcpy(records, uc_fds.records, (size_t)uc_fds.capacity * sizeof *records);
    if (uc_fds.records != uc_first_records)
        free(uc_fds.records);
    uc_fds.records = records;
    uc_fds.capacity = (int)capacity;
    return true;
}

/* Better to leak a descriptor than to drop a lock. */
static void uc_fd_close_unrecorded(int fd, uc_fd_kind kind)
{
    if (kind == UC_FD_PLAIN || !uc_fd_may_have_locks(fd))
        close(fd);
}

/* For a stream that the host closed after the plugs went in. */
static int uc_fd_move_off_streams(int fd)
{
    if (fd < 0 || fd > STDERR_FILENO)
        return fd;
    const int moved = (int)UCACHE_SYSCALL("fcntl", fcntl(fd, F_DUPFD_CLOEXEC, STDERR_FILENO + 1));
    close(fd);
    return moved;
}

int uc_fd_adopt(int fd, uc_fd_kind kind, int flags)
{
    if ((fd = uc_fd_move_off_streams(fd)) < 0)
        return fd;
    uc_file_id id;
    int error = uc_os_file_id(fd, &id);
    /* An inode does not tell our open file from the host's: all eventfds share one. Naming the signal that
     * is the default anyway does, and has no effect without O_ASYNC. */
    const bool marked = !fcntl(fd, F_SETSIG, SIGIO);
    uc_fd_lock();
    if (!error && !uc_fd_make_room(fd))
        error = -ENOMEM;
    if (!error) {
        uc_fds.parked_count -= uc_fds.records[fd].parked; /* one that the host closed for us */
        uc_fds.records[fd] = (uc_fd_record){.id = id, .kind = kind, .flags = flags, .marked = marked};
    }
    uc_fd_unlock();
    if (error)
        uc_fd_close_unrecorded(fd, kind);
    return error ? error : fd;
}

bool uc_fd_find(int fd, uc_fd_record *record)
{
    uc_fd_lock();
    *record = fd >= 0 && fd < uc_fds.capacity ? uc_fds.records[fd] : (uc_fd_record){0};
    uc_fd_unlock();
    return uc_fd_matches(fd, record);
}

bool uc_os_owns_descriptor(int fd)
{
    uc_fd_record record;
    return uc_fd_find(fd, &record);
}

void uc_fd_discard(int fd)
{
    uc_fd_lock();
    uc_fds.records[fd] = (uc_fd_record){0};
    uc_fd_unlock();
    close(fd);
}

void uc_fd_park(int fd, int host_fd)
{
    uc_fd_lock();
    uc_fds.parked_count += !uc_fds.records[fd].parked;
    uc_fds.records[fd].parked = true;
    uc_fds.records[fd].host_fd = host_fd;
    uc_fd_unlock();
}

bool uc_fd_any_parked(void)
{
    return uc_fds.parked_count > 0;
}

static int uc_fd_take_parked(int first, const uc_fd_record *like)
{
    int found = -ENOENT;
    uc_fd_lock();
    for (int fd = first; found < 0 && uc_fds.parked_count && fd < uc_fds.capacity; fd++) {
        uc_fd_record *const record = &uc_fds.records[fd];
        if (record->parked &&
            (!like || (uc_is_same_file(like->id, record->id) && like->flags == record->flags))) {
            record->parked = false;
            uc_fds.parked_count--;
            found = fd;
        }
    }
    uc_fd_unlock();
    return found;
}

int uc_fd_unpark(int first, const uc_fd_record *like, uc_fd_record *record)
{
    int fd = uc_fd_take_parked(first, like);
    while (fd >= 0 && !uc_fd_find(fd, record))
        fd = uc_fd_take_parked(fd + 1, like);
    return fd;
}

void uc_os_expect_inherited_stores(void)
{
    uc_os_watch_forks();
    uc_fd_lock();
    uc_fds.host_has_stores = true;
    uc_fd_unlock();
}

uint64_t uc_fd_last_fork_ns(void)
{
    return uc_fds.last_fork_ns;
}

/* A descriptor that is not yet recorded would stay open in the child. But an open or a close can hang with its
 * file system, and must not take the host's fork with it. */
void uc_os_descriptors_before_fork(void)
{
    uc_fd_lock();
    uc_fds.forking = true;
    const uint64_t deadline_ns = uc_os_now_ns() + UC_SECOND;
    while (uc_fds.changing_threads && uc_os_now_ns() < deadline_ns)
        uc_fd_pause();
}

/* A writer's number stays taken, or a store of the parent's would write into the child's next file. */
static void uc_fd_let_go_in_child(void)
{
    const int placeholder = uc_fd_open_placeholder();
    for (int fd = 0; fd < uc_fds.capacity; fd++) {
        const uc_fd_record *const record = &uc_fds.records[fd];
        const bool in_use = !record->parked && record->kind != UC_FD_PLAIN;
        if ((in_use && record->kind == UC_FD_READER) || !uc_fd_matches(fd, record))
            continue;
        if (!in_use || syscall(SYS_dup3, placeholder, fd, O_CLOEXEC) < 0)
            close(fd);
    }
    if (placeholder >= 0)
        syscall(SYS_close, placeholder);
}

void uc_os_descriptors_after_fork(bool in_child)
{
    if (in_child) {
        uc_fd_let_go_in_child();
        uc_fd_disown();
    }
    uc_fds.forking = false;
    uc_fds.last_fork_ns = uc_os_now_ns();
    uc_fd_unlock();
}
