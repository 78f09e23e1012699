/* What kind of program has loaded us. */

#include <dlfcn.h>
#include <link.h>
#include <stdlib.h>
#include <string.h>
#include <sys/auxv.h>
#include <unistd.h>

#include "library.h"

#define HOST_FUNCTION(type, name, parameters) type(*name) parameters = dlsym(RTLD_DEFAULT, #name)

bool host_is_privileged(void) { return getauxval(AT_SECURE) != 0; }

const char *host_variable(const char *name)
{
    const char *value = secure_getenv(name);
    return value && *value ? value : NULL;
}

static void host_program(char name[PATH_MAX])
{
    char path[PATH_MAX] = "";
    if (readlink("/proc/self/exe", path, sizeof path - 1) < 0)
        path[0] = '\0';
    char *deleted = strstr(path, " (deleted)");
    if (deleted != NULL)
        *deleted = '\0';
    strcpy(name, basename(path));
}

/* Not from the loader, whose lock a forked child may find taken for ever. */
static void host_libraries(FILE *stream)
{
    char *line = NULL, *path;
    size_t room = 0;
    FILE *maps = fopen("/proc/self/maps", "re");
    while (maps != NULL && getline(&line, &room, maps) > 0) {
        if (strstr(line, " r-xp ") && (path = strchr(line, '/')) != NULL)
            fputs(path, stream);
    }
    free(line);
    if (maps != NULL)
        fclose(maps);
}

/* system/environment.py has the same list. */
bool steers_the_engine(const char *variable)
{
    static const char *const starts[] = {
        "PIVP11_", "PCSCLITE_", "LIBPCSCLITE_", "HOME=", "XDG_CACHE_HOME=", "XDG_CONFIG_HOME=",
        "XDG_DATA_HOME=",
    };
    for (size_t i = 0; i < COUNT(starts) && !host_is_privileged(); i++) {
        if (strncmp(variable, starts[i], strlen(starts[i])) == 0)
            return true;
    }
    return false;
}

/* Texts that each end in a zero byte: the program's name, its libraries and, except for a socket,
 * whether there is a terminal, the working folder, the variables, and then notes that look like
 * variables. abi/host.py reads them. */
struct argument describe_host(enum place place, const char *note)
{
    char text[PATH_MAX], *description = NULL;
    size_t size = 0;
    FILE *stream = open_memstream(&description, &size);
    if (stream == NULL)
        return (struct argument){0};
    host_program(text);
    fprintf(stream, "%s%c", text, 0);
    if (place != IN_HOST)
        host_libraries(stream);
    fputc(0, stream);
    if (place != BEHIND_SOCKET) {
        const char *folder = host_is_privileged() ? NULL : getcwd(text, sizeof text);
        fprintf(stream, "%s%c%s%c", isatty(STDERR_FILENO) ? "terminal" : "", 0, folder ?: "/", 0);
        for (char **each = environ; each && *each; each++) {
            if (steers_the_engine(*each))
                fprintf(stream, "%s%c", *each, 0);
        }
        fprintf(stream, "process=%d%c%s%c", getpid(), 0, note, 0);
    }
    if (ferror(stream) | fclose(stream)) { /* half a description could lack a variable */
        free(description);
        return (struct argument){0};
    }
    return (struct argument){description, size, 0};
}

static int is_libpython(struct dl_phdr_info *library, size_t size, void *unused)
{
    const char *name = basename(library->dlpi_name);
    return strncmp(name, "libpython", 9) == 0 || strncmp(name, "libpypy", 7) == 0;
}

/* Whether or not it has started, and even if a plug-in keeps its symbols to itself. */
bool host_has_python(void)
{
    return dlsym(RTLD_DEFAULT, "Py_IsInitialized") || dl_iterate_phdr(is_libpython, NULL);
}

/* It would find ours in the way, and crash. */
bool host_starts_python_later(void)
{
    char name[PATH_MAX];
    host_program(name);
    return strcmp(name, "soffice.bin") == 0; /* LibreOffice, for macros */
}

static bool python_is_running(void)
{
    HOST_FUNCTION(int, Py_IsInitialized, (void));
    return Py_IsInitialized && Py_IsInitialized();
}

bool host_runs_our_version(void)
{
    HOST_FUNCTION(const char *, Py_GetVersion, (void));
    return python_is_running() && Py_GetVersion
           && strncmp(Py_GetVersion(), PYTHON_VERSION ".", strlen(PYTHON_VERSION ".")) == 0;
}

static int raise_again(void *saved)
{
    HOST_FUNCTION(void, PyErr_Restore, (void *, void *, void *));
    void **exception = saved;
    PyErr_Restore(exception[0], exception[1], exception[2]);
    free(saved);
    return -1;
}

/* Runs a Python host's signal handlers. True if one raised, as on Ctrl-C: the exception comes
 * again once the host's own code runs. All these functions are in Python's stable ABI. */
bool host_was_interrupted(void)
{
    HOST_FUNCTION(void *, PyGILState_GetThisThreadState, (void));
    HOST_FUNCTION(int, PyGILState_Ensure, (void));
    HOST_FUNCTION(void, PyGILState_Release, (int));
    HOST_FUNCTION(int, PyErr_CheckSignals, (void));
    HOST_FUNCTION(void, PyErr_Fetch, (void **, void **, void **));
    HOST_FUNCTION(int, Py_AddPendingCall, (int (*)(void *), void *));
    void **exception;
    if (!python_is_running() || !PyGILState_GetThisThreadState || !PyGILState_GetThisThreadState()
        || (exception = calloc(3, sizeof *exception)) == NULL)
        return false;
    int state = PyGILState_Ensure();
    bool raised = PyErr_CheckSignals() < 0;
    if (raised)
        PyErr_Fetch(&exception[0], &exception[1], &exception[2]);
    if (!raised || Py_AddPendingCall(raise_again, exception) < 0)
        free(exception);
    PyGILState_Release(state);
    return raised;
}
