/* Uses the shared library as another language's binding does: by dlopen and dlsym, with nothing inlined. */
#include <ucache.h>

#include <dlfcn.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>

#define CALL(name) ((__typeof__(name) *)find(#name))

static void *library;

static void check(bool holds, const char *what)
{
    if (!holds) {
        fprintf(stderr, "failed: %s\n", what);
        exit(1);
    }
}

static void *find(const char *name)
{
    void *const function = dlsym(library, name);
    check(function, name);
    return function;
}

static void *use_and_unload(void *path)
{
    library = dlopen(path, RTLD_NOW);
    check(library, "dlopen");
    const ucache_region_config file = {.size = 1 << 20, .flags = UCACHE_CREATE};
    ucache *cache;
    ucache_region *region = NULL;
    ucache_guard guard;
    check(!CALL(ucache_create)(NULL, &cache) && !CALL(ucache_map)(cache, "binding.data", &file, &region),
          "map");
    check(CALL(ucache_write)(region, "a", 1, 0) == 1 && !CALL(ucache_evict)(region, 0, UCACHE_ALL), "write");
    check(!CALL(ucache_ensure_cached)(region, 0, 8) && CALL(ucache_is_cached)(region, 0), "load");
    check(!CALL(ucache_latch)(region, 0, UCACHE_OPTIMISTIC, &guard), "latch");
    check(*(const char *)guard.data == 'a' && CALL(ucache_validate)(&guard), "read");
    check(CALL(ucache_write)(region, "b", 1, 0) == 1 && !CALL(ucache_validate)(&guard), "see a change");
    check(!CALL(ucache_destroy)(cache) && !dlclose(library), "unload");
    return NULL; /* the thread's exit runs the library's destructors */
}

int main(int argc, char **argv)
{
    pthread_t thread;
    return argc != 2 || pthread_create(&thread, NULL, use_and_unload, argv[1]) || pthread_join(thread, NULL);
}
