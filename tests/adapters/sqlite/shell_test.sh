#!/bin/bash
# The extension in the distribution's own sqlite3 shell.
# Usage: shell_test.sh BUILD NAME, for the function test_NAME
set -euo pipefail
build=$(realpath "$1")
root=$(realpath "$(dirname "$0")/../../..")
work=$(mktemp -d "${TMPDIR:-/var/tmp}/ucache-sqlite.XXXXXX")
trap '"$root/tests/store/remote/servers.sh" stop "$work/servers"; rm -rf "$work"' EXIT
trap 'exit 1' HUP INT TERM
cd "$work"
seed=${UCACHE_SEED:-$(date +%s)}
echo "UCACHE_SEED=$seed"
RANDOM=$seed

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

expect() {
    [[ $2 == "$1" ]] || fail "got '$2' in place of '$1'"
}

# Each takes a file, with any parameters, and then commands.
stock() {
    sqlite3 -bail -init /dev/null :memory: ".open file:$1" ".timeout 300000" "${@:2}"
}

ours() {
    local joint='?'
    [[ $1 != *'?'* ]] || joint='&'
    # The pragma's answer shows that the opening worked: otherwise the shell goes on with a database in memory.
    local output
    output=$(sqlite3 -bail -init /dev/null :memory: ".log stderr" ".load $build/ucache_sqlite" \
        ".open file:$1${joint}vfs=ucache" ".timeout 300000" "${@:2}" "PRAGMA ucache_stats") || return
    [[ $output == *'"misses"'* ]] || return
    tail -n 1 <<<"$output" >stats
    sed '$d' <<<"$output"
}

last_stat() {
    sed -E "s/.*\"$1\":([0-9]+).*/\1/" stats
}

test_the_extension_exports_only_its_entry_point() {
    expect sqlite3_ucachesqlite_init "$(nm -D --defined-only --format=just-symbols "$build/ucache_sqlite.so")"
}

random_sql() {
    echo "CREATE TABLE t(id INTEGER PRIMARY KEY, v, padding); CREATE INDEX by_v ON t(v);"
    for _ in {1..30}; do
        local first=$((RANDOM % 600))
        case $((RANDOM % 8)) in
        0) echo "DELETE FROM t WHERE id BETWEEN $first AND $first + 100;" ;;
        1) echo "UPDATE t SET v = (v * 31 + id) % 1000 WHERE id % $((RANDOM % 20 + 1)) = 0;" ;;
        2) echo "VACUUM; SELECT count(*), sum(v), sum(length(padding)) FROM t;" ;;
        *) echo "REPLACE INTO t SELECT value, value * $RANDOM % 1000, printf('%0$((RANDOM % 2000))d', value)
                 FROM generate_series($first, $first + $((RANDOM % 100)));" ;;
        esac
    done
}

test_every_page_size_and_journal_mode_gives_stock_content() {
    local size mode wanted
    for size in 512 1024 2048 4096 8192 16384 32768 65536; do
        random_sql >changes.sql
        wanted=$(stock :memory: ".read changes.sql" .sha3sum)
        for mode in delete truncate persist memory off wal; do
            rm -f x.db*
            expect "$mode"$'\n'"$wanted" "$(ours "x.db?budget=512K" ".output /dev/null" \
                "PRAGMA page_size = $size; PRAGMA synchronous = OFF; PRAGMA cache_size = 4;
                 PRAGMA mmap_size = $((RANDOM % 2 << 30)); PRAGMA wal_autocheckpoint = 50" .output \
                "PRAGMA journal_mode = $mode" ".read changes.sql" .sha3sum)"
            expect "$size ok ${wanted##*$'\n'}" \
                "$(stock x.db "PRAGMA page_size" "PRAGMA integrity_check" .sha3sum | paste -s -d ' ')"
        done
    done
}

test_four_processes_lose_no_update() {
    local mode way process processes
    for _ in {1..60}; do
        echo "BEGIN IMMEDIATE; UPDATE t SET v = v + 1; COMMIT; SELECT 'torn' WHERE (SELECT min(v) < max(v) FROM t);"
    done >bumps.sql
    for mode in delete wal; do
        stock $mode.db "PRAGMA page_size = 1024; PRAGMA journal_mode = $mode;
            CREATE TABLE t AS SELECT 0 AS v, randomblob(200) FROM generate_series(1, 400)" >/dev/null
        processes=()
        for way in ours stock ours ours; do
            (
                seen=$($way $mode.db "PRAGMA synchronous = OFF; PRAGMA cache_size = 4; PRAGMA wal_autocheckpoint = 50" \
                    ".read bumps.sql")
                expect 50 "$seen"
            ) &
            processes+=($!)
        done
        for process in "${processes[@]}"; do wait "$process"; done
        expect "240|240" "$(stock $mode.db "SELECT min(v), max(v) FROM t")"
    done
}

