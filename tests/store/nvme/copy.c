/* nvme_copy SOURCE TARGET: copies a file by passthrough, for run.sh to find in the image afterwards. */
#include "guest_rig.h"

int main(int argc, char **argv)
{
    static char buffer[MIB];
    CHECK(argc == 3);
    FILE *const source = fopen(argv[1], "re");
    CHECK(source);
    rig t = {.placement = UCACHE_POOLED};
    rig_create(&t, MIB);
    const unsigned flags = UCACHE_NVME_STRICT | UCACHE_NVME_EXTENTS | UCACHE_CREATE;
    OK(guest_map(&t, argv[2], (ucache_region_config){.flags = flags, .size = file_size(argv[1])}));
    for (size_t offset = 0, bytes; (bytes = fread(buffer, 1, sizeof buffer, source)); offset += bytes)
        EXPECT(bytes, ucache_write(t.region, buffer, bytes, offset));
    OK(ucache_destroy(t.cache));
    return fclose(source);
}
