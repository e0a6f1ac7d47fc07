/* PageRank over a graph that stays in a file. The ranks alone are in memory.
 *
 * The file is the metadata, which is each vertex's out-degree, and then the edges, which are their targets in
 * the order of their sources. Each is a 32-bit word, and each part is a whole number of pages. Calls return 0,
 * or a negative errno with the cause in ucache_last_error. */
#ifndef PAGERANK_GRAPH_H
#define PAGERANK_GRAPH_H

#include "ucache.h"

enum { GRAPH_PAGE_BYTES = 65536, GRAPH_PAGE_WORDS = GRAPH_PAGE_BYTES / 4, GRAPH_MEAN_DEGREE = 127 };

/* The file's size is a multiple of this, and gives the number of vertices. */
#define GRAPH_UNIT_BYTES ((uint64_t)GRAPH_PAGE_BYTES * (1 + GRAPH_MEAN_DEGREE))

static inline uint32_t graph_vertices(uint64_t file_bytes)
{
    return (uint32_t)(file_bytes / GRAPH_UNIT_BYTES * GRAPH_PAGE_WORDS);
}

/* Writes a random graph in which a few vertices draw most of the edges. */
int graph_write(const char *path, uint64_t file_bytes);

typedef enum graph_part { GRAPH_DEGREES, GRAPH_EDGES, GRAPH_PARTS } graph_part;

/* Gives a page of the file, which must stay readable until the next call for the same part. */
typedef int graph_pager(void *context, graph_part part, uint64_t page, const uint32_t **words);

/* A pager for a file that is all at one address, as under mmap. The context is that address. */
graph_pager graph_page_in_memory;

/* One iteration: reads the whole file in order, and makes `next` from `ranks`. */
int graph_iterate(graph_pager *pager, void *context, uint32_t vertices, const float *ranks, float *next);

/* The graph in a cache. */
typedef struct cached_graph {
    ucache_region *region;
    uint64_t first_edge_page;
    uint64_t edge_pages;
    uint64_t window_pages;     /* how far ahead to prefetch; zero if the library's policy is in charge */
    _Atomic uint64_t position; /* the page being read, counted from the first edge page */
    ucache_guard guards[GRAPH_PARTS];
} cached_graph;

/* With a NULL policy the graph manages its own pages. `graph` must not move until it is closed. */
int cached_graph_open(cached_graph *graph, ucache *cache, const char *path, const ucache_policy *policy);
int cached_graph_close(cached_graph *graph);

graph_pager cached_graph_page; /* the context is the cached_graph */

#endif
