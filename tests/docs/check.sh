#!/bin/sh
# Compiles the C and C++ blocks of the given pages, or of the whole manual, and checks their links and names.
# It needs no build. CC and CXX choose the compilers.
set -eu
export LC_ALL=C
here=$(cd "$(dirname "$0")" && pwd)
root=$(cd "$here/../.." && pwd)
if [ $# -eq 0 ]; then
    cd "$root"
    set -- README.md docs/*.md
    [ ! -e CONTRIBUTING.md ] || set -- "$@" CONTRIBUTING.md
fi

for tool in "${CC:=cc}" "${CXX:=c++}"; do
    command -v "$tool" >/dev/null && continue
    echo "this test cannot run: install $tool" >&2
    [ -z "${CI:-}" ] || exit 1
    exit 77
done
scratch=$(mktemp -d "${TMPDIR:-/var/tmp}/ucache-docs-XXXXXX")
trap 'rm -rf "$scratch"' EXIT
status=0

(cd "$root" && grep -rIohwE '(ucache|UCACHE)_[A-Za-z0-9_]+' --exclude-dir=docs --exclude='*.md' \
    ucache.h ucache.hpp CMakeLists.txt Makefile bench cmake examples scripts src tests) | sort -u >"$scratch/names"
awk -v names="$scratch/names" -f "$here/markdown.awk" -f "$here/references.awk" "$@" || status=1
awk -v folder="$scratch" -f "$here/markdown.awk" -f "$here/blocks.awk" "$@" >"$scratch/blocks" || status=1

# An excerpt may leave things unused, and fields to their zero default.
compile() {
    for folder in "$root" "$here" "$root"/examples/*/ "$root"/src/adapters/*/; do
        set -- "$@" -I"$folder"
    done
    "$@" -fsyntax-only -Werror -Wall -Wextra -Wpedantic -Wno-unused-variable -Wno-unused-but-set-variable \
        -Wno-unused-function -Wno-unused-parameter -Wno-missing-field-initializers
}

while read -r file place; do
    case $file in
    *.c) compile "$CC" -std=c11 "$scratch/$file" ;;
    *) compile "$CXX" -std=c++17 "$scratch/$file" ;;
    esac && continue
    status=1
    cat <<ADVICE
$place: this block does not compile.
  A block with main() or UCACHE_IMPLEMENTATION is compiled as it stands. In any other, the #include lines and all
  up to the last function (whose braces start their lines) follow tests/docs/prelude.h; the rest is the body of a
  function that returns int. If the block is right but takes something for granted, declare that in prelude.h.
  To try again: tests/docs/check.sh ${place%:*}
ADVICE
done <"$scratch/blocks"

echo "$# pages, $(wc -l <"$scratch/blocks") blocks"
exit $status
