/* What a command says of a policy that does not exist. */
#include "policy_name.h"

#include "ucache.h"

#include <errno.h>

int policy_refuse(const char *name)
{
    ucache_set_error(-EINVAL, "there is no policy '%.40s'; choose from", name);
    for (size_t i = 0; ucache_policy_at(i); i++)
        ucache_set_error(-EINVAL, "%s%s %s", ucache_last_error(), i ? "," : "", ucache_policy_at(i)->name);
    return -EINVAL;
}
