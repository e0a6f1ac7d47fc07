#!/bin/sh
# Checks that includes and calls point one way. Takes the root of a checkout; by default, this one.
set -eu
cd "${1:-$(dirname "$0")/..}"

git ls-files '*.c' '*.h' '*.cpp' '*.hpp' | awk '
BEGIN {
    # What each part may include, beside its own files and the public headers.
    may["src/core"] = "src/internal.h src/memory/placement.h src/policy/policy.h src/policy/toolkit.h"
    may["src/policy"] = may["src/store"] = "src/internal.h src/os"
    may["src/memory"] = may["src/internal.h"] = "src/os"
    may["src/cli"] = "src/support src/adapters/preload/run.h"
    may["src/adapters"] = may["examples"] = "src/support"
    may["bench"] = "src/support src/adapters/sqlite/ucache_sqlite.h examples"
    may["ucache.h"] = "src/ucache.c"
    may["src/ucache.c"] = "src/os src/memory src/policy src/store src/core src/adapters"
}
function part_of(path) {
    match(path, /^(src\/)?[^\/]+/)
    return substr(path, 1, RLENGTH)
}
function resolve(path) {
    while (sub(/^\.\//, "", path) || sub(/\/\.\//, "/", path) || sub(/[^\/.]+\/\.\.\//, "", path))
        continue
    return path
}
function listed(part, name) {
    return index(" " may[part] " ", " " name " ")
}
function allowed(file, target,    from, to) {
    from = part_of(file)
    to = part_of(target)
    return from == "tests" || to == from || to ~ /^ucache\.h(pp)?$/ || listed(from, to) || listed(from, target)
}
# A name that is not found from the file or the root could be on an include path. It is then enough that one file of
# that name is allowed, or that the project has none.
function check(file, name, quoted,    path, candidate) {
    path = file
    sub(/[^\/]*$/, "", path)
    if ((quoted && (path = resolve(path name)) in files) || (path = resolve(name)) in files)
        return allowed(file, path) ? "" : path
    path = ""
    for (candidate in files)
        if (quoted && substr(candidate, length(candidate) - length(name)) == "/" name && allowed(file, path = candidate))
            return ""
    return path
}
{ files[$0] }
END {
    for (file in files) {
        for (number = 1; (getline line <file) > 0; number++) {
            if (line !~ /^ *# *include *["<]/ || !split(line, words, /["<>]/))
                continue
            includes++
            if ((target = check(file, words[2], line ~ /include *"/)) != "") {
                printf "%s:%d: %s may not include %s\n", file, number, part_of(file), target
                failed = 1
            }
        }
        close(file)
    }
    exit failed || !includes
}'

# The core's files, from the lowest layer up.
layers=$(sed -n 's|^#include "\(core/.*\.c\)"|src/\1|p' src/ucache.c)

# shellcheck disable=SC2086 # one word for each file
awk '
function complain(text) {
    printf "%s:%d: %s\n", FILENAME, FNR, text
    failed = 1
}
FNR == 1 { in_comment = 0 }
tolower($0) ~ /(^|[^a-z])(pool|area|transparent|userfault|volume|tier|nvme|http|url|s3[^f])/ {
    complain("the core may not name a store or a placement")
}
/head\.states|uc_state_cas/ && FILENAME !~ /\/(state\.c|table\.c|structures\.h)$/ {
    complain("only state.c changes a state word")
}
FILENAME ~ /\.c$/ {
    code = in_comment ? "/*" $0 : $0
    gsub(/"[^"]*"|\/\*([^*]|\*+[^*\/])*\*+\//, "", code)
    in_comment = sub(/\/\*.*/, "", code)
    if (code ~ /^[a-z].*\(/ && code !~ /^(static|typedef|extern|enum)/ && match(code, /[a-z_0-9]+\(/)) {
        name = substr(code, RSTART, RLENGTH - 1)
        definitions++
        if (name in first_user && first_user[name] != FILENAME)
            complain(first_user[name] " may not call " name ", which is in a higher layer")
    }
    for (; match(code, /(uc|ucache)_[a-z_0-9]+/); code = substr(code, RSTART + RLENGTH))
        if (!(substr(code, RSTART, RLENGTH) in first_user))
            first_user[substr(code, RSTART, RLENGTH)] = FILENAME
}
END { exit failed || !definitions }' $layers src/core/*.h
