/* What a failed NVMe command means: whether to repeat it, and which errno and message it becomes. */
#include "nvme.h"

#include <stdio.h>

/* A status, as the kernel hands it over: the code and its type, a delay to choose, and "do not retry". */
enum { UC_STATUS_CODE = 0x7ff, UC_STATUS_DELAY_SHIFT = 11, UC_STATUS_DO_NOT_RETRY = 0x4000 };

/* The first is the kernel's own default. Together they wait 1.4 and 5 seconds. */
enum { UC_NVME_RETRIES = 5, UC_NVME_REFUSALS = 100, UC_NVME_MOST_DELAY_MS = 5000 };

typedef struct uc_nvme_status {
    uint16_t code;
    uint8_t error;
    const char *text;
} uc_nvme_status;

/* None may be EAGAIN or EINTR, which the core would repeat, or one that means something else to its callers. */
static const uc_nvme_status uc_nvme_statuses[] = {
    {0x001, ENOTSUP, "invalid opcode"},
    {0x002, ENOTSUP, "invalid field in the command"},
    {0x004, EIO, "data transfer error"},
    {0x005, EIO, "aborted by a loss of power"},
    {0x006, EIO, "internal error"},
    {0x007, ETIMEDOUT, "aborted at the host's request"},
    {0x008, EIO, "aborted with its queue"},
    {0x00b, ENODEV, "invalid namespace or format"},
    {0x015, EACCES, "operation denied"},
    {0x020, EROFS, "the namespace is write-protected"},
    {0x021, EIO, "command interrupted"},
    {0x022, EIO, "transient transport error"},
    {0x080, ENXIO, "block out of range"},
    {0x081, ENOSPC, "capacity exceeded"},
    {0x082, EIO, "the namespace is not ready"},
    {0x083, EACCES, "another host holds a reservation"},
    {0x084, EIO, "a format is in progress"},
    {0x182, EROFS, "write to a read-only range"},
    {0x280, EIO, "write fault"},
    {0x281, EIO, "unrecovered read error"},
    {0x282, EILSEQ, "guard check failed"},
    {0x283, EILSEQ, "application tag check failed"},
    {0x284, EILSEQ, "reference tag check failed"},
    {0x286, EACCES, "access denied"},
    {0x287, ENODATA, "the block is deallocated or unwritten"},
    {0x370, ENOLINK, "the host has no path to the controller"},
    {0x371, ENOLINK, "aborted by the host"},
};

static uc_nvme_status uc_nvme_look_up(uint16_t code)
{
    for (size_t i = 0; i < sizeof uc_nvme_statuses / sizeof *uc_nvme_statuses; i++)
        if (uc_nvme_statuses[i].code == code)
            return uc_nvme_statuses[i];
    return code >> 8 == 3   ? (uc_nvme_status){code, ENOLINK, "path error"}
           : code >> 8 == 2 ? (uc_nvme_status){code, EIO, "media error"}
                            : (uc_nvme_status){code, EIO, "see the NVMe specification or the vendor"};
}

static bool uc_nvme_lacks_resources(int32_t result)
{
    return result == -EAGAIN || result == -ENOMEM;
}

/* Repeats go by ioctl, which is passthrough too, needs no ring, and waits for what the ring would refuse. */
int32_t uc_nvme_retry(const uc_nvme *nvme, const uc_nvme_command *command, int32_t result)
{
    if (result < 0) /* an errno from a ring may be about the ring alone */
        result = uc_os_nvme_run(command);
    for (uint32_t retries = 0, refusals = 0; result; result = uc_os_nvme_run(command)) {
        uint64_t delay_ms = UINT64_C(4) << 2 * retries;
        if (uc_nvme_lacks_resources(result) && refusals < UC_NVME_REFUSALS)
            delay_ms = refusals++;
        else if ((result < 0 ? result != -EINTR : result & UC_STATUS_DO_NOT_RETRY) ||
                 retries++ == UC_NVME_RETRIES)
            break;
        if (result > 0)
            delay_ms = uc_max(delay_ms, nvme->retry_delays_ms[result >> UC_STATUS_DELAY_SHIFT & 3]);
        uc_os_sleep(uc_min(delay_ms, UC_NVME_MOST_DELAY_MS) * UC_MILLISECOND);
    }
    return result;
}

int uc_nvme_fail(uc_nvme_opcode opcode, uint64_t block, uint32_t block_count, int32_t result)
{
    char command[80] = "flush";
    if (opcode != UC_NVME_FLUSH)
        snprintf(command, sizeof command, "%s of %" PRIu32 " block%s at block %" PRIu64,
                 opcode == UC_NVME_READ ? "read" : "write", block_count, block_count == 1 ? "" : "s", block);
    if (result == -EINTR)
        return UCACHE_FAIL(-ETIMEDOUT, "the NVMe %s keeps being cancelled by timeouts or resets; see dmesg",
                           command);
    if (result < 0)
        return UCACHE_FAIL(result == -EAGAIN || result == -EINVAL ? -EIO : result,
                           "the kernel refuses the NVMe %s: %s%s", command, strerror(-result),
                           result == -EACCES ? "; before Linux 6.2 every command needs CAP_SYS_ADMIN" : "");
    const uc_nvme_status status = uc_nvme_look_up((uint16_t)(result & UC_STATUS_CODE));
    return UCACHE_FAIL(-status.error, "the NVMe %s failed with status %#" PRIx32 " (%s)", command,
                       (uint32_t)result, status.text);
}
