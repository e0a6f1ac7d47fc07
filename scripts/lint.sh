#!/bin/sh
# Formats, strict warnings and static analysis. Takes a configured build folder.
set -eu
build=$1
cd "$(dirname "$0")/.."

echo "== clang-format"
git ls-files -z '*.c' '*.h' '*.cpp' '*.hpp' | xargs -0 clang-format --dry-run -Werror

echo "== shellcheck"
git ls-files -z '*.sh' .ci/run | xargs -0 shellcheck -x

echo "== includes point one way"
scripts/check-includes.sh

strict="-std=c11 -D_GNU_SOURCE -DUCACHE_WITH_CURL -I. -Isrc/support -Iexamples/kv -Iexamples/pagerank
        -Werror -Wall -Wextra -Wpedantic -Wshadow -Wconversion -Wstrict-prototypes -Wmissing-prototypes
        -Wformat=2 -Wundef -Wvla"
for compiler in gcc clang; do
    echo "== $compiler, strict, on each source file alone"
    # shellcheck disable=SC2086 # the flags are several words
    git ls-files -z 'src/*.c' 'examples/*.c' 'bench/*.c' | xargs -0 -n 16 -P "$(nproc)" "$compiler" $strict -fsyntax-only
    # Some warnings need the optimizer.
    # shellcheck disable=SC2086
    "$compiler" $strict -O2 -c src/ucache.c -o /dev/null
    # shellcheck disable=SC2086
    "$compiler" $strict -UUCACHE_WITH_CURL -fsyntax-only src/ucache.c
done

echo "== clang-tidy"
git ls-files -z '*.c' '*.cpp' ':!src/ucache.c' | xargs -0 -n 4 -P "$(nproc)" clang-tidy --quiet -p "$build" 2>"$build/tidy.log" || {
    grep -v 'warnings\? generated' "$build/tidy.log" >&2
    exit 1
}
