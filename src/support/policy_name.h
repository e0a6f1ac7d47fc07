/* What a command says of a policy that does not exist. */
#ifndef CLI_POLICY_NAME_H
#define CLI_POLICY_NAME_H

/* Returns -EINVAL, with a message that lists the built-in policies in ucache_last_error. */
int policy_refuse(const char *name);

#endif
