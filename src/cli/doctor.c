/* ucache doctor: what works on this host and file system, what ucache chooses, and how to get the rest. */
#include "command.h"
#include "size.h"
#include "ucache.h"

#include <errno.h>
#include <fcntl.h>
#include <glob.h>
#include <linux/magic.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/utsname.h>
#include <sys/vfs.h>
#include <unistd.h>

#define COUNT_OF(array) (sizeof(array) / sizeof *(array))

enum { LABEL_COLUMNS = 18 };

typedef struct patient {
    const char *path;
    bool is_directory;
    ucache *cache; /* with every default */
    ucache_cache_info chosen;
} patient;

typedef struct setting {
    char text[128];
} setting;

__attribute__((format(printf, 2, 3))) static void row(const char *label, const char *format, ...)
{
    va_list values;
    va_start(values, format);
    printf("  %-*s ", LABEL_COLUMNS, label);
    vprintf(format, values);
    putchar('\n');
    va_end(values);
}

static void remedy(const char *text)
{
    row("", "-> %s", text);
}

static setting read_setting(const char *path)
{
    setting value;
    FILE *const file = fopen(path, "re");
    if (!file || !fgets(value.text, sizeof value.text, file))
        value = (setting){"unknown"};
    if (file)
        fclose(file);
    value.text[strcspn(value.text, "\n")] = '\0';
    return value;
}

/* The library's messages read "what: cause; advice to a programmer". */
static void row_of_cause(const char *label)
{
    const char *const message = ucache_last_error(), *const colon = strstr(message, ": ");
    const char *const cause = colon ? colon + 2 : message;
    row(label, "no: %.*s", (int)strcspn(cause, ";"), cause);
}

static bool examine_engines(const patient *self)
{
    static const struct {
        const char *name, *remedy;
    } engines[] = {
        {"uring", "allow io_uring_setup, io_uring_enter and io_uring_register in the seccomp profile, and set "
                  "kernel.io_uring_disabled=0"},
        {"aio", "allow io_setup, io_submit and io_getevents in the seccomp profile, or raise fs.aio-max-nr"},
        {"sync", "raise the limits on memory and threads"},
    };
    puts("I/O engines");
    for (size_t i = 0; i < COUNT_OF(engines); i++) {
        ucache *cache;
        const int error =
            ucache_create(&(ucache_config){.io_engine = engines[i].name, .io_threads = 1}, &cache);
        if (error) {
            row_of_cause(engines[i].name);
            remedy(error == -ENOTSUP ? "build ucache without UCACHE_NO_URING and UCACHE_NO_AIO"
                                     : engines[i].remedy);
        } else {
            row(engines[i].name, "yes");
        }
        ucache_destroy(cache);
    }
    row("ucache chooses", "%s, with %zu background threads", self->chosen.io_engine, self->chosen.io_threads);
    return true;
}

static void examine_userfaultfd(const patient *self)
{
    ucache_store store;
    ucache_region *region = NULL;
    ucache_region_info info = {0};
    const ucache_region_config config = {.flags = UCACHE_TRANSPARENT, .max_size = 1};
    int error = ucache_open_memory_store(0, &store);
    if (!error && (error = ucache_map_store(self->cache, &store, &config, &region)))
        store.close(store.context);
    if (error || ucache_describe_region(region, &info)) {
        row_of_cause("userfaultfd");
        row("fault route", "none: no transparent regions and no `ucache run`; guards do not need them");
        remedy("use Linux 5.11 or later with CONFIG_USERFAULTFD, and allow userfaultfd in the seccomp profile");
    } else if (!strcmp(info.fault_route, "userfaultfd")) {
        row("userfaultfd", "yes");
        row("fault route", "%s: plain access works, in system calls too", info.fault_route);
    } else {
        row("userfaultfd", "for faults in user code only");
        row("fault route", "%s: plain access works, but system calls need pinned pages", info.fault_route);
        remedy("for faults in system calls too, grant access to /dev/userfaultfd, or set "
               "vm.unprivileged_userfaultfd=1");
    }
    ucache_abandon(region);
}

static bool examine_kernel(const patient *self)
{
    struct utsname system = {0};
    uname(&system);
    printf("Linux %s\n", system.release);
    row("OS page", "%s", size_format((uint64_t)sysconf(_SC_PAGESIZE)).text);
    if (self->chosen.vectored_eviction) {
        row("vectored madvise", "yes");
    } else {
        row("vectored madvise", "no: an area evicts with one system call for each run of pages");
        remedy("use Linux 6.13 or later and allow pidfd_open and process_madvise, or map with UCACHE_POOLED");
    }
    const setting huge = read_setting("/sys/kernel/mm/transparent_hugepage/enabled");
    if (strstr(huge.text, "[always]") || strstr(huge.text, "[madvise]")) {
        row("huge pages", "yes (%s)", strstr(huge.text, "[always]") ? "always" : "madvise");
    } else {
        row("huge pages", "%s", strstr(huge.text, "[never]") ? "no: hits cost more TLB misses" : "unknown");
        remedy("write madvise to /sys/kernel/mm/transparent_hugepage/enabled");
    }
    examine_userfaultfd(self);
    return true;
}

