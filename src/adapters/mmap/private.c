/* The store under a writable private map: pages come from the file until they have been written to a
 * nameless spill file. */
#include "mmap.h"

struct uc_overlay {
    uc_mapped_file *file;
    uint64_t offset, length; /* of the map, in whole OS pages */
    ucache_store spill;
    atomic_uchar spilled[]; /* a bit for each page */
};

static atomic_uchar *uc_overlay_bits(uc_overlay *overlay, uint64_t at, unsigned char *bit)
{
    const uint64_t page = at / uc_system_page_bytes();
    *bit = (unsigned char)(1U << page % CHAR_BIT);
    return &overlay->spilled[page / CHAR_BIT];
}

/* Whole pages, since a private map keeps what is stored past the file's end in its last page. */
static int uc_overlay_size(void *context, uint64_t *bytes)
{
    const uc_overlay *const overlay = context;
    const int error = overlay->file->reader.size(overlay->file->reader.context, bytes);
    const uint64_t rest = *bytes > overlay->offset ? uc_whole_system_pages(*bytes - overlay->offset) : 0;
    *bytes = rest < overlay->length ? rest : overlay->length;
    return error;
}

static void uc_overlay_unspill(uc_overlay *overlay, uint64_t start, uint64_t end)
{
    for (uint64_t at = start; at < end; at += uc_system_page_bytes()) {
        unsigned char bit;
        atomic_uchar *const bits = uc_overlay_bits(overlay, at, &bit);
        if (*bits & bit) /* so that untouched bits cost no memory */
            atomic_fetch_and(bits, (unsigned char)~bit);
    }
}

static int uc_overlay_resize(void *context, uint64_t bytes)
{
    uc_overlay *const overlay = context;
    uc_overlay_unspill(overlay, bytes, overlay->length);
    return 0;
}

/* One page at a time; the cache asks again for the rest. */
static ssize_t uc_overlay_read(void *context, void *buffer, size_t bytes, uint64_t offset)
{
    uc_overlay *const overlay = context;
    const size_t rest_of_page = uc_system_page_bytes() - offset % uc_system_page_bytes();
    bytes = bytes < rest_of_page ? bytes : rest_of_page;
    unsigned char bit;
    const atomic_uchar *const bits = uc_overlay_bits(overlay, offset, &bit);
    if (*bits & bit)
        return overlay->spill.read(overlay->spill.context, buffer, bytes, offset);
    const ucache_store *const reader = &overlay->file->reader;
    ssize_t got = uc_mapped_file_check(overlay->file);
    if (!got)
        got = reader->read(reader->context, buffer, bytes, overlay->offset + offset);
    uint64_t file_bytes = 0;
    if (got <= 0 || (size_t)got == bytes || reader->size(reader->context, &file_bytes) ||
        file_bytes != overlay->offset + offset + (uint64_t)got)
        return got;
    memset((char *)buffer + got, 0, bytes - (size_t)got);
    return (ssize_t)bytes;
}

static ssize_t uc_overlay_write(void *context, const void *buffer, size_t bytes, uint64_t offset)
{
    uc_overlay *const overlay = context;
    const ssize_t written = overlay->spill.write(overlay->spill.context, buffer, bytes, offset);
    for (ssize_t done = 0; done < written; done += (ssize_t)uc_system_page_bytes()) {
        unsigned char bit;
        atomic_uchar *const bits = uc_overlay_bits(overlay, offset + (uint64_t)done, &bit);
        atomic_fetch_or(bits, bit);
    }
    return written;
}

static void uc_overlay_close(void *context)
{
    uc_overlay *const overlay = context;
    if (overlay->spill.close)
        overlay->spill.close(overlay->spill.context);
    free(overlay);
}

static int uc_overlay_open_spill(uc_overlay *overlay)
{
    const char *const directory = secure_getenv("TMPDIR");
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/ucache-XXXXXX", directory && *directory ? directory : "/var/tmp");
    const int fd = mkostemp(path, O_CLOEXEC);
    if (fd < 0)
        return uc_call_failed("make the spill file", path);
    unlink(path);
    const ucache_region_config config = {.flags = UCACHE_NO_LOCK};
    const int error = ucache_open_file_store(uc_registry()->config.cache, uc_path_of_descriptor(fd).text,
                                             &config, &overlay->spill);
    close(fd);
    return error ? error : overlay->spill.resize(overlay->spill.context, overlay->length);
}

int uc_overlay_open(uc_mapped_file *file, uint64_t offset, uint64_t length, uc_view **view)
{
    uc_overlay *const overlay = calloc(1, sizeof *overlay + length / uc_system_page_bytes() / CHAR_BIT + 1);
    uc_view *const made = malloc(sizeof *made);
    if (!overlay || !made) {
        free(overlay);
        free(made);
        return ucache_set_error(-ENOMEM, "cannot map %s: out of memory", file->name);
    }
    overlay->file = file;
    overlay->offset = offset;
    overlay->length = length;
    *made = (uc_view){.file = file, .overlay = overlay, .reach_bytes = length};
    const ucache_store store = {.name = file->name,
                                .context = overlay,
                                .size = uc_overlay_size,
                                .resize = uc_overlay_resize,
                                .read = uc_overlay_read,
                                .write = uc_overlay_write,
                                .close = uc_overlay_close};
    int error = uc_view_apply((uc_view_part){&file->shared, offset, offset + length}, ucache_sync);
    if (error || (error = uc_overlay_open_spill(overlay)) ||
        (error = uc_view_open(made, &store, 0, UCACHE_TRANSPARENT))) {
        uc_overlay_close(overlay);
        free(made);
        return error;
    }
    file->private_views++;
    uc_registry_add(made);
    *view = made;
    return 0;
}

int uc_overlay_follow_size(uc_view *view)
{
    uint64_t bytes = 0;
    const int error = uc_overlay_size(view->overlay, &bytes);
    return error ? error : ucache_resize(view->region, bytes);
}

int uc_overlay_revert(uc_view_part part)
{
    uc_overlay *const overlay = part.view->overlay;
    const uc_view_part source = {&overlay->file->shared, overlay->offset + part.start,
                                 overlay->offset + part.end};
    /* The first discard ends every write that could set a bit; the second drops what was read ahead since. */
    int error = uc_view_apply(source, ucache_sync);
    if (error || (error = uc_view_apply(part, ucache_discard)))
        return error;
    uc_overlay_unspill(overlay, part.start, part.end);
    return uc_view_apply(part, ucache_discard);
}
