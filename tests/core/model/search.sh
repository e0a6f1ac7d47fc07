#!/usr/bin/env bash
# Searches every state of one configuration of the model, and checks the outcome.
# Usage: search.sh THREADS CALLS ALLOWED [PLANT ERROR]
# With PLANT, that bug is switched on, and the search must stop at an error that contains the text ERROR.
set -euo pipefail

if [[ $# != 3 && $# != 5 ]]; then
    echo "usage: $0 THREADS CALLS ALLOWED [PLANT ERROR]" >&2
    exit 2
fi
for tool in spin gcc; do
    command -v "$tool" >/dev/null && continue
    echo "$tool is missing: install the package of that name" >&2
    [[ ${CI:-} == true ]] && exit 1
    exit 77
done

folder=$(mktemp -d "${TMPDIR:-/var/tmp}/ucache-model.XXXXXX")
trap 'rm -rf "$folder"' EXIT
cp "$(dirname "$0")"/*.pml "$folder"
cd "$folder"
cat >configuration.pml <<END
#define THREADS $1
#define CALLS $2
#define ALLOWED ($3)
#define PLANT_${4:-NOTHING}
#include "threads.pml"
END
spin -a configuration.pml
optimization=-O1
[[ $# == 5 ]] && optimization=-O0 # these searches end early, so compiling is most of the work
gcc "$optimization" -w -DSAFETY -DNOFAIR -DNOBOUNDCHECK -DMEMLIM=1024 -o pan pan.c
./pan -n -w23 | tee report

fail() {
    echo "FAILED: $1" >&2
    exit 1
}

if [[ $# == 5 ]]; then
    grep '^pan:1:' report | grep -qF "$5" || fail "the search did not find the planted bug as \"$5\""
elif ! grep -q 'errors: 0$' report; then
    spin -t -p -g configuration.pml || true
    fail "the model has an error; the steps above lead to it"
elif grep -qE 'Search not completed|max search depth too small|MEMLIM bound|out of memory' report; then
    fail "the search is incomplete"
fi
