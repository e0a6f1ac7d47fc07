/* Adds one to every counter in a file, through a map, and prints their sum. */
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <ucache.h>

int main(int argc, char **argv)
{
    if (argc != 2) {
        fprintf(stderr, "usage: %s FILE\n", argv[0]);
        return 2;
    }
    struct stat status;
    const int fd = open(argv[1], O_RDWR);
    if (fd < 0 || fstat(fd, &status)) {
        perror(argv[1]);
        return 1;
    }
    const size_t bytes = (size_t)status.st_size;
    uint64_t *const counters = ucache_mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    if (counters == MAP_FAILED) {
        perror("cannot map the file");
        return 1;
    }
    uint64_t sum = 0;
    for (size_t i = 0; i < bytes / sizeof *counters; i++)
        sum += ++counters[i];
    if (ucache_msync(counters, bytes, MS_SYNC) || ucache_munmap(counters, bytes)) {
        perror("cannot write the file");
        return 1;
    }
    printf("%" PRIu64 "\n", sum);
    return 0;
}
