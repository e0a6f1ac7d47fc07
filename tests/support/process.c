/* Threads, and what the kernel says about this process. */
#include "rig.h"

#include <dirent.h>

typedef struct worker {
    pthread_t thread;
    void (*work)(void *, size_t);
    void *context;
    size_t index;
    pthread_barrier_t *start;
} worker;

static void *worker_main(void *argument)
{
    const worker *const self = argument;
    pthread_barrier_wait(self->start);
    self->work(self->context, self->index);
    return NULL;
}

void run_threads(size_t count, void (*work)(void *context, size_t index), void *context)
{
    worker *const workers = calloc(count, sizeof *workers);
    CHECK(workers);
    pthread_barrier_t start;
    OK(pthread_barrier_init(&start, NULL, (unsigned)count));
    for (size_t i = 0; i < count; i++) {
        workers[i] = (worker){.work = work, .context = context, .index = i, .start = &start};
        OK(pthread_create(&workers[i].thread, NULL, worker_main, &workers[i]));
    }
    for (size_t i = 0; i < count; i++)
        OK(pthread_join(workers[i].thread, NULL));
    pthread_barrier_destroy(&start);
    free(workers);
}

static void *task_main(void *argument)
{
    task *const job = argument;
    job->thread_id = gettid();
    job->result = job->run(job->region, job->page);
    job->done = true;
    return NULL;
}

void task_start(task *job, int64_t (*run)(ucache_region *, uint64_t), ucache_region *region, uint64_t page)
{
    *job = (task){.run = run, .region = region, .page = page};
    OK(pthread_create(&job->thread, NULL, task_main, job));
}

static bool thread_sleeps(int thread_id)
{
    char path[64], text[512] = "";
    snprintf(path, sizeof path, "/proc/self/task/%d/stat", thread_id);
    FILE *const file = fopen(path, "re");
    if (!file)
        return false;
    const bool sleeps = fgets(text, sizeof text, file) && strstr(text, ") S ");
    fclose(file);
    return sleeps;
}

/* Several looks in a row, since a thread also sleeps in passing. */
void task_await_sleep(task *job)
{
    for (int looks = 0; looks < 10; looks = job->thread_id && thread_sleeps(job->thread_id) ? looks + 1 : 0) {
        usleep(500);
        CHECK(!job->done);
    }
}

int64_t task_join(task *job)
{
    OK(pthread_join(job->thread, NULL));
    return job->result;
}

uint64_t process_status(const char *field)
{
    FILE *const file = fopen("/proc/self/status", "re");
    CHECK(file);
    char line[256];
    do
        CHECK(fgets(line, sizeof line, file));
    while (strncmp(line, field, strlen(field)) != 0 || line[strlen(field)] != ':');
    fclose(file);
    return strtoull(line + strlen(field) + 1, NULL, 10);
}

size_t open_descriptors(void)
{
    DIR *const directory = opendir("/proc/self/fd");
    CHECK(directory);
    size_t count = 0;
    while (readdir(directory))
        count++;
    closedir(directory);
    return count;
}
