#!/usr/bin/env bash
# Runs one test of unmodified DuckDB under `ucache run`: duckdb_test.sh BUILD TEST. Each function test_* is one.
set -Eeuo pipefail
export LC_ALL=C

build=$(realpath "$1")
here=$(dirname "$(realpath "$0")")
packages=$build/duckdb/node_modules
scratch=$(mktemp -d "${TMPDIR:-/var/tmp}/ucache-duckdb-test.XXXXXX")
trap 'rm -rf "$scratch"' EXIT
trap 'echo "failed at line $LINENO: $BASH_COMMAND" >&2; cat "$scratch/report" >&2' ERR
cd "$scratch"
: >report

rows="SELECT n AS id, (hash(n) >> 1)::BIGINT AS noise, md5(n::VARCHAR) AS digest, (n % 7)::INTEGER AS kind,
    CASE WHEN n % 3 > 0 THEN 'tag ' || n % 40 END AS tag, (hash(-n) % 100000) / 4 AS price FROM range(200000) AS t(n)"
narrow="SELECT kind, bit_xor(noise) FROM 't.parquet' GROUP BY ALL ORDER BY ALL"
queries=("$narrow"
    "SELECT count(*), bit_xor(hash(t)) FROM 't.parquet' AS t"
    "SELECT id, digest FROM 't.parquet' WHERE id IN (5, 77777, 199999) ORDER BY id"
    "SELECT a.tag, sum(b.price) FROM 't.parquet' a JOIN 't.parquet' b ON a.id = b.id + 9 GROUP BY ALL ORDER BY ALL")

stock() {
    "$build/duckdb-sql" "$@"
}

# cached OPTIONS SQL...; what ucache says goes to ./report.
cached() {
    # shellcheck disable=SC2086 # the options are several words
    "$build/ucache" run --stats --match '*.parquet' --prefetch parquet $1 -- \
        "$build/duckdb-sql" "SET enable_external_file_cache = false" "${@:2}" 2>report
}

count() {
    grep -oE "[0-9]+ $1" report | cut -d' ' -f1
}

loaded_pages() {
    echo $(($(count misses) + $(count prefetches)))
}

# write QUERY [OPTIONS]
write() {
    stock "COPY ($1) TO 't.parquet' (ROW_GROUP_SIZE 20000 ${2:-})" >/dev/null
}

expect_the_chunks_that_duckdb_sees() {
    stock "SELECT row_group_id, column_id, least(nullif(dictionary_page_offset, 0), data_page_offset),
        total_compressed_size FROM parquet_metadata('t.parquet') ORDER BY 1, 2" >expected
    (($(wc -l <expected) >= 20))
    "$build/tests/parquet/parquet_chunks" <t.parquet | diff expected -
}

expect_a_sound_file() {
    expect_the_chunks_that_duckdb_sees
    stock "${queries[@]}" >expected
    for options in '--budget 2M' '--budget 4M --page-size 64K --policy auto'; do
        cached "$options" "${queries[@]}" | diff expected -
        (($(count prefetches) > 0 && $(count evictions) > 0))
    done
    # Two columns cost their own pages, and two more for each of their chunks at most.
    local wanted
    wanted=$(stock "SELECT sum(total_compressed_size) // $(getconf PAGESIZE) + 2 * count(*) + 8
        FROM parquet_metadata('t.parquet') WHERE path_in_schema IN ('kind', 'noise')")
    cached '--budget 64M' "$narrow" >/dev/null
    (($(count prefetches) > 0 && $(loaded_pages) <= wanted))
}

rewrite_with() {
    write "$rows"
    mv t.parquet original
    node "$here/rewrite.cjs" "$packages" "$1" original t.parquet
    [[ $(stock "SELECT created_by FROM parquet_file_metadata('t.parquet')") == *"$2"* ]]
}

test_files_from_duckdb() {
    write "$rows"
    expect_a_sound_file
    write "SELECT *, [id, kind] AS list, {'a': tag, 'b': MAP {kind: [price]}} AS nest FROM ($rows)" \
        ', COMPRESSION zstd, PARQUET_VERSION v2'
    expect_a_sound_file
}

test_files_from_arrow() {
    rewrite_with arrow parquet-rs
    expect_a_sound_file
}

test_files_from_hyparquet() {
    rewrite_with hyparquet hyparquet
    expect_a_sound_file
}

test_a_repeated_query_reads_nothing() {
    write "$rows"
    cached '--budget 64M' "$narrow" >/dev/null
    local once
    once=$(loaded_pages)
    cached '--budget 64M' "SELECT sleep_ms(50)" "$narrow" "$narrow" "$narrow" >/dev/null
    (($(loaded_pages) <= once + 20))
}

test_duckdb_reads_what_it_has_just_written() {
    local steps=()
    for limit in 90000 50000 120000; do
        steps+=("COPY ($rows LIMIT $limit) TO 't.parquet' (ROW_GROUP_SIZE 20000, USE_TMP_FILE false)" "${queries[1]}")
    done
    stock "${steps[@]}" >expected
    cached '--budget 32M' "${steps[@]}" | diff expected -
    (($(count prefetches) > 0))
}

test_an_encrypted_file_is_read_without_prefetch() {
    local key="SET force_mbedtls_unsafe = 'true'; PRAGMA add_parquet_key('k', '0123456789abcdef')"
    local query="SELECT bit_xor(noise) FROM read_parquet('t.parquet', encryption_config = {footer_key: 'k'})"
    stock "$key" "COPY ($rows) TO 't.parquet' (ENCRYPTION_CONFIG {footer_key: 'k'})" >/dev/null
    stock "$key" "$query" >expected
    cached '--budget 8M' "$key" "$query" | diff expected -
    grep -q 't.parquet: Parquet prefetch is off, since it is encrypted' report
    (($(count prefetches) == 0))
}

test_the_commands_of_the_manual_work() {
    ln -s "$build" build
    ln -s "$here/../../../bench" bench
    # The benchmark has a test of its own, and the build is made already.
    # shellcheck disable=SC2016 # the backquotes are Markdown's
    sed -n '/^```sh$/,/^```$/p' "$here/../../../docs/parquet.md" | grep -vE '^(```|make$|build/ucache-bench)' >commands
    bash -e commands >output 2>report
    (($(grep -cx '3 14286 714307143' output) == 2 && $(grep -cE ' [1-9][0-9]* prefetches' report) == 2))
}

# It fails a contender whose rows differ from stock DuckDB's.
test_the_benchmark_reports_every_workload() {
    "$build/ucache-bench-duckdb" --directory . --file 8M --repetitions 1 --csv >output 2>report
    for workload in $("$build/ucache-bench-duckdb" --help | sed '1,/^Workloads/d' | awk '{ print $1 }'); do
        grep -qE "^$workload,parquet,([a-z]*,[0-9.]+,|.*,skipped,.*cgroup)" output
    done
    (($(wc -l <output) > 20))
}

"test_$2"
