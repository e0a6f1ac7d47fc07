#!/bin/bash
# Vendoring: the checkout's header, and the single one. Takes the build folder and the name of a test.
# shellcheck source=tests/packaging/rig.sh
. "$(dirname "$0")/rig.sh"

libraries=(-luring -laio -lxxhash -lpthread)
make -s -C "$checkout" single-header BUILD="$scratch/build"
cp build/single/ucache.h .
# It is included twice, and must bring the implementation once.
printf '#define UCACHE_IMPLEMENTATION\n#include "ucache.h"\n#include "ucache.h"\n' >implementation.c

test_the_readme_program_counts_its_runs_with_either_header() {
    awk '/^```$/ && inside { exit } inside; /^```c$/ { inside = 1 }' "$checkout/README.md" >first.c
    cmp first.c "$checkout/examples/first.c" || fail "the README's program is not examples/first.c"
    clang "${strict[@]}" first.c "${libraries[@]}"
    [[ $(./a.out) == "run 1" ]]
    rm ucache.h
    gcc "${strict[@]}" first.c -I"$checkout" "${libraries[@]}"
    [[ $(./a.out) == "run 2" ]]
}

test_each_choice_of_libraries_builds_and_runs() {
    local uring aio curl engine
    gcc "${strict[@]}" -I. -c "$here/program.c"
    for uring in -luring -DUCACHE_NO_URING; do
        for aio in -laio -DUCACHE_NO_AIO; do
            for curl in "" -DUCACHE_WITH_CURL; do
                echo "$uring $aio $curl"
                clang "${strict[@]}" -Qunused-arguments -fsyntax-only implementation.c $uring $aio $curl
                gcc "${strict[@]}" implementation.c program.o $uring $aio ${curl:+$curl -lcurl} -lxxhash -lpthread
                case $uring$aio in
                -luring*) engine=uring ;;
                *-laio) engine=aio ;;
                *) engine=sync ;;
                esac
                works ./a.out $engine
                [[ -z $curl ]] || loads a.out libcurl
            done
        done
    done
}

# gcc's warnings depend on what it inlines. `make lint` has -O2.
test_the_optimizer_finds_nothing_to_warn_of() {
    for level in -O1 -O3 -Os; do
        gcc "${strict[@]}" $level -DUCACHE_WITH_CURL -I. implementation.c "$here/program.c" "${libraries[@]}" -lcurl
        works ./a.out
    done
}

test_the_implementation_may_follow_the_declarations() {
    printf '#define _GNU_SOURCE\n#include <stdio.h>\n#include "ucache.h"\n' | cat - implementation.c "$here/program.c" >all.c
    gcc "${strict[@]}" -I. all.c "${libraries[@]}"
    works ./a.out
}

test_an_implementation_after_a_system_header_gets_one_clear_error() {
    echo '#include <stdio.h>' | cat - implementation.c >late.c
    for compiler in gcc clang musl-gcc; do
        if $compiler "${strict[@]}" -fsyntax-only late.c 2>errors; then
            fail "$compiler took it"
        fi
        [[ $(grep -c 'error:' errors) == 1 ]] || fail "$compiler gave more than one error"
        grep -q 'before any system header' errors
    done
}

test_the_declarations_work_from_cpp() {
    gcc "${strict[@]}" -c implementation.c
    for compiler in g++ clang++; do
        $compiler -std=c++11 -Wall -Wextra -Wpedantic -Werror -I. -include ucache.h \
            implementation.o -x c++ "$here/program.c" "${libraries[@]}"
        works ./a.out
    done
}

# The implementation shares a translation unit with its host, so its private names count too.
test_every_name_has_a_prefix() {
    gcc "${strict[@]}" -DUCACHE_WITH_CURL -c implementation.c
    nm --defined-only --extern-only implementation.o | awk '$3 !~ /^ucache_/' | none "global symbols"
    sed -nE 's/^ *# *(define|undef) +([A-Za-z0-9_]+).*/\2/p' ucache.h | awk '!/^(UCACHE_|_GNU_SOURCE$)/' | none "macros"

    # The names that clang declares from this header, less those of the system headers that it includes.
    declared() {
        clang -std=c11 -D_GNU_SOURCE -DUCACHE_WITH_CURL -fsyntax-only -fno-color-diagnostics -Xclang -ast-dump "$1" |
            awk -F "'" '/^[|`]-(Function|Var|Typedef|Record|Enum)Decl|^. [|`]-EnumConstantDecl/ && !/ implicit / {
                sub(/ definition$/, "", $1)
                if ((name = words[split($1, words, " ")]) ~ /^[A-Za-z_][A-Za-z0-9_]*$/) print name
            }' | sort -u
    }
    grep '^#include <' ucache.h >system.c
    declared system.c >system.names
    declared implementation.c >all.names
    grep -qx ucache_create all.names
    comm -13 system.names all.names | awk '!/^(uc_|UC_|ucache|UCACHE_|__tsan_init$)/' | none "functions, types and constants"
}

# Debian has musl without the kernel's headers or the libraries', so those are borrowed.
test_musl_builds_and_runs() {
    local triplet
    triplet=$(gcc -print-multiarch)
    mkdir borrowed
    ln -s /usr/include/{linux,asm-generic,"$triplet"/asm,liburing,liburing.h,libaio.h,xxhash.h} borrowed
    musl-gcc "${strict[@]}" -I. -isystem borrowed -static -DXXH_INLINE_ALL implementation.c "$here/program.c" \
        /usr/lib/"$triplet"/lib{uring,aio}.a
    works ./a.out uring
}

"test_$2"
