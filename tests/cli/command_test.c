/* The ucache command, run as a user runs it. */
#include "host.h"
#include "seccomp.h"

#include <fcntl.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <poll.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>

/* Of the last run. */
static char output[64 * KIB], errors[64 * KIB];

static void read_all(int fd, char *text)
{
    size_t bytes = 0;
    for (ssize_t got; (got = read(fd, text + bytes, sizeof output - 1 - bytes)) > 0;)
        bytes += (size_t)got;
    text[bytes] = '\0';
    OK(close(fd));
}

/* `prepare` runs in the child, which starts in the test's folder. */
static pid_t start(rig *t, void (*prepare)(rig *t), char *const *words, int output_fd, int errors_fd)
{
    const int program = open(COMMAND, O_RDONLY | O_CLOEXEC);
    CHECK(program >= 0);
    const pid_t child = child_start();
    if (!child) {
        CHECK(dup2(output_fd, STDOUT_FILENO) >= 0 && dup2(errors_fd, STDERR_FILENO) >= 0);
        OK(chdir(t->directory));
        if (prepare)
            prepare(t);
        fexecve(program, words, environ);
        _exit(127);
    }
    OK(close(program) || close(output_fd) || close(errors_fd));
    return child;
}

static int run(rig *t, void (*prepare)(rig *t), char *const *words)
{
    int output_pipe[2], errors_pipe[2];
    OK(pipe2(output_pipe, O_CLOEXEC) || pipe2(errors_pipe, O_CLOEXEC));
    const pid_t child = start(t, prepare, words, output_pipe[1], errors_pipe[1]);
    read_all(output_pipe[0], output);
    read_all(errors_pipe[0], errors);
    printf("%s%s", output, errors);
    return child_wait(child);
}

#define RUN_AFTER(prepare, ...) run(t, prepare, (char *[]){"ucache", __VA_ARGS__, NULL})
#define RUN(...) RUN_AFTER(NULL, __VA_ARGS__)
#define PRINTS(text) CHECK(strstr(output, text))
#define COMPLAINS(text) CHECK(strstr(errors, text))
#define REFUSES(text, ...) (CHECK(RUN(__VA_ARGS__) == 2 && !*output), COMPLAINS(text))

/* Leaves "data" mapped, with `pages` written and synced. */
static void map_sealed(rig *t, size_t page_size, uint64_t pages)
{
    if (!t->cache)
        rig_create(t, 16 * MIB);
    unlink(t->path);
    rig_map(t, (ucache_region_config){
                   .page_size = page_size, .size = pages * page_size, .flags = UCACHE_CHECKSUMS});
    write_pages(t->region, pages, 1);
    OK(ucache_sync(t->region, 0, UCACHE_ALL));
}

static void make_sealed(rig *t, size_t page_size, uint64_t pages)
{
    map_sealed(t, page_size, pages);
    rig_unmap(t);
}

static void damage(const rig *t, uint64_t offset)
{
    const int fd = open(t->path, O_WRONLY | O_CLOEXEC);
    EXPECT(6, pwrite(fd, "damage", 6, (off_t)offset));
    OK(close(fd));
}

static void fill_output(rig *t)
{
    (void)t;
    CHECK(dup2(open("/dev/full", O_WRONLY), STDOUT_FILENO) >= 0);
}

static void help_and_version_go_to_standard_output(rig *t)
{
    OK(RUN("--version"));
    CHECK(!strcmp(output, "ucache " UCACHE_VERSION "\n"));
    OK(RUN("--help"));
    PRINTS("doctor [PATH]");
    PRINTS("verify [--page-size SIZE] FILE");
    OK(RUN("verify", "--help"));
    PRINTS("Exit status");
    OK(RUN("doctor", "-h"));
    PRINTS("usage: ucache doctor");
    EXPECT(2, RUN_AFTER(fill_output, "--version"));
    COMPLAINS("cannot write");
}

static void mistakes_are_named(rig *t)
{
    make_sealed(t, PAGE, 1);
    REFUSES("usage: ucache COMMAND", NULL);
    REFUSES("unknown command mend", "mend");
    REFUSES("unknown option --fast", "--fast");
    REFUSES("unknown option --fast", "verify", "--fast", "data");
    REFUSES("unknown option -x", "verify", "-xy", "data");
    REFUSES("missing", "verify");
    REFUSES("unexpected argument more", "verify", "data", "more");
    REFUSES("a value must follow --page-size", "verify", "data", "--page-size");
    REFUSES("write a size such as", "verify", "--page-size", "big", "data");
    REFUSES("more than zero", "verify", "--page-size=0", "data");
    REFUSES("multiple of the OS page", "verify", "--page-size=1000", "data");
    REFUSES("up to 2 MiB", "verify", "--page-size=1.5G", "data");
    REFUSES("cannot open absent: No such file", "verify", "absent");
    REFUSES("absent: No such file", "doctor", "absent");
    REFUSES("it is a directory", "verify", ".");
    OK(unlink(t->path) || mkfifo(t->path, 0600));
    REFUSES("FIFO", "verify", "data");
}

