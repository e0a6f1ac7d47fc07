#!/bin/sh
# Checks that nothing in the library opens or closes a descriptor outside src/os/descriptor. Takes the root of a
# checkout. The preload library and the command are programs, which have descriptors of their own.
set -eu
cd "$1"

calls='(f|fd|fre|p|shm_|mq_|pidfd_)?open(at2?|dir)?|(f|p)?close(dir|from|_range)?|creat|dup[23]?|pipe2?|tmpfile'
calls="$calls|mko?stemps?|socket(pair)?|accept4?|eventfd|signalfd|userfaultfd|(epoll|memfd|timerfd)_create1?"
calls="$calls|(inotify|fanotify)_init1?|io_uring_(setup|queue_init[a-z_]*|queue_exit|close_ring_fd)|scandir|n?ftw"
pattern="(^|[^[:alnum:]_.>])($calls)\\(|SYS_($calls)\\>|F_DUPFD"

for planted in 'close(fd);' 'x = fopen(path, "r");' 'syscall(SYS_pidfd_open, 1)' 'fcntl(fd, F_DUPFD_CLOEXEC, 3)'; do
    echo "$planted" | grep -qE "$pattern" || { echo "the check misses: $planted"; exit 1; }
done

# The mmap calls may use only ucache.h. They keep an O_PATH descriptor for each file, and open one for a moment to
# make a spill file or to serve a forked child. None of these can carry a lock.
allowed='3 src/adapters/mmap/uc_path_descriptor_open
1 src/adapters/mmap/uc_path_descriptor_close
2 src/adapters/mmap/uc_overlay_open_spill
2 src/adapters/mmap/uc_view_hand_to_kernel'

find src -name '*.[ch]' ! -path 'src/os/descriptor/*' ! -path 'src/cli/*' ! -path 'src/support/*' \
    ! -path 'src/adapters/preload/*' -exec grep -HnE "$pattern|^[a-z].*\\(" {} + |
    PATTERN=$(printf '%s' "$pattern" | sed 's/\\>/[^a-z_]/') ALLOWED=$allowed awk -F: '
BEGIN {
    count = split(ENVIRON["ALLOWED"], words, /[ \n]/)
    for (i = 1; i < count; i += 2)
        left[words[i + 1]] = words[i]
}
{
    text = substr($0, length($1 $2) + 3)
    if (text ~ /^[a-z]/ && match(text, /[a-z0-9_]+\(/)) {
        place = $1
        sub(/[^\/]*$/, substr(text, RSTART, RLENGTH - 1), place)
    }
    if (text ~ ENVIRON["PATTERN"] && left[place]-- <= 0) {
        print $0 "  <- only src/os/descriptor may do this"
        failed = 1
    }
}
END { exit failed || !NR }'
