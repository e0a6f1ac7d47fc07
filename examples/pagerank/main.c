/* Ranks a graph twice the size of its cache, first under CLOCK and then under its own policy. Both must give
 * the same ranks, and the second must read less. */
#include "graph.h"

#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { UNITS = 4, VERTICES = UNITS * GRAPH_PAGE_WORDS, ITERATIONS = 6 };

typedef struct ranking {
    float ranks[2][VERTICES]; /* iterations go back and forth between the two */
    ucache_stats stats;
} ranking;

static int rank(const char *path, const ucache_policy *policy, ranking *result)
{
    ucache *cache;
    cached_graph graph;
    int error = ucache_create(&(ucache_config){.budget = UNITS * GRAPH_UNIT_BYTES / 2}, &cache);
    if (error)
        return error;
    if (!(error = cached_graph_open(&graph, cache, path, policy))) {
        for (size_t vertex = 0; vertex < VERTICES; vertex++)
            result->ranks[0][vertex] = 1.0f / VERTICES;
        for (size_t i = 0; i < ITERATIONS && !error; i++)
            error = graph_iterate(cached_graph_page, &graph, VERTICES, result->ranks[i % 2],
                                  result->ranks[(i + 1) % 2]);
        ucache_region_stats(graph.region, &result->stats);
        cached_graph_close(&graph);
    }
    ucache_destroy(cache);
    if (!error)
        printf("%-5s policy: read %3ju MiB; vertex 0 has rank %.6f\n", policy ? policy->name : "own",
               (uintmax_t)(result->stats.read_bytes >> 20), (double)result->ranks[ITERATIONS % 2][0]);
    return error;
}

static int compare(const char *path)
{
    static ranking clock, own;
    int error = graph_write(path, UNITS * GRAPH_UNIT_BYTES);
    if (error || (error = rank(path, ucache_policy_named("clock"), &clock)) || (error = rank(path, NULL, &own)))
        return error;
    double sum = 0;
    for (size_t vertex = 0; vertex < VERTICES; vertex++) {
        if (own.ranks[ITERATIONS % 2][vertex] != clock.ranks[ITERATIONS % 2][vertex])
            return ucache_set_error(-EBADMSG, "the ranks of vertex %zu differ", vertex);
        sum += own.ranks[ITERATIONS % 2][vertex];
    }
    if (!(sum > 0.999 && sum < 1.001))
        return ucache_set_error(-EBADMSG, "the ranks add up to %f", sum);
    return own.stats.read_bytes < clock.stats.read_bytes
               ? 0
               : ucache_set_error(-EINVAL, "its own policy saved nothing");
}

int main(void)
{
    const char *const folder = getenv("TMPDIR");
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/pagerank.XXXXXX", folder && *folder ? folder : "/var/tmp");
    const int fd = mkstemp(path);
    if (fd < 0)
        return perror(path), EXIT_FAILURE;
    close(fd);
    const int error = compare(path);
    unlink(path);
    if (error)
        fprintf(stderr, "pagerank: %s\n", ucache_last_error());
    return error ? EXIT_FAILURE : EXIT_SUCCESS;
}
