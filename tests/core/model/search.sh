#!/usr/bin/env bash
# Searches every state of one configuration of a model, and checks the outcome.
# Usage: search.sh word|length THREADS CALLS ALLOWED [PLANT ERROR]
# With PLANT, that bug is switched on, and the search must stop at an error that contains the text ERROR.
set -euo pipefail

if [[ $# != 4 && $# != 6 ]]; then
    echo "usage: $0 word|length THREADS CALLS ALLOWED [PLANT ERROR]" >&2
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
#define THREADS $2
#define CALLS $3
#define ALLOWED ($4)
#define PLANT_${5:-NOTHING}
#include "$1_threads.pml"
END
spin -a configuration.pml
optimization=-O1
[[ $# == 6 || $(($2 * $3)) -le 2 ]] && optimization=-O0 # these searches are short, so compiling is most of the work
gcc "$optimization" -w -DSAFETY -DNOFAIR -DNOBOUNDCHECK -DMEMLIM=1024 -o pan pan.c
./pan -n -w23 | tee report

fail() {
    echo "FAILED: $1" >&2
    exit 1
}

if [[ $# == 6 ]]; then
    grep '^pan:1:' report | grep -qF "$6" || fail "the search did not find the planted bug as \"$6\""
elif ! grep -q 'errors: 0$' report; then
    spin -t -p -g configuration.pml || true
    fail "the model has an error; the steps above lead to it"
elif grep -qE 'Search not completed|max search depth too small|MEMLIM bound|out of memory' report; then
    fail "the search is incomplete"
fi
