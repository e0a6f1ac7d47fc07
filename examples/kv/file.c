/* The tree as a file: its header, the mark that tells whether it is whole, and the supply of pages. */
#include "tree.h"

#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

enum { FORMAT_VERSION = 1, MIN_PAGE_BYTES = 4096, MIN_GROWTH_PAGES = 16, MAX_GROWTH_PAGES = 16384 };

static const char MAGIC[8] = {'u', 'c', 'a', 'c', 'h', 'e', 'K', 'V'};

typedef struct file_header {
    char magic[8];
    uint32_t version;
    uint32_t page_bytes;
    uint32_t checksums;
    uint32_t clean;
    uint32_t page_count;
    uint32_t first_free;
} file_header;

static bool is_page_size(size_t bytes)
{
    return bytes >= MIN_PAGE_BYTES && bytes <= NODE_MAX_BYTES && bytes % MIN_PAGE_BYTES == 0;
}

static int check_header(const file_header *header, uint64_t file_bytes)
{
    if (memcmp(header->magic, MAGIC, sizeof MAGIC) != 0)
        return ucache_set_error(-EBADMSG, "not a ucache-kv file");
    if (header->version != FORMAT_VERSION)
        return ucache_set_error(-ENOTSUP, "the file has format version %" PRIu32 "; this program reads %d",
                                header->version, FORMAT_VERSION);
    if (header->clean != 1)
        return ucache_set_error(-EUCLEAN, "the file was not closed cleanly, so its contents cannot be trusted: "
                                          "restore it from a copy, or remove it and load it again");
    if (!is_page_size(header->page_bytes) || header->checksums > 1 || header->page_count <= TREE_ROOT_PAGE ||
        header->first_free >= header->page_count)
        return tree_damaged(TREE_HEADER_PAGE);
    const uint64_t tree_bytes = (uint64_t)header->page_count * header->page_bytes;
    if (file_bytes < tree_bytes)
        return ucache_set_error(-EBADMSG, "the file was cut short: it has %" PRIu64 " of its %" PRIu64 " bytes",
                                file_bytes, tree_bytes);
    return 0;
}

static int suit_config(const file_header *header, uint64_t file_bytes, ucache_region_config *config)
{
    const int error = check_header(header, file_bytes);
    if (error)
        return error;
    config->page_size = header->page_bytes;
    config->flags = (config->flags & ~(unsigned)UCACHE_CHECKSUMS) | (header->checksums ? UCACHE_CHECKSUMS : 0);
    return 0;
}

int btree_probe(int fd, ucache_region_config *config)
{
    file_header header = {0};
    struct stat status;
    const ssize_t bytes = pread(fd, &header, sizeof header, 0);
    if (bytes < 0 || fstat(fd, &status) != 0)
        return ucache_set_error(-errno, "cannot read the header: %s", strerror(errno));
    const uint64_t file_bytes = S_ISREG(status.st_mode) ? (uint64_t)status.st_size : UINT64_MAX;
    return bytes ? suit_config(&header, file_bytes, config) : 0;
}

int btree_probe_region(ucache_region *region, ucache_region_config *config)
{
    file_header header = {0};
    const ssize_t bytes = ucache_read(region, &header, sizeof header, 0);
    return bytes > 0 ? suit_config(&header, ucache_size(region), config) : (int)bytes;
}

static int read_header(btree *tree)
{
    file_header header = {0};
    const ssize_t bytes = ucache_read(tree->region, &header, sizeof header, 0);
    const int error = bytes < 0 ? (int)bytes : check_header(&header, ucache_size(tree->region));
    if (error)
        return error;
    if (header.page_bytes != ucache_page_size(tree->region) || header.checksums != tree->checksums)
        return ucache_set_error(-EINVAL,
                                "this tree must be mapped with pages of %" PRIu32 " bytes, %s checksums",
                                header.page_bytes, header.checksums ? "with" : "without");
    tree->page_count = header.page_count;
    tree->first_free = header.first_free;
    return 0;
}

static int write_header(btree *tree, tree_mark mark)
{
    file_header header = {.version = FORMAT_VERSION,
                          .page_bytes = (uint32_t)ucache_page_size(tree->region),
                          .checksums = tree->checksums,
                          .clean = mark == TREE_CLEAN,
                          .page_count = tree->page_count,
                          .first_free = tree->first_free};
    memcpy(header.magic, MAGIC, sizeof MAGIC);
    ucache_guard guard;
    int error = ucache_latch(tree->region, TREE_HEADER_PAGE, UCACHE_EXCLUSIVE | UCACHE_FRESH, &guard);
    if (error)
        return error;
    tree->mark = TREE_UNSURE;
    memcpy(guard.data, &header, sizeof header);
    ucache_unlatch(&guard);
    if (!(error = ucache_sync(tree->region, TREE_HEADER_PAGE, tree->atomic_sync ? UCACHE_ALL : 1)))
        tree->mark = mark;
    return error;
}

static pthread_rwlock_t *own_gate(btree *tree)
{
    static atomic_uint threads_seen;
    static _Thread_local unsigned thread_number;
    while (!thread_number)
        thread_number = ++threads_seen;
    return &tree->gates[thread_number % TREE_GATES].lock;
}

int tree_begin_change(btree *tree)
{
    pthread_rwlock_rdlock(own_gate(tree));
    if (tree->mark == TREE_UNCLEAN)
        return 0;
    pthread_mutex_lock(&tree->file_lock);
    if (tree->atomic_sync)
        tree->mark = TREE_UNCLEAN;
    const int error = tree->mark == TREE_UNCLEAN ? 0 : write_header(tree, TREE_UNCLEAN);
    pthread_mutex_unlock(&tree->file_lock);
    if (error)
        tree_end_change(tree);
    return tree_store_error(error);
}

