/* The ucache command: its table of subcommands. */
#include "command.h"
#include "ucache.h"

#include <stdio.h>
#include <string.h>

static const command *const COMMANDS[] = {
    &doctor_command, &run_command, &replay_command, &verify_command, &prepare_command, &volume_command, NULL};

static void print_help(FILE *stream)
{
    fputs("usage: ucache COMMAND [ARGUMENT...]\n\n", stream);
    for (size_t i = 0; COMMANDS[i]; i++)
        fprintf(stream, "  %s %s\n      %s\n", COMMANDS[i]->name, COMMANDS[i]->synopsis, COMMANDS[i]->summary);
    fputs("\n"
          "  --help     this text; after a command, that command's\n"
          "  --version  the version\n"
          "\n"
          "Sizes are written as 4096, 16K, 512M, 1.5G or 4GiB.\n",
          stream);
}

static command_status dispatch(int argc, char **argv)
{
    if (argc < 2) {
        print_help(stderr);
        return STATUS_TROUBLE;
    }
    const char *const word = argv[1];
    if (!strcmp(word, "--help") || !strcmp(word, "-h")) {
        print_help(stdout);
        return STATUS_GOOD;
    }
    if (!strcmp(word, "--version")) {
        puts("ucache " UCACHE_VERSION);
        return STATUS_GOOD;
    }
    for (size_t i = 0; COMMANDS[i]; i++)
        if (!strcmp(word, COMMANDS[i]->name))
            return command_run(COMMANDS[i], argc - 1, argv + 1);
    return complain("unknown %s %s; see ucache --help", *word == '-' ? "option" : "command", word);
}

int main(int argc, char **argv)
{
    const command_status status = dispatch(argc, argv);
    return (int)(fflush(stdout) || ferror(stdout) ? complain("cannot write to standard output") : status);
}
