/* The PageRank example on a graph of twice the memory: under its own policy, under CLOCK, and under mmap. */
#include "graph.h"
#include "source.h"
#include "timing.h"

#include <stdlib.h>
#include <sys/mman.h>

struct ranking {
    graph_pager *pager;
    void *pages;
    uint32_t vertices;
    float *ranks[2];
};

static uint64_t graph_bytes(const struct trial *trial)
{
    return 2 * trial->options->memory_bytes / GRAPH_UNIT_BYTES * GRAPH_UNIT_BYTES;
}

static void fill(const char *path, uint64_t bytes)
{
    trial_require_ucache(graph_write(path, bytes));
}

static void prepare(const struct trial *trial)
{
    data_ensure("graph", graph_bytes(trial), fill);
}

static void step(struct worker *worker)
{
    const struct ranking *const ranking = worker->context;
    float *const next = ranking->ranks[(worker->steps + 1) % 2];
    trial_require_ucache(graph_iterate(ranking->pager, ranking->pages, ranking->vertices,
                                       ranking->ranks[worker->steps % 2], next));
    double sum = 0;
    for (uint32_t vertex = 0; vertex < ranking->vertices; vertex++)
        sum += next[vertex];
    if (!(sum > 0.999 && sum < 1.001))
        trial_fail("the ranks add up to %f", sum);
}

static void measure(const struct trial *trial, graph_pager *pager, void *pages)
{
    const uint32_t vertices = graph_vertices(graph_bytes(trial));
    float *const ranks = trial_allocate(2 * sizeof *ranks * vertices);
    for (uint32_t vertex = 0; vertex < vertices; vertex++)
        ranks[vertex] = 1 / (float)vertices;
    const struct ranking ranking = {pager, pages, vertices, {ranks, ranks + vertices}};
    timing_measure(trial, &(struct loop){.context = &ranking,
                                         .step = step,
                                         .units_per_step = 1,
                                         .warm_up_steps = 2,
                                         .least_steps = 3,
                                         .latencies = true});
    free(ranks);
}

static void run(const struct trial *trial)
{
    const struct path path = data_path("graph", graph_bytes(trial));
    if (trial->contender->way == WAY_MMAP) {
        const struct source source = source_open(trial, path.text, 0, false);
        measure(trial, graph_page_in_memory, source.words);
        source_close(&source);
        return;
    }
    /* The kernel's limit counts the ranks, so ours does too. */
    const uint64_t budget =
        trial->options->memory_bytes - 2 * sizeof(float) * graph_vertices(graph_bytes(trial));
    ucache *cache;
    cached_graph graph;
    data_make_cold(path.text);
    trial_require_ucache(ucache_create(&(ucache_config){.budget = budget}, &cache));
    trial_require_ucache(
        cached_graph_open(&graph, cache, path.text, ucache_policy_named(trial->contender->name)));
    measure(trial, cached_graph_page, &graph);
    trial_require_ucache(cached_graph_close(&graph));
    trial_require_ucache(ucache_destroy(cache));
}

const struct workload pagerank_workloads[] = {
    {
        .name = "pagerank",
        .summary = "out-of-core PageRank at twice memory",
        .unit = "iterations/s",
        .threads = 1,
        .out_of_memory = true,
        .prepare = prepare,
        .run = run,
        .contenders =
            (const struct contender[]){{.name = "own", .way = WAY_UCACHE},
                                       {.name = "clock", .way = WAY_UCACHE},
                                       {.name = "sweep", .way = WAY_UCACHE},
                                       {.name = "mmap", .way = WAY_MMAP},
                                       {.name = "mmap-sequential", .way = WAY_MMAP, .advice = MADV_SEQUENTIAL},
                                       {.name = "mmap-huge", .way = WAY_MMAP, .advice = MADV_HUGEPAGE},
                                       {0}},
        .comparisons = (const struct comparison[]){{"own", "mmap", 1.3},
                                                   {"own", "mmap-sequential", 1.3},
                                                   {"own", "mmap-huge", 1.3},
                                                   {"own", "clock", 0},
                                                   {"own", "sweep", 0},
                                                   {0}},
    },
    {0},
};
