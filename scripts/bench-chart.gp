# Draws the README's chart as SVG, from the CSV files in the current folder. Bars start at 1x on a logarithmic
# axis, so a loss is as long as the same win. There is no background, and each colour reads on white and on black.

# The labels of the work and the peer, the workload, the peer as a pattern, and what ends the names of the two contenders.
$rows << END
"random hits" "mmap" hit-random mmap ""
"random misses, 1 thread" "mmap" miss-1 mmap ""
"random misses, 8 threads" "mmap" miss-8 mmap ""
"updates, 8 threads" "mmap" update-8 mmap ""
"B+tree past memory, 8 threads" "LMDB" kv-device-8 lmdb ""
"random misses, 1 thread" "fio" miss-1 fio ""
"misses in lists of 64" "best fio" miss-list .*[*] ""
"scan, 4 KiB pages" "fio" scan fio ""
"scan, 2 MiB pages" "fio" scan fio -2M
END

ink = "#7d8590"
placements = "pool area"
colours = "#2f81f7 #db6d28"
rows = |$rows|
least = 1.0 / 16
most = 8.0

ratio_text(row, placement) = system(sprintf( \
    "test ! -f %s.csv || awk -F, '$2 == \"%s%s\" && $11 ~ /^%s$/ { print $12; exit }' %s.csv", \
    word(row, 3), placement, word(row, 5), word(row, 4), word(row, 3)))

set terminal svg size 720, 60 + 34 * rows dynamic font "Helvetica,Arial,sans-serif,13" noenhanced
set margins at screen 0.40, at screen 0.99, at screen 0.13, at screen 0.91
set logscale x 2
set xrange [least / 1.6 : most * 1.6]
set yrange [rows + 0.6 : 0.4]
set border 0
set xtics ("1/16" 0.0625, "1/8" 0.125, "1/4" 0.25, "1/2" 0.5, "1x" 1, "2x" 2, "4x" 4, "8x" 8) \
    scale 0 offset 0, 0.4 nomirror textcolor rgb ink
unset ytics
set grid xtics linetype 1 linecolor rgb ink linewidth 0.25
set arrow from 1, graph 0 to 1, graph 1 nohead linecolor rgb ink linewidth 1.5 front
set label "slower than the peer" at 0.9, screen 0.025 right textcolor rgb ink
set label "faster" at 1.1, screen 0.025 left textcolor rgb ink
set label "peer" at screen 0.315, graph 1.03 left textcolor rgb ink
set key at graph 1, screen 0.99 horizontal maxrows 1 reverse Left samplen 1 textcolor rgb ink

do for [i = 1 : rows] {
    set label word($rows[i], 1) at screen 0.01, first i left textcolor rgb ink
    set label word($rows[i], 2) at screen 0.315, first i left textcolor rgb ink
    do for [j = 1 : 2] {
        ratio = ratio_text($rows[i], word(placements, j))
        colour = word(colours, j)
        y = i + (j - 1.5) * 0.4
        if (ratio eq "") {
            set label "no figure" at 1.05, y left font ",11" textcolor rgb ink
        } else {
            x = ratio + 0 < least ? least : ratio + 0 > most ? most : ratio + 0
            set object rectangle from 1, y - 0.17 to x, y + 0.17 fillcolor rgb colour fillstyle solid noborder
            set label ratio at (x < 1 ? x / 1.27 : x * 1.27), y center front font ",12" textcolor rgb colour
        }
    }
}

plot for [j = 1 : 2] NaN with boxes fillstyle solid noborder linecolor rgb word(colours, j) title word(placements, j)
