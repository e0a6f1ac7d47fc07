/* Private files, locks on open files, and System V segments. */
#include "shared.h"

#include <fcntl.h>
#include <sys/random.h>
#include <sys/shm.h>
#include <time.h>
#include <unistd.h>
#include <xxhash.h>

bool uc_os_is_private(const struct stat *status)
{
    return status->st_uid == geteuid() && !(status->st_mode & (S_IRWXG | S_IRWXO));
}

int uc_os_set_aside(int fd, uint64_t bytes)
{
    if (bytes > uc_os_file_size_limit())
        return -EFBIG;
    const int error = (int)UCACHE_SYSCALL("fallocate", fallocate(fd, 0, 0, (off_t)bytes));
    return error && error != -EOPNOTSUPP ? error : uc_os_truncate(fd, bytes);
}

static struct flock uc_os_numbered_lock(uint64_t number, short type)
{
    return (struct flock){.l_type = type, .l_start = UCACHE_OWN_LOCKS + (off_t)number, .l_len = 1};
}

int uc_os_take_lock(int fd, uint64_t number, bool exclusive)
{
    struct flock lock = uc_os_numbered_lock(number, exclusive ? F_WRLCK : F_RDLCK);
    const int error = (int)UCACHE_SYSCALL("fcntl", fcntl(fd, F_OFD_SETLK, &lock));
    return error == -EACCES ? -EAGAIN : error;
}

void uc_os_drop_lock(int fd, uint64_t number)
{
    struct flock lock = uc_os_numbered_lock(number, F_UNLCK);
    fcntl(fd, F_OFD_SETLK, &lock);
}

bool uc_os_others_hold_lock(int fd, uint64_t number)
{
    struct flock lock = uc_os_numbered_lock(number, F_WRLCK);
    return fcntl(fd, F_OFD_GETLK, &lock) || lock.l_type != F_UNLCK;
}

int uc_os_attach_segment(int id, size_t bytes, void **memory)
{
    struct shmid_ds status = {0};
    const int error = (int)UCACHE_SYSCALL("shmctl", shmctl(id, IPC_STAT, &status));
    if (error)
        return error;
    if (status.shm_segsz != bytes || status.shm_perm.cuid != geteuid())
        return -EIDRM;
    void *const attached = shmat(id, NULL, 0);
    if ((intptr_t)attached == -1)
        return uc_os_errno();
    *memory = attached;
    return 0;
}

/* Linux lets others attach a segment that is already marked for removal. */
int uc_os_create_segment(size_t bytes, void **memory)
{
    const int id = (int)UCACHE_SYSCALL("shmget", shmget(IPC_PRIVATE, bytes, IPC_CREAT | 0600));
    if (id < 0)
        return id;
    const int error = uc_os_attach_segment(id, bytes, memory);
    shmctl(id, IPC_RMID, NULL);
    return error ? error : id;
}

void uc_os_detach_segment(void *memory)
{
    if (memory)
        shmdt(memory);
}

/* The clock and the thread stand in where the kernel has no randomness to give. */
uint64_t uc_os_unique_number(void)
{
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    uint64_t words[] = {0, (uint64_t)now.tv_sec, (uint64_t)now.tv_nsec, (uint64_t)getpid(), (uintptr_t)&now};
    if (getrandom(words, sizeof *words, GRND_NONBLOCK) < 0)
        words[0] = uc_os_now_ns();
    return XXH3_64bits(words, sizeof words) | UINT64_C(1) << 63;
}
