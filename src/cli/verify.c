/* ucache verify: loads every written page of a file with checksums, and lists those that fail. */
#include "command.h"
#include "progress.h"
#include "size.h"
#include "ucache.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

enum {
    BUDGET_BYTES = 64 << 20,
    LARGEST_PAGE_BYTES = 2 << 20,
    SUSPECTS = 16, /* this many bad pages before the first good one put the page size in doubt */
    TRIES_BESIDE_WRITER = 4,
};

enum { OPTION_PAGE_SIZE };

typedef struct scan {
    const char *path;
    int fd;
    ucache *cache;
    uint64_t file_bytes;
    size_t page_size;
    bool has_writer;
    progress display;
    uint64_t good, mismatched, unreadable;
    uint64_t suspects[SUSPECTS]; /* the first pages that failed their checksums */
    size_t better_page_size;
    /* Neighbours that fail alike are listed as one run. */
    uint64_t run_first, run_count;
    int run_error;
} scan;

/* Asks /proc, because trying the lock could turn away a writer that starts at that instant. */
static bool has_writer(int fd)
{
    struct stat status;
    FILE *const locks = fstat(fd, &status) ? NULL : fopen("/proc/locks", "re");
    if (!locks)
        return false;
    char file[64], line[256];
    snprintf(file, sizeof file, " %02x:%02x:%ju ", major(status.st_dev), minor(status.st_dev),
             (uintmax_t)status.st_ino);
    bool found = false;
    while (!found && fgets(line, sizeof line, locks))
        found = strstr(line, file) && strstr(line, " WRITE ");
    fclose(locks);
    return found;
}

/* Leaves out a ragged end, which a region with checksums would refuse. */
static int map_whole_pages(const scan *self, size_t page_size, unsigned placement, ucache_region **region)
{
    const uint64_t bytes = self->file_bytes / page_size * page_size;
    const ucache_region_config config = {.page_size = page_size,
                                         .max_size = bytes,
                                         .flags = UCACHE_READ_ONLY | UCACHE_CHECKSUMS | placement,
                                         .length = bytes};
    return ucache_map_fd(self->cache, self->fd, &config, region);
}

/* Returns 1 for a good page, 0 for one of zeros, or a negative errno. */
static int check_page(ucache_region *region, uint64_t page)
{
    ucache_guard guard;
    const int error = ucache_latch(region, page, UCACHE_SHARED, &guard);
    if (error)
        return error;
    const char *const bytes = guard.data;
    const bool written = bytes[0] || memcmp(bytes, bytes + 1, ucache_page_size(region) - 1) != 0;
    ucache_unlatch(&guard);
    return written;
}

static bool page_size_explains_suspects(const scan *self, size_t page_size)
{
    ucache_region *region;
    if (map_whole_pages(self, page_size, 0, &region))
        return false;
    bool explains = false;
    uint64_t tried = UINT64_MAX;
    /* A file shorter than one page has no suspect but page 0. */
    for (size_t i = 0; !explains && i < SUSPECTS && (i < self->mismatched || !i); i++) {
        const uint64_t page = self->suspects[i] * self->page_size / page_size;
        explains = page != tried && check_page(region, page) > 0;
        tried = page;
    }
    ucache_unmap(region);
    return explains;
}

/* Tries each size that divides the file, and each power of two in case the file is ragged. */
static void doubt_page_size(scan *self)
{
    const size_t step = (size_t)sysconf(_SC_PAGESIZE);
    for (size_t size = step; size <= LARGEST_PAGE_BYTES && size <= self->file_bytes; size += step)
        if (size != self->page_size && (self->file_bytes % size == 0 || (size & (size - 1)) == 0) &&
            page_size_explains_suspects(self, size)) {
            self->better_page_size = size;
            return;
        }
    progress_finish(&self->display);
    if (self->mismatched)
        complain("no page of %s so far has a valid checksum, at any likely page size; was it written without "
                 "UCACHE_CHECKSUMS?",
                 self->path);
}

static void end_run(scan *self)
{
    if (!self->run_count)
        return;
    const uint64_t first = self->run_first, end = first + self->run_count;
    progress_finish(&self->display);
    if (self->run_count == 1)
        printf("page %" PRIu64, first);
    else
        printf("pages %" PRIu64 "-%" PRIu64, first, end - 1);
    printf(" (bytes %" PRIu64 "-%" PRIu64 "): ", first * self->page_size, end * self->page_size - 1);
    if (self->run_error == -EBADMSG)
        puts("bad checksum");
    else
        printf("unreadable: %s\n", strerror(-self->run_error));
    self->run_count = 0;
}

static void scan_page(scan *self, ucache_region *region, uint64_t page)
{
    int result = check_page(region, page);
    /* A read that overlaps a write can see half of it. */
    for (int tries = 1; result == -EBADMSG && self->has_writer && self->good && tries < TRIES_BESIDE_WRITER;
         tries++)
        result = check_page(region, page);
    if (result >= 0) {
        self->good += (uint64_t)result;
        return;
    }
    if (result != self->run_error || page != self->run_first + self->run_count)
        end_run(self);
    if (!self->run_count++)
        self->run_first = page;
    self->run_error = result;
    if (result != -EBADMSG) {
        self->unreadable++;
        return;
    }
    if (self->mismatched < SUSPECTS)
        self->suspects[self->mismatched] = page;
    if (++self->mismatched == SUSPECTS && !self->good)
        doubt_page_size(self);
}

