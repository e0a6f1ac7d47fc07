/* See plain.h. */
#include "plain.h"

#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>

char *plain_open(rig *t, faulty_store *store, uint64_t budget_pages, uint64_t file_pages,
                 ucache_region_config config)
{
    config.page_size = config.page_size ? config.page_size : PAGE;
    config.flags |= UCACHE_TRANSPARENT;
    config.max_size = config.max_size ? config.max_size : GIB;
    file_write_stamped(t->path, file_pages, config.page_size, 1);
    rig_create(t, budget_pages * config.page_size);
    const ucache_store table = store ? faulty_open(t, store) : (ucache_store){0};
    const int error = store ? ucache_map_store(t->cache, &table, &config, &t->region)
                            : ucache_map(t->cache, t->path, &config, &t->region);
    if (error == -ENOTSUP)
        rig_cannot_run(ucache_last_error());
    OK(error);
    return ucache_base(t->region);
}

static char *plain_page(const rig *t, uint64_t page)
{
    return (char *)ucache_base(t->region) + page * ucache_page_size(t->region);
}

uint64_t plain_stamp(const rig *t, uint64_t page)
{
    return stamp_of(plain_page(t, page), ucache_usable_page_size(t->region), page);
}

void plain_write(const rig *t, uint64_t page, uint64_t counter)
{
    stamp(plain_page(t, page), ucache_usable_page_size(t->region), page, counter);
}

static _Thread_local sigjmp_buf way_out;
static _Thread_local const char *volatile expected_address;

static void on_bus_error(int signal, siginfo_t *info, void *context)
{
    (void)signal, (void)context;
    if (!expected_address || (uintptr_t)info->si_addr / PAGE != (uintptr_t)expected_address / PAGE)
        abort();
    expected_address = NULL;
    siglongjmp(way_out, 1);
}

void plain_catch_bus_errors(void)
{
    OK(sigaction(SIGBUS, &(struct sigaction){.sa_sigaction = on_bus_error, .sa_flags = SA_SIGINFO}, NULL));
}

bool plain_try_load(const char *address)
{
    if (sigsetjmp(way_out, 1))
        return false;
    expected_address = address;
    (void)*(const volatile char *)address;
    expected_address = NULL;
    return true;
}

bool plain_try_store(char *address, char value)
{
    if (sigsetjmp(way_out, 1))
        return false;
    expected_address = address;
    *(volatile char *)address = value;
    expected_address = NULL;
    return true;
}

int plain_in_child(rig *t, void (*body)(rig *t))
{
    fflush(NULL);
    const pid_t child = fork();
    CHECK(child >= 0);
    if (!child) {
        OK(setrlimit(RLIMIT_CORE, &(struct rlimit){0}));
        signal(SIGBUS, SIG_DFL);
        signal(SIGSEGV, SIG_DFL);
        alarm(60);
        OK(prctl(PR_SET_PDEATHSIG, SIGKILL)); /* the alarm cannot end a child that hangs serving a fault */
        body(t);
        _exit(0);
    }
    int status;
    EXPECT(child, waitpid(child, &status, 0));
    CHECK(WIFSIGNALED(status) || !WEXITSTATUS(status));
    return WIFSIGNALED(status) ? WTERMSIG(status) : 0;
}

bool plain_serves_system_calls(const rig *t)
{
    ucache_region_info info;
    OK(ucache_describe_region(t->region, &info));
    return !strcmp(info.fault_route, "userfaultfd");
}
