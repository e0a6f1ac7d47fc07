/* ucache-kv: reads the command line, runs a command, and reports its failure. */
#include "command.h"

#include "policy_name.h"
#include "size.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#define COUNT_OF(array) (sizeof(array) / sizeof *(array))

enum { EXIT_NO_SUCH_KEY = 1, EXIT_TROUBLE = 2 };

static const struct command {
    const char *name;
    const char *operands;
    const char *purpose;
    int least_operands;
    int most_operands;
    command_function *run;
} commands[] = {
    {"put", "FILE KEY VALUE", "store a value, making FILE if need be", 3, 3, command_put},
    {"get", "FILE KEY...", "print the value of each key, one to a line", 2, INT_MAX, command_get},
    {"delete", "FILE KEY", "remove a key", 2, 2, command_delete},
    {"scan", "FILE [FIRST [END]]", "print the rows from FIRST up to, but not with, END", 1, 3, command_scan},
    {"load", "FILE [INPUT]", "store each KEY<tab>VALUE line of INPUT or stdin", 1, 2, command_load},
    {"dump", "FILE", "print every row, as load reads them", 1, 1, command_scan},
    {"check", "FILE", "read every page and report any damage", 1, 1, command_check},
    {"demo", "[DIRECTORY]", "time and check a tree ten times its cache", 0, 1, command_demo},
};

static void print_help(FILE *out)
{
    fputs("Usage: ucache-kv [OPTIONS] COMMAND FILE ...\n"
          "An ordered key-value store in one file: a B+tree on ucache.\n\nCommands:\n",
          out);
    for (size_t i = 0; i < COUNT_OF(commands); i++)
        fprintf(out, "  %-6s %-19s %s\n", commands[i].name, commands[i].operands, commands[i].purpose);
    fprintf(out,
            "\nOptions, anywhere before a lone --:\n"
            "  --budget SIZE     memory for pages, such as 512M, 1.5G or 4GiB\n"
            "                    (default: a quarter of RAM; demo: 64M)\n"
            "  --placement NAME  pool (default) or area\n"
            "  --engine NAME     uring, aio or sync (default: the first that works); or\n"
            "                    nvme, for passthrough: read docs/nvme.md first\n"
            "  --policy NAME     of eviction, such as lfu or s3fifo: see docs/policies.md\n"
            "  --tier PATH       keep copies of pages in this file on an SSD\n"
            "  --tier-size SIZE  of that file (default: as it is, or 1G)\n"
            "  --tier-writes HOW through (default) or back\n"
            "  --page-size SIZE  of a new file, 4K to 64K (default: the system's)\n"
            "  --encoding NAME   load: of the input (default: UTF-8, or UTF-16 if detected)\n"
            "  --limit COUNT     scan, dump: print at most this many rows\n"
            "  --reverse         scan, dump: start with the last row\n"
            "  --threads COUNT   demo: threads (default: 8)\n"
            "  --seconds COUNT   demo: length of each random phase (default: 8)\n"
            "  --help, --version\n\n"
            "A key has 1 to %d bytes, a value up to %d. A crash while a command writes\n"
            "loses the file: later commands refuse it. Ctrl-C is safe. FILE may be\n"
            "volume://bucket/name, on S3, where a crash loses only that command's changes.\n"
            "Exit status: 0 done, 1 no such key, 2 anything else.\n",
            BTREE_MAX_KEY_BYTES, BTREE_MAX_VALUE_BYTES);
}

/* Takes --name=value or --name value from `*cursor`, and leaves it on the last argument used. */
static int take_option(char ***cursor, settings *chosen)
{
    const struct option {
        const char *name;
        const char **text;
        uint64_t *number;
        const char *(*parse)(const char *text, uint64_t *number);
    } options[] = {
        {"--budget", NULL, &chosen->budget_bytes, size_parse},
        {"--page-size", NULL, &chosen->page_bytes, size_parse},
        {"--limit", NULL, &chosen->limit, count_parse},
        {"--threads", NULL, &chosen->threads, count_parse},
        {"--seconds", NULL, &chosen->seconds, count_parse},
        {"--placement", &chosen->placement, NULL, NULL},
        {"--engine", &chosen->engine, NULL, NULL},
        {"--policy", &chosen->policy, NULL, NULL},
        {"--encoding", &chosen->encoding, NULL, NULL},
        {"--tier", &chosen->tier, NULL, NULL},
        {"--tier-size", NULL, &chosen->tier_bytes, size_parse},
        {"--tier-writes", &chosen->tier_writes, NULL, NULL},
    };
    const char *argument = **cursor;
    const size_t length = strcspn(argument, "=");
    for (const struct option *option = options; option < options + COUNT_OF(options); option++) {
        if (strlen(option->name) != length || strncmp(option->name, argument, length) != 0)
            continue;
        const char *value = argument[length] ? argument + length + 1 : *++*cursor;
        if (!value || !*value)
            return ucache_set_error(-EINVAL, "%s needs a value", option->name);
        if (option->text) {
            *option->text = value;
            return 0;
        }
        const char *cause = option->parse(value, option->number);
        if (!cause && !*option->number)
            cause = "it must be more than zero";
        return cause ? ucache_set_error(-EINVAL, "%s %s: %s", option->name, value, cause) : 0;
    }
    return ucache_set_error(-EINVAL, "unknown option %s: see --help, or put -- before it if it is data",
                            argument);
}

