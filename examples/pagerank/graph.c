/* Makes a graph, and runs one iteration of PageRank over its pages, wherever they come from. */
#include "graph.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

static const float DAMPING = 0.85f;

static uint64_t random_below(uint64_t *state, uint64_t bound)
{
    *state = *state * UINT64_C(6364136223846793005) + 1;
    return (*state >> 32) * bound >> 32;
}

int graph_write(const char *path, uint64_t file_bytes)
{
    FILE *const file = fopen(path, "we");
    if (!file)
        return ucache_set_error(-EIO, "cannot create %s: %s", path, strerror(errno));
    const uint32_t vertices = graph_vertices(file_bytes);
    uint64_t state = 1;
    for (uint64_t page = 0; page < file_bytes / GRAPH_PAGE_BYTES; page++) {
        uint32_t words[GRAPH_PAGE_WORDS];
        for (size_t i = 0; i < GRAPH_PAGE_WORDS; i++) {
            if (page >= vertices / GRAPH_PAGE_WORDS)
                words[i] = (uint32_t)random_below(&state, random_below(&state, vertices) + 1);
            else if (i % 2) /* each pair has the mean degree, so the edges fill their pages exactly */
                words[i] = 2 * GRAPH_MEAN_DEGREE - words[i - 1];
            else
                words[i] = 1 + (uint32_t)random_below(&state, GRAPH_MEAN_DEGREE);
        }
        fwrite(words, sizeof words, 1, file);
    }
    const bool failed = ferror(file);
    return fclose(file) || failed ? ucache_set_error(-EIO, "cannot write %s: %s", path, strerror(errno)) : 0;
}

int graph_page_in_memory(void *context, graph_part part, uint64_t page, const uint32_t **words)
{
    (void)part;
    *words = (const uint32_t *)context + page * GRAPH_PAGE_WORDS;
    return 0;
}

static int fail_as_damaged(uint32_t vertex)
{
    return ucache_set_error(-EBADMSG, "the graph is damaged at vertex %u", vertex);
}

int graph_iterate(graph_pager *pager, void *context, uint32_t vertices, const float *ranks, float *next)
{
    for (uint32_t vertex = 0; vertex < vertices; vertex++)
        next[vertex] = (1 - DAMPING) / (float)vertices;
    const uint64_t end = (uint64_t)vertices * (1 + GRAPH_MEAN_DEGREE);
    const uint32_t *degrees = NULL, *targets = NULL;
    uint64_t edge = vertices; /* as a word of the file */
    for (uint32_t vertex = 0; vertex < vertices; vertex++) {
        int error;
        if (vertex % GRAPH_PAGE_WORDS == 0 &&
            (error = pager(context, GRAPH_DEGREES, vertex / GRAPH_PAGE_WORDS, &degrees)))
            return error;
        const uint32_t degree = degrees[vertex % GRAPH_PAGE_WORDS];
        if (!degree || degree > end - edge)
            return fail_as_damaged(vertex);
        const float share = DAMPING * ranks[vertex] / (float)degree;
        for (const uint64_t last = edge + degree; edge < last; edge++) {
            if ((!targets || edge % GRAPH_PAGE_WORDS == 0) &&
                (error = pager(context, GRAPH_EDGES, edge / GRAPH_PAGE_WORDS, &targets)))
                return error;
            const uint32_t target = targets[edge % GRAPH_PAGE_WORDS];
            if (target >= vertices)
                return fail_as_damaged(vertex);
            next[target] += share;
        }
    }
    return edge == end ? 0 : fail_as_damaged(vertices - 1);
}
