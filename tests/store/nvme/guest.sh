#!/bin/busybox sh
# shellcheck shell=dash
# The guest's first process: runs the steps of $suite, from the kernel's command line, and powers off.

/bin/busybox --install -s /bin
export PATH=/programs:/bin CI=true TMPDIR=/tmp
mkdir -p /proc /sys /dev /tmp /drive /mnt /etc
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs dev /dev
mount -t tracefs tracefs /sys/kernel/tracing
chmod 1777 /tmp
ln -s /proc/self/fd /dev/fd
echo 'nobody:x:65534:65534::/tmp:/bin/sh' >/etc/passwd
ip link set lo up
echo '@booted'

# From ucache.h.
POLL=128 STRICT=256 EXTENTS=512

step() {
    title=$1
    shift
    # shellcheck disable=SC2254 # it is a pattern
    case $title in ${only:-*}) ;; *) return ;; esac
    echo "@start $title, $(cut -d . -f 1 /proc/uptime) s after boot"
    if ("$@") </dev/null; then echo "@pass $title"; else echo "@fail $title"; fi
}

# Drives are numbered in the order in which they come up, so they are found by serial number.
link_drives() {
    until [ "$(find /dev -name 'ng*' | wc -l)" = "${drive_count:?}" ]; do sleep 0.1; done
    for node in /sys/class/nvme-generic/*; do
        drive=/drive/$(tr -d ' ' <"$node/device/serial")
        block=/dev/nvme${node##*/ng}
        until [ -e "$block" ]; do sleep 0.1; done
        ln -s "$block" "$drive"
        ln -s "/dev/${node##*/}" "$drive-node"
        ln -s "$node/device" "$drive-sysfs"
        for part in 1 2 3; do ln -s "${block}p$part" "$drive-$part"; done
    done
}

mount_at() { # NAME DEVICE [OPTIONS]
    mkdir -p "/mnt/$1" && mount -o "${3:-rw}" "$(realpath "$2")" "/mnt/$1" && chmod 1777 "/mnt/$1"
}

as_nobody() {
    su nobody -c "$*"
}

says() { # TEXT COMMAND...
    text=$1
    shift
    "$@" >/tmp/output 2>&1
    status=$?
    cat /tmp/output
    [ $status = 0 ] && grep -q -e "$text" /tmp/output
}

on_device() { # DEVICE FLAGS COMMAND...
    export UCACHE_TEST_DEVICE="/drive/$1" UCACHE_TEST_FLAGS="$2"
    shift 2
    "$@"
}

suite_devices() {
    step commands nvme_commands
    step refusals nvme_refusals 'root_*'
    step faults nvme_faults
    for device in plain big parted-2 multipath; do
        step "conformance on $device" on_device $device $STRICT test_stores
    done
    step 'conformance, polling if safe' on_device big $POLL test_stores
    step 'eight threads' on_device plain $STRICT test_threads 'no_update*uring'
    step 'thirty-two threads' on_device parted-2 $STRICT test_threads 'thirty_two*pool/uring'
    step 'eight threads, polling if safe' on_device big $POLL test_threads 'no_update*pool/uring'
    step 'conformance on the block layer' on_device big 0 test_stores

    chown nobody /drive/plain /drive/plain-node /drive/big /drive/parted-node
    step 'unprivileged' as_nobody "/programs/nvme_refusals 'user_*'"
    case $(uname -r) in
    6.1.*) ;;
    *) step 'conformance, unprivileged' on_device plain $((STRICT | POLL)) as_nobody /programs/test_stores ;;
    esac
    for target in plain-node big parted-2 multipath-node; do
        step "copy to $target" nvme_copy /payload /drive/$target
    done
}

# Fills the file system with small files and removes every other one.
fragment() {
    count=0
    while fallocate -l "$2" "$1/filler-$count" 2>/dev/null; do count=$((count + 1)); done
    rm "$1"/filler-*[02468] && sync
}

key_values_survive() { # DIRECTORY
    awk 'BEGIN { for (i = 0; i < 20000; i++) printf "key%06d\tvalue %0100d\n", i, i }' >/tmp/rows
    ucache-kv --engine nvme --budget 1M load "$1/tree" /tmp/rows &&
        ucache-kv --engine nvme --budget 1M check "$1/tree" &&
        ucache-kv --engine nvme --budget 1M dump "$1/tree" | cmp - /tmp/rows &&
        ucache-kv dump "$1/tree" | cmp - /tmp/rows &&
        rm "$1/tree"
}

