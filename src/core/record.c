/* Recording a region's accesses in a file. ucache.h gives the format. */
#include "core.h"

#include <endian.h>
#include <fcntl.h>
#include <stdlib.h>

enum { UC_RECORD_WORDS = 8192 };

struct uc_recording {
    int fd;
    int error; /* the first; nothing is written after it, so the file has no gap */
    uint64_t offset;
    size_t count;
    uint64_t words[UC_RECORD_WORDS];
    char path[];
};

static void uc_recording_flush(uc_recording *recording)
{
    const size_t bytes = recording->count * sizeof *recording->words;
    recording->count = 0;
    if (!recording->error && recording->offset + bytes > uc_os_file_size_limit())
        recording->error = -EFBIG; /* and not SIGXFSZ */
    for (size_t done = 0; done < bytes && !recording->error;) {
        const ssize_t result = uc_os_transfer(recording->fd, UCACHE_OP_WRITE, (char *)recording->words + done,
                                              bytes - done, recording->offset + done);
        if (result <= 0)
            recording->error = result ? (int)result : -EIO;
        else
            done += (size_t)result;
    }
    recording->offset += bytes;
}

void uc_record_access(ucache_region *region, uint64_t page)
{
    pthread_mutex_lock(&region->record_mutex);
    uc_recording *const recording = region->recording;
    if (recording) {
        recording->words[recording->count++] = htole64(uc_recorded_access(page));
        if (recording->count == UC_RECORD_WORDS)
            uc_recording_flush(recording);
    }
    pthread_mutex_unlock(&region->record_mutex);
}

static int uc_recording_close(uc_recording *recording, const ucache_region *region)
{
    uc_recording_flush(recording);
    const int error = recording->error;
    if (error)
        ucache_set_error(error, "cannot record %s in %s: %s", region->name, recording->path, strerror(-error));
    if (recording->fd >= 0)
        uc_os_unlock_file(recording->fd);
    uc_os_close(recording->fd);
    free(recording);
    return error;
}

static int uc_recording_open(ucache_region *region, const char *path)
{
    if (region->recording)
        return UCACHE_FAIL(-EBUSY, "%s is already being recorded, in %s", region->name,
                           region->recording->path);
    const size_t path_bytes = strlen(path) + 1;
    uc_recording *const recording = uc_os_allocate(sizeof *recording + path_bytes);
    if (!recording)
        return UCACHE_FAIL(-ENOMEM, "cannot record %s: out of memory", region->name);
    memcpy(recording->path, path, path_bytes);
    memcpy(recording->words, UCACHE_TRACE_MAGIC, sizeof *recording->words);
    recording->words[1] = htole64(UCACHE_TRACE_VERSION | region->head.page_size << 32);
    recording->count = 2;
    /* Without O_NONBLOCK, a pipe would be waited for before it is refused. */
    recording->fd = uc_os_open(path, O_WRONLY | O_CREAT | O_NONBLOCK);
    recording->error = recording->fd < 0 ? recording->fd : uc_os_lock_file(recording->fd, 0, 0);
    if (!recording->error) /* only now: the lock shows that the file is no region's data */
        recording->error = uc_os_truncate(recording->fd, 0);
    uc_recording_flush(recording);
    if (recording->error)
        return uc_recording_close(recording, region);
    region->recording = recording;
    return 0;
}

int ucache_record_start(ucache_region *region, const char *path)
{
    int error = uc_check_region(region, path, "ucache_record_start");
    if (error)
        return error;
    pthread_mutex_lock(&region->record_mutex);
    error = uc_recording_open(region, path);
    pthread_mutex_unlock(&region->record_mutex);
    uc_update_inline_pages(region);
    return error;
}

int ucache_record_stop(ucache_region *region)
{
    const int error = uc_check_region(region, region, "ucache_record_stop");
    if (error)
        return error;
    pthread_mutex_lock(&region->record_mutex);
    uc_recording *const recording = atomic_exchange(&region->recording, NULL);
    pthread_mutex_unlock(&region->record_mutex);
    uc_update_inline_pages(region);
    return recording ? uc_recording_close(recording, region) : 0;
}
