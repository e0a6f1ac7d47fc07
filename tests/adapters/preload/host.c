/* A program that knows nothing of ucache, for run_test.sh to run under it: host SCENE [ARGUMENT]. Each scene
 * works on ./data and checks what the kernel would guarantee. */
#include <errno.h>
#include <fcntl.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <malloc.h>
#include <pthread.h>
#include <signal.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <unistd.h>

#define CHECK(condition) ((condition) ? (void)0 : fail(__LINE__, #condition))

enum { PAGE = 4096, MIB = 1024 * 1024, BYTES = 4 * MIB };

static int fd;
static char *map;
static const char *argument;

static _Noreturn void fail(int line, const char *what)
{
    fprintf(stderr, "host.c:%d: %s (errno: %s)\n", line, what, strerror(errno));
    _exit(99);
}

static bool all_are(const char *data, size_t bytes, char value)
{
    return *data == value && !memcmp(data, data + 1, bytes - 1);
}

static void map_data(int protection)
{
    CHECK((fd = open("data", O_RDWR | O_CREAT, 0666)) >= 0 && !ftruncate(fd, BYTES));
    CHECK((map = mmap(NULL, 2 * BYTES, protection, MAP_SHARED, fd, 0)) != MAP_FAILED);
}

/* What the file itself holds, by a way that no hook sees. */
static char in_file(off_t offset)
{
    char value = 0;
    CHECK(syscall(SYS_pread64, fd, &value, 1, offset) == 1);
    return value;
}

static int status_of(pid_t child)
{
    int status;
    CHECK(child > 0 && waitpid(child, &status, 0) == child);
    return status;
}

static void write_every_way(void)
{
    const int copy = dup(fd), again = open("data", O_WRONLY | O_DSYNC), end = open("data", O_WRONLY | O_APPEND);
    struct iovec parts[] = {{"ab", 2}, {"cd", 2}};
    CHECK(all_are(map, 64, 0));
    CHECK(write(fd, "1", 1) == 1 && write(copy, "2", 1) == 1 && pwrite(again, "3", 1, 2) == 1);
    CHECK(pwrite64(fd, "4", 1, 3) == 1 && lseek(fd, 4, SEEK_SET) == 4 && writev(copy, parts, 2) == 4);
    CHECK(pwritev(again, parts, 2, 8) == 4 && pwritev64(fd, parts, 1, 12) == 2);
    CHECK(pwritev2(fd, parts + 1, 1, 14, RWF_DSYNC) == 2 && write(end, "end", 3) == 3);
    CHECK(!memcmp(map, "1234abcdabcdabcd", 17) && !memcmp(map + BYTES, "end", 4));
    CHECK(in_file(15) == 'd' && !close(copy) && !close(again) && !close(end));
}

static void scene_descriptor_writes(void)
{
    map_data(PROT_READ);
    write_every_way();
}

static void scene_stores(void)
{
    map_data(PROT_READ | PROT_WRITE);
    map[100] = 's';
    write_every_way();
    memcpy(map + PAGE - 2, "wxyz", 5);
    char got[9] = "";
    struct iovec parts[] = {{got, 1}, {got + 1, 3}};
    const int other = open("./data", O_RDONLY);
    CHECK(pread(other, got, 1, 100) == 1 && *got == 's');
    CHECK(preadv64(other, parts, 2, PAGE - 2) == 4 && !strcmp(got, "wxyz"));
    CHECK(lseek(other, PAGE - 1, SEEK_SET) > 0 && read(other, got, 1) == 1 && *got == 'x');
    CHECK(readv(other, parts, 2) == 4 && !strcmp(got, "yz") && lseek(other, 0, SEEK_CUR) == PAGE + 4);
    CHECK(pread64(other, got, 8, BYTES) == 3 && write(other, got, 1) == -1 && errno == EBADF);
    CHECK(!fsync(other) && in_file(PAGE) == 'y');
    map[PAGE] = 'Y';
    CHECK(!fdatasync(fd) && in_file(PAGE) == 'Y');
    map[PAGE] = '!';
    CHECK(!msync(map, BYTES, MS_SYNC) && in_file(PAGE) == '!');
}

static volatile sig_atomic_t at_flush;

static void note_the_file(int number)
{
    (void)number;
    at_flush = (unsigned char)in_file(0);
}

