#!/bin/sh
# Prints ucache(3), made from ucache.h: each run of declarations, then the comment that stood above it.
set -eu
cd "$(dirname "$0")/.."

awk -v version="$(sed -n 's/^#define UCACHE_VERSION "\(.*\)"/\1/p' ucache.h)" "$(cat man/roff.awk)"'
function show_comment(paragraph,    i, line, verbatim) {
    for (i = 1; i <= comment_lines; i++) {
        line = comment[i]
        if (verbatim && line !~ /^  /)
            print ".EE"
        if (line ~ /^ - /) {
            print ".IP \\(bu 2\n" escape(substr(line, 4))
            continue
        }
        if (line != "" && (i == 1 || comment[i - 1] == ""))
            print paragraph
        if (!verbatim && line ~ /^  /)
            print ".EX"
        verbatim = line ~ /^  /
        if (line != "")
            print escape(line)
    }
    if (verbatim)
        print ".EE"
    comment_lines = 0
}
function end_entry() {
    if (in_code)
        print ".EE"
    show_comment(in_code ? ".IP \"\" 4" : ".PP")
    in_code = 0
}

NR == 1 {
    begin_page("ucache", 3, "a page cache of your own")
    print ".SH SYNOPSIS\n.B #include <ucache.h>\n.PP\nLink with \\fB\\-lucache\\fR.\n.SH DESCRIPTION"
}
/^\/\* ---- The inline hit paths/ { exit }
/^\/\* ---- / {
    end_entry()
    gsub(/^\/\* -+ | -+ \*\/$/, "")
    print ".SH " escape(toupper($0))
    next
}
/^\/\*/ { end_entry(); in_comment = 1 }
in_comment {
    in_comment = !sub(/ ?\*\/$/, "")
    sub(/^.\* ?/, "")
    comment[++comment_lines] = $0
    next
}
/^#if/ && !started { end_entry(); in_preamble = 1 }
/^#define UCACHE_VERSION / { in_preamble = 0; started = 1 }
in_preamble { next }
/^$/ { end_entry(); next }
{
    if (!in_code++)
        print ".PP\n.EX"
    print (/^[a-z#A-Z}]/ ? "\\fB" escape($0) "\\fR" : escape($0))
}
END { end_entry(); end_page("ucache(3)") }' ucache.h
