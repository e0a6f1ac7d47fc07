#!/usr/bin/env bash
# Runs one test of the ucache-kv command: command_test.sh PROGRAM TEST. Each function test_* is one.
set -euo pipefail
export LC_ALL=C

program=$(realpath "$1")
here=$(dirname "$(realpath "$0")")
scratch=$(mktemp -d "${TMPDIR:-/var/tmp}/ucache-kv-test.XXXXXX")
loader=
trap '[[ -z $loader ]] || kill -KILL "$loader"; rm -rf "$scratch"' EXIT
trap 'echo "failed at line $LINENO: $BASH_COMMAND" >&2' ERR
set -E
cd "$scratch"

kv() {
    "$program" --budget 512K "$@"
}

# prints EXPECTED ARGUMENT...: EXPECTED has backslash escapes.
prints() {
    kv "${@:2}" >output
    printf '%b' "$1" | diff -a - output
}

# fails STATUS MESSAGE ARGUMENT...
fails() {
    local status=0
    kv "${@:3}" 2>message || status=$?
    if [[ $status != "$1" ]] || ! grep -qF -- "$2" message; then
        echo "ucache-kv ${*:3}: wanted status $1 and '$2', got $status and '$(cat message)'" >&2
        exit 1
    fi
}

needs() {
    [[ -r $1 ]] && return
    echo "$1 is missing: install $2" >&2
    [[ ${CI:-} == true ]] && exit 1
    exit 77
}

rows() {
    seq -f '%07.0f' "$1" | sed 's/.*/key&\tthe value of row &/'
}

overwrite() {
    printf '%b' "$3" | dd of="$1" bs=1 seek="$2" conv=notrunc status=none
}

# Leaves a load waiting for more input. A pipe holds 64 KiB, so nearly all the rows are in the tree by then.
start_load() {
    mkfifo pipe
    "$program" --budget 512K load db pipe 2>load-message &
    loader=$!
    exec 3>pipe
    rows 60000 >&3
}

# end_load SIGNAL STATUS
end_load() {
    local status=0
    kill "-$1" "$loader"
    exec 3>&-
    wait "$loader" || status=$?
    loader=
    [[ $status == "$2" ]]
}

test_a_policy_is_chosen_by_name() {
    rows 30000 >input
    for policy in mru lfu s3fifo auto; do
        kv --policy "$policy" load "$policy.db" input
        kv --policy "$policy" dump "$policy.db" | cmp - input
    done
    fails 2 "no policy 'lur'; choose from" --policy lur get mru.db key
}

test_put_get_delete_and_scan_work_across_runs() {
    for key in cherry apple banana date; do
        kv put db "$key" "old $key"
    done
    kv --placement area --engine sync put db banana -1
    kv put db -- --odd ''
    prints '-1\n' get db banana
    kv delete db date
    fails 1 "no key 'date'" get db date
    fails 1 "no key 'date'" delete db date
    prints '--odd\napple\told apple\nbanana\t-1\ncherry\told cherry\n' dump db
    prints 'banana\t-1\ncherry\told cherry\n' scan db b
    prints 'apple\told apple\n' scan db apple banana
    prints 'banana\t-1\n' scan db b bananas
    prints 'apple\told apple\n' scan db a --limit=1
    prints 'sound: keys 4, levels 1, pages in use 1, pages free 0\n' check db
}

test_get_takes_many_keys() {
    rows 30000 >input
    kv load db input
    shuf -n 1000 --random-source=input input >wanted
    cut -f1 wanted | xargs "$program" --budget 512K get db | cmp - <(cut -f2 wanted)
    fails 1 "no key 'a', nor 1 more" get db a key0000002 b key0000002 >output
    printf '\nthe value of row 0000002\n\nthe value of row 0000002\n' | diff - output
    fails 1 "no key 'a'" get db a >output
    [[ ! -s output ]]
    fails 2 'the key has 0 bytes' get db key0000002 ''
}

test_a_scan_runs_backwards() {
    rows 30000 >input
    kv load db input
    kv --reverse dump db | tac | cmp - input
    kv scan db key0000100 key0020000 --reverse | tac | cmp - <(sed -n 100,19999p input)
    prints 'key0030000\tthe value of row 0030000\n' scan db --reverse --limit 1
    prints '' scan db a ''
}

