/* ucache volume: makes, fills, copies out, inspects and tidies volumes on S3. */
#include "command.h"
#include "progress.h"
#include "size.h"
#include "ucache.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

enum { BUDGET_BYTES = 64 << 20, PAGE_BYTES = 1 << 20, BLOCK_BYTES = 4096, MOST_COMMITS = 101 };

static command_status outcome(int error)
{
    if (!error)
        return STATUS_GOOD;
    complain("%s", ucache_last_error());
    return error == -EBADMSG ? STATUS_BAD : STATUS_TROUBLE;
}

static int file_failed(const char *what, const char *path)
{
    return ucache_set_error(-EIO, "cannot %s %s: %s", what, path, strerror(errno));
}

static command_status create(const char *url, const char *size)
{
    uint64_t bytes = 0;
    const char *const cause = size_parse(size, &bytes);
    return cause ? complain("%s: %s", size, cause) : outcome(ucache_volume_create(url, NULL, bytes));
}

/* A copy between a volume and a file, in either direction. */
typedef struct copy {
    const char *url, *path;
    int fd;
    ucache *cache;
    ucache_region *region;
    progress display;
} copy;

static int copy_map(copy *self, unsigned flags, uint64_t size)
{
    const ucache_region_config config = {.page_size = PAGE_BYTES, .size = size, .flags = flags | UCACHE_POOLED};
    const int error = ucache_create(&(ucache_config){.budget = BUDGET_BYTES}, &self->cache);
    return error ? error : ucache_map(self->cache, self->url, &config, &self->region);
}

static command_status copy_end(copy *self, int error)
{
    progress_finish(&self->display);
    const command_status status = outcome(error);
    ucache_abandon(self->region);
    ucache_destroy(self->cache);
    if (self->fd >= 0)
        close(self->fd);
    return status;
}

static size_t bytes_in_page(const copy *self, uint64_t page)
{
    const uint64_t rest = ucache_size(self->region) - page * PAGE_BYTES;
    return rest < PAGE_BYTES ? rest : PAGE_BYTES;
}

static int import_page(const copy *self, uint64_t page)
{
    ucache_guard guard;
    int error = ucache_latch(self->region, page, UCACHE_EXCLUSIVE | UCACHE_FRESH, &guard);
    for (size_t done = 0, bytes = bytes_in_page(self, page); !error && done < bytes;) {
        const ssize_t got =
            pread(self->fd, (char *)guard.data + done, bytes - done, (off_t)(page * PAGE_BYTES + done));
        if (got > 0)
            done += (size_t)got;
        else
            error = got ? file_failed("read", self->path)
                        : ucache_set_error(-EIO, "%s shrank while it was read", self->path);
    }
    ucache_unlatch(&guard);
    /* At once and in order, so that neighbours in the volume are neighbours in its chunks. */
    return error ? error : ucache_evict(self->region, page, 1);
}

/* One that was never committed to may be what an interrupted import left. */
static int check_unused(const char *url)
{
    ucache_volume_commit_info newest;
    const int count = ucache_volume_list_commits(url, NULL, &newest, 1);
    if (count < 0)
        return count;
    return newest.number ? ucache_set_error(-EEXIST, "%s has data already; import to a new name", url) : 0;
}

static int import_file(copy *self)
{
    struct stat status;
    self->fd = open(self->path, O_RDONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC); /* a FIFO must not block us */
    if (self->fd < 0 || fstat(self->fd, &status) != 0)
        return file_failed("open", self->path);
    if (!S_ISREG(status.st_mode) && !S_ISBLK(status.st_mode))
        return ucache_set_error(-EINVAL, "%s is not a regular file or a block device", self->path);
    const off_t end = lseek(self->fd, 0, SEEK_END);
    if (end < 0)
        return file_failed("find the size of", self->path);
    /* Checked before the map, which would fence off a writer, and after it, when no other can commit. */
    int error = check_unused(self->url);
    if ((error && error != -ENOENT) || (error = copy_map(self, UCACHE_CREATE, (uint64_t)end)) ||
        (error = check_unused(self->url)) || (error = ucache_resize(self->region, (uint64_t)end)))
        return error;
    self->display = progress_start("import", (uint64_t)end, NULL);
    for (off_t offset = 0; !error && offset < end; offset += PAGE_BYTES - offset % PAGE_BYTES) {
        const off_t data = lseek(self->fd, offset, SEEK_DATA);
        if ((data < 0 && errno == ENXIO) || data >= end)
            break;
        offset = data < 0 ? offset : data;
        error = import_page(self, (uint64_t)offset / PAGE_BYTES);
        progress_update(&self->display, (uint64_t)offset);
    }
    return error ? error : ucache_sync(self->region, 0, UCACHE_ALL);
}

static command_status import(const char *url, const char *path)
{
    copy self = {.url = url, .path = path, .fd = -1};
    return copy_end(&self, import_file(&self));
}

static bool starts_with_zeros(const char *data, size_t bytes)
{
    return !data[0] && !memcmp(data, data + 1, (bytes < BLOCK_BYTES ? bytes : BLOCK_BYTES) - 1);
}

