/* The commands that work on a user's file. */
#include "command.h"

#include "lines.h"
#include "progress.h"
#include "row.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

static int explain_missing(int error, const char *path, const char *key)
{
    return error == -ENOENT ? ucache_set_error(COMMAND_NO_SUCH_KEY, "%s has no key '%s'", path, key) : error;
}

int command_put(char *const *operands, const settings *chosen)
{
    database opened;
    int error = database_open(&opened, operands[0], ACCESS_CREATE, chosen);
    if (error)
        return error;
    error = btree_put(opened.tree, operands[1], strlen(operands[1]), operands[2], strlen(operands[2]));
    return database_close(&opened, error);
}

/* Among several keys a missing one gets an empty line, so that the values stay in step with the keys. */
static int print_values(btree *tree, const char *path, char *const *keys)
{
    enum { STEP_KEYS = 128 };
    static char values[STEP_KEYS][BTREE_MAX_VALUE_BYTES];
    const bool several = keys[1] != NULL;
    const char *first_missing = NULL;
    size_t missing = 0;
    while (*keys) {
        btree_lookup lookups[STEP_KEYS];
        size_t count = 0;
        for (; count < STEP_KEYS && *keys; count++, keys++)
            lookups[count] = (btree_lookup){
                .key = *keys, .key_bytes = strlen(*keys), .value = values[count], .capacity = sizeof *values};
        const int error = btree_get_many(tree, lookups, count);
        if (error)
            return error;
        for (const btree_lookup *lookup = lookups; lookup < lookups + count; lookup++) {
            if (lookup->found)
                fwrite(lookup->value, 1, lookup->value_bytes, stdout);
            else if (!missing++)
                first_missing = lookup->key;
            if (lookup->found || several)
                putchar('\n');
        }
    }
    if (fflush(stdout) != 0)
        return ucache_set_error(-EIO, "cannot write the output: %s", strerror(errno));
    if (missing > 1)
        return ucache_set_error(COMMAND_NO_SUCH_KEY, "%s has no key '%s', nor %zu more of those asked for",
                                path, first_missing, missing - 1);
    return missing ? explain_missing(-ENOENT, path, first_missing) : 0;
}

int command_get(char *const *operands, const settings *chosen)
{
    database opened;
    const int error = database_open(&opened, operands[0], ACCESS_READ, chosen);
    return error ? error : database_close(&opened, print_values(opened.tree, operands[0], operands + 1));
}

int command_delete(char *const *operands, const settings *chosen)
{
    database opened;
    int error = database_open(&opened, operands[0], ACCESS_WRITE, chosen);
    if (error)
        return error;
    error = btree_delete(opened.tree, operands[1], strlen(operands[1]));
    return database_close(&opened, explain_missing(error, operands[0], operands[1]));
}

static bool print_row(void *context, const void *key, size_t key_bytes, const void *value, size_t value_bytes)
{
    uint64_t *rows_left = context;
    row_print(stdout, &(row){key, key_bytes, value, value_bytes});
    return --*rows_left && !ferror(stdout);
}

int command_scan(char *const *operands, const settings *chosen)
{
    database opened;
    int error = database_open(&opened, operands[0], ACCESS_READ, chosen);
    if (error)
        return error;
    const char *first = operands[1] ? operands[1] : "";
    const char *end = operands[1] ? operands[2] : NULL;
    const btree_range range = {first, strlen(first), end, end ? strlen(end) : 0, chosen->reverse};
    uint64_t rows_left = chosen->limit ? chosen->limit : UINT64_MAX;
    if (!end || *end) /* no key comes before an empty one */
        error = btree_scan_range(opened.tree, &range, print_row, &rows_left);
    return database_close(&opened, error);
}

int command_check(char *const *operands, const settings *chosen)
{
    database opened;
    int error = database_open(&opened, operands[0], ACCESS_READ, chosen);
    if (error)
        return error;
    btree_summary summary;
    if (!(error = btree_check(opened.tree, &summary)))
        printf("sound: keys %" PRIu64 ", levels %" PRIu32 ", pages in use %" PRIu64 ", pages free %" PRIu64
               "\n",
               summary.keys, summary.levels, summary.node_pages, summary.free_pages);
    return database_close(&opened, error);
}