start_servers() {
    # Unpacked and not installed, since the package would start a server on every interface.
    PATH=$PATH:/usr/sbin:$build/nginx/usr/sbin:$work/usr/sbin
    if ! command -v nginx >/dev/null; then
        apt-get download -qq nginx nginx-light || { apt-get update -qq && apt-get download -qq nginx nginx-light; }
        for package in *.deb; do dpkg -x "$package" .; done
    fi
    "$root/tests/store/remote/servers.sh" start "$work/servers"
    # shellcheck source=/dev/null
    source "$work/servers/env"
    web=http://127.0.0.1:$UCACHE_TEST_HTTP_PORT s3=s3://$UCACHE_TEST_BUCKET
}

publish() {
    cp "$1" "$UCACHE_TEST_WEB_ROOT"
    curl -q --silent --show-error --fail --upload-file "$1" --aws-sigv4 aws:amz:us-east-1:s3 \
        --user "$AWS_ACCESS_KEY_ID:$AWS_SECRET_ACCESS_KEY" --header "x-amz-content-sha256: UNSIGNED-PAYLOAD" \
        "$AWS_ENDPOINT_URL/$UCACHE_TEST_BUCKET/$1"
}

expect_failure() {
    local cause=$1
    ! ours "${@:2}" >/dev/null 2>errors || fail "no failure from: ${*:2}"
    grep -Eq "$cause" errors || fail "no '$cause' in: $(<errors)"
}

test_urls_are_queried_in_place() {
    start_servers
    stock x.db "PRAGMA journal_mode = WAL;
        CREATE TABLE t AS SELECT value AS id, randomblob(200) FROM generate_series(1, 20000)" >/dev/null
    publish x.db
    local place wanted
    wanted=$(stock x.db .sha3sum)
    for place in "$web" "$s3"; do
        expect 777 "$(ours "$place/x.db" "SELECT id FROM t WHERE rowid = 777")"
        (($(last_stat network_bytes) < $(stat -c %s x.db) / 8)) || fail "a lookup fetched too much: $(<stats)"
        expect $'9999999\nok\n'"$wanted" \
            "$(ours "$place/x.db?budget=1M" "PRAGMA mmap_size = 9999999" "PRAGMA integrity_check" .sha3sum)"
        expect_failure "readonly database" "$place/x.db" "DELETE FROM t"
        expect_failure "ucache: .*404" "$place/missing.db"
    done
    expect 777 "$(ours "$web/x.db%3Fa=1%26b=2" "SELECT id FROM t WHERE rowid = 777")"
    expect 20000 "$(ours local.db "ATTACH '$s3/x.db' AS far; CREATE TABLE t AS SELECT * FROM far.t" \
        "SELECT count(*) FROM main.t")"

    for _ in 1 2; do expect "$wanted" "$(ours "$s3/x.db?tier=tier&tier_size=32M" .sha3sum)"; done
    (($(last_stat tier_read_bytes) > $(last_stat network_bytes))) || fail "the tier was cold: $(<stats)"

    stock x.db "DELETE FROM t WHERE id > 10000; VACUUM"
    local replace=".system cp x.db $UCACHE_TEST_WEB_ROOT/x.db"
    cp "$UCACHE_TEST_WEB_ROOT/x.db" old.db
    expect_failure "disk I/O error" "$web/x.db" "SELECT id FROM t WHERE rowid = 1" "$replace" "SELECT sum(id) FROM t"
    grep -q "ucache: .*chang" errors || fail "no cause in: $(<errors)"
    cp old.db "$UCACHE_TEST_WEB_ROOT/x.db"
    expect $'20000\n20000|10000' "$(ours "$web/x.db" "SELECT max(rowid) FROM t" "$replace" "ATTACH '$web/x.db' AS new" \
        "SELECT (SELECT max(rowid) FROM main.t), (SELECT max(rowid) FROM new.t)")"
}

# Prints the nth block of that language in the manual's page.
block() {
    awk -v language="$1" -v nth="$2" '/^```/ { inside = $0 == "```" language && ++seen == nth; next } inside' \
        "$root/docs/sqlite.md"
}

test_the_commands_of_the_manual_work() {
    ln -s "$build" build
    ln -s "$root/src" "$root/ucache.h" .
    block sh 1 | bash -e >output
    expect "100000|20000000" "$(head -n 1 output)"
    local name
    while read -r name; do
        grep -q "\`$name\`" "$root/docs/sqlite.md" || fail "the manual lacks $name"
    done < <(stock :memory: "SELECT key FROM json_each('$(tail -n 1 output)')")
    grep -q '"budget":4194304' output || fail "no statistics in: $(<output)"

    start_servers
    publish x.db
    expect $'777\n100000' "$(block sh 2 | sed "s|https://example.com|$web|; s|s3://bucket|$s3|" | bash -e)"

    block c 1 >app.c
    block sh 3 | sed 's/ -O2//' | bash -e # the optimizer would take most of this test's time
    expect 1000 "$(stock x.db "SELECT count(*) FROM t")"
}

"test_$2"
