#!/bin/bash
# ucache volume, and ucache-kv on what it imports. Usage: volume_command_test.sh BUILD
set -euo pipefail
[[ $AWS_ENDPOINT_URL == http://127.0.0.1:* ]]
ucache=$1/ucache kv=$1/ucache-kv
work=$(mktemp -d "${TMPDIR:-/var/tmp}/ucache-volume.XXXXXX")
trap 'rm -rf "$work"' EXIT
trap 'echo "failed at line $LINENO" >&2' ERR
cd "$work"
base=volume://$UCACHE_TEST_BUCKET/${work##*/}

# Usage: expect STATUS TEXT COMMAND...
expect() {
    local status=0
    "${@:3}" >output 2>&1 || status=$?
    if [[ $status != "$1" || $(<output) != *"$2"* ]]; then
        echo "${*:3}: wanted status $1 and '$2'; got $status and: $(<output)" >&2
        return 1
    fi
}

expect 0 "" "$ucache" volume create "$base/empty" 1T
expect 0 "commit 0, 1 TiB long, 0 B of data" "$ucache" volume inspect "$base/empty"
expect 2 "already" "$ucache" volume create "$base/empty" 1T

# A ragged, sparse terabyte goes in and out in the time of its data.
head -c 3000001 /dev/urandom >data
dd if=data of=sparse status=none
dd if=data of=sparse bs=1M seek=$((1 << 20)) status=none
expect 0 "" "$ucache" volume import "$base/empty" sparse
expect 0 "" "$ucache" volume export "$base/empty" copy
[[ $(stat -c %s copy) == "$(stat -c %s sparse)" && $(du -k copy | cut -f 1) -lt 8000 ]]
cmp -n 8000000 copy sparse
cmp -i $(((1 << 40) - 5000000)) copy sparse
expect 2 "has data already" "$ucache" volume import "$base/empty" data
expect 2 "File exists" "$ucache" volume export "$base/empty" copy
: >nothing
expect 0 "" "$ucache" volume import "$base/nothing" nothing
expect 0 "" "$ucache" volume export "$base/nothing" nothing-again
cmp nothing nothing-again

expect 0 "" "$kv" --page-size 16K put local.kv apple red
expect 0 "" "$ucache" volume import "$base/kv" local.kv
expect 0 "" "$ucache" volume retain "$base/kv" before
expect 0 "" "$kv" put "$base/kv" apple yellow
expect 0 "" "$kv" put "$base/kv" apple green
expect 0 "snapshot before: commit 1" "$ucache" volume inspect "$base/kv"
expect 0 "in 1 chunks" "$ucache" volume collect "$base/kv"
expect 0 red "$kv" get "$base/kv@before" apple
expect 0 green "$kv" get "$base/kv" apple
expect 0 "" "$ucache" volume export "$base/kv@before" before.kv
cmp local.kv before.kv
expect 0 "" "$ucache" volume release "$base/kv" before
expect 2 "no snapshot" "$kv" get "$base/kv@before" apple
expect 2 "not a ucache-kv file" "$kv" put "$base/empty" apple red

for writes in through back; do
    expect 0 "" "$kv" --tier tier --tier-size 16M --tier-writes $writes put "$base/kv" apple $writes
    expect 0 $writes "$kv" get "$base/kv" apple
    expect 0 "" "$kv" put "$base/kv" apple changed
    expect 0 changed "$kv" --tier tier get "$base/kv" apple
done

expect 2 "there is no volume" "$ucache" volume export "$base/missing" missing
[[ ! -e missing ]]
expect 2 "cannot open" "$ucache" volume import "$base/missing" missing
expect 2 "not a regular file" "$ucache" volume import "$base/missing" .
expect 2 "there is no volume" "$ucache" volume inspect "$base/missing"
expect 2 "volume://bucket/name" "$ucache" volume export data copy2
expect 2 "usage" "$ucache" volume create "$base/missing"
expect 2 "many" "$ucache" volume create "$base/missing" many
expect 2 "unknown action" "$ucache" volume polish "$base/kv"
