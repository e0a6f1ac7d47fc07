/* What a policy is worth end to end, beside CLOCK and the kernel's page cache: searches, YCSB, lookups among
 * scans, and two tenants in one cache. */
#include "kv.h"
#include "tenant.h"

#include <pthread.h>

enum { THREADS = 8, YCSB_LONGEST_SCAN = 100, LOOKUPS_PER_SCAN = 2000, LONG_SCAN_RECORDS = 10000 };

/* A contender's name is its policy. */
static struct tenant sole_tenant(const struct trial *trial)
{
    return (struct tenant){tenant_create_cache(trial),
                           trial->contender->way == WAY_UCACHE ? trial->contender->name : NULL,
                           trial->options->memory_bytes};
}

static void prepare_search(const struct trial *trial)
{
    corpus_prepare(trial->options->memory_bytes);
}

static void search_step(struct worker *worker)
{
    corpus_search(worker->context, worker->steps);
}

static void run_search(const struct trial *trial)
{
    const struct tenant tenant = sole_tenant(trial);
    const struct corpus corpus = corpus_open(tenant);
    timing_measure(trial, &(struct loop){.context = &corpus,
                                         .step = search_step,
                                         .units_per_step = 1,
                                         .warm_up_steps = 3 * corpus.files,
                                         .least_steps = 3 * corpus.files,
                                         .latencies = true});
    trial_require_ucache(ucache_destroy(tenant.cache));
    source_close(&corpus.source);
}

static void prepare_tree(const struct trial *trial)
{
    tree_prepare(trial->options->memory_bytes);
}

enum operation { READ, UPDATE, READ_LATEST, INSERT, SCAN, READ_AND_UPDATE };

static const struct mix {
    uint64_t percent; /* of the first operation */
    enum operation first, second;
} mixes[] = {{50, READ, UPDATE},        {95, READ, UPDATE}, {100, READ, READ},
             {95, READ_LATEST, INSERT}, {95, SCAN, INSERT}, {50, READ, READ_AND_UPDATE}};

struct growth {
    pthread_mutex_t lock;
    _Atomic uint64_t records; /* all below it are in the tree */
};

struct ycsb {
    struct tree tree;
    const struct mix *mix;
    struct growth *growth;
};

static void ycsb_step(struct worker *worker)
{
    const struct ycsb *const ycsb = worker->context;
    const struct tree *const tree = &ycsb->tree;
    const enum operation operation =
        draw_uniform(worker, 100) < ycsb->mix->percent ? ycsb->mix->first : ycsb->mix->second;
    if (operation == INSERT) {
        pthread_mutex_lock(&ycsb->growth->lock);
        kv_put(tree->keys, ycsb->growth->records);
        ycsb->growth->records++;
        pthread_mutex_unlock(&ycsb->growth->lock);
        return;
    }
    const uint64_t number = operation == READ_LATEST
                                ? ycsb->growth->records - 1 - draw_zipfian_rank(worker, tree->records)
                                : draw_zipfian(worker, tree->records);
    if (operation == SCAN)
        tree_scan(tree, number, 1 + draw_uniform(worker, YCSB_LONGEST_SCAN));
    else if (operation != UPDATE)
        kv_look_up(tree->keys, number);
    if (operation == UPDATE || operation == READ_AND_UPDATE)
        kv_put(tree->keys, number);
}

static void run_ycsb(const struct trial *trial)
{
    const struct tenant tenant = sole_tenant(trial);
    struct growth growth = {.lock = PTHREAD_MUTEX_INITIALIZER};
    struct ycsb ycsb = {.mix = &mixes[trial->workload->name[strlen("ycsb-")] - 'a'], .growth = &growth};
    tree_open(&ycsb.tree, tenant);
    growth.records = ycsb.tree.records;
    /* Enough to turn the cache over about twice. A scan takes three pages; the latest records share theirs. */
    const uint64_t cachefuls = ycsb.mix->first == SCAN ? 1 : ycsb.mix->first == READ_LATEST ? 12 : 6;
    timing_measure(trial, &(struct loop){.context = &ycsb,
                                         .step = ycsb_step,
                                         .units_per_step = 1,
                                         .warm_up_steps = cachefuls * data_visits_to_fill(trial),
                                         .latencies = true});
    for (uint64_t number = ycsb.tree.records; number < growth.records; number++) /* for the next trial */
        trial_require_ucache(btree_delete(ycsb.tree.keys, &(uint64_t){htobe64(number)}, sizeof number));
    tree_close(&ycsb.tree, tenant.cache);
}

/* The lookups keep to a tenth of the records, which is about what fits. The scans go anywhere. */
static void get_scan_step(struct worker *worker)
{
    const struct tree *const tree = worker->context;
    kv_look_up(tree->keys, draw_zipfian(worker, tree->records / 10));
    if (draw_uniform(worker, LOOKUPS_PER_SCAN) == 0) {
        ucache_set_scanning(true);
        tree_scan(tree, draw_uniform(worker, tree->records), LONG_SCAN_RECORDS);
        ucache_set_scanning(false);
    }
}

static void run_get_scan(const struct trial *trial)
{
    const struct tenant tenant = sole_tenant(trial);
    struct tree tree;
    tree_open(&tree, tenant);
    timing_measure(trial, &(struct loop){.context = &tree,
                                         .step = get_scan_step,
                                         .units_per_step = 1,
                                         .warm_up_steps = 20 * data_visits_to_fill(trial),
                                         .latencies = true});
    tree_close(&tree, tenant.cache);
}

