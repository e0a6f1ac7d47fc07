/* A subcommand's options and operands. */
#include "command.h"

#include <getopt.h>
#include <stdarg.h>
#include <stdio.h>

command_status complain(const char *format, ...)
{
    va_list values;
    va_start(values, format);
    fputs("ucache: ", stderr);
    vfprintf(stderr, format, values);
    fputc('\n', stderr);
    va_end(values);
    return STATUS_TROUBLE;
}

command_status command_misuse(const command *self, const char *what, const char *word)
{
    return complain("%s%s\nusage: ucache %s %s", what, word, self->name, self->synopsis);
}

command_status command_help(const command *self)
{
    printf("usage: ucache %s %s\n\n%s", self->name, self->synopsis, self->help);
    return STATUS_GOOD;
}

command_status command_run(const command *self, int argc, char **argv)
{
    if (self->run_words)
        return self->run_words(argc, argv);
    enum { FIRST_OPTION = 256 };
    struct option options[MAX_OPTIONS + 2] = {{"help", no_argument, NULL, 'h'}};
    for (int i = 0; i < MAX_OPTIONS && self->options[i]; i++)
        options[i + 1] = (struct option){self->options[i], self->is_switch[i] ? no_argument : required_argument,
                                         NULL, FIRST_OPTION + i};
    arguments given = {0};
    for (int option; (option = getopt_long(argc, argv, ":h", options, NULL)) != -1;) {
        if (option == 'h')
            return command_help(self);
        if (option == ':')
            return command_misuse(self, "a value must follow ", argv[optind - 1]);
        const char letter[] = {'-', (char)optopt, '\0'};
        if (option == '?')
            return command_misuse(self, "unknown option ",
                                  optopt && optopt != 'h' && optopt < FIRST_OPTION ? letter : argv[optind - 1]);
        given.options[option - FIRST_OPTION] = optarg ? optarg : "";
    }
    if (argc - optind < self->fewest_operands)
        return command_misuse(self, "an argument is missing", "");
    if (argc - optind > self->most_operands)
        return command_misuse(self, "unexpected argument ", argv[optind + self->most_operands]);
    for (int i = optind; i < argc; i++)
        given.operands[i - optind] = argv[i];
    return self->run(&given);
}