/* Rows that load takes literally, though the file's maker may have meant something else. */
typedef enum oddity { NO_VALUE, QUOTED, PADDED_KEY, ODDITIES } oddity;

static const char *const oddity_notes[ODDITIES] = {
    [NO_VALUE] = "with a key only (a value goes after a tab)",
    [QUOTED] = "with a key or value that starts with a quote (quotes are kept)",
    [PADDED_KEY] = "with spaces around the key (they are kept)",
};

typedef struct load {
    const char *name;
    uint64_t total_bytes; /* zero if unknown */
    uint64_t rows;
    uint64_t odd_rows[ODDITIES];
    uint64_t first_odd_line[ODDITIES];
    line_reader reader;
} load;

static void count_oddities(load *state, const row *entry)
{
    const bool found[ODDITIES] = {
        [NO_VALUE] = !entry->value_bytes,
        [QUOTED] = entry->key[0] == '"' || (entry->value_bytes && entry->value[0] == '"'),
        [PADDED_KEY] = entry->key[0] == ' ' || entry->key[entry->key_bytes - 1] == ' ',
    };
    for (size_t i = 0; i < ODDITIES; i++)
        if (found[i] && !state->odd_rows[i]++)
            state->first_odd_line[i] = state->reader.number;
}

static int load_rows(load *state, btree *tree)
{
    progress display = progress_start("loading", state->total_bytes, NULL);
    char *line;
    size_t bytes;
    int result;
    while (!(result = lines_next(&state->reader, &line, &bytes))) {
        row entry;
        if ((result = row_parse(line, bytes, &entry)) == ROW_BLANK)
            continue;
        if (result || (result = btree_put(tree, entry.key, entry.key_bytes, entry.value, entry.value_bytes)))
            break;
        count_oddities(state, &entry);
        if (++state->rows % 64 == 0)
            progress_update(&display, state->reader.read_bytes);
    }
    progress_finish(&display);
    if (result == LINES_END)
        return 0;
    return ucache_set_error(result, "%s, line %" PRIu64 ": %s%s", state->name, state->reader.number,
                            ucache_last_error(), state->rows ? " (the lines before it are stored)" : "");
}

static ssize_t read_input(void *fd, void *buffer, size_t capacity)
{
    while (!interrupt_signal()) {
        const ssize_t bytes = read(*(const int *)fd, buffer, capacity);
        if (bytes >= 0)
            return bytes;
        if (errno != EINTR)
            return ucache_set_error(-EIO, "cannot read: %s", strerror(errno));
    }
    return ucache_set_error(-EINTR, "interrupted");
}

static int load_from(load *state, int fd, const char *path, const settings *chosen)
{
    struct stat status;
    if (fstat(fd, &status) == 0 && S_ISREG(status.st_mode))
        state->total_bytes = (uint64_t)status.st_size;
    int error = lines_open(&state->reader,
                           &(line_source){.read = read_input, .context = &fd, .encoding = chosen->encoding});
    if (error)
        return ucache_set_error(error, "%s: %s", state->name, ucache_last_error());
    database opened;
    if (!(error = database_open(&opened, path, ACCESS_CREATE, chosen)))
        error = database_close(&opened, load_rows(state, opened.tree));
    lines_close(&state->reader);
    if (error)
        return error;
    fprintf(stderr, "loaded %" PRIu64 " row%s\n", state->rows, state->rows == 1 ? "" : "s");
    for (size_t i = 0; i < ODDITIES; i++)
        if (state->odd_rows[i])
            fprintf(stderr, "note: %" PRIu64 " %s, first on line %" PRIu64 "\n", state->odd_rows[i],
                    oddity_notes[i], state->first_odd_line[i]);
    return 0;
}

int command_load(char *const *operands, const settings *chosen)
{
    const bool named = operands[1] && strcmp(operands[1], "-") != 0;
    load state = {.name = named ? operands[1] : "standard input"};
    const int fd = named ? open(operands[1], O_RDONLY | O_CLOEXEC) : STDIN_FILENO;
    if (fd < 0)
        return ucache_set_error(-EIO, "cannot open %s: %s", state.name, strerror(errno));
    const int error = load_from(&state, fd, operands[0], chosen);
    if (named)
        close(fd);
    return error;
}
