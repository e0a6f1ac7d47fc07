#!/usr/bin/env bash
# Runs one test of `ucache run`: run_test.sh BUILD TEST. Each function test_* is one.
set -Eeuo pipefail
export LC_ALL=C

build=$(realpath "$1")
host=$build/tests/preload/run_host
examples=$(dirname "$(realpath "$0")")/../../../examples
scratch=$(mktemp -d "${TMPDIR:-/var/tmp}/ucache-run-test.XXXXXX")
seed=${UCACHE_SEED:-$((RANDOM + 1))}
RANDOM=$seed
runner=
trap '[[ -z $runner ]] || kill -KILL "$runner"; rm -rf "$scratch"' EXIT
trap 'echo "failed at line $LINENO with UCACHE_SEED=$seed: $BASH_COMMAND" >&2; cat "$scratch/report" >&2' ERR
cd "$scratch"
: >report

needs() {
    command -v "$1" >/dev/null && return
    echo "$1 is missing: install $2" >&2
    [[ ${CI:-} == true ]] && exit 1
    exit 77
}

# What ucache says goes to ./report.
run() {
    "$build/ucache" run --stats "$@" 2>report
}

says() {
    grep -qF -- "$1" report
}

never_says() {
    ! says "$1"
}

# ends STATUS ARGUMENT...
ends() {
    local status=0
    run "${@:2}" || status=$?
    [[ $status == "$1" ]]
}

# The number before a word of the statistics.
count() {
    grep -oE "[0-9]+ $1" report | cut -d' ' -f1
}

# Plays a scene of host.c on the kernel, which shows that it asks for nothing more, and then on the cache.
scene() {
    rm -f data
    "$host" "$@"
    mv data expected
    run --budget 512K --match data -- "$host" "$@"
    cmp data expected
    (($(count misses) > 0))
    never_says warning
}

await() {
    for _ in {1..3000}; do
        "$@" && return
        sleep 0.01
    done
    false
}

# A process that nobody has reaped yet counts as gone.
is_gone() {
    ! grep -qs '^State:.[^Z]' "/proc/$1/task/"*/status
}

test_a_tier_keeps_what_was_read_and_never_serves_stale_bytes() {
    for _ in 1 2; do
        yes "$RANDOM is the version" | head -c 4M >data || true
        sleep 0.1 # a tier keeps nothing of a file whose timestamps could still hide a change
        for _ in 1 2 3; do
            run --budget 512K --match data --tier ssd --tier-size 16M -- dd if=data of=copy bs=64K status=none
            cmp data copy
        done
        grep -qaF "$(head -n 1 data)" ssd
    done
    ends 2 --match data --tier ssd --tier-size 1 -- true
}

test_what_is_written_through_a_descriptor_shows_in_the_map() {
    scene descriptor_writes
}

test_stores_show_in_reads_and_reach_the_file_at_each_sync() {
    scene stores
}

test_stores_are_in_the_file_before_the_kernel_flushes_it() {
    scene flush_order
}

test_truncation_agrees_with_the_map() {
    scene truncation
}

test_mapped_addresses_work_in_system_calls() {
    scene system_calls
}

test_file_locks_are_undisturbed() {
    scene locks
}

test_the_program_may_close_every_descriptor() {
    scene closing
}

test_the_program_may_fork_and_spawn() {
    scene children
}

test_stores_are_written_however_the_program_ends() {
    for way in exit _exit quick_exit execl execvp fexecve last_thread; do
        scene ending "$way"
    done
}

test_a_write_and_a_synced_store_survive_kill() {
    ends 137 --match data -- "$host" killed
    [[ $(head -c 2 data) == sw ]]
}

test_another_writer_is_refused() {
    ends 125 --match data -- "$host" other_writer
    says 'changed from outside'
    says 'are lost'
    [[ $(tail -c 4 data) == more ]]
}

