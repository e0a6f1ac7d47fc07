#!/bin/bash
# Runs the suite as the user nobody, and again with io_uring denied by seccomp. Takes a finished build folder inside
# the checkout, and needs root.
set -euo pipefail
cd -P "$(dirname "$0")/.."
checkout=$PWD
build=$(realpath --relative-to=. "${1:-build}")

as_nobody() {
    setpriv --reuid nobody --regid nogroup --clear-groups env HOME="$checkout" TMPDIR=/var/tmp "$@"
}

# That user gets a copy of the checkout and of the programs.
if (($# < 2)); then
    copy=$(mktemp -d /var/tmp/ucache-locked-down-XXXXXX)
    trap 'rm -rf "$copy"' EXIT
    { git ls-files -z && printf '%s\0' "$build"; } |
        tar -c --exclude={CMakeFiles,"$build"/{ci,duckdb,nginx,nvme,Testing}} --null -T - | tar -x -C "$copy"
    chown -R nobody "$copy"
    unshare --mount --propagation private scripts/test-locked-down.sh "$build" "$copy"
    exit
fi

# The build holds absolute paths, so in this private namespace the copy takes the checkout's place. An empty folder
# takes the place of any folder above it that the user may not enter.
umask 022
cd "$2"
folder=
IFS=/ read -ra names <<<"${checkout#/}"
for name in "${names[@]}"; do
    folder+=/$name
    mkdir -p "$folder"
    as_nobody test -x "$folder" || mount -t tmpfs -o mode=755 tmpfs "$folder"
done
mount --no-canonicalize --bind . "$checkout"
cd "$checkout/$build"

ctest=(ctest -j $((2 * $(nproc))) --output-on-failure --no-tests=error)
status=0
echo "== as nobody"
as_nobody "${ctest[@]}" -LE once || status=1
echo "== as nobody, with io_uring denied"
as_nobody ./ucache-locked-down "${ctest[@]}" -LE 'once|commands' || status=1
exit $status
