/* Each thread's last error message, and the log callback. */
#include "os.h"

#include <stdarg.h>
#include <stdio.h>

enum { UC_MESSAGE_BYTES = 1024 };

static _Thread_local char uc_error_text[UC_MESSAGE_BYTES];
static _Thread_local uint32_t uc_error_count;

const char *ucache_last_error(void)
{
    return uc_error_text;
}

int ucache_set_error(int error, const char *format, ...)
{
    char text[UC_MESSAGE_BYTES] = ""; /* the arguments may point into the old message */
    if (format) {
        va_list arguments;
        va_start(arguments, format);
        vsnprintf(text, sizeof text, format, arguments);
        va_end(arguments);
    }
    memcpy(uc_error_text, text, sizeof text);
    uc_error_count++;
    return error;
}

uint32_t uc_error_mark(void)
{
    return uc_error_count;
}

const char *uc_error_cause(uint32_t mark, int error)
{
    return mark == uc_error_count ? strerror(-error) : uc_error_text;
}

int uc_check_reserved(const uint64_t *reserved, size_t bytes, const char *what)
{
    for (size_t i = 0; i < bytes / sizeof *reserved; i++)
        if (reserved[i])
            return UCACHE_FAIL(-EINVAL, "the %s sets a field that ucache %s does not know; start from {0}",
                               what, UCACHE_VERSION);
    return 0;
}

void uc_log_write(const uc_log *log, ucache_log_level level, const char *format, ...)
{
    if (!log->write)
        return;
    char text[UC_MESSAGE_BYTES];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    log->write(log->context, level, text);
}

#ifdef UCACHE_TESTING
int (*_Atomic uc_test_fault)(const char *call);

int uc_os_injected(const char *call)
{
    int (*const fault)(const char *) = atomic_load_explicit(&uc_test_fault, memory_order_acquire);
    return fault ? fault(call) : 0;
}
#endif
