#!/bin/bash
# Runs ucache-bench and scripts/bench.sh at tiny sizes and checks the shape of what it prints, never a speed.
# Usage: smoke_test.sh PROGRAM BEHAVIOUR
set -euo pipefail

program=$1
checkout=$(cd "$(dirname "$0")/.." && pwd)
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

# A copy of the script and the pages, so that publishing changes nothing in the checkout.
copy_checkout() {
    mkdir "$work/scripts" "$work/docs" "$work/build"
    cp "$checkout"/scripts/bench* "$work/scripts"
    ln -s "$program" "$work/build/ucache-bench"
    script=$work/scripts/bench.sh
    results=$work/build/bench-results
    touch "$work/README.md" "$work/docs/page.md"
}

# Only a peer may be skipped, and only for something that this host lacks.
reports_every_workload() {
    copy_checkout
    cp "$checkout/README.md" "$work"
    cp "$checkout"/docs/*.md "$work/docs"
    BENCH_FLAGS=${tiny[*]:3} expect_status 0 "$script" "$work/build"
    [[ ! -e $work/build/bench-data ]] || fail "data files were left behind"
    expect_status 0 "$script" --publish "$work/build"
    ! grep -v 'no results for remote\|speed.svg stays\|not installed' "$work/out" || fail "a marker names what is not measured"
    awk 'NR == 1 || FNR > 1' "$results"/*.csv >"$work/out"
    expect_line '^workload,contender,step,median,unit,spread_%,p50_us,p99_us,.*,peer,ratio,target,verdict,"note"$'
    "$program" --help | sed '1,/^Workloads/d' >"$work/listed"
    awk '
        function complain(text) { print text; bad = 1 }
        NR == FNR { if (/^  [a-z]/) workload = $1; else for (i = 1; i <= NF; i++) listed[workload "," $i]; next }
        FNR == 1 { next }
        { seen[$1 "," $2] }
        $14 == "skipped" {
            print "skipped: " $0
            if ($2 ~ /^(pool|area)/ || $15 !~ /cgroup|io_uring|AIO|advice|direct I/ && (ci || $15 !~ /not installed/))
                complain("no reason to skip: " $0)
            next
        }
        NF != 15 || !($4 > 0 || $1 ~ /^parts/ && $4 == "0") || $5 == "" { complain("no figure: " $0) }
        $1 ~ /^sweep-page/ && $2 != "fio" && $9 > 0 {
            kib = substr($1, 12) * ($1 ~ /M$/ ? 1024 : 1)
            if ($9 < kib / 2) complain("not that page size: " $0)
        }
        $1 ~ /^(miss|sweep)/ && !($7 > 0 && $8 >= $7) { complain("no percentiles: " $0) }
        $11 != "" && $14 != "no peer" && !($12 != "" && ($13 == "") == ($14 == "")) { complain("no ratio: " $0) }
        END {
            for (pair in listed) { pairs++; if (!(pair in seen)) complain("no row for " pair) }
            exit bad || !pairs
        }
    ' ci="${CI:+1}" "$work/listed" FS=, "$work/out" || fail "malformed report"
    for step in map read sync evict unmap; do
        expect_line "^scale-size,area-10x,$step,"
    done
}

# Time after the last step is in no part, and on a busy machine there can be any amount of it.
accounts_for_the_time_of_a_miss() {
    expect_status 0 "${tiny[@]}" --scale-down 1 --csv parts-list
    awk -F, '
        $14 == "skipped" { next }
        $3 ~ /^(choosing|page tables|reading|bookkeeping)$/ { sum[$2] += $4; parts[$2] += $4 > 0 }
        $3 ~ /writing/ && $4 != 0 { bad = 1 }
        $3 == "measured" { seen = 1; bad = bad || parts[$2] != 4 || sum[$2] > $4 * 1.02 }
        END { exit bad || !seen }
    ' "$work/out" || fail "a part is missing or counted twice"
}

compares_with_the_fastest_peer() {
    expect_status 0 "${tiny[@]}" --csv --only pool,fio,fio-deep,fio-aio miss-list
    awk -F, '
        $2 ~ /^fio/ { rate[$2 "*"] = $4; if ($4 > best) best = $4 }
        $11 ~ /\*$/ { peer = $11 }
        END { exit peer == "" || rate[peer] + 0 != best + 0 }
    ' "$work/out" || fail "the peer is not the fastest"
    expect_no_files
}

publishes_what_was_measured() {
    copy_checkout
    expect_status 2 "$script" --publish "$work/build"
    expect_status 2 "$script" "$work/build" mis
    cat >"$results/miss-1.csv" <<'END'
workload,contender,step,median,unit,spread_%,p50_us,p99_us,read_KiB,memory_MiB,peer,ratio,target,verdict,"note"
miss-1,pool,,22649,misses/s,3,41.0,1729,,,mmap,1.71,1.30,met,"a, ""b"""
miss-1,pool,,22649,misses/s,3,41.0,1729,,,fio*,0.94,0.97,BELOW,
miss-1,area,,,,,,,,,,,,FAILED,"why"
miss-1,mmap,,13200,misses/s,3,57.0,987,,,,,,,
miss-1,fio,,2412345,misses/s,3,,,,,,,,,
END
    local marker
    for marker in 'ratios:note miss-1' 'grid miss-1::best' 'grid:p50_us,p99_us miss-1:pool' 'ratios miss'; do
        printf 'prose\n<!-- bench %s -->\nold\n<!-- /bench -->\n' "$marker"
    done >"$work/docs/page.md"
    expect_status 0 "$script" --publish "$work/build"
    expect_line 'page.md:14: this table stays as it was, with no results for miss-2'
    [[ ! -e $work/docs/speed.svg ]] || fail "an incomplete chart was published"
    [[ -z ${CI:-} && -z $(command -v gnuplot) ]] || grep -q '>1\.71<' "$results/speed.svg" || fail "no bar in the chart"
    expect_status 0 "$script" --publish "$work/build"
    tr -d '`' <"$work/docs/page.md" | grep -v '^<!--\|^|---\|^$' >"$work/out"
    diff - "$work/out" <<'END' || fail "wrong tables"
prose
| work | contender | figure | peer | its figure | ratio | target | verdict | note |
| miss-1: random misses, 1 thread | pool | 22,600 misses/s | mmap | 13,200 | 1.71x | 1.3x | met | a, "b" |
| | pool | 22,600 misses/s | fio, the best | 2.41 M | **0.94x** | 0.97x | **missed** | |
| | area | | | | | | FAILED | why |
prose
| misses/s | pool | area | mmap | fio | target |
| miss-1: random misses, 1 thread | 22,600 (**0.94x**) | FAILED | 13,200 | 2.41 M | 0.97x |
prose
| p50 us / p99 us | pool |
| miss-1: random misses, 1 thread | 41.0 / 1,730 |
prose
old
END
    printf '<!-- bench ratios miss-1 -->\nprose\n' >"$work/README.md"
    expect_status 1 "$script" --publish "$work/build"
    grep -q prose "$work/README.md" || fail "an open marker cost the rest of the page"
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
