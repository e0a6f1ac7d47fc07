# shellcheck shell=bash disable=SC2034 # the tests use these variables
# What each packaging test starts from: an empty folder outside the checkout. Takes the build folder.
set -Eeuo pipefail
shopt -s inherit_errexit
trap 'echo "${BASH_SOURCE[0]}:$LINENO: failed: $BASH_COMMAND" >&2' ERR

here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
checkout=$(cd "$here/../.." && pwd)
build=$(cd "$1" && pwd)
strict=(-std=c11 -Wall -Wextra -Werror)
scratch=$(mktemp -d "${TMPDIR:-/var/tmp}/ucache-packaging-XXXXXX")
trap 'rm -rf "$scratch"' EXIT
cd "$scratch" || exit 1
unset MAKEFLAGS LD_LIBRARY_PATH

fail() {
    echo "$*" >&2
    exit 1
}

# Fails, showing the lines, if there are any.
none() {
    local lines
    lines=$(cat)
    [[ -z $lines ]] || fail "$1:"$'\n'"$lines"
}

# Runs a build of program.c. The engine that it must have chosen may follow.
works() {
    local said
    said=$("$1")
    [[ $said == "every page came back, through "${2:-*} ]] || fail "$1 said: $said"
}

# Whether a program or library loads the named one.
loads() {
    [[ $(readelf --dynamic "$1") == *"Shared library: [$2"* ]]
}