test_mistakes_are_named() {
    kv --help | grep -c 'load  *FILE' >/dev/null
    fails 2 'no command'
    fails 2 "unknown command 'fetch'" fetch db a
    fails 2 'put FILE KEY VALUE' put db a
    fails 2 'unknown option --fast' --fast dump db
    fails 2 '--limit needs a value' dump db --limit
    fails 2 'such as 4096, 512M' --budget lots dump db
    fails 2 'pool or area' --placement heap dump db
    fails 2 'turbo' --engine turbo put db a b
    fails 2 'cannot open db' get db a
    fails 2 'cannot open db' delete db a
    fails 2 'cannot open absent.tsv' load db absent.tsv
    [[ ! -e db ]]
    fails 2 'Is a directory' dump .
    fails 2 'the key has 501 bytes' put db "$(printf '%501s' k)" v
    fails 2 'the value has 1501 bytes' put db k "$(printf '%1501s' v)"
    kv put db a b
    fails 2 'No space left' dump db >/dev/full
}

test_load_takes_files_as_people_save_them() {
    local clean='C:\\new\t"quoted"\ncafé\t1\t2 \nkey only\n😀\tsmile\n'
    printf '%b' "$clean" >plain.tsv
    printf '\xef\xbb\xbf%b' "$clean" >bom.tsv
    sed 's/$/\r/' plain.tsv >crlf.tsv
    tr '\n' '\r' <plain.tsv >cr.tsv
    sed 's/^/\n \t\n/' plain.tsv >blank-lines.tsv
    head -c -1 plain.tsv >no-last-newline.tsv
    { printf 'café\treplaced\n' && cat bom.tsv && printf '\x1a'; } >joined.tsv
    for encoding in UTF-16LE UTF-16BE UTF-32LE UTF-32BE; do
        iconv -f UTF-8 -t $encoding bom.tsv >$encoding-bom.tsv
    done
    for encoding in UTF-16LE UTF-16BE; do
        iconv -f UTF-8 -t $encoding crlf.tsv >$encoding.tsv
    done
    for file in *.tsv; do
        kv load "$file.db" "$file"
        prints "$clean" dump "$file.db"
    done
    dd if=UTF-16LE-bom.tsv bs=1 status=none | kv load piped
    prints "$clean" dump piped
    printf 'caf\xe9\t\x80\n' | kv load legacy - --encoding windows-1252
    prints '€\n' get legacy café
    kv load empty /dev/null
    prints '' dump empty

    # Characters and line ends that straddle the reader's buffers.
    rows 20000 | sed 's/value/😀é/' >long
    sed 's/$/\r/' long | iconv -f UTF-8 -t UTF-16 | kv load long.db
    kv dump long.db | cmp - long
}

test_load_names_the_line_that_it_cannot_take() {
    printf 'a\t1\r\n\r\n\tb\r\n' | fails 2 'standard input, line 3: the key is empty' load db
    prints 'a\t1\n' dump db
    printf 'a\n%501s\n' k | fails 2 'line 2: the key has 501 bytes' load db
    printf 'a\t%1501s\n' v | fails 2 'line 1: the value has 1501 bytes' load db
    printf 'a\n%20000s' v | fails 2 'line 2: longer than' load db
    printf 'a\nb\ncaf\xe9\t1\n' | fails 2 'line 3: byte 0xE9 is not valid here in UTF-8' load db
    printf 'apple\nb\0\n' | fails 2 'line 2: a zero byte' load db
    printf '\xff\xfea\0\n\0b' | fails 2 'line 2: byte 0x62 starts an unfinished character of UTF-16LE' load db
    printf '\t\\\tk\t\\x4\n' | fails 2 'line 1: in an escaped line' load db
    fails 2 "unknown encoding 'runes'" load db /dev/null --encoding runes
    printf 'a,1\nb,2\n' | fails 0 '2 with a key only' load db
    printf 'a\t1\n"b"\t2\n' | fails 0 '(quotes are kept), first on line 2' load db
    printf 'a \t1\n' | fails 0 '1 with spaces around the key' load db
}

