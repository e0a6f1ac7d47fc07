/* Which guards each thread holds, so that it neither waits for itself nor gives way to someone who waits for
 * it.
 *
 * A guard carries the number of its record, which holds the address of the page's state word. So any thread can
 * end a record with one store. A thread owns a circle of runs of records, and goes round it to find a free one.
 * Runs are never freed: those of a thread that exits go to the next. */
#include "core.h"

enum { UC_RUN_RECORDS = 32, UC_BLOCK_RUNS = 128, UC_HOLDER_BLOCKS = 4096 };

typedef struct uc_holder_run {
    _Alignas(UC_CACHE_LINE) const void *_Atomic records[UC_RUN_RECORDS];
    struct uc_holder_run *next;
    uint32_t number;
} uc_holder_run;

typedef struct uc_holder {
    uc_holder_run *run; /* with `position`, the next record to try */
    uint32_t position;
    uint32_t run_count;
    uint32_t passed_runs, passed_busy; /* in this round of the circle */
} uc_holder;

static _Thread_local uc_holder uc_own_holder;

/* Under the process's lock, but for reading the blocks. Run 0 is given to nobody: it is where a guard that has
 * no record points. */
static uc_holder_run uc_first_holder_block[UC_BLOCK_RUNS];
static uc_holder_run *_Atomic uc_holder_blocks[UC_HOLDER_BLOCKS] = {uc_first_holder_block};
static uint32_t uc_made_runs = 1;
static uc_holder_run *uc_spare_runs;
static pthread_key_t uc_holder_key;
static bool uc_has_holder_key;

/* The guards that it took may live on in other threads. Their records stay busy, but name no page. */
static void uc_holder_on_thread_exit(void *argument)
{
    uc_holder *const holder = argument;
    uc_os_lock_process();
    for (uc_holder_run *run = holder->run, *next; holder->run_count; holder->run_count--, run = next) {
        for (size_t i = 0; i < UC_RUN_RECORDS; i++) {
            const void *word = run->records[i];
            if (word)
                atomic_compare_exchange_strong(&run->records[i], &word, (const void *)run);
        }
        next = run->next;
        run->next = uc_spare_runs;
        uc_spare_runs = run;
    }
    uc_os_unlock_process();
    *holder = (uc_holder){0};
}

/* A new cache of the child's may reuse the addresses of the parent's. */
static void uc_holder_on_fork_child(void)
{
    uc_own_holder = (uc_holder){0};
}

static void uc_holders_set_up(void)
{
    uc_has_holder_key = !pthread_key_create(&uc_holder_key, uc_holder_on_thread_exit) &&
                        !pthread_atfork(NULL, NULL, uc_holder_on_fork_child);
}

static uc_holder_run *uc_holder_new_run(void)
{
    uc_holder_run *run = uc_spare_runs;
    if (run) {
        uc_spare_runs = run->next;
        return run;
    }
    const uint32_t block = uc_made_runs / UC_BLOCK_RUNS;
    if (block == UC_HOLDER_BLOCKS)
        return NULL;
    uc_holder_run *runs = uc_holder_blocks[block];
    if (!runs && !(runs = uc_os_allocate(sizeof uc_first_holder_block)))
        return NULL;
    uc_holder_blocks[block] = runs;
    run = &runs[uc_made_runs % UC_BLOCK_RUNS];
    run->number = uc_made_runs++;
    return run;
}

/* Doubles the circle, and moves to the first new run. Returns false if there is no memory for any. */
static bool uc_holder_grow(uc_holder *holder)
{
    const uint32_t before = holder->run_count;
    uc_holder_run *const last = holder->run;
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, uc_holders_set_up);
    uc_os_lock_process();
    for (uc_holder_run *run;
         uc_has_holder_key && holder->run_count < uc_max(2 * before, 1) && (run = uc_holder_new_run());
         holder->run_count++) {
        run->next = last ? last->next : run;
        (last ? last : run)->next = holder->run = run;
    }
    uc_os_unlock_process();
    if (!before && holder->run)
        pthread_setspecific(uc_holder_key, holder);
    return holder->run_count > before;
}

/* Each round that finds most records busy doubles the circle, so finding one takes constant time on average. */
static bool uc_holder_next_run(uc_holder *holder)
{
    holder->position = 0;
    if (!holder->run)
        return uc_holder_grow(holder);
    if (++holder->passed_runs >= holder->run_count) {
        const bool crowded = holder->passed_busy >= holder->run_count * (UC_RUN_RECORDS * 3 / 4);
        holder->passed_runs = holder->passed_busy = 0;
        if (crowded)
            return uc_holder_grow(holder);
    }
    holder->run = holder->run->next;
    return true;
}

uint32_t uc_holder_add(const uint64_t *word)
{
    for (uc_holder *const holder = &uc_own_holder;; holder->passed_busy++) {
        if ((!holder->run || holder->position == UC_RUN_RECORDS) && !uc_holder_next_run(holder))
            return 0;
        const void *_Atomic *const record = &holder->run->records[holder->position++];
        if (!atomic_load_explicit(record, memory_order_relaxed)) {
            atomic_store_explicit(record, word, memory_order_relaxed);
            return holder->run->number * UC_RUN_RECORDS + holder->position - 1;
        }
    }
}

void uc_holder_remove(uint32_t number, const uint64_t *word)
{
    const uint32_t run_number = number / UC_RUN_RECORDS;
    uc_holder_run *const run =
        atomic_load_explicit(&uc_holder_blocks[run_number / UC_BLOCK_RUNS], memory_order_relaxed) +
        run_number % UC_BLOCK_RUNS;
    const void *_Atomic *const record = &run->records[number % UC_RUN_RECORDS];
    /* Anything else is another guard's: this one is a copy that is being released for the second time. */
    const void *const found = atomic_load_explicit(record, memory_order_relaxed);
    if (found == word || found == run)
        atomic_store_explicit(record, NULL, memory_order_relaxed);
}

bool uc_thread_holds(const uint64_t *word)
{
    const uc_holder_run *run = uc_own_holder.run;
    for (uint32_t left = uc_own_holder.run_count; left; left--, run = run->next)
        for (size_t i = 0; i < UC_RUN_RECORDS; i++) {
            const void *const found = atomic_load_explicit(&run->records[i], memory_order_relaxed);
            if (word ? found == word : found && found != run)
                return true;
        }
    return false;
}
