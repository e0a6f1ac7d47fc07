#!/bin/sh
# Runs the suite as the user nobody, and again with io_uring denied by seccomp. Needs root.
set -eu
cd "$(dirname "$0")/.."

# A copy, since that user may not be able to reach the checkout.
copy=$(mktemp -d /var/tmp/ucache-locked-down-XXXXXX)
trap 'rm -rf "$copy"' EXIT
git ls-files -z | xargs -0 cp --parents -t "$copy"
chown -R nobody "$copy"
cd "$copy"

as_nobody() {
    setpriv --reuid nobody --regid nogroup --clear-groups env HOME="$copy" TMPDIR=/var/tmp "$@"
}

as_nobody make >/dev/null
cd build
jobs=$((2 * $(nproc)))
echo "== as nobody"
as_nobody ctest -j "$jobs" --output-on-failure -LE once
echo "== as nobody, with io_uring denied"
as_nobody ./ucache-locked-down ctest -j "$jobs" --output-on-failure -LE once
