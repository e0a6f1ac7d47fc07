/* Reads a trace from bytes in memory. */
#include "memory_file.h"

#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

int read_from_memory(const void *data, size_t bytes, trace_options options, trace *result)
{
    const int fd = memfd_create("trace", MFD_CLOEXEC);
    if (fd < 0 || pwrite(fd, data, bytes, 0) != (ssize_t)bytes) {
        perror("memfd");
        abort();
    }
    options.memory_bytes = 16 << 20;
    const int error = trace_read(fd, &options, result);
    close(fd);
    return error;
}
