#!/bin/bash
# In a minimal Debian root: installs and uses the .deb, then runs `make demo` and `make test`. Whatever they need and
# do not install is missing there. Takes the .deb, and needs root.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/../.." && pwd)
deb=$(realpath "$1")

# The tests left out start no outside program, or only those that a shorter test starts too. They are still built, and
# so need their packages. gVisor cannot start inside a chroot.
left_out='crash\.|tier\.|soak|kv\.(faults|model|threads|the_demo)|model\.holds_for|run\.lmdb_dumps|.*gvisor'
some_tests="-E '^($left_out)' -LE library"
: "${CTEST_FLAGS=$some_tests}"

# Every mount is made in a namespace that ends, with all its processes, before the root is removed.
if (($# == 1)); then
    [[ $(id -u) == 0 ]] || { echo "This needs root, for debootstrap and chroot." >&2 && exit 1; }
    scratch=$(mktemp -d "${TMPDIR:-/var/tmp}/ucache-debootstrap-XXXXXX")
    trap 'rm -rf --one-file-system "$scratch"' EXIT
    unshare --mount --propagation private --pid --kill-child --mount-proc "$0" "$deb" "$scratch/root"
    exit
fi
root=$2
[[ $$ == 1 ]] || { echo "usage: $0 DEB" >&2 && exit 2; }

inside() {
    echo "== in the root, at $SECONDS s: $*"
    chroot "$root" env -i -C /root/ucache PATH=/usr/sbin:/usr/bin HOME=/root DEBIAN_FRONTEND=noninteractive \
        ${CI:+"CI=$CI"} "${proxies[@]}" "$@"
}

# The mirror, and the way to it, are the machine's own.
suite=$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)
# shellcheck disable=SC2016 # apt fills this in
mirror=$(apt-get indextargets --format '$(REPO_URI)' "Release: $suite" "Component: main" | sed -n 1p)
[[ $mirror ]] || { echo "apt has no lists for $suite: run apt-get update" >&2 && exit 1; }
eval "$(apt-config shell http_proxy Acquire::http::Proxy https_proxy Acquire::https::Proxy)"
proxies=()
for name in http_proxy https_proxy no_proxy; do
    [[ ${!name:-DIRECT} == DIRECT ]] || proxies+=("$name=${!name}")
done

mkdir -p "$root"/{etc/dpkg/dpkg.cfg.d,root/ucache}
mount --bind "$root" "$root" # so that the root has an entry in its own table of mounts
echo force-unsafe-io >"$root/etc/dpkg/dpkg.cfg.d/throwaway"
extras="make"
[[ $mirror != https:* ]] || extras+=",ca-certificates"
env "${proxies[@]}" debootstrap --variant=minbase --include="$extras" "$suite" "$root" "$mirror" >"$root.log" ||
    { tail "$root.log" "$root/debootstrap/debootstrap.log" && exit 1; }
cp -L /etc/hosts /etc/resolv.conf "$root/etc"
apt-config dump Acquire::http Acquire::https Acquire::Check-Valid-Until Acquire::Check-Date Acquire::Languages \
    >"$root/etc/apt/apt.conf.d/host"
install /dev/stdin "$root/usr/sbin/policy-rc.d" <<<$'#!/bin/sh\nexit 101' # no package may start a service
mount -t proc proc "$root/proc"
mount --rbind /sys "$root/sys"
mount --rbind /dev "$root/dev"
(cd "$checkout" && git ls-files -z | xargs -0 cp --parents -t "$root/root/ucache")
cp "$deb" "$root/tmp/ucache.deb"

inside apt-get update -qq
inside apt-get install -y -qq --no-install-recommends /tmp/ucache.deb >/dev/null
inside env -C /var/tmp /root/ucache/tests/packaging/use-commands.sh /usr/bin
inside sh -c 'ldconfig -p | grep libucache.so.0'
inside apt-get purge -y -qq --autoremove ucache >/dev/null

# Optimizing would double the time of the build, and needs no other package. The build folder keeps the setting.
inside make demo CMAKE_FLAGS=-DCMAKE_BUILD_TYPE=None
inside make test CTEST_FLAGS="$CTEST_FLAGS"
