#!/bin/sh
# Holds ucache.h to what binaries built against an earlier one have compiled in. Needs clang.
#   abi.sh check [HEADER [LIST]]  fails if anything in the checked-in list was removed or changed
#   abi.sh list [HEADER]          prints such a list
#   abi.sh update                 rewrites the checked-in list
#   abi.sh freeze                 refreshes the header that the test of an old binary is built against
set -eu
checkout=$(cd "$(dirname "$0")/.." && pwd)
header=${2:-$checkout/ucache.h}
promised=${3:-$checkout/tests/packaging/abi.txt}
scratch=$(mktemp -d "${TMPDIR:-/var/tmp}/ucache-abi-XXXXXX")
trap 'rm -rf "$scratch"' EXIT

# The compiler names the declarations, and a program made from those names prints their values.
list() {
    clang -fsyntax-only -fno-color-diagnostics -Xclang -ast-dump -x c "$header" >"$scratch/declarations"
    cc -E -dM -x c "$header" >"$scratch/macros"
    sort "$scratch/macros" | awk -F "'" '
        function show(format, values) { printf "printf(\"%s\\n\"%s);\n", format, values }
        BEGIN { print "#include <stdio.h>\nint main(void) {" }
        END { print "}" }
        { gsub(/_Bool/, "bool"); name = words[split($1, words, " ")]; type = $2 }
        /^[|`]-/ { record = "" }
        /^[|`]-RecordDecl.* ucache_[a-z0-9_]+ definition$/ {
            count = split($1, words, " ")
            record = words[count - 2] " " words[count - 1]
            tag = words[count - 1]
            # Only the library makes these, so no binary has their size.
            if (tag ~ /^ucache_(entry|toolkit|region_head)$/)
                show("struct " tag " may grow")
            else
                show("struct " tag " size %zu align %zu", ", sizeof(" record "), _Alignof(" record ")")
        }
        record && /^. [|`]-(Indirect)?FieldDecl/ && name ~ /^[a-z]/ && name != "implicit" {
            show("field " tag "." name " offset %zu " type, ", offsetof(" record ", " name ")")
        }
        /^[|`]-FunctionDecl/ && name ~ /^ucache_/ && $NF !~ /static/ && !seen[name]++ { show("function " name " " type) }
        /^[|`]-TypedefDecl/ && name ~ /^ucache_/ && type !~ /^(struct|enum) ucache[a-z0-9_]*$/ { show("type " name " " type) }
        /-EnumConstantDecl/ && name ~ /^UCACHE_/ { show("value " name " %#llx", ", (unsigned long long)" name) }
        /^#define UCACHE_[A-Z0-9_]+ [^ ]/ && !/^#define UCACHE_(VERSION|INLINE) / {
            split($0, words, " ")
            if (words[3] ~ /^"/)
                printf "puts(\"value %s \" TEXT(%s));\n", words[2], words[2]
            else
                show("value " words[2] " %#llx", ", (unsigned long long)(" words[2] ")")
        }' "$scratch/declarations" - >"$scratch/list.c"
    cc -w -include "$header" -D'QUOTE(x)=#x' -D'TEXT(x)=QUOTE(x)' "$scratch/list.c" -o "$scratch/list"
    "$scratch/list"
}

# A struct keeps its size, and gains fields only from its reserved tail: old binaries leave garbage in padding.
check() {
    list >"$scratch/now"
    awk '
        function refuse(why) { print why ": " $0; failed = 1 }
        { split($2, name, ".") }
        pass == 1 { now[$0] }
        pass == 2 { promised[$1, $2]; promises++ }
        pass == 2 && / may grow$/ { free_from[$2] = 0 }
        pass == 2 && name[2] == "reserved" { free_from[name[1]] = $4; next }
        pass == 2 && !($0 in now) { refuse("removed or changed") }
        pass == 3 && !(($1, $2) in promised) {
            added++
            if ($1 == "field" && ("struct", name[1]) in promised && !(name[1] in free_from && $4 >= free_from[name[1]]))
                refuse("not taken from a reserved tail")
        }
        END {
            if (!failed && added)
                print "new since the list: " added "; to promise them too, run scripts/abi.sh update"
            exit failed || !promises
        }' pass=1 "$scratch/now" pass=2 "$promised" pass=3 "$scratch/now"
}

case ${1:-} in
check | list) "$1" ;;
update)
    list >"$scratch/now"
    cp "$scratch/now" "$promised"
    ;;
freeze) cp "$header" "$checkout/tests/packaging/frozen/ucache.h" ;;
*) sed -n '3,6s/^# */usage: /p' "$0" >&2 && exit 2 ;;
esac
