#!/bin/bash
# Measures what the docs publish, and fills their tables and the chart from the results.
set -euo pipefail
export LC_ALL=C

usage() {
    cat <<'END'
Usage: scripts/bench.sh BUILD [NAME...]   measure everything, or these families or workloads, and print their tables
       scripts/bench.sh --publish BUILD   measure nothing: refill the docs' tables and chart from the results

Results stay in BUILD/bench-results, a CSV for each workload, until that one is measured again. Data files stay in
BUILD/bench-data until a run of everything ends. Options in $BENCH_FLAGS are passed on to ucache-bench.
END
}

# The published method of each family.
options_of() {
    case $1 in
    hit | miss) echo --repetitions 5 --seconds 0.4 ;;
    parts) echo --seconds 1.5 ;;
    sqlite) echo --memory 32M --seconds 0.4 ;;
    remote) echo --file 1G --seconds 0.6 ;;
    *) echo --seconds 0.6 ;;
    esac
}

fail() {
    echo "bench.sh: $*" >&2
    exit 2
}

# Rows are printed a workload at a time, so a run that fails or is stopped still leaves whole files.
measure() {
    local started=$SECONDS options status=0
    read -ra options <<<"$(options_of "${1%%-*}") ${BENCH_FLAGS:-}"
    "$program" --csv --keep --directory "$data" "${options[@]}" "$1" |
        awk -F, 'NR == 1 { heading = $0; next }
                 $1 != last { last = $1; file = ENVIRON["results"] "/" $1 ".csv"; print heading >file }
                 { print >file; fflush(file) }' || status=$?
    echo "bench.sh: $1 took $((SECONDS - started)) s" >&2
    ((status <= 1)) || exit "$status"
    return "$status"
}

# Takes awk's assignments, and pages.
tables() {
    awk -f "$scripts/bench-tables.awk" reading=help "$results/workloads.txt" reading=csv "$results"/*.csv reading=page "$@"
}

draw_chart() {
    if ! command -v gnuplot >/dev/null; then
        echo "bench.sh: no chart, since gnuplot is not installed" >&2
        return 1
    fi
    (cd "$results" && gnuplot "$scripts/bench-chart.gp" >speed.svg)
}

publish() {
    local page
    compgen -G "$results/*.csv" >/dev/null || fail "there are no results in $results; measure first"
    for page in "${pages[@]}"; do
        tables refill=1 "$page" >"$results/page.md"
        cmp -s "$results/page.md" "$page" || cp "$results/page.md" "$page"
    done
    rm "$results/page.md"
    if draw_chart && ! grep -q 'no figure' "$results/speed.svg"; then
        cp "$results/speed.svg" "$root/docs/speed.svg"
    else
        echo "bench.sh: docs/speed.svg stays as it was: the new chart is incomplete" >&2
    fi
}

publishing=
case ${1:-} in
-h | --help) usage && exit ;;
--publish) publishing=1 && shift ;;
esac
if [[ ${1:--} == -* || ($publishing && $# != 1) ]]; then
    usage >&2
    exit 2
fi
[[ -x $1/ucache-bench ]] || fail "there is no $1/ucache-bench; run make bench"
scripts=$(cd "$(dirname "$0")" && pwd)
root=${scripts%/*}
build=$(cd "$1" && pwd)
shift
program=$build/ucache-bench
data=$build/bench-data
export results=$build/bench-results
pages=("$root/README.md" "$root"/docs/*.md)
mkdir -p "$results"
"$program" --help | sed '1,/^Workloads/d' >"$results/workloads.txt"

if [[ $publishing ]]; then
    publish
    exit
fi

names=("$@")
if (($# == 0)); then
    mapfile -t names < <(awk '/^  [a-z]/ { sub(/-.*/, "", $1); if (!seen[$1]++) print $1 }' "$results/workloads.txt")
fi
mkdir -p "$data"
failed=0
for name in "${names[@]}"; do
    measure "$name" || failed=1
done
(($# > 0)) || rm -r "$data"
if compgen -G "$results/*.csv" >/dev/null; then
    tables wanted="${names[*]}" "${pages[@]}"
    ! draw_chart || echo "bench.sh: the chart is $results/speed.svg" >&2
fi
exit "$failed"
