#!/bin/sh
# Prints a program's man page, made from its --help. Takes its name, its summary and the words that run it.
set -eu
name=$1 summary=$2
shift 2

version=$("$@" --version)
help=$("$@" --help)
# A subcommand with help of its own is listed on a line that its summary follows, further in.
subcommands=$(echo "$help" | awk '/^      [^ ]/ && last ~ /^[a-z]/ { print last } { last = $1 }')
for subcommand in $subcommands; do
    help="$help
$("$@" "$subcommand" --help)"
done

echo "$help" | awk -v name="$name" -v summary="$summary" -v version="${version##* }" "$(cat "$(dirname "$0")/roff.awk")"'
BEGIN { begin_page(name, 1, summary) }
/^[Uu]sage: / {
    print usages++ ? ".SH " escape(toupper($2 " " $3)) : ".SH SYNOPSIS"
    print "\\fB" escape(substr($0, 8)) "\\fR"
    if (usages == 1)
        print ".SH DESCRIPTION"
    apart = usages > 1
    next
}
/^$/ { apart = 1; next }
/^   / { print escape(trim($0)); next }
/^  / {
    # A term ends at the last wide gap, or else after an option and its value.
    line = trim($0)
    ends = match(line, /.*  /) || match(line, /^--[a-z-]+ [A-Z]+ /) ? RLENGTH : length(line)
    term = trim(substr(line, 1, ends))
    gsub(/ +/, " ", term)
    print ".TP\n\\fB" escape(term) "\\fR"
    if (ends < length(line))
        print escape(substr(line, ends + 1))
    apart = 1
    next
}
{
    if (apart || /^Exit status/)
        print ".PP"
    print escape($0)
    apart = 0
}
END { end_page(name "(1)") }'
