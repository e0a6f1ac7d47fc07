#!/bin/bash
# ucache replay, as a user runs it. Usage: command_test.sh PROGRAM BEHAVIOUR
set -euo pipefail

program=$(realpath "$1")
work=$(mktemp -d "${TMPDIR:-/var/tmp}/replay-test.XXXXXX")
trap 'rm -rf "$work"' EXIT
cd "$work"
for _ in {1..20}; do seq 1000 1099; done >loop

fail() {
    head -c 4000 out err
    echo "FAILED: $*"
    exit 1
}

needs() {
    for tool; do
        command -v "$tool" >/dev/null && continue
        echo "$tool is not installed"
        [[ ${CI:-} == true ]] && exit 1
        exit 77
    done
}

replay() {
    "$program" replay "$@" >out 2>err || fail "status $? from: $*"
}

printed() {
    grep -Eq -- "$1" "${2:-out}" || fail "no line matches: $1"
}

refuses() {
    local status=0
    "$program" replay "${@:2}" >out 2>err || status=$?
    ((status == 2)) || fail "status $status from: ${*:2}"
    printed "$1" err
    [[ ! -s out ]] || fail "a refusal printed results"
}

# With room for 99 of a loop's 100 pages, LRU always misses, and the best is a miss every 99 requests.
test_csv_has_a_row_for_each_policy_and_size() {
    replay loop --policy lru,optimal --pages 99,100,99999999999999 --csv
    diff - out <<EOF || fail "wrong CSV"
policy,pages,requests,misses,miss_ratio
lru,99,2000,2000,1.000000
lru,100,2000,100,0.050000
lru,99999999999999,2000,100,0.050000
optimal,99,2000,119,0.059500
optimal,100,2000,100,0.050000
optimal,99999999999999,2000,100,0.050000
EOF
}

test_a_trace_alone_gets_every_policy_and_a_recommendation() {
    replay loop
    printed '^loop: 2000 requests to 100 pages'
    for policy in clock fifo lru mru lfu sieve s3fifo lirs lhd mglru get-scan auto optimal; do
        printed "^$policy( +[01]\.[0-9]{4}){9}$"
    done
    printed '^Recommended: mru,'
}

test_compressed_traces_are_read_from_files_and_pipes() {
    needs gzip bzip2 xz zstd lz4
    awk 'BEGIN { srand(1); for (i = 0; i < 100000; i++) print int(rand() * 50000) }' >plain
    replay - --policy optimal --pages 500 --csv <plain
    printed '^optimal,500,100000,'
    mv out expected
    for packer in gzip bzip2 xz zstd lz4; do
        "$packer" -c <plain >packed
        replay packed --policy optimal --pages 500 --csv
        cmp out expected || fail "$packer, from a file"
        "$packer" -c <plain | replay - --policy optimal --pages 500 --csv
        cmp out expected || fail "$packer, from a pipe"
        head -c -3 packed >short
        refuses "$packer failed" short
    done
    PATH=/nowhere "$program" replay packed 2>err && fail "it needs no lz4"
    printed 'cannot run lz4: install it' err
}

test_expansion_past_the_limit_is_refused() {
    needs gzip
    awk 'BEGIN { line = sprintf("#%1000s", ""); for (i = 0; i < 60000; i++) print line }' | gzip >bomb
    refuses 'unpacks to more than 200 times' bomb
    awk 'BEGIN { for (i = 0; i < 300; i++) print 1, 65536, 0, i }' >runs
    refuses 'line [0-9]+: the runs make more than 200 requests' runs
}

test_the_plot_is_svg_or_png_whatever_the_names() {
    needs gnuplot
    local name="it's a \"loop\" \`x\`_1"
    cp loop "$name"
    replay "$name" --policy lru,optimal --pages 50,10 --plot "$name.svg"
    for text in '<svg' '>lru<' '>optimal<' '>miss ratio<' '2000 requests'; do
        printed "$text" "$name.svg"
    done
    replay loop --policy lru --pages 10 --plot one.PNG
    [[ $(head -c 4 one.PNG | tail -c 3) == PNG ]] || fail "not a PNG"
}

test_mistakes_are_refused_with_the_cause() {
    refuses "no policy 'lur'.* lru, .* optimal" loop --policy lru,lur
    refuses "no policy ''" loop --policy lru,
    refuses "--pages '0'" loop --pages 0
    refuses "--pages '000'" loop --pages 1,000
    refuses "--pages '050': commas" loop --pages 1,050
    refuses "--pages '1G'" loop --pages 1G
    refuses 'must end in .svg or .png' loop --plot plot.pdf
    refuses 'cannot write missing/plot.svg' loop --plot missing/plot.svg
    refuses '--format xml' loop --format xml
    refuses 'unknown option --csv=1' loop --csv=1
    refuses 'cannot open missing' missing
    refuses 'Is a directory' .
    printf '1\nx\n' | refuses "standard input: line 2: 'x'" -
}

"test_$2"
