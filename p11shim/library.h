/* What the files of libpivp11.so share. */

#pragma once

#include <limits.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdio.h>
#include <sys/types.h>

#include "calls.h"

#define ENGINE_FILE "libpivp11-engine.so"

#define complain(format, ...) dprintf(2, "pivp11: " format "\n", ##__VA_ARGS__)

/* False if the path is too long. */
#define make_path(path, ...) (snprintf(path, PATH_MAX, __VA_ARGS__) < PATH_MAX)

/* host.c */
bool host_is_privileged(void);
const char *host_variable(const char *name); /* NULL if unset, empty or not to be trusted */
void host_program(char name[PATH_MAX]);
void host_libraries(FILE *stream); /* a path on each line */
bool host_has_python(void);
bool host_starts_python_later(void);
bool host_runs_our_version(void);
bool host_was_interrupted(void);

/* installation.c */
extern char own_folder[PATH_MAX];
void find_own_folder(void);
bool find_python(const char *package, char python[PATH_MAX]);
void *open_libpython(const char *python);
void *open_named_library(void);
void *open_library_as_built(void);

/* route.c. fork() waits for the lock, so it is never held while waiting for Python. */
extern pthread_mutex_t library_lock;
route forward;

/* connect.c. A descriptor is known by its inode too: hosts close ones that they did not open. */
struct end {
    int number;
    dev_t device;
    ino_t inode;
};

struct connection {
    struct end control, notices;
    pid_t to_reap;
};

bool end_is_ours(const struct end *);
void end_close(struct end *);
bool start_child(struct connection *, const char *python);
bool connect_socket(struct connection *, const char *path);
bool open_lane(const struct connection *, struct end *lane);
void disconnect(struct connection *);

/* separate.c */
enum attempt { CONNECTED, ABSENT, FAILED };
enum attempt use_engine(const char *target, bool is_socket);
bool engine_is_lost(void);
void forget_engine_in_child(void);
route call_separate;
