#!/bin/bash
# Runs ucache-bench at tiny sizes and checks the shape of what it prints, never a speed.
# Usage: smoke_test.sh PROGRAM BEHAVIOUR
set -euo pipefail

program=$1
work=$(mktemp -d "${TMPDIR:-/var/tmp}/bench-test.XXXXXX")
trap 'rm -rf "$work"' EXIT
mkdir "$work/data"
tiny=("$program" --directory "$work/data" --seconds 0.02 --repetitions 1 --memory 8M --file 32M --resident 2M
    --sparse 1G --scale-down 250)

fail() {
    cat "$work/out"
    echo "FAILED: $*"
    exit 1
}

expect_status() {
    local wanted=$1 status=0
    shift
    "$@" >"$work/out" 2>&1 || status=$?
    ((status == wanted)) || fail "status $status in place of $wanted from: $*"
}

expect_line() {
    grep -Eq -- "$1" "$work/out" || fail "no line matches: $1"
}

expect_no_files() {
    [[ -z $(ls -A "$work/data") ]] || fail "data files were left behind"
}

# Only a peer may be skipped, and only for something that this host lacks.
reports_every_workload() {
    "${tiny[@]}" --csv >"$work/out" || fail "a trial failed"
    expect_line '^workload,contender,step,median,unit,spread_%,p50_us,p99_us,.*,peer,ratio,target,verdict,"note"$'
    "$program" --help | sed '1,/^Workloads/d' >"$work/listed"
    awk '
        function complain(text) { print text; bad = 1 }
        NR == FNR { if (/^  [a-z]/) workload = $1; else for (i = 1; i <= NF; i++) listed[workload "," $i]; next }
        FNR == 1 { next }
        { seen[$1 "," $2] }
        $14 == "skipped" {
            print "skipped: " $0
            if ($2 ~ /^(pool|area)/ || $15 !~ /cgroup|io_uring|advice|direct I/ && (ci || $15 !~ /not installed/))
                complain("no reason to skip: " $0)
            next
        }
        NF != 15 || !($4 > 0) || $5 == "" { complain("no figure: " $0) }
        $1 ~ /^miss/ && !($7 > 0 && $8 >= $7) { complain("no percentiles: " $0) }
        $11 != "" && $14 != "no peer" && !($12 != "" && ($13 == "") == ($14 == "")) { complain("no ratio: " $0) }
        END {
            for (pair in listed) { pairs++; if (!(pair in seen)) complain("no row for " pair) }
            exit bad || !pairs
        }
    ' ci="${CI:+1}" "$work/listed" FS=, "$work/out" || fail "malformed report"
    for step in map read sync evict unmap; do
        expect_line "^scale-size,area-10x,$step,"
    done
    expect_no_files
}

prints_a_table_of_the_chosen_contenders() {
    expect_status 0 "${tiny[@]}" --repetitions 3 --only pool,mmap hit-hot
    expect_line '^  contender +median +unit +spread_% .* peer +ratio +target +verdict$'
    expect_line '^  pool +[0-9]+ +hits/s +[0-9]+ .* mmap +[0-9.]+ +0\.40 +(met|BELOW)$'
    ! grep -Eq 'area|hit-random' "$work/out" || fail "ran more than was chosen"
}

fails_a_contender_that_reads_wrong_bytes() {
    expect_status 0 "${tiny[@]}" --keep --only mmap hit-hot
    dd if=/dev/zero of="$(echo "$work"/data/*/plain-*)" bs=4096 seek=2 count=1 conv=notrunc status=none
    expect_status 1 "${tiny[@]}" --keep hit-hot hit-read
    for contender in pool area mmap pread; do
        expect_line "^  $contender +FAILED +wrong bytes at offset"
    done
}

cleans_up_after_a_signal() {
    "${tiny[@]}" --seconds 100 hit-hot >"$work/out" 2>&1 &
    local bench=$! status=0
    until compgen -G "$work/data/*/plain-*" >/dev/null; do
        kill -0 "$bench" || fail "it ended by itself"
        sleep 0.02
    done
    kill -TERM "$bench"
    wait "$bench" || status=$?
    ((status == 143)) || fail "status $status after SIGTERM"
    expect_no_files
    local own_groups
    own_groups=$(sed -n 's|^[0-9]*:memory:|/sys/fs/cgroup/memory|p; s|^0::|/sys/fs/cgroup|p' /proc/self/cgroup)
    while read -r group; do
        [[ ! -e $group/ucache-bench.$bench ]] || fail "the cgroup was left behind"
    done <<<"$own_groups"
}

expect_refusal() {
    expect_status 2 "${tiny[@]}" "${@:2}"
    expect_line "$1"
}

refuses_bad_arguments() {
    expect_refusal 'no workload "mis"' mis
    expect_refusal 'no contender "lmdb"' --only pool,lmdb scan
    expect_refusal '--memory lots' --memory lots
    expect_refusal '--file must be at least' --memory 16M
    expect_refusal '--seconds must' --seconds nan
    expect_refusal '--repetitions must' --repetitions 0
    expect_status 1 "${tiny[@]}" --directory "$work/missing"
    expect_line 'cannot use .*missing.*No such file'
    expect_no_files
}

"$2"
