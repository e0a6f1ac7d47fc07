#!/bin/bash
# Cross-builds for aarch64, and runs the core tests under qemu-user. Takes a build folder.
# The emulator keeps the host's memory ordering, so this cannot show an atomic that is too weak.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/../.." && pwd)
mkdir -p "$1"
build=$(cd "$1" && pwd)
libraries=$build/libraries
# Those left out need the kernel's own limits, engines, address space or userfaultfd, which the emulator hides.
mapfile -t tests < <("$checkout/scripts/list-tests.sh" core policy | grep -vxE 'length|limits|nth_failure|odd_stores|scale')

# apt gets lists of its own, so the machine gains no foreign architecture. Nothing is installed.
unpack_libraries() {
    local state=$build/apt
    rm -rf "$state"
    mkdir -p "$state/lists/partial" "$state/unpacked"
    cat >"$state/apt.conf" <<END
#clear APT::Architectures;
#clear APT::Update;
APT { Architecture "arm64"; Sandbox::User "$(id -un)"; };
Dir { Cache "$state"; State "$state"; State::status "/dev/null"; };
END
    apt-get -qq -c "$state/apt.conf" update
    (cd "$state" && apt-get -qq -c apt.conf download lib{uring,aio,xxhash,cmocka}-dev liburing2 libaio1 libxxhash0 libcmocka0)
    for package in "$state"/*.deb; do
        dpkg -x "$package" "$state/unpacked"
    done
    mv "$state/unpacked" "$libraries"
    rm -rf "$state"
}

[[ -d $libraries ]] || unpack_libraries
folder=$libraries/usr/lib/aarch64-linux-gnu
cmake -S "$checkout" -B "$build" -DCMAKE_SYSTEM_NAME=Linux -DCMAKE_SYSTEM_PROCESSOR=aarch64 \
    -DCMAKE_C_COMPILER=aarch64-linux-gnu-gcc -DCMAKE_BUILD_TYPE=None \
    -DCMAKE_C_FLAGS="-O1 -isystem$libraries/usr/include -L$folder -Werror" \
    -DCMAKE_FIND_ROOT_PATH="$libraries" -DCMAKE_FIND_ROOT_PATH_MODE_{INCLUDE,LIBRARY,PACKAGE}=ONLY -DUCACHE_WITH_CURL=OFF \
    -DCMAKE_CROSSCOMPILING_EMULATOR="qemu-aarch64;-L;/usr/aarch64-linux-gnu;-E;LD_LIBRARY_PATH=$folder"
MAKEFLAGS=-s cmake --build "$build" -j "$(nproc)" --target ucache_shared ucache_command ucache-kv "${tests[@]/#/test_}"

# qemu-user has neither io_uring nor libaio's calls, so the rig's variants for those test the fallback.
export UCACHE_TEST_LOCKED_DOWN=1
# It spends time and memory on each page of address space, even if that is only reserved.
export UCACHE_TEST_ADDRESS_SPACE=$((1 << 30))
cd "$build"
ctest -j "$(nproc)" --output-on-failure --no-tests=error --timeout 600 -R "^($(IFS='|' && echo "${tests[*]}"))\$"
