#!/bin/sh
# Prints ucache.h with each file of the project that it includes written out, once, where it is first included.
set -eu
cd "$(dirname "$0")/.."

awk '
function write_out(path,    folder, line, words, status) {
    while (sub(/[^\/.]+\/\.\.\//, "", path))
        continue
    if (written[path]++)
        return
    if (path != "ucache.h")
        printf "\n/* ==== %s ==== */\n", path
    folder = path
    sub(/[^\/]*$/, "", folder)
    while ((status = getline line <path) > 0) {
        if (line ~ /^#include "/ && split(line, words, "\""))
            write_out(folder words[2])
        else
            print line
    }
    if (status < 0) {
        print "cannot read " path >"/dev/stderr"
        exit 1
    }
    close(path)
}
BEGIN { write_out("ucache.h") }'
