/* LMDB as a contender: packed pages, no lock table, and one read transaction for each thread's whole run. */
#include "kv.h"

#include <lmdb.h>
#include <stdlib.h>

enum { RECORDS_PER_COMMIT = 100000 };

struct readers {
    MDB_txn **transactions;
    MDB_dbi table;
    uint32_t lookups_per_step;
};

static void require(int error)
{
    if (error)
        trial_fail("LMDB: %s", mdb_strerror(error));
}

static MDB_env *open_environment(const char *path, uint64_t data_bytes, unsigned flags)
{
    MDB_env *environment;
    require(mdb_env_create(&environment));
    require(mdb_env_set_mapsize(environment, 2 * data_bytes));
    require(mdb_env_open(environment, path, flags | MDB_NOSUBDIR | MDB_NOLOCK, 0600));
    return environment;
}

static MDB_txn *begin(MDB_env *environment, unsigned flags, MDB_dbi *table)
{
    MDB_txn *transaction;
    require(mdb_txn_begin(environment, NULL, flags, &transaction));
    require(mdb_dbi_open(transaction, NULL, 0, table));
    return transaction;
}

static void fill(const char *path, uint64_t bytes)
{
    MDB_env *environment = open_environment(path, bytes, MDB_NOSYNC);
    const uint64_t count = bytes / sizeof(struct record);
    for (uint64_t number = 0; number < count;) {
        MDB_dbi table;
        MDB_txn *transaction = begin(environment, 0, &table);
        do {
            struct record record = record_numbered(number);
            require(mdb_put(transaction, table, &(MDB_val){sizeof record.key, &record.key},
                            &(MDB_val){sizeof record.value, record.value}, MDB_APPEND));
        } while (++number < count && number % RECORDS_PER_COMMIT != 0);
        require(mdb_txn_commit(transaction));
    }
    mdb_env_close(environment);
}

void kv_lmdb_prepare(const struct trial *trial)
{
    data_ensure("lmdb", kv_data_bytes(trial), fill);
}

static void look_up(const struct readers *readers, uint32_t thread, uint64_t number)
{
    uint64_t key = htobe64(number);
    MDB_val value;
    require(mdb_get(readers->transactions[thread], readers->table, &(MDB_val){sizeof key, &key}, &value));
    kv_check_value(number, value.mv_data, value.mv_size);
}

static void step(struct worker *worker)
{
    const struct readers *readers = worker->context;
    for (uint32_t i = 0; i < readers->lookups_per_step; i++)
        look_up(readers, worker->index, kv_random_number(worker));
}

void kv_lmdb_measure(const struct trial *trial, struct loop loop)
{
    const struct workload *workload = trial->workload;
    MDB_env *environment = open_environment(data_path("lmdb", kv_data_bytes(trial)).text, kv_data_bytes(trial),
                                            MDB_RDONLY | (workload->out_of_memory ? MDB_NORDAHEAD : 0));
    struct readers readers = {.transactions = trial_allocate(workload->threads * sizeof(MDB_txn *)),
                              .lookups_per_step = (uint32_t)loop.units_per_step};
    for (uint32_t i = 0; i < workload->threads; i++)
        readers.transactions[i] = begin(environment, MDB_RDONLY, &readers.table);
    if (!workload->out_of_memory) /* a leaf holds more than 16 records, so this maps every page */
        for (uint64_t number = 0; number < kv_data_bytes(trial) / sizeof(struct record); number += 16)
            look_up(&readers, 0, number);
    loop.context = &readers;
    loop.step = step;
    timing_measure(trial, &loop);
    for (uint32_t i = 0; i < workload->threads; i++)
        mdb_txn_abort(readers.transactions[i]);
    free(readers.transactions);
    mdb_env_close(environment);
}