/* From here on, that system call is not made: it only notes what the file holds at that moment. */
static void watch_call(uint32_t call)
{
    struct sock_filter steps[] = {BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
                                  BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, call, 0, 1),
                                  BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_TRAP),
                                  BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW)};
    const struct sock_fprog program = {sizeof steps / sizeof *steps, steps};
    /* The signal comes from the thread's own system call, so the handler may call what it likes. */
    CHECK(!sigaction(SIGSYS, &(struct sigaction){.sa_handler = note_the_file}, NULL) &&
          !prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0));
    CHECK(!prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program));
}

static void scene_flush_order(void)
{
    map_data(PROT_READ | PROT_WRITE);
    watch_call(SYS_fsync), watch_call(SYS_fdatasync), watch_call(SYS_syncfs), watch_call(SYS_sync);
    *map = 'a', fsync(fd);
    CHECK(at_flush == 'a');
    *map = 'b', fdatasync(fd);
    CHECK(at_flush == 'b');
    *map = 'c', syncfs(fd);
    CHECK(at_flush == 'c');
    *map = 'd', sync();
    CHECK(at_flush == 'd');
}

static void scene_truncation(void)
{
    map_data(PROT_READ | PROT_WRITE);
    memset(map, 'a', BYTES);
    CHECK(!ftruncate(fd, MIB + 1) && !truncate("data", BYTES));
    CHECK(all_are(map, MIB + 1, 'a') && all_are(map + MIB + 1, BYTES - MIB - 1, 0));
    CHECK(!fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 1, 2) && !memcmp(map, "a\0\0a", 4));
    map[0] = 'b';
    CHECK(open("data", O_WRONLY | O_TRUNC) == fd + 1 && !posix_fallocate(fd, 0, 3 * BYTES) && !map[0]);
    CHECK((map = mremap(map, 2 * BYTES, 3 * BYTES, MREMAP_MAYMOVE)) != MAP_FAILED);
    map[3 * BYTES - 1] = 'c';
    CHECK(!munmap(map, 3 * BYTES) && in_file(3 * BYTES - 1) == 'c');
}

/* Every buffer is larger than the budget, or was last touched a budget ago. */
static void pass_to_system_calls(char *memory)
{
    const int other = open("other", O_RDWR | O_CREAT | O_TRUNC, 0666);
    memset(memory, 'a', BYTES / 2);
    CHECK(write(other, memory, BYTES / 2) == BYTES / 2);
    CHECK(pread(other, memory + BYTES / 2, BYTES / 2, 0) == BYTES / 2 && all_are(memory, BYTES, 'a'));
    memset(memory, 'b', BYTES);
    FILE *const stream = fdopen(other, "r+");
    CHECK(stream && fwrite(memory, 4, BYTES / 4, stream) == BYTES / 4 && !fseek(stream, 0, SEEK_SET));
    CHECK(fread(memory, 1, BYTES, stream) == BYTES && !fclose(stream));
    CHECK(all_are(memory, BYTES / 2, 'a') && all_are(memory + BYTES / 2, BYTES / 2, 'b'));
    int ends[2];
    CHECK(!socketpair(AF_UNIX, SOCK_DGRAM, 0, ends) && send(ends[0], memory + 1, PAGE, 0) == PAGE);
    CHECK(recv(ends[1], memory + BYTES / 2, BYTES / 2, 0) == PAGE && all_are(memory, BYTES / 2 + PAGE, 'a'));
    CHECK(!pipe(ends) && writev(ends[1], (struct iovec[]){{"c", 1}, {memory, 2}}, 2) == 3);
    CHECK(read(ends[0], memory + MIB, 2 * MIB) == 3 && !memcmp(memory + MIB, "caa", 3));
}

static void scene_system_calls(void)
{
    map_data(PROT_READ | PROT_WRITE);
    pass_to_system_calls(map);
    CHECK(pwrite(fd, map, BYTES, BYTES) == BYTES && !memcmp(map, map + BYTES, BYTES));
}

static void scene_locks(void)
{
    struct flock lock = {.l_type = F_WRLCK, .l_len = 1};
    CHECK((fd = open("data", O_RDWR | O_CREAT, 0666)) >= 0 && !ftruncate(fd, BYTES));
    CHECK(!fcntl(fd, F_SETLK, &lock) && !flock(fd, LOCK_EX | LOCK_NB));
    CHECK((map = mmap(NULL, BYTES, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0)) != MAP_FAILED);
    *map = 'a';
    CHECK(!truncate("data", MIB) && !munmap(map, BYTES));
    const pid_t child = fork();
    if (!child) {
        const int own = open("data", O_RDWR);
        _exit(fcntl(own, F_SETLK, &lock) != -1 || flock(own, LOCK_SH | LOCK_NB) != -1);
    }
    CHECK(!status_of(child));
}

