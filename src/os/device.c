/* What sysfs and /proc say about block devices: their limits, their NVMe nodes, and who holds them. */
#include "device.h"

#include <dirent.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/sysmacros.h>
#include <unistd.h>

typedef struct uc_sysfs_path {
    char text[2 * NAME_MAX + 64];
} uc_sysfs_path;

static uc_sysfs_path uc_sysfs_path_of(dev_t device, bool is_block, const char *folder, const char *entry)
{
    uc_sysfs_path path;
    snprintf(path.text, sizeof path.text, "/sys/dev/%s/%u:%u/%s/%s", is_block ? "block" : "char", major(device),
             minor(device), folder, entry);
    return path;
}

static bool uc_sysfs_read(uc_sysfs_path path, char *text, int capacity)
{
    FILE *const file = fopen(path.text, "re");
    const bool read = file && fgets(text, capacity, file);
    if (file)
        fclose(file);
    return read;
}

/* From "major:minor"; zero if the text is not that. */
static dev_t uc_parse_device(const char *text)
{
    char *end;
    const unsigned long major_number = strtoul(text, &end, 10);
    return *end == ':' ? makedev((unsigned)major_number, (unsigned)strtoul(end + 1, NULL, 10)) : 0;
}

static dev_t uc_sysfs_device(dev_t device, bool is_block, const char *folder)
{
    char text[32];
    return uc_sysfs_read(uc_sysfs_path_of(device, is_block, folder, "dev"), text, sizeof text)
               ? uc_parse_device(text)
               : 0;
}

uint64_t uc_os_device_number(dev_t device, const char *attribute, uint64_t otherwise)
{
    char text[32];
    return uc_sysfs_read(uc_sysfs_path_of(device, true, ".", attribute), text, sizeof text)
               ? strtoull(text, NULL, 10)
               : otherwise;
}

dev_t uc_os_whole_disk(dev_t device)
{
    return uc_os_device_number(device, "partition", 0) ? uc_sysfs_device(device, true, "..") : device;
}

/* The Y of "nvmeXnY" or "ngXnY"; zero for any other name. */
static unsigned long uc_nvme_instance(const char *name, bool is_block)
{
    const char *const prefix = is_block ? "nvme" : "ng";
    if (strncmp(name, prefix, strlen(prefix)) != 0)
        return 0;
    name += strlen(prefix);
    name += strspn(name, "0123456789");
    char *end = NULL;
    const unsigned long instance = *name == 'n' ? strtoul(name + 1, &end, 10) : 0;
    return end && !*end ? instance : 0;
}

/* The two X can differ, since one counts controllers and the other subsystems. But both nodes have the same Y
 * and lie in one folder. */
int uc_os_nvme_twin(dev_t device, bool is_block, uc_node *twin)
{
    char own[PATH_MAX];
    if (!realpath(uc_sysfs_path_of(device, is_block, ".", "").text, own))
        return -ENODEV;
    const unsigned long instance = uc_nvme_instance(strrchr(own, '/') + 1, is_block);
    DIR *const folder = instance ? opendir(uc_sysfs_path_of(device, is_block, "..", "").text) : NULL;
    if (!folder)
        return -ENODEV;
    twin->number = 0;
    for (const struct dirent *entry; !twin->number && (entry = readdir(folder));) {
        if (uc_nvme_instance(entry->d_name, !is_block) != instance)
            continue;
        char relative[64];
        snprintf(relative, sizeof relative, "../%.48s", entry->d_name);
        snprintf(twin->path, sizeof twin->path, "/dev/%.48s", entry->d_name);
        twin->number = uc_sysfs_device(device, is_block, relative);
    }
    closedir(folder);
    return twin->number ? 0 : -ENODEV;
}

static bool uc_devices_overlap(dev_t one, dev_t other)
{
    return other && (one == other || uc_os_whole_disk(one) == other || uc_os_whole_disk(other) == one);
}

static dev_t uc_block_device_at(const char *path)
{
    struct stat status;
    return !strncmp(path, "/dev/", 5) && !stat(path, &status) && S_ISBLK(status.st_mode) ? status.st_rdev : 0;
}

/* Btrfs gives its mounts numbers of their own, and a mount's source may have no node here: so try both. */
static bool uc_mount_holds(const char *line, dev_t device, char *text, size_t capacity)
{
    char number[32], place[256], source[256];
    const char *const rest = strstr(line, " - ");
    return rest && sscanf(line, "%*s %*s %31s %*s %255s", number, place) == 2 &&
           sscanf(rest, " - %*s %255s", source) == 1 &&
           (uc_devices_overlap(device, uc_parse_device(number)) ||
            uc_devices_overlap(device, uc_block_device_at(source))) &&
           snprintf(text, capacity, "%s is mounted on %s", source, place) > 0;
}

static bool uc_swap_holds(const char *line, dev_t device, char *text, size_t capacity)
{
    char source[256];
    return sscanf(line, "%255s", source) == 1 && uc_devices_overlap(device, uc_block_device_at(source)) &&
           snprintf(text, capacity, "%s is in use as swap", source) > 0;
}

/* The device mapper, RAID and the like, given a line of /proc/partitions. */
static bool uc_driver_holds(const char *line, dev_t device, char *text, size_t capacity)
{
    char *end, name[64];
    const unsigned long major_number = strtoul(line, &end, 10);
    const dev_t other = makedev((unsigned)major_number, (unsigned)strtoul(end, &end, 10));
    DIR *const folder = sscanf(end, "%*s %63s", name) == 1 && uc_devices_overlap(device, other)
                            ? opendir(uc_sysfs_path_of(other, true, "holders", "").text)
                            : NULL;
    if (!folder)
        return false;
    const struct dirent *entry;
    while ((entry = readdir(folder)) && entry->d_name[0] == '.')
        continue;
    const bool held = entry && snprintf(text, capacity, "/dev/%s is held by %.64s", name, entry->d_name) > 0;
    closedir(folder);
    return held;
}

bool uc_os_device_holder(dev_t device, char *text, size_t capacity)
{
    static const struct {
        const char *path;
        bool (*holds)(const char *line, dev_t device, char *text, size_t capacity);
    } lists[] = {{"/proc/self/mountinfo", uc_mount_holds},
                 {"/proc/swaps", uc_swap_holds},
                 {"/proc/partitions", uc_driver_holds}};
    bool held = false;
    char *line = NULL;
    size_t line_capacity = 0;
    for (size_t i = 0; !held && i < sizeof lists / sizeof *lists; i++) {
        FILE *const list = fopen(lists[i].path, "re");
        if (!list)
            continue;
        while (!held && getline(&line, &line_capacity, list) > 0)
            held = lists[i].holds(line, device, text, capacity);
        fclose(list);
    }
    free(line);
    return held;
}
