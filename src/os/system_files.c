/* Reading the files and folders of /proc and /sys. stdio would open descriptors of its own. */
#include "os.h"

#include <sys/syscall.h>
#include <unistd.h>

enum { UC_LINE_BYTES = 4 * UC_KIB, UC_ENTRIES_BYTES = 2 * UC_KIB };

/* The kernel's, which not every C library declares. */
typedef struct uc_folder_entry {
    uint64_t inode;
    int64_t next;
    uint16_t bytes;
    uint8_t type;
    char name[];
} uc_folder_entry;

static ssize_t uc_os_read_on(int fd, char *text, size_t bytes)
{
    return UCACHE_SYSCALL("read_system_file", read(fd, text, bytes));
}

bool uc_os_read_system_file(const char *path, char *text, size_t capacity)
{
    const int fd = uc_os_open_system_file(path);
    const ssize_t bytes = fd < 0 ? 0 : uc_os_read_on(fd, text, capacity - 1);
    uc_os_close(fd);
    text[bytes > 0 ? bytes : 0] = '\0';
    return bytes > 0;
}

static int uc_os_visit_lines(int fd, uc_text_visitor *visit, void *context)
{
    char block[UC_KIB], line[UC_LINE_BYTES];
    size_t length = 0;
    ssize_t bytes;
    while ((bytes = uc_os_read_on(fd, block, sizeof block)) > 0) {
        for (ssize_t i = 0; i < bytes; i++) {
            if (block[i] != '\n') {
                line[length] = block[i];
                length += length < sizeof line - 1;
                continue;
            }
            line[length] = '\0';
            length = 0;
            if (visit(context, line))
                return 1;
        }
    }
    return (int)bytes;
}

static int uc_os_visit_entries(int fd, uc_text_visitor *visit, void *context)
{
    uint64_t block[UC_ENTRIES_BYTES / sizeof(uint64_t)] = {0};
    long bytes;
    while ((bytes = UCACHE_SYSCALL("getdents", syscall(SYS_getdents64, fd, block, sizeof block))) > 0) {
        for (long offset = 0; offset < bytes;) {
            const char *const entry = (const char *)block + offset;
            const char *const name = entry + offsetof(uc_folder_entry, name);
            if (*name != '.' && visit(context, name))
                return 1;
            uint16_t entry_bytes;
            memcpy(&entry_bytes, entry + offsetof(uc_folder_entry, bytes), sizeof entry_bytes);
            offset += entry_bytes;
        }
    }
    return (int)bytes;
}

int uc_os_each_line(const char *path, uc_text_visitor *visit, void *context)
{
    const int fd = uc_os_open_system_file(path);
    const int result = fd < 0 ? fd : uc_os_visit_lines(fd, visit, context);
    uc_os_close(fd);
    return result;
}

int uc_os_each_entry(const char *path, uc_text_visitor *visit, void *context)
{
    const int fd = uc_os_open_system_file(path);
    const int result = fd < 0 ? fd : uc_os_visit_entries(fd, visit, context);
    uc_os_close(fd);
    return result;
}
