/* What the host lets this process use: memory, address space, file size, cores. */
#include "os.h"

#include <limits.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

#ifdef UCACHE_TESTING
const char *uc_test_root = "";
uint64_t uc_test_address_space = UINT64_MAX;
#define UCACHE_ROOT uc_test_root
#else
#define UCACHE_ROOT ""
#endif

/* Present whenever the host runs under ThreadSanitizer, even if the library was built without it. */
extern void __tsan_init(void) __attribute__((weak));

static bool uc_os_read_text(const char *directory, const char *name, char *text, size_t capacity)
{
    char path[PATH_MAX];
    if (snprintf(path, sizeof path, "%s%s/%s", UCACHE_ROOT, directory, name) >= (int)sizeof path)
        return false;
    return uc_os_read_system_file(path, text, capacity);
}

/* UINT64_MAX if the file is missing or says "max". */
static uint64_t uc_os_read_number(const char *directory, const char *name)
{
    char text[32], *end;
    if (!uc_os_read_text(directory, name, text, sizeof text))
        return UINT64_MAX;
    const uint64_t number = strtoull(text, &end, 10);
    return end == text ? UINT64_MAX : number;
}

static uint64_t uc_os_soft_limit(int resource)
{
    struct rlimit limit;
    if (getrlimit((unsigned)resource, &limit) || limit.rlim_cur == RLIM_INFINITY)
        return UINT64_MAX;
    return limit.rlim_cur;
}

/* The tightest limit from `group` up to the root. A container often sees only its own group, mounted as the
 * root, so levels that do not exist are passed over. */
static uint64_t uc_os_group_limit(const char *mount, const char *group, const char *name)
{
    char directory[PATH_MAX];
    if (snprintf(directory, sizeof directory, "%s%s", mount, group) >= (int)sizeof directory)
        return UINT64_MAX;
    uint64_t limit = UINT64_MAX;
    for (char *end = strchr(directory, '\0'); end; end = strrchr(directory + strlen(mount), '/')) {
        *end = '\0';
        limit = uc_min(limit, uc_os_read_number(directory, name));
    }
    return limit;
}

static uint64_t uc_os_cgroup_limit(void)
{
    char text[16 * UC_KIB], *rest; /* version 1 repeats a long path for each controller */
    if (!uc_os_read_text("/proc/self", "cgroup", text, sizeof text))
        return UINT64_MAX;
    uint64_t limit = UINT64_MAX;
    /* Each line is id:controllers:group, and version 2 names no controllers. */
    for (char *line = strtok_r(text, "\n", &rest); line; line = strtok_r(NULL, "\n", &rest)) {
        const char *const controllers = strchr(line, ':');
        char *const group = controllers ? strchr(controllers + 1, ':') : NULL;
        if (!group)
            continue;
        *group = '\0';
        if (!controllers[1]) {
            limit = uc_min(limit, uc_os_group_limit("/sys/fs/cgroup", group + 1, "memory.max"));
            limit = uc_min(limit, uc_os_group_limit("/sys/fs/cgroup", group + 1, "memory.high"));
        } else if (strstr(controllers, "memory")) {
            limit =
                uc_min(limit, uc_os_group_limit("/sys/fs/cgroup/memory", group + 1, "memory.limit_in_bytes"));
        }
    }
    return limit;
}

uint64_t uc_os_ram_bytes(void)
{
    const long pages = sysconf(_SC_PHYS_PAGES);
    return pages > 0 ? (uint64_t)pages * (uint64_t)getpagesize() : (uint64_t)1024 * UC_MIB;
}

uint64_t uc_os_memory_limit(void)
{
    return uc_min(uc_min(uc_os_ram_bytes(), uc_os_cgroup_limit()),
                  uc_min(uc_os_soft_limit(RLIMIT_AS), uc_os_soft_limit(RLIMIT_DATA)));
}

uint64_t uc_os_address_space(void)
{
    /* The kernel puts the environment at the top of the address space. Half is left to the host. */
    const uintptr_t top = (uintptr_t)__builtin_frame_address(0) | (uintptr_t)environ;
    uint64_t space = uc_min(UINT64_C(1) << (63 - __builtin_clzll(top)), UINT64_C(1) << 46);
    if (__tsan_init)
        space = uc_min(space, UINT64_C(1) << 38);
#ifdef UCACHE_TESTING
    space = uc_min(space, uc_test_address_space);
#endif
    /* Strict overcommit and the data limit charge span records and a pool's links at once, and those grow with
     * the reservation. */
    uint64_t chargeable_bytes = uc_min(space, uc_os_soft_limit(RLIMIT_DATA));
    if (uc_os_read_number("/proc/sys/vm", "overcommit_memory") == 2)
        chargeable_bytes = uc_min(chargeable_bytes, uc_os_ram_bytes());
    space = uc_min(space, 32 * chargeable_bytes);
    return uc_min(space, uc_os_soft_limit(RLIMIT_AS));
}

uint64_t uc_os_file_size_limit(void)
{
    return uc_os_soft_limit(RLIMIT_FSIZE);
}

/* Only a capability in the first user namespace lifts the limit. */
static bool uc_os_has_lock_capability(void)
{
    /* From linux/capability.h and linux/proc_ns.h, which not every C library ships. */
    enum { CAPABILITY_VERSION_3 = 0x20080522, IPC_LOCK = 14 };
    const ino_t first_user_namespace = 0xEFFFFFFD;
    struct {
        uint32_t version;
        int thread;
    } header = {CAPABILITY_VERSION_3, 0};
    struct {
        uint32_t effective, permitted, inheritable;
    } sets[2] = {{0}};
    struct stat users;
    return !syscall(SYS_capget, &header, sets) && (sets[0].effective >> IPC_LOCK & 1) &&
           (stat("/proc/self/ns/user", &users) || users.st_ino == first_user_namespace);
}

bool uc_os_may_lock_memory(void)
{
    return uc_os_soft_limit(RLIMIT_MEMLOCK) == UINT64_MAX || uc_os_has_lock_capability();
}

size_t uc_os_core_count(void)
{
    cpu_set_t cores;
    return sched_getaffinity(0, sizeof cores, &cores) ? 1 : (size_t)CPU_COUNT(&cores);
}