/* Blocks of zeros stay holes. */
static int export_page(const copy *self, uint64_t page)
{
    ucache_guard guard;
    int error = ucache_latch(self->region, page, UCACHE_SHARED, &guard);
    const char *const data = guard.data;
    for (size_t start = 0, bytes = bytes_in_page(self, page); !error && start < bytes;) {
        size_t end = start;
        while (end < bytes && !starts_with_zeros(data + end, bytes - end))
            end = end + BLOCK_BYTES < bytes ? end + BLOCK_BYTES : bytes;
        while (!error && start < end) {
            const ssize_t put = pwrite(self->fd, data + start, end - start, (off_t)(page * PAGE_BYTES + start));
            if (put > 0)
                start += (size_t)put;
            else
                error = file_failed("write", self->path);
        }
        start += BLOCK_BYTES;
    }
    ucache_unlatch(&guard);
    return error;
}

static int export_file(copy *self)
{
    int error = copy_map(self, UCACHE_READ_ONLY, 0);
    if (error)
        return error;
    const uint64_t end = ucache_size(self->region);
    if ((self->fd = open(self->path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0666)) < 0)
        return file_failed("create", self->path);
    self->display = progress_start("export", end, NULL);
    for (uint64_t offset = 0; !(error = ucache_volume_seek_data(self->region, &offset)) && offset < end;
         offset += PAGE_BYTES - offset % PAGE_BYTES) {
        if ((error = export_page(self, offset / PAGE_BYTES)))
            break;
        progress_update(&self->display, offset);
    }
    if (!error && (ftruncate(self->fd, (off_t)end) != 0 || fsync(self->fd) != 0))
        error = file_failed("write", self->path);
    if (error)
        unlink(self->path);
    return error;
}

static command_status export(const char *url, const char *path)
{
    copy self = {.url = url, .path = path, .fd = -1};
    return copy_end(&self, export_file(&self));
}

static command_status inspect(const char *url, const char *unused)
{
    (void)unused;
    ucache_volume_commit_info commits[MOST_COMMITS];
    const int count = ucache_volume_list_commits(url, NULL, commits, MOST_COMMITS);
    for (int i = 0; i < count && i < MOST_COMMITS; i++)
        printf("%s%s: commit %" PRIu64 ", %s long, %s of data\n", i ? "snapshot " : "newest",
               commits[i].snapshot, commits[i].number, size_format(commits[i].bytes).text,
               size_format(commits[i].data_bytes).text);
    ucache_volume_usage usage;
    const int error = count < 0 ? count : ucache_volume_inspect(url, NULL, &usage);
    if (error)
        return outcome(error);
    printf("format %" PRIu64 ", epoch %" PRIu64 "\n", usage.format, usage.epoch);
    printf("stored: %s in %" PRIu64 " chunks\n", size_format(usage.stored_bytes).text, usage.chunks);
    printf("needed: %s\n", size_format(usage.needed_bytes).text);
    printf("uncommitted: %s\n", size_format(usage.uncommitted_bytes).text);
    printf("garbage: %s in %" PRIu64 " chunks\n", size_format(usage.garbage_bytes).text, usage.garbage_chunks);
    return STATUS_GOOD;
}

static command_status collect(const char *url, const char *unused)
{
    (void)unused;
    ucache_volume_usage usage;
    const int error = ucache_volume_collect(url, NULL, &usage);
    if (!error)
        printf("deleted %s in %" PRIu64 " chunks; %s stay\n", size_format(usage.garbage_bytes).text,
               usage.garbage_chunks, size_format(usage.stored_bytes - usage.garbage_bytes).text);
    return outcome(error);
}

static command_status retain(const char *url, const char *name)
{
    return outcome(ucache_volume_retain(url, NULL, name));
}

static command_status release(const char *url, const char *name)
{
    return outcome(ucache_volume_release(url, NULL, name));
}

static command_status volume(const arguments *given)
{
    static const struct {
        const char *name, *operand;
        command_status (*run)(const char *url, const char *operand);
    } actions[] = {{"create", " SIZE", create},  {"import", " FILE", import}, {"export", " FILE", export},
                   {"inspect", "", inspect},     {"collect", "", collect},    {"retain", " NAME", retain},
                   {"release", " NAME", release}};
    const char *const url = given->operands[1], *const operand = given->operands[2];
    for (size_t i = 0; i < sizeof actions / sizeof *actions; i++) {
        if (strcmp(given->operands[0], actions[i].name) != 0)
            continue;
        if (!operand != !*actions[i].operand)
            return complain("usage: ucache volume %s URL%s", actions[i].name, actions[i].operand);
        if (strncmp(url, "volume://", strlen("volume://")) != 0)
            return complain("a volume's URL is volume://bucket/name");
        return actions[i].run(url, operand);
    }
    return complain("unknown action %s; see ucache volume --help", given->operands[0]);
}

const command volume_command = {
    .name = "volume",
    .synopsis = "ACTION URL [SIZE | FILE | NAME]",
    .summary = "create, import, export, inspect or collect a volume on S3",
    .help = "URL is volume://bucket/name. The endpoint and keys come from the AWS_* variables and files.\n"
            "\n"
            "  create URL SIZE   makes a volume of zeros, which take no space\n"
            "  import URL FILE   makes a volume from a file or block device, in one commit\n"
            "  export URL FILE   copies the newest commit, or URL@NAME, to a new sparse file\n"
            "  inspect URL       lists the snapshots and the space used, and checks the index\n"
            "  collect URL       deletes the chunks that nothing needs; safe beside the writer\n"
            "  retain URL NAME   keeps the newest commit as a snapshot\n"
            "  release URL NAME  lets a snapshot be collected\n"
            "\n"
            "Exit status: 0 on success, 1 if the volume is damaged, 2 for any other failure.\n",
    .fewest_operands = 2,
    .most_operands = 3,
    .run = volume,
};
