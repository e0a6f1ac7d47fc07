#!/bin/sh
# Uses the installed commands, with files in the current folder. Takes the folder that they are in.
set -eux
bin=$1

"$bin/ucache-kv" demo --budget 4M --seconds 1 .

seq 500000 >numbers
"$bin/ucache" run --budget 1M --match numbers --stats -- dd if=numbers of=copy bs=64K 2>counts
cmp numbers copy
grep -E ' [1-9][0-9]* evictions' counts
