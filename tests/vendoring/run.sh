#!/bin/sh
# Builds the README's program as a user would, from outside the checkout, with each choice of libraries.
set -eu
checkout=$1 compiler=$2
scratch=$(mktemp -d "${TMPDIR:-/var/tmp}/ucache-vendoring-XXXXXX")
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

fail() {
    echo "$1" >&2
    exit 1
}

build() {
    "$compiler" -std=c11 -Wall -Wextra -Werror -I"$checkout" "$@" -lxxhash -lpthread
}

awk '/^```$/ && inside { exit } inside; /^```c$/ { inside = 1 }' "$checkout/README.md" >first.c
cmp first.c "$checkout/examples/first.c" || fail "the README's program is not examples/first.c"

runs=0
for options in "-luring -laio" "-DUCACHE_NO_URING -laio" "-DUCACHE_NO_AIO -luring" "-DUCACHE_NO_URING -DUCACHE_NO_AIO"; do
    # shellcheck disable=SC2086 # the options are several words
    build first.c $options
    runs=$((runs + 1))
    [ "$(./a.out)" = "run $runs" ] || fail "with $options, the program lost count"
done

# A second file of the same program includes the header plainly, and twice.
printf '#include "ucache.h"\n#include "ucache.h"\nint use(ucache_region *r) { return ucache_ensure_cached(r, 0, 1); }\n' >other.c
build first.c other.c -luring -laio

{ echo '#include <stdio.h>' && cat first.c; } >late.c
if build late.c -luring -laio 2>errors; then
    fail "the implementation compiled after a system header"
fi
[ "$(grep -c 'error:' errors)" = 1 ] || fail "a late include gives more than one error"
grep -q 'before any system header' errors || fail "a late include does not say what to do"
