#!/bin/sh
# Shows that check.sh fails, and that it names exactly the marked lines of planted.md.
set -eu
cd "$(dirname "$0")"

status=0
output=$(./check.sh planted.md 2>&1) || status=$?
printf '%s\n' "$output"
[ $status -ne 77 ] || exit 77
named=$(printf '%s\n' "$output" | sed -n 's/^planted\.md:\([0-9]*\):.*/\1/p' | sort -nu | xargs)
marked=$(grep -n FAULT planted.md | cut -d : -f 1 | xargs)
printf 'named:  %s\nmarked: %s\n' "$named" "$marked"
[ $status -eq 1 ] && [ "$named" = "$marked" ]