static void scene_closing(void)
{
    map_data(PROT_READ | PROT_WRITE);
    memset(map, 'a', BYTES);
    for (int number = 3; number < 2048; number++)
        close(number);
    closefrom(3);
    CHECK(!close_range(3, ~0U, 0));
    for (int number = 64; number < 1024; number++)
        CHECK(dup2(STDERR_FILENO, number) == number ? !close(number) : errno == EBUSY);
    for (int number = 3; number < 64; number++)
        CHECK(dup2(STDERR_FILENO, number) == number);
    CHECK(all_are(map, BYTES, 'a'));
    memset(map, 'z', BYTES);
}

static void scene_children(void)
{
    map_data(PROT_READ);
    CHECK(pwrite(fd, "p", 1, MIB) == 1);
    pid_t child = fork();
    if (!child) {
        char *const own = mmap(NULL, BYTES, PROT_READ, MAP_SHARED, fd, 0);
        exit(map[MIB] != 'p' || own == MAP_FAILED || own[MIB] != 'p');
    }
    CHECK(!status_of(child) && !system("true"));
    child = vfork(); /* NOLINT(clang-analyzer-security.insecureAPI.vfork): it is what is tested */
    if (!child) {
        execlp("true", "true", (char *)NULL);
        _exit(1);
    }
    CHECK(!status_of(child) && map[MIB] == 'p' && !munmap(map, 2 * BYTES));
    /* Without a map, the parent may read what a child has written. */
    char got = 0;
    CHECK(pread(fd, &got, 1, MIB) == 1 && !system("printf c >data"));
    CHECK(pread(fd, &got, 1, 0) == 1 && got == 'c' && !pread(fd, &got, 1, MIB));
}

static void *fill_and_end(void *unused)
{
    (void)unused;
    memset(map, 'z', BYTES);
    if (!strcmp(argument, "exit"))
        exit(0);
    if (!strcmp(argument, "_exit"))
        _exit(0);
    if (!strcmp(argument, "quick_exit"))
        quick_exit(0);
    if (!strcmp(argument, "execl"))
        execl("/bin/sh", "sh", "-c", "exit 0", (char *)NULL);
    if (!strcmp(argument, "execvp"))
        execvp("true", (char *[]){"true", NULL});
    if (!strcmp(argument, "fexecve"))
        fexecve(open("/bin/true", O_RDONLY), (char *[]){"true", NULL}, environ);
    CHECK(!strcmp(argument, "last_thread"));
    return NULL;
}

static void scene_ending(void)
{
    map_data(PROT_READ | PROT_WRITE);
    pthread_t thread;
    CHECK(!pthread_create(&thread, NULL, fill_and_end, NULL));
    pthread_exit(NULL);
}

static void scene_killed(void)
{
    map_data(PROT_READ | PROT_WRITE);
    map[0] = 's';
    CHECK(!msync(map, PAGE, MS_SYNC) && pwrite(fd, "w", 1, 1) == 1);
    raise(SIGKILL);
}

static void scene_other_writer(void)
{
    map_data(PROT_READ | PROT_WRITE);
    map[0] = 'a';
    CHECK(!system("printf more >>data"));
    CHECK(pwrite(fd, "b", 1, 1) == -1 && errno == ESTALE);
}

static void scene_heap(void)
{
    char *const first = malloc(BYTES), *second = malloc(MIB);
    CHECK(first && second && malloc_usable_size(first) >= BYTES);
    pass_to_system_calls(first);
    memset(second, 's', MIB);
    free(first);
    char *const zeroed = calloc(BYTES, 1);
    CHECK(zeroed && all_are(zeroed, BYTES, 0));
    memset(zeroed, 'z', BYTES);
    CHECK((second = realloc(second, 2 * MIB)) && all_are(second, MIB, 's'));
    char *const moved = realloc(zeroed, 2 * BYTES);
    CHECK(moved && all_are(moved, BYTES, 'z'));
    CHECK((second = realloc(second, 10)) && (second = realloc(second, MIB)) && all_are(second, 10, 's'));
    void *aligned;
    CHECK(!posix_memalign(&aligned, PAGE, MIB) && !((uintptr_t)aligned % PAGE));
    const pid_t child = fork();
    if (!child) {
        free(moved);
        char *const own = calloc(MIB, 1);
        _exit(!own || !all_are(own, MIB, 0));
    }
    CHECK(!status_of(child) && all_are(moved, BYTES, 'z'));
    free(aligned), free(second), free(moved);
    const volatile size_t too_much = SIZE_MAX - 1;
    CHECK(!malloc(too_much) && errno == ENOMEM);
}