static void verify_passes_sound_and_empty_files(rig *t)
{
    make_sealed(t, 3 * PAGE, 100);
    OK(truncate(t->path, 3 * PAGE * 102));
    OK(RUN("verify", "data", "--page-size", "12KiB"));
    CHECK(!strcmp(output, "data: 100 good, 2 empty, 0 bad, in pages of 12 KiB\n"));
    OK(truncate(t->path, 0));
    OK(RUN("verify", "data"));
    PRINTS("0 good, 0 empty, 0 bad");
}

static void verify_lists_every_bad_page(rig *t)
{
    make_sealed(t, PAGE, 1000);
    for (uint64_t page = 0; page < 20; page++)
        damage(t, page * PAGE + 100);
    damage(t, 500 * PAGE);
    damage(t, 1000 * PAGE - 6);
    EXPECT(1, RUN("verify", "data"));
    CHECK(!strcmp(output, "pages 0-19 (bytes 0-81919): bad checksum\n"
                          "page 500 (bytes 2048000-2052095): bad checksum\n"
                          "page 999 (bytes 4091904-4095999): bad checksum\n"
                          "data: 978 good, 0 empty, 22 bad, in pages of 4 KiB\n"));
}

static void verify_finds_the_right_page_size(rig *t)
{
    make_sealed(t, 3 * PAGE, 50);
    damage(t, 0);
    REFUSES("give --page-size 12288", "verify", "data");
    make_sealed(t, 2 * MIB, 1);
    REFUSES("give --page-size 2097152", "verify", "data");
    make_sealed(t, PAGE, 5);
    REFUSES("give --page-size 4096", "verify", "--page-size=16K", "data");
    REFUSES("give --page-size 4096", "verify", "--page-size=1M", "data");
}

static void verify_suspects_a_file_without_checksums(rig *t)
{
    for (uint64_t pages = 2; pages <= 200; pages *= 100) {
        file_write_stamped(t->path, pages, PAGE, 1);
        EXPECT(1, RUN("verify", "data"));
        COMPLAINS("without UCACHE_CHECKSUMS?");
        PRINTS("data: 0 good, 0 empty");
    }
}

static void verify_checks_the_whole_pages_of_a_ragged_file(rig *t)
{
    make_sealed(t, PAGE, 4);
    OK(truncate(t->path, 3 * PAGE + 10));
    EXPECT(1, RUN("verify", "data"));
    PRINTS("page 3 (bytes 12288-12297): cut short");
    PRINTS("3 good, 0 empty, 1 bad");
    OK(truncate(t->path, 1));
    EXPECT(1, RUN("verify", "data"));
    PRINTS("page 0 (bytes 0-0): cut short");
}

/* Reading the holes would outlast the watchdog. */
static void verify_skips_the_holes_of_a_huge_file(rig *t)
{
    enum { SIZE_GIB = 16, STEP_GIB = 4 };
    map_sealed(t, PAGE, 1);
    OK(ucache_resize(t->region, SIZE_GIB * GIB));
    for (uint64_t gib = STEP_GIB; gib < SIZE_GIB; gib += STEP_GIB)
        OK(page_write(t->region, gib * GIB / PAGE, 1));
    rig_unmap(t);
    OK(truncate(t->path, (off_t)TIB));
    damage(t, TIB / 2);
    EXPECT(1, RUN("verify", "data"));
    PRINTS("page 134217728 ");
    PRINTS("4 good, 268435451 empty, 1 bad");
}

/* Readahead has not started by page 1, so its read is a pread of its own. */
static void make_page_1_unreadable(rig *t)
{
    (void)t;
    const uint32_t low_half = __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__ ? 4 : 0;
    struct sock_filter code[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_pread64, 0, 3),
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args[3]) + low_half),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, PAGE, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EIO),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    OK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0));
    OK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){COUNT_OF(code), code}));
}

static void verify_goes_on_past_an_unreadable_page(rig *t)
{
    make_sealed(t, PAGE, 10);
    damage(t, 2 * PAGE);
    EXPECT(1, RUN_AFTER(make_page_1_unreadable, "verify", "data"));
    PRINTS("page 1 (bytes 4096-8191): unreadable: Input/output error\npage 2 ");
    PRINTS("8 good, 0 empty, 2 bad");
}

static void verify_warns_of_a_writer(rig *t)
{
    map_sealed(t, PAGE, 10);
    OK(RUN("verify", "data"));
    COMPLAINS("is mapped for writing");
    PRINTS("10 good");
    rig_unmap(t);
    OK(RUN("verify", "data"));
    CHECK(!strstr(errors, "mapped"));
}

