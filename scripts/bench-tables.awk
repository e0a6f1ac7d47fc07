# Makes the Markdown tables that the markers in a page ask for, from the CSV of ucache-bench. docs/benchmarks.md
# describes the markers. With refill=1 it prints the page; otherwise, the tables that touch the `wanted` names.

function complain(text) {
    printf "%s:%d: %s\n", FILENAME, FNR, text >"/dev/stderr"
}

function give_up(text) {
    complain(text)
    failed = 1
    exit 1
}

# As on the command line, "miss" stands for every "miss-...".
function stands_for(name, workload) {
    return index(workload "-", name "-") == 1
}

function is_listed(item, list) {
    return list == "" || index("," list ",", "," item ",")
}

function field(row, name) {
    if (!(name in column))
        give_up("there is no column " name)
    return cell[row, column[name]]
}

function rounded(value,    text) {
    if (value !~ /^[0-9.e+-]+$/)
        return value
    if (value + 0 >= 999500)
        return sprintf("%.3g M", value / 1e6)
    if (value + 0 < 1000)
        return value + 0 > 0 && value + 0 < 0.01 ? "< 0.01" : value
    text = sprintf("%d", sprintf("%.3g", value))
    return substr(text, 1, length(text) - 3) "," substr(text, length(text) - 2)
}

function code(text) {
    return text == "" ? "" : "`" text "`"
}

function heading_of(name) {
    gsub(/_/, " ", name)
    return name
}

function has_run(row) {
    return field(row, "median") != ""
}

function figure_of(row) {
    return has_run(row) ? rounded(field(row, "median")) : field(row, "verdict")
}

function ratio_of(row,    text) {
    if (field(row, "ratio") == "")
        return ""
    text = field(row, "ratio") "x"
    return field(row, "verdict") == "BELOW" ? "**" text "**" : text
}

function target_of(row) {
    return field(row, "target") == "" ? "" : field(row, "target") + 0 "x"
}

# A workload is named on the first of its rows.
function work_of(row,    workload) {
    workload = field(row, "workload")
    if (workload == named_last)
        return ""
    named_last = workload
    return code(workload) ": " summary[workload]
}

# Adds to `chosen` the rows of WORKLOAD[:CONTENDERS[:PEERS[:STEPS]]].
function choose(selector,    part, i, workload, row, peer, known, before) {
    split(selector, part, ":")
    for (i = 1; i <= workload_count; i++) {
        workload = workloads[i]
        if (!stands_for(part[1], workload))
            continue
        known = 1
        before = chosen_count
        for (row = first_row[workload]; row && field(row, "workload") == workload; row++) {
            peer = field(row, "peer") ~ /\*$/ ? "best" : field(row, "peer")
            if (is_listed(field(row, "contender"), part[2]) && (peer == "" || is_listed(peer, part[3])) &&
                (!has_run(row) || is_listed(field(row, "step"), part[4])))
                chosen[++chosen_count] = row
        }
        if (chosen_count == before)
            missing = missing " " workload
        else if (is_wanted(workload))
            touches_wanted = shown[workload] = 1
    }
    if (!known)
        missing = missing " " part[1]
}

function is_wanted(workload,    names, i) {
    for (i = split(wanted, names, " "); i > 0; i--)
        if (stands_for(names[i], workload))
            return 1
    return 0
}

function add_heading(heading,    rule) {
    rule = heading
    gsub(/[^|]+/, "---", rule)
    table = heading "\n" rule "\n"
}

function add_line(line) {
    gsub(/  +/, " ", line)
    table = table line "\n"
}

# A row for each comparison.
function make_ratios(extras, extra_count,    i, j, row, line, peer, star, work, verdict) {
    line = "| work | contender | figure | peer | its figure | ratio | target | verdict |"
    for (j = 1; j <= extra_count; j++)
        line = line " " heading_of(extras[j]) " |"
    add_heading(line)
    for (i = 1; i <= chosen_count; i++) {
        row = chosen[i]
        work = field(row, "workload")
        peer = field(row, "peer")
        if (peer == "" && has_run(row) && (work, field(row, "contender")) in is_peer)
            continue
        star = sub(/\*$/, "", peer)
        verdict = field(row, "verdict") == "BELOW" ? "**missed**" : field(row, "verdict")
        line = "| " work_of(row) " | " code(field(row, "contender")) \
            (field(row, "step") == "" ? "" : ", " field(row, "step")) " | " \
            (has_run(row) ? figure_of(row) " " field(row, "unit") : "") " | " \
            code(peer) (star ? ", the best" : "") " | " rounded(median[work, peer, field(row, "step")]) " | " \
            ratio_of(row) " | " target_of(row) " | " verdict " |"
        for (j = 1; j <= extra_count; j++)
            line = line " " rounded(field(row, extras[j])) " |"
        add_line(line)
    }
}

# The next three build a table whose rows and columns come in the order in which they are first met.
function start_pivot() {
    pivot_rows = pivot_columns = 0
    split("", row_number)
    split("", column_number)
    split("", pivot)
}

function place(key, row, heading, text) {
    if (!(key in row_number))
        pivot_source[row_number[key] = ++pivot_rows] = row
    if (!(heading in column_number))
        pivot_heading[column_number[heading] = ++pivot_columns] = heading
    if (pivot[row_number[key], column_number[heading]] == "")
        pivot[row_number[key], column_number[heading]] = text
}

