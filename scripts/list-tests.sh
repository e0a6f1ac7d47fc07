#!/bin/sh
# Prints the NAME of each NAME_test.c in the given folders of tests/. Its program is tests/test_NAME in a build.
set -eu
cd "$(dirname "$0")/../tests"
find "$@" -maxdepth 1 -name '*_test.c' | sed 's|.*/||; s/_test\.c$//' | sort