/* A full pipe holds the command up until a bar is due. */
static void verify_draws_a_bar_on_a_terminal(rig *t)
{
    enum { PAGES = 1000, BAR_IS_DUE_US = 300000 };
    make_sealed(t, PAGE, PAGES);
    for (uint64_t page = 1; page < PAGES; page += 2)
        damage(t, page * PAGE);
    const int terminal = posix_openpt(O_RDWR | O_NOCTTY | O_CLOEXEC);
    if (terminal < 0 || unlockpt(terminal))
        rig_cannot_run("there are no pseudo-terminals");
    int ends[2];
    OK(pipe2(ends, O_CLOEXEC) || setenv("TERM", "xterm", 1));
    EXPECT(PAGE, fcntl(ends[0], F_SETPIPE_SZ, PAGE));
    const pid_t child = start(t, NULL, (char *[]){"ucache", "verify", "data", NULL}, ends[1],
                              open(ptsname(terminal), O_WRONLY | O_NOCTTY | O_CLOEXEC));
    EXPECT(1, poll(&(struct pollfd){.fd = ends[0], .events = POLLIN}, 1, -1));
    usleep(BAR_IS_DUE_US);
    read_all(ends[0], output);
    read_all(terminal, errors);
    EXPECT(1, child_wait(child));
    COMPLAINS("verify: [");
    PRINTS("500 good, 0 empty, 500 bad");
}

static void doctor_reports_what_the_library_chooses_and_leaves_nothing(rig *t)
{
    rig_open(t, 16, 1);
    ucache_cache_info chosen;
    OK(ucache_describe_cache(t->cache, &chosen));
    const bool direct = rig_describe(t).store.direct_io;
    rig_unmap(t);
    char line[64];
    snprintf(line, sizeof line, "ucache chooses     %s,", chosen.io_engine);
    char *const paths[] = {NULL, t->directory, "data"};
    for (size_t i = 0; i < COUNT_OF(paths); i++) {
        OK(RUN("doctor", paths[i]));
        PRINTS(line);
        PRINTS(direct ? "direct I/O         yes\n  alignment" : "no direct I/O");
        PRINTS(chosen.vectored_eviction ? "vectored madvise   yes" : "vectored madvise   no");
        PRINTS("huge pages");
        PRINTS("works here");
    }
    EXPECT(1, file_stamp(t->path, 0, PAGE));
    OK(unlink(t->path) || rmdir(t->directory) || mkdir(t->directory, 0700));
}

static void lock_down(rig *t)
{
    (void)t;
    OK(deny_io_uring(EPERM));
    const long calls[] = {SYS_io_setup, SYS_userfaultfd, SYS_process_madvise};
    for (size_t i = 0; i < COUNT_OF(calls); i++)
        OK(deny_system_calls(calls[i], calls[i], EPERM));
    set_limit(RLIMIT_FSIZE, GIB);
#ifndef SHADOW_MEMORY
    set_limit(RLIMIT_AS, 4 * GIB);
#endif
}

static void doctor_gives_a_remedy_for_all_that_a_locked_down_host_lacks(rig *t)
{
    OK(RUN_AFTER(lock_down, "doctor"));
    PRINTS("uring              no: a seccomp filter");
    PRINTS("-> allow io_uring_setup");
    PRINTS("-> allow io_setup");
    PRINTS("ucache chooses     sync");
    PRINTS("vectored madvise   no");
    PRINTS("userfaultfd        no");
    PRINTS("file size          1 GiB");
#ifndef SHADOW_MEMORY
    PRINTS("address space      4 GiB");
    PRINTS("ulimit -v");
#endif
}

static void forbid_file_growth(rig *t)
{
    (void)t;
    OK(deny_system_calls(SYS_ftruncate, SYS_ftruncate, ENOSPC));
}

static void doctor_fails_where_ucache_cannot_work(rig *t)
{
    EXPECT(1, RUN_AFTER(forbid_file_growth, "doctor"));
    PRINTS("cannot work here");
    OK(mkfifo(t->path, 0600));
    EXPECT(1, RUN("doctor", "data"));
    PRINTS("it is a FIFO");
}

int main(int argc, char **argv)
{
    const rig_test tests[] = {
        ONCE(help_and_version_go_to_standard_output),
        ONCE(mistakes_are_named),
        ONCE(verify_passes_sound_and_empty_files),
        ONCE(verify_lists_every_bad_page),
        ONCE(verify_finds_the_right_page_size),
        ONCE(verify_suspects_a_file_without_checksums),
        ONCE(verify_checks_the_whole_pages_of_a_ragged_file),
        ONCE(verify_skips_the_holes_of_a_huge_file),
        ONCE(verify_goes_on_past_an_unreadable_page),
        ONCE(verify_warns_of_a_writer),
        ONCE(verify_draws_a_bar_on_a_terminal),
        ONCE(doctor_reports_what_the_library_chooses_and_leaves_nothing),
        ONCE(doctor_gives_a_remedy_for_all_that_a_locked_down_host_lacks),
        ONCE(doctor_fails_where_ucache_cannot_work),
    };
    return rig_main(argc, argv, tests, COUNT_OF(tests));
}
