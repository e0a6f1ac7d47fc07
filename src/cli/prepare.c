/* ucache prepare: readies a file for NVMe passthrough. */
#include "command.h"
#include "progress.h"
#include "size.h"
#include "ucache.h"

#include <stdio.h>
#include <sys/stat.h>

#define STEP_BYTES (UINT64_C(1) << 30)

static command_status prepare(const arguments *given)
{
    const char *const path = given->operands[0], *const size = given->operands[1];
    uint64_t bytes = 0;
    const char *const cause = size ? size_parse(size, &bytes) : NULL;
    if (cause)
        return complain("%s: %s", size, cause);
    struct stat status;
    uint64_t done = stat(path, &status) ? 0 : (uint64_t)status.st_size;
    if (!done && !bytes)
        return complain("%s is missing or empty, so give a SIZE", path);
    progress display = progress_start("writing zeros", bytes, NULL);
    int error;
    do {
        if (done < bytes)
            done += bytes - done < STEP_BYTES ? bytes - done : STEP_BYTES;
        error = ucache_prepare_extents(path, done);
        progress_update(&display, done);
    } while (!error && done < bytes);
    progress_finish(&display);
    if (error)
        return complain("%s", ucache_last_error());
    printf("%s: %s, ready for UCACHE_NVME_EXTENTS\n", path, size_format(done).text);
    return STATUS_GOOD;
}

const command prepare_command = {
    .name = "prepare",
    .synopsis = "FILE [SIZE]",
    .summary = "ready a file on ext4 for NVMe passthrough",
    .help = "Creates FILE or grows it to at least SIZE, and writes real zeros over its holes and unwritten\n"
            "extents. Its contents stay. It must lie on ext4, directly on an NVMe namespace or partition,\n"
            "and nothing else may write to it meanwhile. Read the risks in docs/nvme.md first.\n"
            "\n"
            "Exit status: 0 if the file is ready, 2 if it is not.\n",
    .fewest_operands = 1,
    .most_operands = 2,
    .run = prepare,
};