static void examine_limit(const char *label, int resource, const char *advice)
{
    struct rlimit limit;
    if (getrlimit((unsigned)resource, &limit) || limit.rlim_cur == RLIM_INFINITY) {
        row(label, "unlimited");
    } else if (resource == RLIMIT_NOFILE) {
        row(label, "%ju; %s", (uintmax_t)limit.rlim_cur, advice);
    } else {
        row(label, "%s", size_format(limit.rlim_cur).text);
        if (advice)
            remedy(advice);
    }
}

static bool examine_limits(const patient *self)
{
    puts("Limits");
    row("memory", "%s (RAM, or the tightest cgroup limit or ulimit)",
        size_format(self->chosen.memory_limit).text);
    row("default budget", "%s", size_format(self->chosen.budget).text);
    examine_limit("address space", RLIMIT_AS,
                  "an area must fit in it: raise `ulimit -v`, or use UCACHE_POOLED");
    examine_limit("data segment", RLIMIT_DATA,
                  "an area counts in full: raise `ulimit -d`, or use UCACHE_POOLED");
    examine_limit("file size", RLIMIT_FSIZE, "no file can be written past it: raise `ulimit -f`");
    examine_limit("locked memory", RLIMIT_MEMLOCK, NULL);
    examine_limit("open files", RLIMIT_NOFILE, "each region takes one");
    row("mappings", "%s (vm.max_map_count)", read_setting("/proc/sys/vm/max_map_count").text);
    const setting overcommit = read_setting("/proc/sys/vm/overcommit_memory");
    if (!strcmp(overcommit.text, "2")) {
        row("overcommit", "strict: an area counts in full");
        remedy("set vm.overcommit_memory=0, or use UCACHE_POOLED");
    } else {
        row("overcommit", "%s", strcmp(overcommit.text, "unknown") != 0 ? "allowed" : overcommit.text);
    }
    return true;
}

static void examine_file_system(const char *path)
{
    static const struct {
        uint32_t magic;
        const char *name;
    } known[] = {{EXT4_SUPER_MAGIC, "ext2, ext3 or ext4"},
                 {XFS_SUPER_MAGIC, "XFS"},
                 {BTRFS_SUPER_MAGIC, "Btrfs"},
                 {F2FS_SUPER_MAGIC, "F2FS"},
                 {NFS_SUPER_MAGIC, "NFS"},
                 {OVERLAYFS_SUPER_MAGIC, "overlay"},
                 {TMPFS_MAGIC, "tmpfs"}};
    struct statfs status;
    if (statfs(path, &status))
        return;
    const uint32_t magic = (uint32_t)status.f_type;
    char name[32];
    snprintf(name, sizeof name, "type %#x", magic);
    for (size_t i = 0; i < COUNT_OF(known); i++)
        if (known[i].magic == magic)
            snprintf(name, sizeof name, "%s", known[i].name);
    row("file system", "%s, %s free", name, size_format(status.f_bavail * (uint64_t)status.f_frsize).text);
    if (magic == TMPFS_MAGIC)
        remedy("files here take memory outside the budget and do not survive a restart: use a disk");
}

/* Moves a real page: out and back in a directory, and only in from a file that is not ours. */
static int try_placement(const patient *self, unsigned placement, ucache_region_info *info)
{
    ucache_region *region;
    const ucache_region_config config = {.flags = placement | (self->is_directory ? 0 : UCACHE_READ_ONLY)};
    int error = self->is_directory ? ucache_map_scratch(self->cache, self->path, &config, &region)
                                   : ucache_map(self->cache, self->path, &config, &region);
    if (error)
        return error;
    if (self->is_directory && !(error = ucache_resize(region, ucache_page_size(region)))) {
        const ssize_t written = ucache_write(region, "x", 1, 0);
        error = written < 0 ? (int)written : ucache_evict(region, 0, 1);
    }
    if (!error && ucache_size(region))
        error = ucache_ensure_cached(region, 0, 1);
    if (!error)
        error = ucache_describe_region(region, info);
    ucache_abandon(region);
    return error;
}

