/* What the subcommands of ucache share. To add one, define a `command` and list it in main.c. */
#ifndef CLI_COMMAND_H
#define CLI_COMMAND_H

#include <stdbool.h>

typedef enum command_status {
    STATUS_GOOD = 0,
    STATUS_BAD = 1,    /* the check was made, and found a problem */
    STATUS_TROUBLE = 2 /* the check could not be made */
} command_status;

enum { MAX_OPTIONS = 8, MAX_OPERANDS = 4 };

typedef struct arguments {
    const char *options[MAX_OPTIONS]; /* values, in the order of the command's options; NULL if not given */
    const char *operands[MAX_OPERANDS];
} arguments;

typedef struct command {
    const char *name;
    const char *synopsis; /* what follows the name */
    const char *summary;
    const char *help;
    const char *options[MAX_OPTIONS]; /* long names */
    bool is_switch[MAX_OPTIONS];      /* takes no value, and is "" when given */
    int fewest_operands, most_operands;
    command_status (*run)(const arguments *given);
    command_status (*run_words)(int argc, char **argv); /* instead, for one that parses its own words */
} command;

extern const command doctor_command, prepare_command, replay_command, run_command, verify_command,
    volume_command;

/* Parses the words from the subcommand's name on, then runs it or prints its help. */
command_status command_run(const command *self, int argc, char **argv);

command_status command_help(const command *self);
command_status command_misuse(const command *self, const char *what, const char *word);

/* Prints a line on standard error, and returns STATUS_TROUBLE. */
command_status complain(const char *format, ...) __attribute__((format(printf, 1, 2)));

#endif
