/* A store of your own needs only size, read and write. This one stripes a region over two files. */
#include "ucache.h"

#include <errno.h>
#include <stdio.h>
#include <unistd.h>

enum { FILES = 2, STRIPE_BYTES = 64 * 1024, STORE_BYTES = 8 * 1024 * 1024, RECORD_STEP_BYTES = 10007 };

typedef struct stripes {
    FILE *files[FILES];
} stripes;

typedef struct place {
    int fd;
    off_t offset;
    size_t bytes;
} place;

/* A transfer may stop at the end of a stripe: ucache asks again for the rest. */
static place locate(const stripes *self, size_t bytes, uint64_t offset)
{
    const uint64_t stripe = offset / STRIPE_BYTES, within = offset % STRIPE_BYTES;
    return (place){fileno(self->files[stripe % FILES]), (off_t)(stripe / FILES * STRIPE_BYTES + within),
                   bytes < STRIPE_BYTES - within ? bytes : STRIPE_BYTES - within};
}

static int stripes_size(void *context, uint64_t *bytes)
{
    (void)context;
    *bytes = STORE_BYTES;
    return 0;
}

static ssize_t stripes_read(void *context, void *buffer, size_t bytes, uint64_t offset)
{
    const place from = locate(context, bytes, offset);
    const ssize_t moved = pread(from.fd, buffer, from.bytes, from.offset);
    return moved < 0 ? -errno : moved;
}

static ssize_t stripes_write(void *context, const void *buffer, size_t bytes, uint64_t offset)
{
    const place to = locate(context, bytes, offset);
    const ssize_t moved = pwrite(to.fd, buffer, to.bytes, to.offset);
    return moved < 0 ? -errno : moved;
}

/* Returns the number of records that came back wrong, or a negative errno. */
static int write_and_read_back(ucache_region *region)
{
    int wrong = 0;
    for (int pass = 0; pass < 2; pass++)
        for (uint64_t offset = 0; offset < STORE_BYTES - sizeof offset; offset += RECORD_STEP_BYTES) {
            uint64_t record = pass ? 0 : offset;
            const ssize_t moved = pass ? ucache_read(region, &record, sizeof record, offset)
                                       : ucache_write(region, &record, sizeof record, offset);
            if (moved < 0)
                return (int)moved;
            wrong += record != offset;
        }
    return wrong;
}

int main(void)
{
    stripes self;
    for (size_t i = 0; i < FILES; i++)
        if (!(self.files[i] = tmpfile()) || ftruncate(fileno(self.files[i]), STORE_BYTES / FILES) != 0)
            return perror("cannot make a temporary file"), 1;
    const ucache_store store = {.name = "two stripes",
                                .context = &self,
                                .size = stripes_size,
                                .read = stripes_read,
                                .write = stripes_write};
    ucache *cache;
    ucache_region *region;
    int wrong = 0;
    if (ucache_create(&(ucache_config){.budget = STORE_BYTES / 8}, &cache) ||
        ucache_map_store(cache, &store, NULL, &region) || (wrong = write_and_read_back(region)) < 0 ||
        ucache_destroy(cache))
        return fprintf(stderr, "%s\n", ucache_last_error()), 1;
    printf("%d records came back wrong\n", wrong);
    return wrong != 0;
}
