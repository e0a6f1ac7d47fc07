/* Makes, enters and removes one new memory cgroup, v1 or v2. No existing group is changed. */
#include "cgroup.h"

#include "trial.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

static char group[PATH_MAX + 32];
static const char *obstacle; /* NULL once the group stands */
static int obstacle_errno;

static bool write_setting(const char *name, uint64_t value)
{
    char path[sizeof group + 32];
    snprintf(path, sizeof path, "%s/%s", group, name);
    const int fd = open(path, O_WRONLY | O_CLOEXEC);
    if (fd < 0)
        return false;
    const bool written = dprintf(fd, "%" PRIu64, value) > 0;
    close(fd);
    return written;
}

/* Where both versions are mounted, v1 has the memory controller if it lists it. */
static bool find_own_group(char path[PATH_MAX])
{
    FILE *groups = fopen("/proc/self/cgroup", "re");
    if (!groups)
        return false;
    char line[PATH_MAX - 32];
    bool found = false;
    while (fgets(line, sizeof line, groups)) {
        line[strcspn(line, "\n")] = '\0';
        const char *v1 = strstr(line, ":memory:");
        if (v1)
            snprintf(path, PATH_MAX, "/sys/fs/cgroup/memory%s", v1 + strlen(":memory:"));
        else if (!found && strncmp(line, "0::", 3) == 0)
            snprintf(path, PATH_MAX, "/sys/fs/cgroup%s", line + 3);
        else
            continue;
        found = true;
    }
    fclose(groups);
    return found;
}

static const char *try_create(const char *parent, uint64_t limit_bytes)
{
    char own[PATH_MAX];
    errno = ENOENT;
    if (!parent && !find_own_group(own))
        return "find our own";
    snprintf(group, sizeof group, "%s/ucache-bench.%d", parent ? parent : own, (int)getpid());
    if (mkdir(group, 0755) != 0)
        return "make a";
    if (write_setting("memory.max", limit_bytes) || write_setting("memory.limit_in_bytes", limit_bytes))
        return NULL;
    const int cause = errno;
    rmdir(group);
    errno = cause;
    return "set the limit of a";
}

void cgroup_create(const char *parent, uint64_t limit_bytes)
{
    obstacle = try_create(parent, limit_bytes);
    obstacle_errno = errno;
}

void cgroup_enter(void)
{
    if (obstacle)
        trial_skip("cannot %s memory cgroup (%s); see --cgroup", obstacle, strerror(obstacle_errno));
    if (!write_setting("cgroup.procs", (uint64_t)getpid()))
        trial_skip("cannot enter a memory cgroup (%s); see --cgroup", strerror(errno));
}

void cgroup_remove(void)
{
    if (!obstacle && rmdir(group) != 0)
        fprintf(stderr, "ucache-bench: cannot remove %s: %s\n", group, strerror(errno));
}
