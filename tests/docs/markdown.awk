# What blocks.awk and references.awk share: telling code from prose, and reporting.

# Feed it each line of a page. Returns "prose", "open", "code" or "close"; fence["language"] is the open block's.
function classify(line, fence,    marks) {
    sub(/^[ \t]+/, "", line)
    marks = match(line, /^(```+|~~~+)/) ? substr(line, 1, RLENGTH) : ""
    if (fence["marks"] == "") {
        if (marks == "")
            return "prose"
        fence["marks"] = marks
        split(substr(line, length(marks) + 1), fence_words, " ")
        fence["language"] = tolower(fence_words[1])
        return "open"
    }
    if (index(marks, fence["marks"]) != 1 || line !~ /^[`~]+[ \t]*$/)
        return "code"
    fence["marks"] = ""
    return "close"
}

function complain(place, message) {
    print place ": " message >"/dev/stderr"
    failed = 1
}

FNR == 1 { page_fence["marks"] = "" }
{ kind = classify($0, page_fence) }
