#!/bin/bash
# Old binaries keep working. Takes the build folder and the name of a test.
# shellcheck source=tests/packaging/rig.sh
. "$(dirname "$0")/rig.sh"

abi=$checkout/scripts/abi.sh

test_nothing_promised_was_removed_or_changed() {
    "$abi" check
}

test_the_libraries_define_the_functions_of_the_header_and_no_more() {
    "$abi" list | awk '$1 == "function" { print $2 }' | sort >declared
    nm --dynamic --defined-only --just-symbols "$build/libucache.so" | sort | diff declared -
    nm --extern-only --defined-only --just-symbols "$build/libucache.a" | sort | diff declared -
}

test_a_binding_finds_the_inline_calls_and_may_unload_the_library() {
    gcc "${strict[@]}" -I"$checkout" "$here/binding.c" -ldl -lpthread
    ./a.out "$build/libucache.so.0"
}

test_a_binary_built_against_the_frozen_header_runs() {
    gcc "${strict[@]}" -D_GNU_SOURCE -O2 -I"$here/frozen" "$here/old_binary.c" -L"$build" -lucache
    loads a.out libucache.so.0]
    LD_LIBRARY_PATH=$build ./a.out
}

test_the_check_takes_additions_and_refuses_changes() {
    cat >old.h <<'END'
#include <stddef.h>
#include <stdint.h>
#define UCACHE_BIT (UINT64_C(1) << 40)
#define UCACHE_MAGIC "abc"
enum { UCACHE_FIRST, UCACHE_SECOND };
typedef int (*ucache_hook)(void *context);
typedef struct ucache_config {
    size_t budget; uint64_t size;
    unsigned flags;
    uint64_t reserved[3];
} ucache_config;
struct ucache_entry { uint64_t page; };
int ucache_call(const ucache_config *config, size_t count);
END
    "$abi" list old.h >old.txt
    while read -r expected change; do
        sed "$change" old.h >new.h
        if cmp -s old.h new.h; then fail "$change changes nothing"; fi
        verdict=takes
        "$abi" check new.h old.txt >said || verdict=refuses
        [[ $verdict == takes || -s said ]] || fail "$change does not compile"
        [[ $verdict == "$expected" ]] || fail "the check $verdict $change"
    done <<'END'
takes s/uint64_t reserved.3./void *extra; uint32_t more; uint64_t reserved[1]/
takes s/uint64_t reserved.3./uint64_t last[3]/
takes $a int ucache_more(void); struct ucache_new { int field; }; enum { UCACHE_THIRD };
takes s/count/pages/; s/(UINT64_C(1) << 40)/0x10000000000/
takes s/uint64_t page;/& uint64_t after;/
refuses s/uint64_t page;/uint64_t before; &/
refuses /ucache_call/d
refuses s/^int ucache_call/static inline &/
refuses s/size_t count/int count/
refuses s/void .context/int context/
refuses s/reserved.3./reserved[4]/
refuses s/uint64_t reserved/void *extra; &/
refuses s/unsigned flags;/& unsigned in_padding;/
refuses s/size_t budget; uint64_t size/uint64_t size; size_t budget/
refuses s/unsigned flags/uint16_t flags/
refuses s/UCACHE_FIRST/UCACHE_NEW, &/
refuses s/<< 40/<< 41/
refuses s/abc/abd/
refuses /UCACHE_BIT/d
END
}

"test_$2"