static int run_command(char *const *words, int count, const settings *chosen)
{
    if (strcmp(chosen->placement, "pool") != 0 && strcmp(chosen->placement, "area") != 0)
        return ucache_set_error(-EINVAL, "--placement %s: choose pool or area", chosen->placement);
    if (chosen->policy && !ucache_policy_named(chosen->policy))
        return policy_refuse(chosen->policy);
    if (!chosen->tier && (chosen->tier_bytes || chosen->tier_writes))
        return ucache_set_error(-EINVAL, "--tier-size and --tier-writes need --tier");
    if (chosen->tier_writes && strcmp(chosen->tier_writes, "through") != 0 &&
        strcmp(chosen->tier_writes, "back") != 0)
        return ucache_set_error(-EINVAL, "--tier-writes %s: choose through or back", chosen->tier_writes);
    for (const struct command *command = commands; command < commands + COUNT_OF(commands); command++) {
        if (strcmp(command->name, words[0]) != 0)
            continue;
        if (count - 1 < command->least_operands || count - 1 > command->most_operands)
            return ucache_set_error(-EINVAL, "usage: ucache-kv [OPTIONS] %s %s", command->name,
                                    command->operands);
        return command->run(words + 1, chosen);
    }
    return ucache_set_error(-EINVAL, "unknown command '%s': see --help", words[0]);
}

/* Only what starts with two dashes is an option, so that a value may be a negative number. */
static int run(char **arguments)
{
    settings chosen = {.placement = "pool"};
    int count = 0;
    bool options_ended = false;
    for (char **cursor = arguments; *cursor; cursor++) {
        const bool asks_help = !strcmp(*cursor, "--help") || (!count && !strcmp(*cursor, "-h"));
        int error = 0;
        if (options_ended || (strncmp(*cursor, "--", 2) != 0 && !asks_help)) {
            arguments[count++] = *cursor;
        } else if (asks_help) {
            print_help(stdout);
            return 0;
        } else if (!strcmp(*cursor, "--version")) {
            puts("ucache-kv " UCACHE_VERSION);
            return 0;
        } else if (!strcmp(*cursor, "--reverse")) {
            chosen.reverse = true;
        } else if (!strcmp(*cursor, "--")) {
            options_ended = true;
        } else if ((error = take_option(&cursor, &chosen))) {
            return error;
        }
    }
    arguments[count] = NULL;
    if (count)
        return run_command(arguments, count, &chosen);
    print_help(stderr);
    return ucache_set_error(-EINVAL, "no command given");
}

/* If one is closed, the tree's file could get its number, and then a message would land on the header. */
static void occupy_standard_descriptors(void)
{
    for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
        if (fcntl(fd, F_GETFD) < 0)
            (void)open("/dev/null", O_RDONLY);
}

int main(int argc, char **argv)
{
    occupy_standard_descriptors();
    int result = run(argv + (argc > 0));
    if (!result && (fflush(stdout) != 0 || ferror(stdout)))
        result = ucache_set_error(-EIO, "cannot write the output: %s", strerror(errno));
    if (result)
        fprintf(stderr, "ucache-kv: %s\n", ucache_last_error());
    /* A shell stops its loop only if the command dies of the signal. */
    if (interrupt_signal()) {
        signal(interrupt_signal(), SIG_DFL);
        raise(interrupt_signal());
    }
    return !result ? 0 : result == COMMAND_NO_SUCH_KEY ? EXIT_NO_SUCH_KEY : EXIT_TROUBLE;
}
