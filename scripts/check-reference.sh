#!/bin/sh
# Compares replay with another simulator's miss ratios, and auto with CLOCK.
# Takes the ucache command, and a folder of NAME.txt traces with a reference.tsv: trace, pages, policy, miss ratio.
set -eu
ucache=$1
folder=$2

tail -n +2 "$folder/reference.tsv" | cut -f 1,2 | uniq | while read -r trace pages; do
    "$ucache" replay "$folder/$trace.txt" --csv --pages "$pages" \
        --policy optimal,fifo,lru,clock,mru,sieve,s3fifo,lirs,auto | sed "1d; s/^/$trace,/"
done | awk -F '[,\t]' '
    BEGIN {
        split("optimal,0.001,fifo,0.01,lru,0.01,clock,0.02,mru,0.02,sieve,0.02,s3fifo,0.02,lirs,0.03", list)
        for (i = 1; i in list; i += 2) allowed[list[i]] = list[i + 1]
    }
    NR == FNR { reference[$1, $2, $3] = $4; wanted += $3 in allowed; next }
    $2 == "clock" { clock = $5 }
    $2 == "auto" && $1 != "loop" { runs++; sum += $5 / clock; if ($5 / clock > worst) worst = $5 / clock }
    $2 in allowed {
        compared++
        gap = $6 - reference[$1, $3, $2]
        if (gap < 0) gap = -gap
        if (gap > largest[$2]) largest[$2] = gap
    }
    END {
        for (name in allowed) {
            printf "%-8s differs by at most %.4f (allowed: %s)\n", name, largest[name], allowed[name]
            failed += largest[name] > allowed[name]
        }
        if (runs) printf "auto misses %.3fx as often as clock on average, and %.3fx at worst\n", sum / runs, worst
        exit failed || !runs || compared != wanted || sum / runs > 0.90 || worst > 1.06
    }' "$folder/reference.tsv" -
