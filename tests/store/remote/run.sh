#!/bin/bash
# Starts the servers, runs every test that needs them, and stops them. Nothing may be skipped.
# Usage: run.sh BUILD [PATTERN]
set -euo pipefail
here=$(dirname "$(realpath "$0")")
build=$(realpath "$1") pattern=${2:-*}
work=$(mktemp -d "${TMPDIR:-/var/tmp}/ucache-remote.XXXXXX")
trap '"$here/servers.sh" stop "$work"; rm -rf "$work"' EXIT
trap 'exit 1' HUP INT TERM

# Unpacked and not installed, since the package would start a server on every interface.
PATH=$PATH:/usr/sbin:$build/nginx/usr/sbin
if ! command -v nginx >/dev/null; then
    mkdir -p "$build/nginx"
    (cd "$build/nginx" && { apt-get download -qq nginx nginx-light ||
        { apt-get update -qq && apt-get download -qq nginx nginx-light; }; } &&
        for package in *.deb; do dpkg -x "$package" .; done)
fi

"$here/servers.sh" start "$work"
# shellcheck source=/dev/null
source "$work/env"
export CI=true

ran=0 failed=()
run() {
    local name=$1 started=$SECONDS
    shift
    # shellcheck disable=SC2053 # it is a pattern
    [[ $name == $pattern ]] || return 0
    ran=$((ran + 1))
    if timeout 600 "$@" >"$work/output" 2>&1; then
        echo "passed: $name ($((SECONDS - started)) s)"
    else
        cat "$work/output"
        echo "FAILED: $name"
        failed+=("$name")
    fi
}

run stores env UCACHE_TEST_REMOTE=1 "$build/tests/test_stores"
run volume_format "$build/tests/test_volume_format"
for source in "$here"/*_test.c "$here"/*_test.sh; do
    name=$(basename "${source%.*}")
    case $source in
    *'*'*) ;;
    *.c) run "$name" "$build/tests/remote/$name" ;;
    *) run "$name" bash "$source" "$build" ;;
    esac
done
echo "$ran programs, ${#failed[@]} failed ${failed[*]}"
((ran && !${#failed[@]}))
