/* NVMe commands in the kernel's terms, and the ioctls that run them without a ring. */
#include "queue.h"

#include <linux/nvme_ioctl.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/utsname.h>

enum { UC_NVME_ADMIN_IDENTIFY = 6, UC_NVME_IDENTIFY_NAMESPACE = 0, UC_NVME_IDENTIFY_CONTROLLER = 1 };

/* Not UCACHE_SYSCALL: here EINTR is a command lost to a controller reset, which must not repeat for ever. */
static int32_t uc_os_nvme_ioctl(int fd, unsigned long request, void *argument)
{
    const int injected = UCACHE_FAULT("nvme_ioctl");
    if (injected)
        return injected;
    const int result = ioctl(fd, request, argument);
    return result < 0 ? uc_os_errno() : result;
}

int uc_os_nvme_namespace_id(int fd)
{
    return uc_os_nvme_ioctl(fd, NVME_IOCTL_ID, NULL);
}

int32_t uc_os_nvme_identify(int fd, uint32_t namespace_id, uint8_t data[UC_NVME_IDENTIFY_BYTES])
{
    struct nvme_passthru_cmd command = {
        .opcode = UC_NVME_ADMIN_IDENTIFY,
        .nsid = namespace_id,
        .addr = (uintptr_t)data,
        .data_len = UC_NVME_IDENTIFY_BYTES,
        .cdw10 = namespace_id ? UC_NVME_IDENTIFY_NAMESPACE : UC_NVME_IDENTIFY_CONTROLLER,
    };
    memset(data, 0, UC_NVME_IDENTIFY_BYTES);
    return uc_os_nvme_ioctl(fd, NVME_IOCTL_ADMIN_CMD, &command);
}

/* A version and not a probe, since the probe would be a kernel crash. Until 6.5 the driver polls a command
 * through its bio, and Linux 6.1 oopses that way. */
bool uc_os_nvme_polling_is_safe(void)
{
    struct utsname host;
    if (uname(&host))
        return false;
    char *end;
    const unsigned long major_version = strtoul(host.release, &end, 10);
    return major_version > 6 || (major_version == 6 && *end == '.' && strtoul(end + 1, NULL, 10) >= 5);
}

#if UCACHE_HAS_COMMAND_RINGS && defined(NVME_URING_CMD_IO)

const char *uc_os_nvme_build_obstacle(void)
{
    return NULL;
}

uint32_t uc_os_nvme_encode(const uc_nvme_command *command, void *place)
{
    const struct nvme_uring_cmd encoded = {
        .opcode = (uint8_t)command->opcode,
        .nsid = command->namespace_id,
        .addr = command->parts ? (uintptr_t)command->parts : (uintptr_t)command->piece.iov_base,
        .data_len = command->parts ? command->part_count : (uint32_t)command->piece.iov_len,
        .cdw10 = (uint32_t)command->block,
        .cdw11 = (uint32_t)(command->block >> 32),
        .cdw12 = command->block_count ? command->block_count - 1 : 0, /* the device counts from zero */
    };
    memcpy(place, &encoded, sizeof encoded);
    return command->parts ? NVME_URING_CMD_IO_VEC : NVME_URING_CMD_IO;
}

/* The ioctl's struct is the ring's with a result at its end. */
int32_t uc_os_nvme_run(const uc_nvme_command *command)
{
    struct nvme_passthru_cmd64 encoded = {0};
    _Static_assert(offsetof(struct nvme_passthru_cmd64, result) == sizeof(struct nvme_uring_cmd), "one layout");
    uc_os_nvme_encode(command, &encoded);
    return uc_os_nvme_ioctl(command->fd, command->parts ? NVME_IOCTL_IO64_CMD_VEC : NVME_IOCTL_IO64_CMD,
                            &encoded);
}

#else

const char *uc_os_nvme_build_obstacle(void)
{
    return uc_uring_driver() ? "ucache was built with headers older than liburing 2.2 and Linux 5.19"
                             : "ucache was built with UCACHE_NO_URING";
}

uint32_t uc_os_nvme_encode(const uc_nvme_command *command, void *place)
{
    (void)command, (void)place;
    return 0;
}

int32_t uc_os_nvme_run(const uc_nvme_command *command)
{
    (void)command;
    return -ENOTSUP;
}

#endif