# Only a file whose last change is some ticks of the clock ago stays cached when it is closed.
settled_letters() {
    head -c "$1" /dev/zero | tr '\0' a | tee "${@:2}" >/dev/null
    sleep 0.05
    [[ $(stat -c %z "$2") != *.000000000* ]] || sleep 2
}

test_a_file_that_is_opened_again_is_still_cached() {
    settled_letters 1M data
    run --budget 4M --match data --prefetch none -- "$host" reopening
    says ' 0 prefetches'
    says '1 MiB read'
    run --budget 4M --match data -- "$host" read_then_mapped
}

test_a_change_while_a_file_is_closed_is_seen() {
    settled_letters 8K data
    run --match data -- "$host" rewritten_while_closed
}

test_anothers_stores_to_a_closed_file_are_seen() {
    settled_letters 8292 data
    run --match data -- "$host" stored_while_closed
}

test_closed_files_use_few_descriptors_and_no_space_once_deleted() {
    settled_letters 4K data{0..99}
    ulimit -n 256
    run --match 'data*' -- "$host" many_files
}

test_large_allocations_live_in_the_cache() {
    "$host" heap
    run --budget 512K --heap --policy mru --page-size 16K -- "$host" heap
    (($(count 'heap allocations') >= 6 && $(count evictions) > 1000))
}

test_other_files_are_untouched_and_an_idle_pattern_is_reported() {
    run --match '*.nothing' -- "$host" stores
    says "warning: the pattern '*.nothing' matched no file"
    (($(count misses) == 0))
    rm data
    run --match '*.nothing' --match "$(pwd -P)/da?a" -- "$host" stores
    (($(grep -c warning report) == 1 && $(count misses) > 0))
}

test_a_static_program_gets_a_warning() {
    ends 3 --heap -- "$build/tests/preload/run_static"
    says 'statically linked'
}

test_mistakes_are_named() {
    ends 2 -- true
    says 'give --match'
    ends 2 --heap
    says 'command is missing'
    ends 2 --heap --policy none -- true
    says 'no policy called none'
    ends 2 --heap --prefetch psychic -- true
    says 'no prefetcher named "psychic"'
    ends 2 --heap --budget lots -- true
    says '--budget lots'
    ends 2 --heap --budget 8K -- true
    says 'budget'
    ends 2 --heap --page-size 5000 -- true
    says 'page_size'
    ends 127 --heap -- ./missing
    says 'cannot run ./missing'
    ends 126 --heap -- "$PWD"
}

test_exit_status_and_signals_pass_through() {
    ends 7 --heap -- sh -c 'exit 7'
    ends 143 --heap -- sh -c 'kill -TERM $$'
    local status signal
    for signal in TERM:42 USR1:42 KILL:137; do
        rm -f pid
        "$build/ucache" run --heap -- sh -c 'trap "exit 42" TERM USR1; echo $$ >pid; while :; do sleep 0.02; done' &
        runner=$! status=0
        await test -s pid
        kill "-${signal%:*}" "$runner"
        wait "$runner" || status=$?
        runner=
        [[ $status == "${signal#*:}" ]]
        await is_gone "$(cat pid)"
    done
}

# A call that the linker did not send to next.c would come back to a hook, from a thread of the cache.
test_the_cache_never_calls_a_hook() {
    needs readelf binutils
    local library=$build/libucache-preload.so
    readelf -W --dyn-syms "$library" | awk '$4 == "FUNC" && $7 != "UND" { print $8 }' | sort -u >defined
    readelf -W --relocs "$library" | awk '{ sub(/@.*/, "", $5); print $5 }' | sort -u >called
    grep -qx pread64 defined
    grep -qx fnmatch called
    comm -12 defined called >report
    [[ ! -s report ]]
}

test_the_example_differs_from_its_original_in_three_lines() {
    (($(grep -cvxFf "$examples/mmap_original.c" "$examples/mmap_moved.c") == 3))
    truncate -s 1M data
    [[ $("$build/example-mmap_original" data) == 131072 ]]
    [[ $("$build/example-mmap_moved" data) == 262144 ]]
    [[ $("$build/example-mmap_original" data) == 393216 ]]
}

