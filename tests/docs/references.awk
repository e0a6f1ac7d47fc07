# Checks that a page's relative links lead to files and headings, and that the source has each ucache_ and UCACHE_
# name in it. `names` is a file of those that the source has.

BEGIN {
    while ((getline name <names) > 0)
        known[name] = 1
}

# Anchors are made as on GitHub: lower case, no punctuation, hyphens for spaces, and a number for a repeat.
function load_anchors(path,    line, fence, uses) {
    loaded[path] = 1
    fence["marks"] = ""
    while ((getline line <path) > 0) {
        if (classify(line, fence) != "prose" || !sub(/^#+ +/, "", line))
            continue
        gsub(/\]\([^)]*\)| +$/, "", line)
        line = tolower(line)
        gsub(/[^a-z0-9 _-]/, "", line)
        gsub(/ /, "-", line)
        anchors[path, line (uses[line] ? "-" uses[line] : "")] = 1
        uses[line]++
    }
    close(path)
}

function exists(path) {
    gsub(/'/, "'\\''", path)
    return !system("test -e '" path "'")
}

function check_link(link,    parts, path) {
    if (link ~ /^[a-z][a-z0-9+.-]*:/)
        return
    split(link, parts, "#")
    path = FILENAME
    if (parts[1] != "") {
        sub(/[^\/]*$/, "", path)
        path = path parts[1]
    }
    if (!exists(path))
        return complain(FILENAME ":" FNR, "the link " link " leads to no file; paths start at the page's folder")
    if (parts[2] == "")
        return
    if (!(path in loaded) && path ~ /\.md$/)
        load_anchors(path)
    if (!((path, parts[2]) in anchors))
        complain(FILENAME ":" FNR, "the link " link " leads to no heading; \"## A b, c\" is #a-b-c")
}

# A name that ends in _ stands for a family.
function is_known(name,    other) {
    if (name !~ /_$/)
        return name in known
    for (other in known)
        if (index(other, name) == 1)
            return 1
    return 0
}

kind == "prose" {
    text = $0
    gsub(/`[^`]*`/, "", text)
    if (text ~ /^ *\[[^]^]+\]: /) # the definition of a reference link
        sub(/^[^]]*\]: +/, "](", text)
    while (match(text, /\]\([^) ]+/)) {
        target = substr(text, RSTART + 2, RLENGTH - 2)
        text = substr(text, RSTART + RLENGTH)
        check_link(target)
    }
}

{
    text = " " $0
    while (match(text, /([^A-Za-z0-9_]|-D)(ucache|UCACHE)_[A-Za-z0-9_]*/)) {
        name = substr(text, RSTART + 1, RLENGTH - 1)
        text = substr(text, RSTART + RLENGTH)
        sub(/^D/, "", name)
        if (!is_known(name))
            complain(FILENAME ":" FNR, "the source has no " name "; write a family of names as ucache_list_*")
    }
}

END { exit failed }
