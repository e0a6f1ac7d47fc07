/* Random transfers on an NVMe namespace: passthrough beside the block layer, for ucache and for fio. */
#include "data.h"
#include "fio.h"
#include "timing.h"
#include "tracepoint.h"

#include <fcntl.h>
#include <glob.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

enum { MOST_BATCH_PAGES = 64, COUNTED_PAGES = 4096 };

struct drive {
    ucache *cache;
    ucache_region *region;
};

/* The namespace's block node or its character node. The two share a folder of sysfs and their last number. */
static struct path node_of(const struct trial *trial, bool block)
{
    const char *given = trial->options->device;
    struct stat status;
    struct path path;
    char own[PATH_MAX], folder[64];
    trial_require(stat(given, &status) == 0, given);
    snprintf(folder, sizeof folder, "/sys/dev/%s/%u:%u", S_ISBLK(status.st_mode) ? "block" : "char",
             major(status.st_rdev), minor(status.st_rdev));
    const char *number = realpath(folder, own) ? strrchr(strrchr(own, '/'), 'n') : NULL;
    snprintf(path.text, sizeof path.text, "%s/../%s*%s", folder, block ? "nvme" : "ng", number ? number : "/");
    glob_t found;
    if (glob(path.text, 0, NULL, &found) != 0 || found.gl_pathc != 1)
        trial_fail("%s is not a whole NVMe namespace, such as /dev/nvme0n1 or /dev/ng0n1", given);
    snprintf(path.text, sizeof path.text, "/dev%s", strrchr(found.gl_pathv[0], '/'));
    globfree(&found);
    return path;
}

static int drive_open(const struct trial *trial, unsigned flags, struct drive *drive)
{
    const ucache_region_config config = {.page_size = PAGE_BYTES,
                                         .flags = flags | (trial->options->overwrite ? 0 : UCACHE_READ_ONLY),
                                         .length = trial->options->file_bytes};
    trial_require_ucache(
        ucache_create(&(ucache_config){.budget = trial->options->memory_bytes}, &drive->cache));
    return ucache_map(drive->cache, node_of(trial, true).text, &config, &drive->region);
}

/* fio would write to a mounted namespace through its character node. The library refuses that first. */
static void check_drive(const struct trial *trial)
{
    struct drive drive;
    trial_require_ucache(drive_open(trial, UCACHE_POOLED, &drive));
    trial_require_ucache(ucache_destroy(drive.cache));
}

static void transfer_batch(struct worker *worker)
{
    ucache_region *region = ((const struct drive *)worker->context)->region;
    const uint32_t count = worker->trial->workload->batch_pages;
    uint64_t pages[MOST_BATCH_PAGES];
    for (size_t i = 0; i < count; i++)
        pages[i] = data_cold_page(worker->trial, worker->index, worker->steps * count + i);
    if (!worker->trial->options->overwrite) {
        trial_require_ucache(ucache_ensure_cached_list(region, pages, count));
        return;
    }
    for (size_t i = 0; i < count; i++) {
        ucache_guard guard;
        trial_require_ucache(ucache_latch(region, pages[i], UCACHE_EXCLUSIVE | UCACHE_FRESH, &guard));
        *(uint64_t *)guard.data = data_word(pages[i]);
        ucache_unlatch(&guard);
    }
    trial_require_ucache(ucache_evict_list(region, pages, count));
}

/* Off the clock, since a tracepoint slows what it counts. */
static void count_per_page(const struct trial *trial, const struct drive *drive)
{
    const int calls = tracepoint_open("raw_syscalls/sys_enter"),
              commands = tracepoint_open("nvme/nvme_setup_cmd");
    if (calls < 0 || commands < 0)
        return;
    struct worker worker = {.trial = trial, .context = drive};
    trial_require_ucache(ucache_evict(drive->region, 0, UCACHE_ALL));
    transfer_batch(&worker); /* sets up this thread's ring */
    const uint64_t commands_before = tracepoint_count(commands), calls_before = tracepoint_count(calls) + 1;
    for (worker.steps = 1; worker.steps <= COUNTED_PAGES / trial->workload->batch_pages; worker.steps++)
        transfer_batch(&worker);
    const double calls_made = (double)(tracepoint_count(calls) - calls_before);
    snprintf(trial->result->note, sizeof trial->result->note, "%.2f calls, %.2f commands a page",
             calls_made / COUNTED_PAGES,
             (double)(tracepoint_count(commands) - commands_before) / COUNTED_PAGES);
}

/* The drive's contents are not ours, so the block layer is the witness. */
static void compare_with_block_layer(const struct trial *trial, const struct drive *drive)
{
    char *ours = trial_allocate(2 * PAGE_BYTES), *theirs = ours + PAGE_BYTES;
    const int fd = open(node_of(trial, true).text, O_RDONLY | O_DIRECT | O_CLOEXEC);
    for (uint64_t visit = 0; visit < MOST_BATCH_PAGES; visit++) {
        const uint64_t offset = data_cold_page(trial, 0, visit) * PAGE_BYTES;
        trial_require_ucache(ucache_read(drive->region, ours, PAGE_BYTES, offset));
        trial_require(pread(fd, theirs, PAGE_BYTES, (off_t)offset) == PAGE_BYTES, "pread");
        if (memcmp(ours, theirs, PAGE_BYTES) != 0)
            trial_fail("the page at byte %ju differs from pread's; is the drive in use?", (uintmax_t)offset);
    }
    close(fd);
    free(ours);
}