static bool examine_path(const patient *self)
{
    struct stat status;
    printf("Path %s\n", self->path);
    if (!stat(self->path, &status) && !S_ISBLK(status.st_mode) && !S_ISCHR(status.st_mode))
        examine_file_system(self->path);
    ucache_region_info info = {0};
    const unsigned placements[] = {0, UCACHE_POOLED};
    for (size_t i = 0; i < COUNT_OF(placements); i++) {
        const char *const label = placements[i] ? "pool" : "area";
        if (try_placement(self, placements[i], &info))
            row(label, "no: %s", ucache_last_error());
        else
            row(label, "yes; by default a region can grow to %s", size_format(info.max_size).text);
    }
    if (!info.store.engine)
        return false;
    if (info.flags & UCACHE_POOLED) {
        row("fixed buffers", "%s", info.registered_buffers ? "yes" : "no: each transfer pins its pages anew");
        if (!info.registered_buffers)
            remedy("they need the uring engine, a budget fit for huge pages, and CAP_IPC_LOCK or `ulimit -l "
                   "unlimited`");
    }
    if (info.store.direct_io) {
        row("direct I/O", "yes");
        row("alignment", "%s", size_format(info.store.alignment).text);
    } else {
        row("direct I/O", "%s", info.store.reason);
        remedy("use a file system with O_DIRECT, such as ext4 or XFS, and a page size that is whole sectors");
    }
    return true;
}

/* Maps the path read-only, and prints what came of it. The library's causes carry their remedies. */
static bool try_passthrough(const patient *self, const char *label, const char *path, unsigned flags)
{
    ucache_region *region;
    ucache_region_info info;
    const ucache_region_config config = {.flags =
                                             flags | UCACHE_NVME_STRICT | UCACHE_READ_ONLY | UCACHE_POOLED};
    const bool works =
        !ucache_map(self->cache, path, &config, &region) && !ucache_describe_region(region, &info);
    if (!works) {
        const char *const colon = strstr(ucache_last_error(), ": ");
        const char *const cause = colon ? colon + 2 : ucache_last_error(), *const advice = strstr(cause, "; ");
        row(label, "%s%.*s", strncmp(cause, "no ", 3) ? "no: " : "", (int)strcspn(cause, ";"), cause);
        if (advice)
            remedy(advice + 2);
    } else if (flags & UCACHE_NVME_POLL) {
        row(label, "with polling too");
    } else {
        row(label, "yes: %s in blocks of %s, up to %s a command", size_format(ucache_size(region)).text,
            size_format(info.store.alignment).text, size_format(info.store.max_transfer_bytes).text);
    }
    ucache_abandon(region);
    return works;
}

static bool examine_nvme(const patient *self)
{
    puts("NVMe passthrough");
    glob_t nodes;
    if (glob("/dev/ng[0-9]*n[0-9]*", 0, NULL, &nodes)) {
        row("namespaces", "none: there is no /dev/ngXnY");
        return true;
    }
    for (size_t i = 0; i < nodes.gl_pathc; i++)
        if (try_passthrough(self, nodes.gl_pathv[i], nodes.gl_pathv[i], 0))
            try_passthrough(self, "", nodes.gl_pathv[i], UCACHE_NVME_POLL);
    globfree(&nodes);
    if (!self->is_directory)
        try_passthrough(self, "this path", self->path, UCACHE_NVME_EXTENTS);
    return true;
}

/* Each prints a section, and returns false if ucache cannot work. */
static bool (*const EXAMINATIONS[])(const patient *) = {examine_engines, examine_kernel, examine_limits,
                                                        examine_nvme, examine_path};

static command_status doctor(const arguments *given)
{
    patient self = {.path = given->operands[0] ? given->operands[0] : "."};
    struct stat status;
    if (stat(self.path, &status))
        return complain("cannot examine %s: %s", self.path, strerror(errno));
    self.is_directory = S_ISDIR(status.st_mode);
    if (ucache_create(NULL, &self.cache) || ucache_describe_cache(self.cache, &self.chosen)) {
        printf("ucache cannot work on this host: %s\n", ucache_last_error());
        ucache_destroy(self.cache);
        return STATUS_BAD;
    }
    bool works = true;
    for (size_t i = 0; i < COUNT_OF(EXAMINATIONS); i++) {
        works &= EXAMINATIONS[i](&self);
        putchar('\n');
    }
    printf("ucache %s %s here.\n", UCACHE_VERSION, works ? "works" : "cannot work");
    ucache_destroy(self.cache);
    return works ? STATUS_GOOD : STATUS_BAD;
}

const command doctor_command = {
    .name = "doctor",
    .synopsis = "[PATH]",
    .summary = "say what works on this host and file system, and how to get what is missing",
    .help = "Tries the I/O engines, the kernel's features and PATH (default: the current directory), and\n"
            "says what ucache will choose. Lines that start with -> say how to get what is missing.\n"
            "In a directory it writes one page to a nameless file. A file or device is only read.\n"
            "\n"
            "Exit status: 0 if ucache works there, 1 if it cannot, 2 if the check could not be made.\n",
    .most_operands = 1,
    .run = doctor,
};