# ---- Real programs

# records COUNT VALUE_BYTES: input for mdb_load, in key order.
records() {
    printf 'VERSION=3\nformat=print\ntype=btree\nmapsize=1073741824\nHEADER=END\n'
    awk -v count="$1" -v bytes="$2" 'BEGIN {
        for (i = 0; i < count; i++) {
            for (value = sprintf("%010d", i * 7919); length(value) < bytes;)
                value = value value
            printf " key%08d\n %s\n", i, substr(value, 1, bytes - i % 100)
        }
    }'
    echo DATA=END
}

test_lmdb_tools_give_the_same_data() {
    needs mdb_load lmdb-utils
    mkdir stock cached copy compact
    records 5000 1500 >input
    mdb_load -f input stock
    mdb_dump stock >expected
    local under=(--budget 1M --match '*/data.mdb' --)
    run "${under[@]}" mdb_load -f input cached
    (($(count misses) > 0))
    mdb_dump cached | cmp - expected
    run "${under[@]}" mdb_dump cached | cmp - expected
    (($(count evictions) > 1000))
    run "${under[@]}" mdb_stat -ef cached | cmp - <(mdb_stat -ef cached)
    run "${under[@]}" mdb_copy cached copy
    mdb_dump copy | cmp - expected
    run "${under[@]}" mdb_copy -c cached compact
    mdb_dump compact | cmp - expected
}

test_lmdb_dumps_150_mib_in_under_40() {
    needs mdb_load lmdb-utils
    mkdir db
    records 4900 32000 | mdb_load db
    (($(stat -c %s db/data.mdb) >= 150 << 20))
    mdb_dump -p db | cksum >expected
    run --budget 16M --match '*/data.mdb' -- mdb_dump -p db | cksum | cmp - expected
    (($(count evictions) > 30000 && $(count KiB$) < 40 << 10))
}

# mdb_load commits every 100 records, and reads on only then. So what it has read shows what it committed.
test_lmdb_keeps_every_commit_of_a_killed_writer() {
    needs mdb_load lmdb-utils
    records 4000 1000 >input
    grep '^ ' input >rows
    local sent kept status
    for _ in {1..8}; do
        rm -rf db pipe pid
        mkdir db
        mkfifo pipe
        "$build/ucache" run --budget 256K --match data.mdb -- sh -c 'echo $$ >pid; exec mdb_load db' <pipe &
        runner=$! status=0 sent=$((500 + RANDOM % 3000))
        exec 3>pipe
        head -n $((5 + 2 * sent)) input >&3
        kill -KILL "$(cat pid)"
        wait "$runner" || status=$?
        exec 3>&-
        runner=
        mdb_dump -p db | grep '^ ' >found
        kept=$(($(wc -l <found) / 2))
        # The pipe and the reader's buffer hold fewer than 100 records.
        ((status == 137 && kept % 100 == 0 && kept >= (sent - 100) / 100 * 100))
        head -n $((2 * kept)) rows | cmp - found
    done
}

test_fio_verifies_its_mmap_and_psync_engines() {
    needs fio fio
    for engine in mmap psync; do
        local job=(fio --name=job --filename="$engine.dat" --size=8M --ioengine="$engine" --rw=randwrite
            --bsrange=1k-16k --verify=crc32c --verify_fatal=1 --randseed="$seed" --output=output)
        run --budget 1M --match '*.dat' -- "${job[@]}"
        (($(count evictions) > 1000))
        "${job[@]}" --verify_only
    done
}

test_sort_gives_the_same_output_out_of_core() {
    awk -v seed="$seed" 'BEGIN { srand(seed); for (i = 0; i < 6000; i++) printf "%.9f %2000d\n", rand(), i }' >input
    sort input >expected
    run --budget 4M --heap -- sort -S 32M input | cmp - expected
    (($(count 'heap allocations') > 0 && $(count evictions) > 3000))
}

"test_$2"
