/* What files and URLs do alike: lend pages to SQLite for mmap_size, and answer PRAGMA ucache_stats. */
#include "adapter.h"

enum { OVERREAD_BYTES = 256 }; /* how far SQLite may read past a corrupt page */

static atomic_size_t lent_bytes; /* by all regions; a page counts once for each loan */

int uc_sqlite_report(int code)
{
    sqlite3_log(code, "ucache: %s", ucache_last_error());
    return code;
}

/* Half of the budget is never lent, so that a load always finds room without waiting. */
static void *lend(ucache_region *region, uint64_t page)
{
    const size_t page_size = ucache_page_size(region);
    ucache_guard guard;
    const size_t bytes = atomic_fetch_add(&lent_bytes, page_size) + page_size;
    if (bytes <= ucache_region_budget(region) / 2 && !ucache_pin(region, page, 1)) {
        if (!ucache_latch(region, page, UCACHE_OPTIMISTIC, &guard))
            return guard.data;
        ucache_unpin(region, page, 1);
    }
    lent_bytes -= page_size;
    return NULL;
}

/* A pin, not a latch, since the connection may write another part of the same page meanwhile. Without a page
 * here SQLite calls xRead, which reports any failure. */
int uc_sqlite_fetch(sqlite3_file *base, sqlite3_int64 offset, int bytes, void **data)
{
    uc_sqlite_file *const file = (uc_sqlite_file *)base;
    ucache_region *const region = file->database->region;
    const size_t page_size = ucache_page_size(region), start = (uint64_t)offset % page_size;
    const bool possible = offset + bytes <= file->mmap_bytes && start + (size_t)bytes <= page_size &&
                          uc_sqlite_trusts_region(file) &&
                          (uint64_t)(offset + bytes + OVERREAD_BYTES) <= ucache_size(region);
    char *const page = possible ? lend(region, (uint64_t)offset / page_size) : NULL;
    *data = page ? page + start : NULL;
    return SQLITE_OK;
}

int uc_sqlite_unfetch(sqlite3_file *base, sqlite3_int64 offset, void *data)
{
    if (!data)
        return SQLITE_OK;
    ucache_region *const region = ((uc_sqlite_file *)base)->database->region;
    const size_t page_size = ucache_page_size(region);
    lent_bytes -= page_size;
    return ucache_unpin(region, (uint64_t)offset / page_size, 1) ? uc_sqlite_report(SQLITE_IOERR_MMAP)
                                                                 : SQLITE_OK;
}

/* SQLite passes the answer, the pragma's name and its argument. */
static int answer_pragma(const uc_sqlite_database *database, char **words)
{
    if (sqlite3_stricmp(words[1], "ucache_stats"))
        return SQLITE_NOTFOUND;
    ucache_stats stats;
    ucache_region_info info;
    if (ucache_region_stats(database->region, &stats) || ucache_describe_region(database->region, &info)) {
        words[0] = sqlite3_mprintf("%s", ucache_last_error());
        return SQLITE_ERROR;
    }
    const struct {
        const char *name;
        sqlite3_uint64 value;
    } figures[] = {
        {"budget", ucache_region_budget(database->region)},
        {"cache_page_size", ucache_page_size(database->region)},
        {"resident_bytes", stats.resident_bytes},
        {"pinned_bytes", stats.pinned_bytes},
        {"misses", stats.misses},
        {"prefetches", stats.prefetches},
        {"evictions", stats.evictions},
        {"invalidations", database->invalidations},
        {"read_bytes", stats.read_bytes},
        {"tier_read_bytes", info.store.tier_read_bytes},
        {"network_bytes", info.store.network_bytes},
    };
    sqlite3_str *const text = sqlite3_str_new(NULL);
    sqlite3_str_appendf(text, "{\"policy\":\"%s\",\"placement\":\"%s\"", database->settings.policy->name,
                        info.flags & UCACHE_POOLED ? "pool" : "area");
    for (size_t i = 0; i < sizeof figures / sizeof *figures; i++)
        sqlite3_str_appendf(text, ",\"%s\":%llu", figures[i].name, figures[i].value);
    sqlite3_str_appendall(text, "}");
    return (words[0] = sqlite3_str_finish(text)) ? SQLITE_OK : SQLITE_NOMEM;
}

static int swap_mmap_size(uc_sqlite_file *file, sqlite3_int64 *bytes)
{
    const sqlite3_int64 before = file->mmap_bytes;
    if (*bytes >= 0)
        file->mmap_bytes = *bytes;
    *bytes = before;
    return SQLITE_OK;
}

int uc_sqlite_control(sqlite3_file *base, int operation, void *argument)
{
    uc_sqlite_file *const file = (uc_sqlite_file *)base;
    switch (operation) {
    case SQLITE_FCNTL_MMAP_SIZE:
        return swap_mmap_size(file, argument);
    case SQLITE_FCNTL_PRAGMA:
        return answer_pragma(file->database, argument);
    case SQLITE_FCNTL_VFSNAME:
        *(char **)argument = sqlite3_mprintf("ucache");
        return SQLITE_OK;
    default:
        return SQLITE_NOTFOUND;
    }
}
