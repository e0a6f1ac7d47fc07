#!/bin/sh
# Runs the tests of the given program that must pass on any kernel, under gVisor.
set -eu

[ -z "${CI:-}" ] || "$(dirname "$0")/../../../scripts/install-packages.sh" runsc
state=$(mktemp -d)
trap 'rm -rf "$state"' EXIT

# Its writes stay in the sandbox's memory. Through a pipe, since runsc writes a file from its start.
sandboxed() {
    runsc --rootless --network=none --root="$state" "do" env -u CI "$@" 2>&1 </dev/null | cat
}

if ! sandboxed echo started | grep -qx started; then
    echo "runsc is missing, or cannot start a sandbox here"
    [ -n "${CI:-}" ] || exit 77
    exit 1
fi
said=$(sandboxed "$1" 'anywhere_*')
echo "$said"
echo "$said" | grep -q 'PASSED  . [1-9]' && ! echo "$said" | grep -q FAILED
