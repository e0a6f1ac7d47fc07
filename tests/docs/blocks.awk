# Writes each C and C++ block to a file of its own in `folder`, ready to compile, and prints that file's name and
# the block's place. #line directives make the compiler's messages point into the page.

function emit(i) {
    printf "#line %d \"%s\"\n%s\n", start + i, FILENAME, lines[i] >file
}

function is_include(i) {
    return lines[i] ~ /^#include/
}

function write_fragment(    i, in_function, definitions) {
    for (i = 1; i <= count; i++) {
        if (lines[i] ~ /^\{/)
            in_function = 1
        if (in_function && lines[i] ~ /^\}/) {
            definitions = i
            in_function = 0
        }
    }
    print "#include \"prelude.h\"" >file
    for (i = 1; i <= count; i++)
        if (i <= definitions || is_include(i))
            emit(i)
    print "int fragment(void) { GIVEN_VARIABLES {" >file
    for (i = definitions + 1; i <= count; i++)
        if (!is_include(i))
            emit(i)
    print "} return 0; }" >file
}

function check_closed() {
    if (open_place != "")
        complain(open_place, "this block is never closed")
    open_place = ""
}

FNR == 1 { check_closed() }

kind == "open" {
    open_place = FILENAME ":" FNR
    start = FNR
    indent = match($0, /[`~]/) - 1
    count = whole = 0
}

kind == "code" {
    lines[++count] = substr($0, indent + 1)
    whole += $0 ~ /int main\(|define UCACHE_IMPLEMENTATION/
}

kind == "close" {
    if (page_fence["language"] ~ /^(c|cpp|c\+\+)$/) {
        name = (++blocks) (page_fence["language"] == "c" ? ".c" : ".cpp")
        file = folder "/" name
        if (whole)
            for (line = 1; line <= count; line++)
                emit(line)
        else
            write_fragment()
        close(file)
        print name, open_place
    }
    open_place = ""
}

END {
    check_closed()
    exit failed
}
