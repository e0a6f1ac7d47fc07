/* See host.h. */
#include "host.h"

#include <grp.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>

enum { CHILD_WATCHDOG_SECONDS = 280, NOBODY = 65534, PRIME_STRIDE = 1000003, MOST_SCATTERED = 64 };

pid_t child_start(void)
{
    fflush(NULL);
    const pid_t child = fork();
    CHECK(child >= 0);
    if (!child) {
        alarm(CHILD_WATCHDOG_SECONDS);
        /* cmocka's handlers would jump back and run the remaining tests in the child. */
        signal(SIGSEGV, SIG_DFL);
        signal(SIGBUS, SIG_DFL);
        OK(prctl(PR_SET_PDEATHSIG, SIGKILL));
        set_limit(RLIMIT_CORE, 0);
    }
    return child;
}

int child_wait(pid_t child)
{
    int status;
    EXPECT(child, waitpid(child, &status, 0));
    return WIFEXITED(status) ? WEXITSTATUS(status) : -WTERMSIG(status);
}

void in_child(rig *t, void (*body)(rig *t))
{
    const pid_t child = child_start();
    if (!child) {
        body(t);
        rig_destroy(t);
        _exit(0);
    }
    OK(child_wait(child));
}

void drop_privileges(rig *t)
{
    if (geteuid())
        return;
    /* Relative paths, since the folders above may be closed to that user. */
    OK(chdir(t->directory));
    snprintf(t->directory, sizeof t->directory, ".");
    snprintf(t->path, sizeof t->path, "data");
    OK(chown(".", NOBODY, NOBODY));
    OK(setgroups(0, NULL));
    OK(setgid(NOBODY));
    OK(setuid(NOBODY));
    OK(prctl(PR_SET_DUMPABLE, 1));
}

void set_limit(int resource, uint64_t value)
{
    struct rlimit limit;
    OK(getrlimit(resource, &limit));
    limit.rlim_cur = value;
    limit.rlim_max = uc_max(limit.rlim_max, value);
    OK(setrlimit(resource, &limit));
}

uint64_t footprint_bytes(void)
{
    return (process_status("VmRSS") + process_status("VmPTE")) * KIB;
}

size_t count_mappings(const char *name)
{
    FILE *const file = fopen("/proc/self/maps", "re");
    CHECK(file);
    size_t count = 0;
    for (char line[PATH_MAX]; fgets(line, sizeof line, file);)
        count += strstr(line, name) != NULL;
    fclose(file);
    return count;
}

size_t queue_mappings(void)
{
    return count_mappings("[io_uring]") + count_mappings("[aio]");
}

bool mapping_has_flag(const void *address, const char *flag)
{
    FILE *const file = fopen("/proc/self/smaps", "re");
    CHECK(file);
    char line[PATH_MAX];
    for (bool inside = false; CHECK(fgets(line, sizeof line, file)), !inside || !strstr(line, "VmFlags:");) {
        char *rest;
        const uintptr_t start = strtoull(line, &rest, 16);
        if (*rest == '-')
            inside = start <= (uintptr_t)address && (uintptr_t)address < strtoull(rest + 1, NULL, 16);
    }
    fclose(file);
    return strstr(strchr(line, ':'), flag);
}

void rig_destroy(rig *t)
{
    if (t->cache)
        OK(ucache_check(t->cache));
    OK(ucache_destroy(t->cache));
    t->cache = NULL;
    t->region = NULL;
}

ucache_region_info rig_describe(const rig *t)
{
    ucache_region_info info;
    OK(ucache_describe_region(t->region, &info));
    return info;
}

void write_pages(ucache_region *region, uint64_t count, uint64_t counter)
{
    for (uint64_t i = 0; i < count; i++)
        OK(page_write(region, i * PRIME_STRIDE % count, counter));
}

void expect_pages(ucache_region *region, uint64_t count, uint64_t counter)
{
    for (uint64_t i = 0; i < count; i++)
        EXPECT(counter, page_read(region, i * PRIME_STRIDE % count));
}

void load_scattered(ucache_region *region, size_t count)
{
    uint64_t pages[MOST_SCATTERED];
    CHECK(count <= MOST_SCATTERED);
    for (size_t i = 0; i < count; i++)
        pages[i] = 2 * i;
    OK(ucache_evict_list(region, pages, count));
    OK(ucache_ensure_cached_list(region, pages, count));
}

void round_trip(ucache_region *region, uint64_t count, uint64_t counter)
{
    write_pages(region, count, counter);
    load_scattered(region, uc_min(count / 2, 8));
    OK(ucache_evict(region, 0, UCACHE_ALL));
    expect_pages(region, count, counter);
}
