/* The graph's own cache policy. It knows its future: the metadata is needed all the time, and the edges come
 * round in a circle. So it pins the one, and for the other prefetches ahead and evicts just behind. */
#include "graph.h"

enum { WINDOW_SHARE = 8, MAX_WINDOW_PAGES = 128, STEPS_PER_WINDOW = 4 };

/* The page that was read last is the one whose next use is furthest away. */
static size_t choose_behind(void *context, ucache_region *region, uint64_t *pages, size_t capacity)
{
    const cached_graph *const graph = context;
    const uint64_t position = graph->position;
    size_t chosen = 0;
    for (uint64_t back = 1; back + graph->window_pages < graph->edge_pages && chosen < capacity; back++) {
        const uint64_t page =
            graph->first_edge_page + (position + graph->edge_pages - back) % graph->edge_pages;
        if (ucache_is_cached(region, page))
            pages[chosen++] = page;
        else if (chosen)
            break;
    }
    return chosen;
}

/* Unlike readahead, it needs no misses to start, and goes on into the next iteration. */
static int prefetch_ahead(const cached_graph *graph, uint64_t position)
{
    uint64_t pages[MAX_WINDOW_PAGES];
    for (uint64_t i = 0; i < graph->window_pages; i++)
        pages[i] = graph->first_edge_page + (position + 1 + i) % graph->edge_pages;
    return ucache_prefetch_list(graph->region, pages, graph->window_pages);
}

int cached_graph_page(void *context, graph_part part, uint64_t page, const uint32_t **words)
{
    cached_graph *const graph = context;
    ucache_unlatch(&graph->guards[part]);
    int error = 0;
    if (part == GRAPH_EDGES && graph->window_pages) {
        const uint64_t position = page - graph->first_edge_page;
        graph->position = position;
        if (position % (graph->window_pages / STEPS_PER_WINDOW) == 0)
            error = prefetch_ahead(graph, position);
    }
    if (!error)
        error = ucache_latch(graph->region, page, UCACHE_SHARED, &graph->guards[part]);
    *words = graph->guards[part].data;
    return error;
}

int cached_graph_open(cached_graph *graph, ucache *cache, const char *path, const ucache_policy *policy)
{
    *graph = (cached_graph){0};
    const ucache_region_config config = {
        .page_size = GRAPH_PAGE_BYTES, .flags = UCACHE_READ_ONLY | UCACHE_POOLED, .policy = policy};
    int error = ucache_map(cache, path, &config, &graph->region);
    if (error || policy)
        return error;
    graph->first_edge_page = graph_vertices(ucache_size(graph->region)) / GRAPH_PAGE_WORDS;
    graph->edge_pages = graph->first_edge_page * GRAPH_MEAN_DEGREE;
    const uint64_t window = ucache_budget(cache) / WINDOW_SHARE / GRAPH_PAGE_BYTES;
    graph->window_pages = window < STEPS_PER_WINDOW   ? STEPS_PER_WINDOW
                          : window > MAX_WINDOW_PAGES ? MAX_WINDOW_PAGES
                                                      : window;
    const ucache_policy own = {.name = "pagerank",
                               .context = graph,
                               .choose_eviction_pages = choose_behind,
                               .choose_prefetch_pages = ucache_prefetcher_named("none")};
    if ((error = ucache_set_policy(graph->region, &own)) ||
        (error = ucache_pin(graph->region, 0, graph->first_edge_page)))
        ucache_unmap(graph->region);
    return error;
}

int cached_graph_close(cached_graph *graph)
{
    for (graph_part part = 0; part < GRAPH_PARTS; part++)
        ucache_unlatch(&graph->guards[part]);
    return ucache_unmap(graph->region);
}