static void read_whole(const char *path, char value)
{
    static char data[MIB];
    CHECK((fd = open(path, O_RDONLY)) >= 0 && pread(fd, data, MIB, 0) > 0 && all_are(data, PAGE, value));
    CHECK(!close(fd));
}

/* By ways that no hook sees, and with the length and the modification time left as they were. */
static void rewrite_unseen(char value)
{
    char page[PAGE];
    struct stat before;
    memset(page, value, PAGE);
    CHECK((fd = open("data", O_WRONLY)) >= 0 && !fstat(fd, &before));
    CHECK(syscall(SYS_pwrite64, fd, page, PAGE, 0) == PAGE);
    CHECK(!futimens(fd, (struct timespec[]){before.st_atim, before.st_mtim}) && !syscall(SYS_close, fd));
}

/* These take ./data as they find it, full of the letter a. */
static void scene_reopening(void)
{
    for (int i = 0; i < 5; i++)
        read_whole("data", 'a');
}

static void scene_rewritten_while_closed(void)
{
    for (char value = 'a'; value < 'z'; rewrite_unseen(++value))
        read_whole("data", value);
}

/* Through a map that no hook sees, as another process's is. Only the first store moves the file's times. */
static void scene_stored_while_closed(void)
{
    CHECK((fd = open("data", O_RDWR)) >= 0);
    const long address = syscall(SYS_mmap, NULL, 3 * PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    CHECK(address != -1 && !syscall(SYS_close, fd));
    char *unseen;
    memcpy(&unseen, &address, sizeof unseen);
    for (int value = 'b'; value < 'g'; value++) {
        char seen;
        unseen[2 * PAGE] = (char)value;
        usleep(30000);
        CHECK((fd = open("data", O_RDONLY)) >= 0 && pread(fd, &seen, 1, 2 * PAGE) == 1 && !close(fd));
        CHECK(seen == value);
    }
}

static void scene_read_then_mapped(void)
{
    read_whole("data", 'a');
    map_data(PROT_READ | PROT_WRITE);
    CHECK(all_are(map, PAGE, 'a'));
    memset(map, 'b', PAGE);
    read_whole("data", 'b');
}

static bool holds_a_deleted_file(void)
{
    struct stat status;
    for (int other = 3; other < 1024; other++)
        if (!fstat(other, &status) && S_ISREG(status.st_mode) && !status.st_nlink)
            return true;
    return false;
}

static void scene_many_files(void)
{
    char path[16];
    for (int i = 0; i < 100; i++) {
        snprintf(path, sizeof path, "data%d", i);
        read_whole(path, 'a');
    }
    CHECK(!unlink("data99") && !holds_a_deleted_file() && !remove("data98") && !holds_a_deleted_file());
}

int main(int argc, char **argv)
{
    static const struct {
        const char *name;
        void (*play)(void);
    } scenes[] = {{"descriptor_writes", scene_descriptor_writes},
                  {"stores", scene_stores},
                  {"flush_order", scene_flush_order},
                  {"truncation", scene_truncation},
                  {"system_calls", scene_system_calls},
                  {"locks", scene_locks},
                  {"closing", scene_closing},
                  {"children", scene_children},
                  {"ending", scene_ending},
                  {"killed", scene_killed},
                  {"other_writer", scene_other_writer},
                  {"reopening", scene_reopening},
                  {"rewritten_while_closed", scene_rewritten_while_closed},
                  {"stored_while_closed", scene_stored_while_closed},
                  {"read_then_mapped", scene_read_then_mapped},
                  {"many_files", scene_many_files},
                  {"heap", scene_heap}};
    CHECK(argc > 1);
    argument = argv[2];
    for (size_t i = 0; i < sizeof scenes / sizeof *scenes; i++)
        if (!strcmp(argv[1], scenes[i].name)) {
            scenes[i].play();
            return 0;
        }
    fail(__LINE__, "no such scene");
}