test_a_dump_loads_back_whatever_the_bytes() {
    local keys=($'tab\tkey' $'line\nend' ' ' $'\xef\xbb\xbfbom' $'\xff\xfe' 'back\x41slash')
    local values=('plain' $'cr\r' ' ' 'x' $'\x80' $'\t')
    for i in "${!keys[@]}"; do
        kv put db "${keys[i]}" "${values[i]}"
    done
    kv dump db | kv load copy
    for i in "${!keys[@]}"; do
        kv get copy "${keys[i]}" | cmp - <(printf '%s\n' "${values[i]}")
    done
    cmp <(kv dump db) <(kv dump copy)
}

test_dumps_of_real_files_equal_sort() {
    local words=/usr/share/dict/american-english characters=/usr/share/unicode/UnicodeData.txt
    needs $words wamerican
    needs $characters unicode-data
    kv load words $words
    kv dump words | cmp - <(sort -u $words)
    tr ';' '\t' <$characters >characters.tsv
    kv --placement area --page-size 16K load characters characters.tsv
    kv dump characters | cmp - <(sort characters.tsv)
}

test_a_file_of_format_1_still_opens() {
    cp "$here/format-1.kv" db
    kv dump db | cmp - <(rows 300 | sed 101,250d)
    prints 'sound: keys 150, levels 2, pages in use 4, pages free 1\n' check db
    rows 300 | kv load db
    kv dump db | cmp - <(rows 300)
    kv check db
}

test_foreign_and_damaged_files_are_refused_untouched() {
    rows 1000 | tee foreign | kv load db
    for copy in newer short flipped; do
        cp db $copy
    done
    overwrite newer 8 '\x02'
    truncate -s -100 short
    overwrite flipped $(($(stat -c %s db) - 20)) '\xff'
    cksum foreign newer short >before
    fails 2 'foreign: not a ucache-kv file' put foreign a b
    fails 2 'format version 2' put newer a b
    fails 2 'cut short' put short a b
    cksum foreign newer short | cmp - before
    fails 2 'checksum' dump flipped >/dev/null
    fails 2 'checksum' check flipped
}

test_a_file_killed_while_loading_is_refused() {
    kv put db a b
    start_load
    fails 2 'in use by another process' get db a
    fails 2 'in use by another process' put db a c
    end_load KILL 137
    fails 2 'not closed cleanly' get db a
    fails 2 'not closed cleanly' dump db
    fails 2 'not closed cleanly' put db a c
}

test_a_tier_changes_no_answer() {
    rows 20000 >input
    for writes in through back; do
        kv load $writes input --tier ssd --tier-size 8M --tier-writes $writes
        kv dump $writes --tier ssd | cmp - input
        kv put $writes key0000007 'with the tier' --tier ssd --tier-writes $writes
        prints 'with the tier\n' get $writes key0000007 --tier ssd
        kv put $writes key0000007 'behind its back'
        prints 'behind its back\n' get $writes key0000007 --tier ssd
        kv check $writes --tier ssd
    done
    grep -q 'the value of row 0019999' ssd
    fails 0 'nowhere/ssd: tier: not used' check back --tier nowhere/ssd
    fails 2 'need --tier' check back --tier-size 1M
    fails 2 'choose through or back' check back --tier ssd --tier-writes sideways
    fails 2 '256 KiB to 16 TiB' check back --tier ssd --tier-size 1K
}

test_a_terminated_load_keeps_its_rows() {
    start_load
    end_load TERM 143
    kv check db
    kv dump db >kept
    (($(wc -l <kept) > 50000))
    rows "$(wc -l <kept)" | cmp - kept
}

test_a_file_that_cannot_grow_keeps_its_rows() {
    rows 20000 >input
    (ulimit -f 256 && fails 2 'input, line' load db input)
    kv check db
    kv dump db >kept
    [[ -s kept ]]
    rows "$(wc -l <kept)" | cmp - kept
}

test_the_demo_checks_a_tree_ten_times_its_cache_and_cleans_up() {
    mkdir room
    for placement in pool area; do
        kv demo room --placement $placement --seconds 1 --threads 4 >report
        grep -E 'Every value is right.* (1[0-9]|2[0-2])\.[0-9] times' report
        [[ -z $(ls -A room) ]]
    done
    fails 2 'cannot make a file in nowhere' demo nowhere
    fails 2 'lower --budget' demo room --budget 1E
}

"test_$2"
