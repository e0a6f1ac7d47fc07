#!/bin/sh
# Holds ucache.hpp to its promises under one compiler, with exceptions and RTTI and without: strict warnings, the
# tests and the example, the misuse that it refuses, and what a hit costs.
# Takes the compiler, then the library and what to link it with.
set -eu
compiler=$1
shift
here=$(cd "$(dirname "$0")" && pwd)
root=$here/../..

for tool in "$compiler" valgrind; do
    command -v "$tool" >/dev/null && continue
    echo "this test cannot run: install $tool" >&2
    [ -z "${CI:-}" ] || exit 1
    exit 77
done
scratch=$(mktemp -d "${TMPDIR:-/var/tmp}/ucache-cpp-XXXXXX")
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

compile() {
    "$compiler" -std=c++17 -I"$root" -Werror -Wall -Wextra -Wpedantic -Wshadow -Wconversion -Wsign-conversion \
        -Wformat=2 -Wundef -Wvla -Wcast-qual -Wnon-virtual-dtor -Wextra-semi "$@"
}

check_refusals() {
    compile -fsyntax-only -DCASE=0 "$@" "$here/refused.cpp"
    sed -n 's|^#.*if CASE == \([0-9]*\) */\* \(.*\) \*/$|\1 \2|p' "$here/refused.cpp" >cases
    [ "$(wc -l <cases)" -eq "$(grep -c 'CASE ==' "$here/refused.cpp")" ]
    while read -r number message; do
        if compile -fsyntax-only -DCASE="$number" "$@" "$here/refused.cpp" 2>errors ||
            ! grep -Eq "error.*($message)" errors; then
            cat errors
            echo "case $number of refused.cpp was not refused with: $message"
            exit 1
        fi
    done <cases
}

# Instructions per hit, the library's included. Unlike times, they do not depend on the machine's load.
check_cost() {
    hits=20000
    valgrind --tool=callgrind --callgrind-out-file=counts --compress-strings=no --compress-pos=no \
        ./cost $hits 2>errors || { cat errors && exit 1; }
    # A function's lines of cost include those of its calls.
    awk -v hits=$hits '
        /^fn=/ { name = substr($0, 4) }
        /^[0-9]/ { total[name] += $2 }
        END {
            for (i = split("exclusive shared optimistic", modes); i > 0; i--) {
                c = int(total[modes[i] "_c"] / hits + 0.5)
                cpp = int(total[modes[i] "_cpp"] / hits + 0.5)
                printf "%-10s C %3d, C++ %3d instructions per hit\n", modes[i], c, cpp
                failed += !c || !cpp || cpp > c
            }
            exit failed
        }' counts
}

for dialect in "-fexceptions -frtti" "-fno-exceptions -fno-rtti"; do
    echo "== $compiler $dialect"
    # shellcheck disable=SC2086 # a dialect is several words
    for source in tests/cpp/cpp_test examples/cpp/bank; do
        compile $dialect "$root/$source.cpp" "$@" -o program
        ./program
    done
    # shellcheck disable=SC2086
    compile $dialect -O2 "$here/cost.cpp" "$@" -Wl,--strip-debug -o cost
    check_cost
done

# Without exceptions, since even then a hook must be noexcept.
check_refusals -fno-exceptions
compile -std=c++20 -fsyntax-only "$here/cpp_test.cpp"