/* Holes read as zeros, which are valid, so they are skipped. Where they cannot be found, all is data. */
static void scan_data(scan *self, ucache_region *region)
{
    const uint64_t pages = ucache_size(region) / self->page_size;
    for (uint64_t page = 0; page < pages && !self->better_page_size;) {
        const off_t data = lseek(self->fd, (off_t)(page * self->page_size), SEEK_DATA);
        if (data < 0 && errno == ENXIO)
            return;
        const off_t hole = data < 0 ? -1 : lseek(self->fd, data, SEEK_HOLE);
        uint64_t end = pages;
        if (hole > data) {
            page = (uint64_t)data / self->page_size;
            end = ((uint64_t)hole + self->page_size - 1) / self->page_size;
        }
        for (; page < end && page < pages && !self->better_page_size; page++) {
            scan_page(self, region, page);
            progress_update(&self->display, (page + 1) * self->page_size);
        }
    }
}

static command_status report(scan *self)
{
    const uint64_t pages = self->file_bytes / self->page_size,
                   ragged_bytes = self->file_bytes % self->page_size;
    if (!self->good && self->mismatched < SUSPECTS && (self->mismatched || (ragged_bytes && !pages)))
        doubt_page_size(self);
    progress_finish(&self->display);
    if (self->better_page_size)
        return complain("the pages of %s are %s, not %s; give --page-size %zu", self->path,
                        size_format(self->better_page_size).text, size_format(self->page_size).text,
                        self->better_page_size);
    end_run(self);
    if (ragged_bytes)
        printf("page %" PRIu64 " (bytes %" PRIu64 "-%" PRIu64 "): cut short; a file with checksums is a whole "
               "number of pages\n",
               pages, self->file_bytes - ragged_bytes, self->file_bytes - 1);
    const uint64_t failed = self->mismatched + self->unreadable, bad = failed + (ragged_bytes != 0);
    printf("%s: %" PRIu64 " good, %" PRIu64 " empty, %" PRIu64 " bad, in pages of %s\n", self->path, self->good,
           pages - self->good - failed, bad, size_format(self->page_size).text);
    return bad ? STATUS_BAD : STATUS_GOOD;
}

static command_status verify_open_file(scan *self)
{
    /* A plain mapping first: it judges the page size and the kind of file, and knows a device's length. */
    const ucache_region_config plain = {.page_size = self->page_size,
                                        .flags = UCACHE_READ_ONLY | UCACHE_POOLED};
    ucache_region *region;
    if (ucache_create(&(ucache_config){.budget = BUDGET_BYTES}, &self->cache) ||
        ucache_map_fd(self->cache, self->fd, &plain, &region))
        return complain("%s", ucache_last_error());
    self->file_bytes = ucache_size(region);
    self->page_size = ucache_page_size(region);
    ucache_unmap(region);

    if ((self->has_writer = has_writer(self->fd)))
        complain("%s is mapped for writing: changes still in memory are not checked, and a page that is being "
                 "written can look bad",
                 self->path);
    self->display = progress_start("verify", self->file_bytes, NULL);
    if (self->file_bytes >= self->page_size) {
        if (map_whole_pages(self, self->page_size, UCACHE_POOLED, &region))
            return complain("%s", ucache_last_error());
        scan_data(self, region);
    }
    return report(self);
}

static command_status verify(const arguments *given)
{
    const char *const size = given->options[OPTION_PAGE_SIZE];
    uint64_t page_size = 0;
    const char *const cause = size ? size_parse(size, &page_size) : NULL;
    if (cause || (size && !page_size))
        return complain("--page-size %s: %s", size, cause ? cause : "it must be more than zero");
    scan self = {.path = given->operands[0], .page_size = page_size};
    self.fd = open(self.path, O_RDONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC); /* a FIFO must not block us */
    if (self.fd < 0)
        return complain("cannot open %s: %s", self.path, strerror(errno));
    const command_status status = verify_open_file(&self);
    ucache_destroy(self.cache);
    close(self.fd);
    return status;
}

const command verify_command = {
    .name = "verify",
    .synopsis = "[--page-size SIZE] FILE",
    .summary = "check the checksums of a file's pages, and list the bad ones",
    .help = "Checks every page of a file or block device that was written with UCACHE_CHECKSUMS, and\n"
            "lists those that are damaged, unreadable or cut short. It changes nothing and takes no lock.\n"
            "\n"
            "  --page-size SIZE  the page size that it was written with, such as 16K (default: the OS page)\n"
            "\n"
            "Exit status: 0 if no page is bad, 1 if any is, 2 if the check could not be made.\n",
    .options = {[OPTION_PAGE_SIZE] = "page-size"},
    .fewest_operands = 1,
    .most_operands = 1,
    .run = verify,
};
