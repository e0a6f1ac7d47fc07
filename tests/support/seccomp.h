/* Denying system calls as a container's profile does. */
#ifndef UCACHE_TESTS_SECCOMP_H
#define UCACHE_TESTS_SECCOMP_H

/* The calls from `first` to `last` fail with `error`, for good, in every thread and child of the process.
 * Returns 0, or -1 with errno set. */
int deny_system_calls(long first, long last, int error);
int deny_io_uring(int error);
int deny_advice(int advice, int error); /* one advice of madvise */

#endif
