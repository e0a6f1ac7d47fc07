/* For a program that compiles the SQLite VFS in, with -DSQLITE_CORE. See docs/sqlite.md. */
#ifndef UCACHE_SQLITE_H
#define UCACHE_SQLITE_H

#ifdef __cplusplus
extern "C" {
#endif

/* Registers the VFS "ucache", as the default one if `make_default` is not zero. Returns an SQLite result code.
 * It may be called again, from any thread. */
int ucache_sqlite_register(int make_default);

#ifdef __cplusplus
}
#endif

#endif