static void run_fio(const struct trial *trial)
{
    const uint32_t batch = trial->workload->batch_pages;
    const bool writes = trial->options->overwrite, passthrough = trial->contender->flags & UCACHE_NVME_STRICT;
    char size[48], depth[32], submit[48], complete[48];
    snprintf(size, sizeof size, "--size=%ju", (uintmax_t)trial->options->file_bytes);
    snprintf(depth, sizeof depth, "--iodepth=%u", batch);
    snprintf(submit, sizeof submit, "--iodepth_batch_submit=%u", batch);
    snprintf(complete, sizeof complete, "--iodepth_batch_complete_min=%u", batch);
    const char *const options[] = {writes ? "--rw=randwrite" : "--rw=randread",
                                   "--bs=4k",
                                   "--time_based",
                                   size,
                                   depth,
                                   submit,
                                   complete,
                                   NULL};
    const struct path path = node_of(trial, !passthrough);
    const int fd = open(path.text, (writes ? O_RDWR : O_RDONLY) | O_CLOEXEC);
    trial_require(fd >= 0, path.text);
    fio_add_figure(fio_run(trial, fd, options, writes));
}

/* fio's passthrough is skipped wherever ours is: polled, it would crash the same kernels. */
static void run_on_drive(const struct trial *trial)
{
    struct drive drive;
    if (drive_open(trial, trial->contender->flags | UCACHE_POOLED, &drive))
        trial_skip("%s", ucache_last_error());
    if (trial->contender->way == WAY_UCACHE) {
        const uint32_t batch = trial->workload->batch_pages;
        timing_measure(trial, &(struct loop){.context = &drive,
                                             .step = transfer_batch,
                                             .units_per_step = batch,
                                             .warm_up_steps = data_visits_to_fill(trial) / batch + 1,
                                             .latencies = true});
        count_per_page(trial, &drive);
        compare_with_block_layer(trial, &drive);
    }
    trial_require_ucache(ucache_destroy(drive.cache));
    if (trial->contender->way == WAY_FIO)
        run_fio(trial);
}

#define FIO_COMMANDS                                                                                           \
    "--ioengine=io_uring_cmd", "--cmd_type=nvme", "--direct=0", "--fixedbufs", "--registerfiles"
#define POLLED (UCACHE_NVME_STRICT | UCACHE_NVME_POLL)

static const char *const fio_commands[] = {FIO_COMMANDS, NULL};
static const char *const fio_polled[] = {FIO_COMMANDS, "--hipri", NULL};
static const char *const fio_uring[] = {"--ioengine=io_uring", "--fixedbufs", "--registerfiles", NULL};
static const char *const fio_libaio[] = {"--ioengine=libaio", NULL};

static const struct contender contenders[] = {
    {.name = "nvme", .way = WAY_UCACHE, .flags = UCACHE_NVME_STRICT},
    {.name = "nvme-polled", .way = WAY_UCACHE, .flags = POLLED},
    {.name = "block", .way = WAY_UCACHE},
    {.name = "fio-cmd", .way = WAY_FIO, .flags = UCACHE_NVME_STRICT, .fio_options = fio_commands},
    {.name = "fio-cmd-polled", .way = WAY_FIO, .flags = POLLED, .fio_options = fio_polled},
    {.name = "fio-uring", .way = WAY_FIO, .fio_options = fio_uring},
    {.name = "fio-libaio", .way = WAY_FIO, .fio_options = fio_libaio},
    {0},
};

static const struct comparison comparisons[] = {
    {"nvme", "block", 0},       {"nvme", "fio-cmd", 0},
    {"nvme", "fio-uring", 0},   {"nvme", "fio-libaio", 0},
    {"nvme-polled", "nvme", 0}, {"nvme-polled", "fio-cmd-polled", 0},
    {"block", "fio-uring", 0},  {0},
};

#define ON_DRIVE(thread_count, batch)                                                                          \
    {                                                                                                          \
        .name = "nvme-" #thread_count "-" #batch,                                                              \
        .summary = "random pages of DEVICE; threads: " #thread_count ", batch: " #batch, .unit = "pages/s",    \
        .threads = (thread_count), .batch_pages = (batch), .prepare = check_drive, .run = run_on_drive,        \
        .contenders = contenders, .comparisons = comparisons,                                                  \
    }

const struct workload nvme_workloads[] = {
    ON_DRIVE(1, 1),  ON_DRIVE(1, 8), ON_DRIVE(1, 64), ON_DRIVE(2, 1),  ON_DRIVE(2, 8),
    ON_DRIVE(2, 64), ON_DRIVE(8, 1), ON_DRIVE(8, 8),  ON_DRIVE(8, 64), {0},
};
