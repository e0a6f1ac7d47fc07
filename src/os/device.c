/* What sysfs and /proc say about block devices: their limits, their NVMe nodes, and who holds them. */
#include "device.h"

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

typedef struct uc_twin_search {
    dev_t device;
    bool is_block;
    unsigned long instance;
    uc_node *twin;
} uc_twin_search;

typedef struct uc_holder_search {
    dev_t device;
    char *text;
    size_t capacity;
    char held[64]; /* the name of the device whose holders are being listed */
} uc_holder_search;

static bool uc_sysfs_read(uc_sysfs_path path, char *text, size_t capacity)
{
    return uc_os_read_system_file(path.text, text, capacity);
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

static bool uc_nvme_visit_sibling(void *context, const char *name)
{
    const uc_twin_search *const search = context;
    if (uc_nvme_instance(name, !search->is_block) != search->instance)
        return false;
    char relative[64];
    snprintf(relative, sizeof relative, "../%.48s", name);
    snprintf(search->twin->path, sizeof search->twin->path, "/dev/%.48s", name);
    search->twin->number = uc_sysfs_device(search->device, search->is_block, relative);
    return search->twin->number != 0;
}

/* The two X can differ, since one counts controllers and the other subsystems. But both nodes have the same Y
 * and lie in one folder. */
int uc_os_nvme_twin(dev_t device, bool is_block, uc_node *twin)
{
    char own[PATH_MAX];
    if (!realpath(uc_sysfs_path_of(device, is_block, ".", "").text, own))
        return -ENODEV;
    uc_twin_search search = {device, is_block, uc_nvme_instance(strrchr(own, '/') + 1, is_block), twin};
    const uc_sysfs_path folder = uc_sysfs_path_of(device, is_block, "..", "");
    return search.instance && uc_os_each_entry(folder.text, uc_nvme_visit_sibling, &search) > 0 ? 0 : -ENODEV;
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
static bool uc_mount_holds(void *context, const char *line)
{
    const uc_holder_search *const search = context;
    char number[32], place[256], source[256];
    const char *const rest = strstr(line, " - ");
    return rest && sscanf(line, "%*s %*s %31s %*s %255s", number, place) == 2 &&
           sscanf(rest, " - %*s %255s", source) == 1 &&
           (uc_devices_overlap(search->device, uc_parse_device(number)) ||
            uc_devices_overlap(search->device, uc_block_device_at(source))) &&
           snprintf(search->text, search->capacity, "%s is mounted on %s", source, place) > 0;
}

static bool uc_swap_holds(void *context, const char *line)
{
    const uc_holder_search *const search = context;
    char source[256];
    return sscanf(line, "%255s", source) == 1 &&
           uc_devices_overlap(search->device, uc_block_device_at(source)) &&
           snprintf(search->text, search->capacity, "%s is in use as swap", source) > 0;
}

static bool uc_name_holder(void *context, const char *name)
{
    const uc_holder_search *const search = context;
    return snprintf(search->text, search->capacity, "/dev/%s is held by %.64s", search->held, name) > 0;
}

/* The device mapper, RAID and the like, given a line of /proc/partitions. */
static bool uc_driver_holds(void *context, const char *line)
{
    uc_holder_search *const search = context;
    char *end;
    const unsigned long major_number = strtoul(line, &end, 10);
    const dev_t other = makedev((unsigned)major_number, (unsigned)strtoul(end, &end, 10));
    const uc_sysfs_path holders = uc_sysfs_path_of(other, true, "holders", "");
    return sscanf(end, "%*s %63s", search->held) == 1 && uc_devices_overlap(search->device, other) &&
           uc_os_each_entry(holders.text, uc_name_holder, search) > 0;
}

bool uc_os_device_holder(dev_t device, char *text, size_t capacity)
{
    uc_holder_search search = {.device = device, .text = text, .capacity = capacity};
    return uc_os_each_line("/proc/self/mountinfo", uc_mount_holds, &search) > 0 ||
           uc_os_each_line("/proc/swaps", uc_swap_holds, &search) > 0 ||
           uc_os_each_line("/proc/partitions", uc_driver_holds, &search) > 0;
}