void tree_end_change(btree *tree)
{
    pthread_rwlock_unlock(own_gate(tree));
}

void tree_stop_changes(btree *tree)
{
    for (size_t i = 0; i < TREE_GATES; i++)
        pthread_rwlock_wrlock(&tree->gates[i].lock);
}

void tree_resume_changes(btree *tree)
{
    for (size_t i = 0; i < TREE_GATES; i++)
        pthread_rwlock_unlock(&tree->gates[i].lock);
}

int btree_sync(btree *tree)
{
    int error = 0;
    tree_stop_changes(tree);
    if (tree->mark != TREE_CLEAN && (tree->atomic_sync || !(error = ucache_sync(tree->region, 0, UCACHE_ALL))))
        error = write_header(tree, TREE_CLEAN);
    tree_resume_changes(tree);
    return error;
}

/* The file grows in steps, since each resize is a system call. Near a limit, one page may still fit. */
static int grow_to_hold(btree *tree, uint32_t page)
{
    const uint64_t page_bytes = ucache_page_size(tree->region);
    if (page == UINT32_MAX)
        return ucache_set_error(-EFBIG, "the tree has reached its limit of %" PRIu32 " pages", page);
    if (page < ucache_size(tree->region) / page_bytes)
        return 0;
    const uint64_t step = MIN_GROWTH_PAGES + (page / 8 < MAX_GROWTH_PAGES ? page / 8 : MAX_GROWTH_PAGES);
    if (ucache_resize(tree->region, (page + step) * page_bytes) != 0)
        return ucache_resize(tree->region, (page + UINT64_C(1)) * page_bytes);
    tree->has_grown = true;
    return 0;
}

static int append_page(btree *tree, ucache_guard *guard)
{
    pthread_mutex_lock(&tree->file_lock);
    const uint32_t page = tree->page_count;
    int error = grow_to_hold(tree, page);
    if (!error && !(error = ucache_latch(tree->region, page, UCACHE_EXCLUSIVE | UCACHE_FRESH, guard)))
        tree->page_count = page + 1;
    pthread_mutex_unlock(&tree->file_lock);
    return tree_store_error(error);
}

int tree_allocate(btree *tree, ucache_guard *guard)
{
    uint32_t page = tree->first_free;
    if (!page)
        return append_page(tree, guard);
    int error = tree_latch(tree, page, TREE_HEADER_PAGE, UCACHE_EXCLUSIVE, guard);
    if (error)
        return error;
    /* While the page is latched it cannot leave the list and come back, so its link is current. */
    const node *spare = guard->data;
    if (spare->kind != NODE_FREE || spare->next_free >= tree->page_count)
        error = tree->first_free == page ? tree_damaged(page) : -EAGAIN;
    else if (!atomic_compare_exchange_strong(&tree->first_free, &page, spare->next_free))
        error = -EAGAIN;
    if (error)
        ucache_unlatch_unchanged(guard);
    return error;
}

void tree_free(btree *tree, ucache_guard *guard)
{
    node *spare = memset(guard->data, 0, tree->node_bytes);
    spare->kind = NODE_FREE;
    uint32_t next = tree->first_free;
    do
        spare->next_free = next;
    while (!atomic_compare_exchange_weak(&tree->first_free, &next, (uint32_t)guard->page));
    ucache_unlatch(guard);
}

static int create_empty(btree *tree)
{
    ucache_guard root;
    tree->page_count = TREE_ROOT_PAGE;
    const int error = append_page(tree, &root);
    if (error)
        return error;
    node_format(root.data, tree->node_bytes, 0);
    ucache_unlatch(&root);
    tree->mark = TREE_UNSURE;
    return btree_sync(tree);
}

static void destroy(btree *tree)
{
    for (size_t i = 0; i < TREE_GATES; i++)
        pthread_rwlock_destroy(&tree->gates[i].lock);
    pthread_mutex_destroy(&tree->file_lock);
    free(tree);
}

int btree_open(ucache_region *region, btree **opened)
{
    *opened = NULL;
    ucache_region_info info;
    int error = ucache_describe_region(region, &info);
    if (error)
        return error;
    const size_t page_bytes = ucache_page_size(region);
    if (!is_page_size(page_bytes))
        return ucache_set_error(-EINVAL, "a tree needs pages of 4 to 64 KiB, not %zu bytes", page_bytes);
    btree *tree = aligned_alloc(_Alignof(btree), sizeof *tree);
    if (!tree)
        return ucache_set_error(-ENOMEM, "no memory for a tree");
    /* The checksum's place is kept free either way, so that nodes have one layout. */
    *tree = (btree){.region = region,
                    .node_bytes = page_bytes - sizeof(uint64_t),
                    .checksums = info.flags & UCACHE_CHECKSUMS,
                    .atomic_sync = info.store.atomic_sync,
                    .file_lock = PTHREAD_MUTEX_INITIALIZER};
    /* A stream of changes must not starve a sync, hence the kind of lock. */
    for (size_t i = 0; i < TREE_GATES; i++)
        tree->gates[i] = (tree_gate){PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP};
    error = ucache_size(region) || (info.flags & UCACHE_READ_ONLY) ? read_header(tree) : create_empty(tree);
    if (error)
        destroy(tree);
    else
        *opened = tree;
    return error;
}

int btree_close(btree *tree)
{
    if (!tree)
        return 0;
    /* If the unused end cannot be cut off, the next growth uses it. */
    if (tree->has_grown)
        (void)ucache_resize(tree->region, (uint64_t)tree->page_count * ucache_page_size(tree->region));
    const int error = btree_sync(tree);
    destroy(tree);
    return error;
}
