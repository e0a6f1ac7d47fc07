#!/bin/bash
# Boots QEMU guests with emulated NVMe drives, runs guest.sh in each, and checks the images afterwards.
#
#   run.sh BUILD_FOLDER [GUEST...]
#
# Kernels and logs are left in BUILD_FOLDER/nvme. ONLY=PATTERN runs just the steps whose titles match, and
# checks no image.
set -euo pipefail

all_guests=(devices-6.1 devices-6.12 files-6.1 files-6.12 tools-6.1 tools-6.12 overcommit-6.1 hugepages-6.1
    filesystems-6.1 filesystems-6.12)
declare -A kernel_packages=([6.1]=linux-image-cloud-amd64 [6.12]=linux-image-6.12-cloud-amd64)
GUEST_SECONDS=1500
MIB=$((1024 * 1024))

if [[ $# -lt 1 || ! -d $1 ]]; then
    echo "usage: $0 BUILD_FOLDER [GUEST...], where a guest is one of: ${all_guests[*]}" >&2
    exit 2
fi
here=$(dirname "$(realpath "$0")")
build=$(realpath "$1")
shift
guests=("${@:-${all_guests[@]}}")
for guest in "${guests[@]}"; do
    [[ " ${all_guests[*]} " == *" $guest "* ]] || { echo "no guest $guest; try: ${all_guests[*]}" >&2 && exit 2; }
done
PATH=$PATH:/usr/sbin:/sbin
work=$(mktemp -d "${TMPDIR:-/var/tmp}/ucache-nvme-XXXXXX")
trap 'rm -rf "$work"' EXIT
passed=0
failed=0

record() { # pass|fail NAME
    if [[ $1 == pass ]]; then passed=$((passed + 1)); else failed=$((failed + 1)); fi
    printf '%s  %s: %s\n' "$1" "$guest" "$2"
}

check() { # NAME COMMAND...
    local output
    if output=$("${@:2}" 2>&1); then record pass "$1"; else record fail "$1" && echo "$output"; fi
}

# Unpacks the kernel that a meta-package depends on; nothing is installed.
fetch_kernel() {
    kernel=$build/nvme/linux-$1
    [[ -d $kernel ]] && return
    local package
    package=$(apt-cache depends "${kernel_packages[$1]}" | awk '/Depends: linux-image/ { print $2; exit }')
    if [[ -z $package ]]; then
        echo "apt does not know ${kernel_packages[$1]}: this needs Debian 12's lists (apt-get update)" >&2
        exit 1
    fi
    echo "fetching $package"
    rm -rf "$kernel.part"
    mkdir -p "$kernel.part"
    (cd "$kernel.part" && apt-get -qq -o APT::Sandbox::User="$(id -un)" download "$package" && dpkg -x ./*.deb .)
    rm "$kernel.part"/*.deb
    mv "$kernel.part" "$kernel"
}

# ---- The initial file system

add_programs() {
    cp "$@" "$root/programs/"
    ldd "$@" | awk '/^\t/ { for (i = 1; i <= NF; i++) if ($i ~ /^\//) print $i }' | sort -u |
        xargs cp --dereference --parents --no-clobber --target-directory "$root"
}

# The guest loads them in this order. One that the kernel has built in is not found, and not needed.
add_modules() {
    local name file number=10
    for name in "$@"; do
        number=$((number + 1))
        file=$(find "$kernel" -name "$name.ko*")
        case $file in
        *.xz) xz -dc "$file" >"$root/modules/$number.ko" ;;
        *.ko) cp "$file" "$root/modules/$number.ko" ;;
        esac
    done
}

start_root() {
    root=$work/$guest/root
    mkdir -p "$root"/{bin,programs,modules}
    cp "$(command -v busybox)" "$root/bin/"
    install -m 755 "$here/guest.sh" "$root/init"
    head -c $((5 * MIB + 1234)) /dev/urandom >"$root/payload"
}

# ---- Drives

BIG_BLOCKS=logical_block_size=4096,physical_block_size=4096

drive() { # NAME MIB [NAMESPACE_OPTIONS [CONTROLLER_OPTIONS]]
    truncate -s "$2M" "$1.img"
    # The host need not flush an image. But a flush that is to fail must get as far as the rules.
    local file=$1.img,cache=unsafe
    [[ -e $1.rules ]] && file=blkdebug:$1.rules:$1.img
    drives+=(-drive "if=none,id=$1,format=raw,file=$file" -device "nvme,id=$1-controller,serial=$1${4:+,$4}"
        -device "nvme-ns,bus=$1-controller,drive=$1${3:+,$3}")
    drive_count=$((drive_count + 1))
}

fail_at() { # NAME EVENT TYPE [SECTOR [ONCE]]
    printf '[inject-error]\nevent = "%s"\niotype = "%s"\nerrno = "5"\nsector = "%s"\nonce = "%s"\n\n' \
        "$2" "$3" "${4:--1}" "${5:-off}" >>"$1.rules"
}

little_endian() {
    printf '\\x%02x' $(($1 & 255)) $(($1 >> 8 & 255)) $(($1 >> 16 & 255)) $(($1 >> 24))
}

partition() { # IMAGE MIB MIB MIB: a DOS table of three, one after another from 1 MiB on
    local table='' start=2048 size
    for size in "${@:2}" 0; do
        table+=$(little_endian 0)$(little_endian $((size ? 0x83 : 0)))$(little_endian $start)
        table+=$(little_endian $((size * 2048)))
        start=$((start + size * 2048))
    done
    printf '%b' "$table\x55\xaa" | dd of="$1" bs=1 seek=446 conv=notrunc status=none
}

slice() { # IMAGE FIRST_MIB MIB
    dd if="$1" bs=1M skip="$2" count="$3" status=none
}

make_ext4() { # IMAGE MIB OPTION...
    mkfs.ext4 -q -F -m 0 -E lazy_itable_init=0 "${@:3}" "$1" "$2M" >/dev/null
}

# ---- The suites. Each has a set_up, and may have a verify, which runs once the guest is off.

set_up_devices() {
    arguments=nvme.poll_queues=2
    add_programs "$build"/tests/nvme/nvme_{commands,copy,faults,refusals} "$build"/tests/test_{stores,threads}
    drive plain 32
    drive big 32 $BIG_BLOCKS,nsid=7 mdts=3
    drives+=(-device "nvme-subsys,id=both,nqn=both" -device "nvme,serial=multipath,subsys=both")
    drive multipath 16 shared=on subsys=both
    head -c $((24 * MIB)) /dev/urandom >parted.img
    partition parted.img 2 16 4
    cp parted.img parted.before
    drive parted 24
    drive metadata 8 ms=8,pi=1
    drive zoned 8 zoned=on,zoned.zone_size=1M
    fail_at faulty read_aio read 8003
    fail_at faulty read_aio read 8800 on
    fail_at faulty write_aio write 9600
    drive faulty 8
    fail_at noflush flush_to_disk flush
    drive noflush 8
}

starts_with_payload() { # IMAGE OFFSET
    cmp -n "$(stat -c %s root/payload)" root/payload "$1" 0 "$2"
}

verify_devices() {
    check 'the image of 512-byte blocks holds the copy' starts_with_payload plain.img 0
    check 'the image of 4096-byte blocks holds the copy' starts_with_payload big.img 0
    check 'the image behind two controllers holds the copy' starts_with_payload multipath.img 0
    check 'the partition holds the copy' starts_with_payload parted.img $((3 * MIB))
    check 'all before the partition is untouched' cmp -n $((3 * MIB)) parted.img parted.before
    check 'all after the partition is untouched' cmp -i $((19 * MIB)) parted.img parted.before
}

set_up_files() {
    add_programs "$build"/tests/nvme/nvme_{copy,extents,refusals} "$build"/tests/test_{stores,threads} \
        "$build"/ucache-kv
    add_modules loop dm-mod sha512_generic ecb cbc cts xts
    drive ext4 56
    partition ext4.img 48 2 2
    make_ext4 ext4.img 48 -b 4096 -O encrypt -E offset=$MIB,lazy_itable_init=0
    drive small 40
    make_ext4 small.img 40 -b 1024
    drive big 64 $BIG_BLOCKS
    make_ext4 big.img 64 -b 4096
    drive journalled 16
    make_ext4 journalled.img 16 -b 4096
    make_ext4 root/loop.img 8 -b 4096
}

file_is_payload() {
    debugfs -R 'cat /copy' "$1" | cmp - root/payload
}

verify_files() {
    slice ext4.img 1 48 >partition.img
    for image in partition small big; do
        check "e2fsck passes $image" e2fsck -fn $image.img
        check "the file in $image holds the copy" file_is_payload $image.img
    done
}

set_up_tools() {
    arguments=nvme.poll_queues=2
    add_programs "$build"/ucache "$build"/ucache-bench "$(command -v fio)"
    head -c $((64 * MIB)) /dev/urandom >plain.img
    cp plain.img plain.before
    drive plain 64 $BIG_BLOCKS
    drive spare 32
    drive metadata 8 ms=8
    drive ext4 32
    make_ext4 ext4.img 32
}

is_written() {
    ! cmp -s -n "$(stat -c %s "$1")" "$1" /dev/zero
}

verify_tools() {
    check 'reading changed nothing' cmp plain.img plain.before
    check 'writing did' is_written spare.img
}

core_programs() {
    "$here/../../../scripts/list-tests.sh" core memory os store/file
}

set_up_core() { # NAMES [NAMESPACE_OPTIONS]
    local names
    mapfile -t names <<<"$1"
    add_programs "${names[@]/#/$build/tests/test_}"
    cp -r --parents "$(realpath "$here/../../fixtures")" "$root"
    drive ext4 4096 "${@:2}"
    make_ext4 ext4.img 4096 -b 4096 -E lazy_itable_init=1,lazy_journal_init=1 -N 20000
}

# Emulation is about twenty times slower, so a program runs in both of these guests only if both settings bear on it.
# Any other runs under strict overcommit, unless it needs more address space or is about huge pages or sectors.
BOTH_SETTINGS='checksums|engines|files|footprint|length|limits|primitives|random|scale|sharing'
HUGE_PAGES_ALONE='file_.*|host|threads'
# These are slow, and test the core's own logic with faults that they inject. No kernel or setting changes that.
NEITHER='hooks|isolation|length_threads|nth_failure|room|waiting'

set_up_overcommit() {
    set_up_core "$(core_programs | grep -vxE "$HUGE_PAGES_ALONE|$NEITHER")"
}

set_up_hugepages() {
    set_up_core "$(core_programs | grep -xE "$BOTH_SETTINGS|$HUGE_PAGES_ALONE")" $BIG_BLOCKS
}

set_up_filesystems() {
    add_programs "$build"/ucache "$build"/tests/test_{engines,file_edges,file_names,files,sharing}
    add_modules libcrc32c xfs xor raid6_pq zstd_compress btrfs
    drive spare 8
    drive wide 512
    mkfs.xfs -q -b size=16384 wide.img 2>/dev/null
    drive xfs 2048 $BIG_BLOCKS
    mkfs.xfs -q -s size=4096 xfs.img
    drive btrfs 2048
    mkfs.btrfs -q btrfs.img >/dev/null
}

# ---- Running

# Without oops=panic, a test whose thread the kernel had killed could still report success.
# Under strict overcommit the default max_size is 4 times RAM, and a test grows a region to 8 GiB.
KERNEL_ARGUMENTS='console=ttyS0 quiet oops=panic panic=-1 mitigations=off'

# The plain processor is emulated faster than `max`, which has five-level paging and bytewise string copies.
boot() {
    timeout --foreground $GUEST_SECONDS qemu-system-x86_64 -accel tcg,thread=multi -M q35 -cpu qemu64 -smp 2 \
        -m 3072 -nic none -nodefaults -display none -serial "file:$log" -no-reboot \
        -kernel "$kernel"/boot/vmlinuz-* -initrd initrd "${drives[@]}" </dev/null 2>qemu.log \
        -append "$KERNEL_ARGUMENTS suite=$suite drive_count=$drive_count only=${ONLY:-} $arguments" || true
}

run_guest() {
    suite=${guest%-*}
    log=$build/nvme/$guest.log
    drives=()
    drive_count=0
    arguments=
    fetch_kernel "${guest##*-}"
    start_root
    cd "$work/$guest"
    "set_up_$suite"
    (cd root && find . | cpio --quiet -o -H newc -R 0:0) >initrd
    boot
    # Emulated, Linux 6.12 now and then dies before its first process. Only that is tried again.
    grep -q @booted "$log" || boot
    local word name before=$failed
    while read -r word name; do
        record "${word#@}" "$name"
    done < <(tr -d '\r' <"$log" | grep -aoE '@(pass|fail) .*')
    check 'the guest ran to its end' grep -q @done "$log"
    if [[ -z ${ONLY:-} ]] && declare -F "verify_$suite" >/dev/null; then "verify_$suite"; fi
    if ((failed > before)); then
        uniq qemu.log
        tr -d '\r' <"$log" | awk '/@start/ { text = "" } !/^\[ *(RUN|OK) *\]/ { text = text $0 "\n" }
            /@fail/ { printf "%s", text } /@(pass|fail)/ { text = "" } END { printf "%s", text }'
    fi
    cd /
    rm -rf "${work:?}/$guest"
}

"$here/../../../scripts/install-packages.sh" qemu-system-x86 busybox-static cpio e2fsprogs xfsprogs \
    btrfs-progs xz-utils fio
for guest in "${guests[@]}"; do
    started=$SECONDS
    run_guest
    echo "$guest took $((SECONDS - started)) s"
done
echo "$passed passed, $failed failed"
((failed == 0))