suite_files() {
    mount_at ext4 /drive/ext4-1
    mount_at small /drive/small
    mount_at big /drive/big
    mount_at journalled /drive/journalled data=journal
    mount_at loop /loop.img loop
    mkswap /drive/ext4-2 >/dev/null && swapon /drive/ext4-2
    step holders nvme_refusals 'mounted_*'
    step 'no poll queues' nvme_refusals 'unpolled_*'
    swapoff /drive/ext4-2
    step 'fragment ext4' fragment /mnt/ext4 81920
    step 'fragment 1 KiB blocks' fragment /mnt/small 103424
    step extents env TMPDIR=/mnt/ext4 nvme_extents
    step 'appends on 1 KiB blocks' env TMPDIR=/mnt/small nvme_extents 'small_*'
    for name in ext4 small big; do
        step "conformance on $name" env TMPDIR=/mnt/$name UCACHE_TEST_FLAGS=$EXTENTS test_stores
        step "copy to a file on $name" nvme_copy /payload /mnt/$name/copy
    done
    step 'threads on a file' env TMPDIR=/mnt/ext4 UCACHE_TEST_FLAGS=$EXTENTS test_threads 'no_update*pool/uring'
    step 'threads on a file that changes length' \
        env TMPDIR=/mnt/big UCACHE_TEST_FLAGS=$EXTENTS test_threads 'regions_of_both*pool'
    for name in ext4 big; do step "ucache-kv on $name" key_values_survive /mnt/$name; done
    for name in ext4 small big; do step "unmount $name" umount /mnt/$name; done
}

refuses() { # TEXT COMMAND...
    ! says "$@" && [ "$status" != 0 ] && grep -q -e "$1" /tmp/output
}

bench() {
    ucache-bench --repetitions 1 --seconds 0.05 --memory 8M --file 32M "$@"
}

# Timings mean nothing here. The log keeps the counts of system calls and commands.
suite_tools() {
    mount_at ext4 /drive/ext4
    step 'doctor describes a namespace' says 'yes: 64 MiB in blocks of 4 KiB' ucache doctor /drive/plain-node
    step 'doctor names a format it cannot use' grep -q 'no: its format has 8 bytes of metadata' /tmp/output
    truncate -s 1M /mnt/ext4/file
    step 'doctor sends a sparse file to prepare' says 'run .ucache prepare' ucache doctor /mnt/ext4/file
    step 'prepare grows a file' says '2 MiB, ready' ucache prepare /mnt/ext4/file 2M
    step 'doctor accepts it then' says 'this path *yes: 2 MiB' ucache doctor /mnt/ext4/file
    step 'prepare refuses another file system' refuses 'not ext4' ucache prepare /tmp/file 1M
    step 'the benchmark reads' says '1.00 calls, 1.00 commands a page' bench nvme-1 nvme-2-8 /drive/plain-node
    case $(uname -r) in
    6.1.*) step 'it skips polling' [ "$(grep -c 'skipped.*can crash' /tmp/output)" = 8 ] ;;
    *) step 'it skips nothing' [ "$(grep -c skipped /tmp/output)" = 0 ] ;;
    esac
    step 'the benchmark writes when told to' bench --overwrite nvme-1-8 /drive/spare
    step 'but not to a mounted drive' refuses 'is mounted on' bench --overwrite nvme-1-8 /drive/ext4-node
}

# The core suite, on other settings and file systems than the host's.
run_programs() { # LABEL PROGRAM...
    label=$1
    shift
    for program in "$@"; do step "$(basename "$program") $label" "$program"; done
}

suite_overcommit() {
    echo 2 >/proc/sys/vm/overcommit_memory
    echo madvise >/sys/kernel/mm/transparent_hugepage/enabled
    mount_at ext4 /drive/ext4 && export TMPDIR=/mnt/ext4
    # An area counts in full, so the programs that map up to 1 TiB of it need a higher limit than RAM gives.
    mkdir /vast && mv /programs/test_failing_store /programs/test_footprint /programs/test_scale /vast
    run_programs 'under strict overcommit' /programs/test_*
    echo $((4 << 30)) >/proc/sys/vm/overcommit_kbytes
    run_programs 'under strict overcommit at 4 TiB' /vast/test_*
}

suite_hugepages() {
    echo always >/sys/kernel/mm/transparent_hugepage/enabled
    mount_at ext4 /drive/ext4 && export TMPDIR=/mnt/ext4
    run_programs 'with huge pages always, on 4096-byte sectors' /programs/test_*
}

suite_filesystems() {
    step 'a read-only or probed device' on_device spare 0 test_file_names
    # Blocks larger than a page came with Linux 6.12, and are all that its guest adds.
    case $(uname -r) in
    6.1.*) ;;
    *)
        step 'mount xfs with 16 KiB blocks' mount_at wide /drive/wide
        export TMPDIR=/mnt/wide
        run_programs 'on xfs with 16 KiB blocks' /programs/test_file_edges /programs/test_files
        return
        ;;
    esac
    for name in xfs btrfs; do
        step "mount $name" mount_at $name /drive/$name
        export TMPDIR=/mnt/$name
        run_programs "on $name" /programs/test_*
        step "prepare refuses $name" refuses 'not ext4' ucache prepare /mnt/$name/file 1M
    done
}

find /modules -type f | sort | xargs -r -n 1 insmod
link_drives
"suite_${suite:?}"
echo '@done'
poweroff -f
