#!/bin/sh
# Installs those of the given Debian or Ubuntu packages that are missing, and says so.
set -eu

if ! command -v dpkg-query >/dev/null; then
    echo "This is not Debian or Ubuntu. Make sure that you have the equivalents of: $*"
    exit 0
fi

missing=
for package in "$@"; do
    dpkg-query -W -f '${Status}\n' "$package" 2>/dev/null | grep -q 'ok installed' || missing="$missing $package"
done
[ -n "$missing" ] || exit 0

echo "Installing missing packages:$missing"
as_root=
if [ "$(id -u)" != 0 ]; then
    as_root=sudo
    command -v sudo >/dev/null || {
        echo "That needs root, and there is no sudo. As root, run: apt-get install$missing" >&2
        exit 1
    }
fi
exec 9<"$0" && flock 9 # parallel runs take turns, since apt would refuse the second
$as_root apt-get update -qq
# shellcheck disable=SC2086 # the list is several words
$as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $missing 9<&-