struct neighbours {
    struct corpus corpus;
    struct tree tree;
};

static void prepare_neighbours(const struct trial *trial)
{
    corpus_prepare(trial->options->memory_bytes / 2);
    tree_prepare(trial->options->memory_bytes / 2);
}

static void neighbours_step(struct worker *worker)
{
    const struct neighbours *const both = worker->context;
    if (worker->index == 0)
        corpus_search(&both->corpus, worker->steps);
    else
        kv_look_up(both->tree.keys, draw_zipfian(worker, both->tree.records));
}

static void run_neighbours(const struct trial *trial)
{
    struct tenant searcher = sole_tenant(trial);
    searcher.memory_bytes /= 2;
    struct tenant reader = searcher;
    if (strcmp(trial->contender->name, "mru+lfu") == 0) {
        searcher.policy = "mru";
        reader.policy = "lfu";
    }
    struct neighbours both = {.corpus = corpus_open(searcher)};
    tree_open(&both.tree, reader);
    timing_measure(trial, &(struct loop){.context = &both,
                                         .step = neighbours_step,
                                         .units_per_step = 1,
                                         .warm_up_steps = 3 * data_visits_to_fill(trial),
                                         .sides = {"search", "lookup"}});
    tree_close(&both.tree, reader.cache);
    source_close(&both.corpus.source);
}

// clang-format off
#define POLICY(policy) {.name = (policy), .way = WAY_UCACHE}
#define KERNEL {.name = "kernel", .way = WAY_PREAD}
#define BESIDE_PEERS(policy, target) {policy, "kernel", target}, {policy, "clock", 0}, {policy, "sweep", 0}
#define CLOCKS POLICY("clock"), POLICY("sweep")
#define CLOCKS_BESIDE_KERNEL {"clock", "kernel", 0}, {"sweep", "kernel", 0}
// clang-format on

static const struct contender ycsb_contenders[] = {POLICY("lfu"), POLICY("s3fifo"), POLICY("lhd"),
                                                   CLOCKS,        KERNEL,           {0}};
static const struct comparison ycsb_comparisons[] = {BESIDE_PEERS("lfu", 1.37),
                                                     BESIDE_PEERS("s3fifo", 1.37),
                                                     BESIDE_PEERS("lhd", 1.37),
                                                     CLOCKS_BESIDE_KERNEL,
                                                     {0}};

#define YCSB(letter, text)                                                                                     \
    {                                                                                                          \
        .name = "ycsb-" letter, .summary = "B+tree at ten times memory: " text, .unit = "operations/s",        \
        .threads = THREADS, .out_of_memory = true, .prepare = prepare_tree, .run = run_ycsb,                   \
        .contenders = ycsb_contenders, .comparisons = ycsb_comparisons,                                        \
    }

const struct workload policy_workloads[] = {
    {
        .name = "search",
        .summary = "repeated search through files, 70% of which fit",
        .unit = "files/s",
        .threads = 1,
        .out_of_memory = true,
        .prepare = prepare_search,
        .run = run_search,
        .contenders = (const struct contender[]){POLICY("mru"), POLICY("auto"), CLOCKS, KERNEL, {0}},
        .comparisons =
            (const struct comparison[]){
                BESIDE_PEERS("mru", 2), BESIDE_PEERS("auto", 0), CLOCKS_BESIDE_KERNEL, {0}},
    },
    YCSB("a", "50% reads, 50% updates"),
    YCSB("b", "95% reads, 5% updates"),
    YCSB("c", "reads alone"),
    YCSB("d", "95% reads of the latest, 5% inserts"),
    YCSB("e", "95% short scans, 5% inserts"),
    YCSB("f", "50% reads, 50% read-modify-writes"),
    {
        .name = "get-scan",
        .summary = "B+tree lookups with 0.05% long scans",
        .unit = "lookups/s",
        .threads = THREADS,
        .out_of_memory = true,
        .prepare = prepare_tree,
        .run = run_get_scan,
        .contenders = (const struct contender[]){POLICY("get-scan"), CLOCKS, KERNEL, {0}},
        .comparisons = (const struct comparison[]){BESIDE_PEERS("get-scan", 1.7), CLOCKS_BESIDE_KERNEL, {0}},
    },
    {
        .name = "side-by-side",
        .summary = "search and ycsb-c in one cache, with half of it each",
        .unit = "operations/s",
        .threads = THREADS,
        .out_of_memory = true,
        .prepare = prepare_neighbours,
        .run = run_neighbours,
        .contenders =
            (const struct contender[]){
                POLICY("mru+lfu"), POLICY("mru"), POLICY("lfu"), POLICY("auto"), CLOCKS, KERNEL, {0}},
        .comparisons = (const struct comparison[]){{"mru+lfu", "mru", 1},
                                                   {"mru+lfu", "lfu", 1},
                                                   {"mru+lfu", "auto", 1},
                                                   {"mru+lfu", "clock", 1},
                                                   {"mru+lfu", "sweep", 1},
                                                   {"mru+lfu", "kernel", 0},
                                                   {0}},
    },
    {0},
};
