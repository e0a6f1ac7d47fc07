# What the man pages share. Each is made from text that the product already has, so none can fall behind.

function escape(text,    parts, count, i) {
    count = split(text, parts, /\\/)
    text = parts[1]
    for (i = 2; i <= count; i++)
        text = text "\\e" parts[i]
    gsub(/-/, "\\-", text)
    gsub(/'/, "\\(aq", text)
    gsub(/`/, "\\(ga", text)
    return text ~ /^\./ ? "\\&" text : text
}

function trim(text) {
    gsub(/^ +| +$/, "", text)
    return text
}

function begin_page(name, section, summary) {
    printf ".TH %s %d \"\" \"ucache %s\"\n.nr HY 0\n.nh\n.ad l\n", escape(toupper(name)), section, version
    printf ".SH NAME\n%s \\- %s\n", escape(name), escape(summary)
}

function end_page(page,    pages, i, list) {
    split("ucache(1) ucache-kv(1) ucache(3)", pages)
    for (i = 1; i in pages; i++)
        if (pages[i] != page)
            list = list escape(pages[i]) ", "
    print ".SH SEE ALSO\n" list "and the manual in share/doc/ucache/docs, under the prefix of this page."
}
