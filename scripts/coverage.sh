#!/bin/sh
# Prints the line and branch coverage of src/core under the library's own tests. Takes a build folder.
set -eu
build=$1
cd "$(dirname "$0")/.."
cmake -S . -B "$build" -DCMAKE_BUILD_TYPE=Debug -DCMAKE_C_FLAGS="--coverage -fprofile-update=atomic"
cmake --build "$build" -j "$(nproc)"
find "$build" -name '*.gcda' -delete
(cd "$build" && ctest -j "$(nproc)" --output-on-failure -L library)
gcovr --filter src/core/ --print-summary "$build/tests/CMakeFiles/ucache_testing.dir"
