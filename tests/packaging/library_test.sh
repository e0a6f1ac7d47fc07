#!/bin/bash
# The library in another CMake project, and installed. Takes the build folder and the name of a test.
# shellcheck source=tests/packaging/rig.sh
. "$(dirname "$0")/rig.sh"

make_project() {
    mkdir project
    cp "$here/$1" project/CMakeLists.txt
    cp "$here/program.c" project
}

# The parent is configured without ucache and then with it, and the two are compared.
embed() {
    make_project parent.cmake
    echo 'int bystander;' >project/bystander.c
    settings() {
        grep -E '^(CMAKE_(BUILD_TYPE|[A-Z_]*FLAGS|INSTALL_)|BUILD_|CPACK_)' out/CMakeCache.txt
        grep '"command".*/project/' out/compile_commands.json | sed -E "s# -I[^ ]*(ucache-src|$checkout)##; s/  */ /g"
    }
    cmake -S project -B out >/dev/null
    settings >before
    cmake -S project -B out "$@"
    settings | diff before -
    cmake --build out
    works out/program
    if loads out/program libcurl; then fail "libcurl came unasked"; fi
    [[ $(grep -c '"command"' out/compile_commands.json) == 3 ]] || fail "more than the library is built"
    [[ $(cd out && ctest -N) == *"Total Tests: 0" ]] || fail "the parent got tests"
    cmake --install out --prefix installed
    [[ ! -e installed ]] || fail "the parent installs files of ucache"
}

# Puts stand-ins for the package manager first on the path.
forbid_packages() {
    mkdir bin
    for tool in apt-get apt dpkg dpkg-query sudo; do
        printf '#!/bin/sh\necho %s >>"%s/package-calls"\nexit 1\n' $tool "$scratch" >bin/$tool
        chmod +x bin/$tool
    done
    touch package-calls
    PATH=$scratch/bin:$PATH
}

test_add_subdirectory_gives_the_target_and_nothing_else() {
    forbid_packages
    embed -DFROM_FOLDER="$checkout"
    none "packages were asked for" <package-calls
}

test_fetch_content_gives_the_target_and_nothing_else() {
    git init -q -b main origin
    (cd "$checkout" && git ls-files -z | xargs -0 cp --parents -t "$scratch/origin")
    git -C origin add .
    git -C origin -c user.name=test -c user.email=test@localhost commit -q -m "The working tree"
    forbid_packages
    embed -DFROM_GIT="file://$scratch/origin"
    none "packages were asked for" <package-calls
}

# Installs a build, moves the tree, and uses every part of it.
install_and_use() {
    local prefix=$scratch/moved libraries=$scratch/moved/$2
    cmake --install "$1" --prefix "$scratch/first" >/dev/null
    mv first moved
    (grep -rlI -e "$scratch/first" -e "$checkout/" moved || true) | none "files that hold a path of the build"

    make_project user.cmake
    cmake -S project -B out -DCMAKE_PREFIX_PATH="$prefix" >/dev/null
    grep -qx "ucache_DIR:PATH=$libraries/cmake/ucache" out/CMakeCache.txt
    cmake --build out
    works out/shared
    works out/static
    loads out/shared libucache.so.0]
    if loads out/static libucache; then fail "ucache::static is not static"; fi

    export PKG_CONFIG_PATH=$libraries/pkgconfig
    local shared static
    read -ra shared < <(pkg-config --cflags --libs ucache)
    read -ra static < <(pkg-config --cflags --libs --static ucache | sed 's/-lucache/-l:libucache.a/')
    gcc "${strict[@]}" "$here/program.c" "${shared[@]}"
    LD_LIBRARY_PATH=$libraries works ./a.out
    gcc "${strict[@]}" "$here/program.c" "${static[@]}"
    works ./a.out
    gcc "${strict[@]}" -fsyntax-only "$checkout/examples/first.c" "${shared[@]}"
    [[ $("$prefix/bin/ucache" --version) == "ucache $(pkg-config --modversion ucache)" ]]
    g++ -std=c++17 -Wall -Wextra -Werror "$checkout/examples/cpp/bank.cpp" "${shared[@]}" -pthread
    LD_LIBRARY_PATH=$libraries ./a.out

    "$here/use-commands.sh" "$prefix/bin"
    [[ $(sqlite3 -bail -cmd ".load $libraries/ucache_sqlite" -cmd ".open file:test.db?vfs=ucache" :memory: \
        "create table t(n); insert into t values (6 * 7); select n from t" .vfsname) == $'42\nucache'* ]]
}

test_the_default_build_installs_and_works_from_any_prefix() {
    install_and_use "$build" "$(sed -n 's/^CMAKE_INSTALL_LIBDIR:PATH=//p' "$build/CMakeCache.txt")"
}

test_a_multiarch_build_installs_and_works_from_any_prefix() {
    install_and_use "$build-deb" "lib/$(gcc -print-multiarch)"
}

test_the_man_pages_render_cleanly_and_leave_nothing_out() {
    cmake --install "$build" --prefix "$scratch" >/dev/null
    # Each word of the source must be in the page.
    covers() {
        groff -man -ww -Tutf8 -z "share/man/$1" 2>&1 | none "warnings in $1"
        groff -man -Tascii -P-cbou -rLL=200n "share/man/$1" | tr -cs 'A-Za-z0-9_' '\n' | sort -u >page.words
        tr -cs 'A-Za-z0-9_' '\n' | sort -u | comm -23 - page.words | awk 'tolower($0) != "usage"' | none "missing from $1"
    }
    bin/ucache-kv --help | covers man1/ucache-kv.1
    for command in "" $(bin/ucache --help | sed -nE 's/^  ([a-z]+) .*/\1/p'); do
        bin/ucache "${command:---help}" --help | covers man1/ucache.1
    done
    sed '/^#if.*UCACHE_IMPLEMENTATION/,/^#define UCACHE_VERSION /d; /---- The inline hit paths/,$d; /^\/\* ----/d' \
        "$checkout/ucache.h" | covers man3/ucache.3
}

"test_$2"
