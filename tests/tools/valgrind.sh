#!/bin/sh
# Runs a test program under Valgrind's memcheck, which gives it far less address space than the kernel would.
set -eu

if ! command -v valgrind >/dev/null; then
    echo "this test cannot run: install valgrind" >&2
    [ -z "${CI:-}" ] || exit 1
    exit 77
fi
exec valgrind --quiet --error-exitcode=1 --leak-check=full --errors-for-leak-kinds=definite,indirect "$@"
