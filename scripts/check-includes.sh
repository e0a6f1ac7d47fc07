#!/bin/sh
# Checks that includes point one way. Takes the root of a checkout; by default, this one.
set -eu
cd "${1:-$(dirname "$0")/..}"

git ls-files '*.c' '*.h' '*.cpp' '*.hpp' | awk '
BEGIN {
    # What each part may include, beside its own files and the public headers.
    may["src/core"] = "src/memory src/policy src/store src/os"
    may["src/memory"] = may["src/policy"] = may["src/store"] = "src/os"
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
