#!/bin/sh
# Puts DuckDB, and two other Parquet writers for the tests, in BUILD/duckdb. They come from npm, which it installs
# if it is missing. Usage: fetch.sh [BUILD]
set -eu

folder=${1:-build}/duckdb
packages="@duckdb/node-api@1.5.6-r.1 detect-libc@2.1.2 hyparquet-writer@0.17.0 parquet-wasm@0.8.0"

if ! command -v npm >/dev/null || ! command -v node >/dev/null; then
    "$(dirname "$0")/../../scripts/install-packages.sh" nodejs npm
fi
mkdir -p "$folder"
cd "$folder"
[ "$(cat fetched 2>/dev/null)" != "$packages" ] || exit 0

# shellcheck disable=SC2086 # the list is several words
npm install --prefix . --save-exact --ignore-scripts --no-audit --no-fund --loglevel=error $packages
library=node_modules/@duckdb/node-bindings-linux-$(node -p process.arch)/libduckdb.so
[ -f "$library" ] || {
    echo "npm has no DuckDB for this machine: $folder/$library is missing" >&2
    exit 1
}
ln -sf "$library" libduckdb.so
echo "$packages" >fetched