function end_pivot(corner, second,    i, j, line, row, has_second) {
    for (i = 1; i <= pivot_rows; i++)
        has_second += field(pivot_source[i], second) != ""
    line = "| " corner (has_second ? " | " second : "") " |"
    for (j = 1; j <= pivot_columns; j++)
        line = line " " pivot_heading[j] " |"
    add_heading(line)
    for (i = 1; i <= pivot_rows; i++) {
        row = pivot_source[i]
        line = "| " work_of(row) (has_second ? " | " code(field(row, second)) : "") " |"
        for (j = 1; j <= pivot_columns; j++)
            line = line " " pivot[i, j] " |"
        add_line(line)
    }
}

# A column for each contender: its figure and its ratio to the first peer chosen, or else the columns named.
function make_grid(extras, extra_count,    i, j, row, text, corner) {
    start_pivot()
    for (j = 1; j <= extra_count; j++)
        corner = corner (j > 1 ? " / " : "") heading_of(extras[j])
    for (i = 1; i <= chosen_count; i++) {
        row = chosen[i]
        text = figure_of(row) (ratio_of(row) == "" ? "" : " (" ratio_of(row) ")")
        for (j = 1; j <= extra_count && has_run(row); j++)
            text = (j > 1 ? text " / " : "") rounded(field(row, extras[j]))
        if (corner == "")
            corner = field(row, "unit")
        place(field(row, "workload") SUBSEP field(row, "step"), row, code(field(row, "contender")), text)
    }
    for (i = 1; i <= chosen_count && !extra_count; i++)
        if (target_of(row = chosen[i]) != "")
            place(field(row, "workload") SUBSEP field(row, "step"), row, "target", target_of(row))
    end_pivot(corner, "step")
}

# A column for each step, and one for the largest value of each column named.
function make_steps(extras, extra_count,    i, j, row, key, most, unit) {
    start_pivot()
    for (i = 1; i <= chosen_count; i++) {
        row = chosen[i]
        key = field(row, "workload") SUBSEP field(row, "contender")
        unit = has_run(row) ? field(row, "unit") : unit
        place(key, row, has_run(row) ? field(row, "step") : "outcome", figure_of(row))
        for (j = 1; j <= extra_count; j++)
            if (field(row, extras[j]) + 0 > most[key, j] + 0)
                most[key, j] = field(row, extras[j])
    }
    for (i = 1; i <= chosen_count; i++) {
        key = field(chosen[i], "workload") SUBSEP field(chosen[i], "contender")
        for (j = 1; j <= extra_count; j++)
            place(key, chosen[i], "most " heading_of(extras[j]), rounded(most[key, j]))
    }
    end_pivot(unit, "contender")
}

# Sets `table`, `missing` and `touches_wanted` from "FORM[:COLUMNS] SELECTOR...".
function make_table(request,    words, word_count, form, extras, extra_count, i) {
    word_count = split(request, words, " ")
    split(words[1], form, ":")
    if (form[1] !~ /^(ratios|grid|steps)$/ || word_count < 2)
        give_up("a marker needs ratios, grid or steps, and then workloads")
    extra_count = split(form[2], extras, ",")
    chosen_count = touches_wanted = 0
    missing = named_last = ""
    for (i = 2; i <= word_count; i++)
        choose(words[i])
    if (form[1] == "ratios")
        make_ratios(extras, extra_count)
    else if (form[1] == "grid")
        make_grid(extras, extra_count)
    else
        make_steps(extras, extra_count)
}

# What stands before a colon is the same in a whole family.
reading == "help" && /^  [a-z]/ {
    workloads[++workload_count] = $1
    summary[$1] = $0
    sub(/^ +[^ ]+ +(.*: )?/, "", summary[$1])
}

# Only the last column, the note, can be quoted.
reading == "csv" {
    rest = $0
    row_count += FNR > 1
    for (i = 1; rest !~ /^"/ && (comma = index(rest, ",")); i++) {
        value[i] = substr(rest, 1, comma - 1)
        rest = substr(rest, comma + 1)
    }
    gsub(/^"|"$/, "", rest)
    gsub(/""/, "\"", rest)
    for (value[i] = rest; i > 0; i--)
        if (FNR == 1)
            column[value[i]] = i
        else
            cell[row_count, i] = value[i]
    if (FNR == 1)
        next
    workload = field(row_count, "workload")
    if (FNR == 2)
        first_row[workload] = row_count
    median[workload, field(row_count, "contender"), field(row_count, "step")] = field(row_count, "median")
    peer = field(row_count, "peer")
    sub(/\*$/, "", peer)
    is_peer[workload, peer] = 1
}

reading != "page" { next }

/^```/ { in_code = !in_code }

!in_code && /^<!-- bench .* -->$/ {
    if (in_table)
        give_up("the table before this one has no <!-- /bench -->")
    in_table = 1
    make_table(substr($0, length("<!-- bench ") + 1, length($0) - length("<!-- bench  -->")))
    if (!refill && touches_wanted)
        print table
    if (refill && missing != "")
        complain("this table stays as it was, with no results for" missing)
    if (refill)
        printf "%s\n%s", $0, missing == "" ? "\n" table "\n" : ""
    next
}

/^<!-- \/bench -->$/ { in_table = 0 }

refill && (!in_table || missing != "")

# What was asked for is printed even if no page shows it.
END {
    if (in_table && !failed)
        give_up("the last table has no <!-- /bench -->")
    for (n = 1; n <= workload_count && !refill && !failed; n++) {
        if (!(workloads[n] in shown)) {
            make_table("ratios " workloads[n])
            if (touches_wanted)
                print table
        }
    }
}
