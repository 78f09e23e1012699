/* Chooses, at each C_Initialize, how calls reach the engine. docs/embedding.md has the table. */

#include <dlfcn.h>
#include <stdatomic.h>
#include <string.h>
#include <unistd.h>

#include "library.h"

pthread_mutex_t library_lock = PTHREAD_MUTEX_INITIALIZER;

static route *_Atomic active; /* between C_Initialize and C_Finalize */

/* Embedded */

static const struct engine *engine;
static void *libpython; /* if we loaded it, for a host that had none */

/* A Python host forks with the GIL held, so fork() cannot wait for a start or an import that is
 * under way. The child would find their locks taken for ever, and gets a separate engine instead. */
static atomic_int embedded_calls;
static bool forked_in_a_call;

static void open_engine(void)
{
    char path[PATH_MAX];
    if (engine != NULL || !make_path(path, "%s/" ENGINE_FILE, own_folder))
        return;
    void *library = dlopen(path, RTLD_NOW | RTLD_LOCAL);
    engine = library ? dlsym(library, "pivp11_engine") : NULL;
}

/* The engine, if it can run in this process. Otherwise `obstacle` says why not. */
static const struct engine *load_engine(const char *python, const char **obstacle)
{
    pthread_mutex_lock(&library_lock);
    *obstacle = NULL;
    if (libpython == NULL && !host_has_python()) {
        if ((libpython = open_libpython(python)) == NULL)
            *obstacle = "pivp11's Python has no shared libpython";
    } else if (libpython == NULL && !host_runs_our_version()) {
        *obstacle = "this program's Python is not a running Python " PYTHON_VERSION;
    }
    if (*obstacle == NULL)
        open_engine();
    if (*obstacle == NULL && engine == NULL)
        *obstacle = ENGINE_FILE " cannot be loaded";
    const struct engine *loaded = *obstacle ? NULL : engine;
    pthread_mutex_unlock(&library_lock);
    return loaded;
}

static CK_RV call_embedded(enum function function, struct argument *arguments)
{
    embedded_calls++;
    CK_RV result = engine->call(function, arguments);
    embedded_calls--;
    return result;
}

static route *start_embedded(const char *python)
{
    embedded_calls++;
    bool started = engine->start(python, own_folder, libpython != NULL);
    embedded_calls--;
    return started ? call_embedded : NULL;
}

/* Through the installed library, when this file is a copy of it. They may differ in version. */

static void *_Atomic installed_library;

static CK_RV call_installed(enum function function, struct argument *arguments)
{
    switch (function) {
#define LOCAL(name, parameters)
#define FORWARD(name, ...)                                                             \
    case ID_##name: {                                                                  \
        static CK_RV (*_Atomic theirs)(EACH(DECLARE, __VA_ARGS__));                    \
        if (theirs == NULL)                                                            \
            theirs = dlsym(installed_library, #name);                                  \
        return theirs ? theirs(EACH(UNPACK, __VA_ARGS__)) : CKR_GENERAL_ERROR;         \
    }
#include "functions.h"
    default:
        return CKR_GENERAL_ERROR;
    }
}

/* Separate */

static enum attempt try_user_sockets(void)
{
    char runtime[PATH_MAX], path[PATH_MAX];
    const char *given = host_variable("XDG_RUNTIME_DIR"), *flatpak = host_variable("FLATPAK_ID");
    enum attempt attempt = ABSENT;
    if (host_is_privileged())
        return ABSENT;
    snprintf(runtime, sizeof runtime, "/run/user/%u", geteuid());
    if (make_path(path, "%s/socket", own_folder))
        attempt = use_engine(path, true);
    if (attempt == ABSENT && make_path(path, "%s/pivp11/socket", given ?: runtime))
        attempt = use_engine(path, true);
    if (attempt == ABSENT && flatpak
        && make_path(path, "%s/app/%s/pivp11/socket", given ?: runtime, flatpak))
        attempt = use_engine(path, true);
    return attempt;
}

static route *choose_without_installation(void)
{
    enum attempt attempt = try_user_sockets();
    if (attempt != ABSENT)
        return attempt == CONNECTED ? call_separate : NULL;
    if ((installed_library = open_library_as_built()) != NULL)
        return call_installed;
    complain("the library in %s finds neither its installation nor a socket. Run `pivp11 setup` "
             "again; for a program in a sandbox, `pivp11 serve` must be running.", own_folder);
    return NULL;
}

/* NULL after saying what is wrong. */
static route *choose(void)
{
    char python[PATH_MAX];
    const char *socket = host_variable("PIVP11_SOCKET"), *obstacle;
    const char *wish = host_variable("PIVP11_ENGINE") ?: "";
    bool embed = strcmp(wish, "embedded") == 0, separate = strcmp(wish, "separate") == 0;
    if (installed_library != NULL)
        return call_installed;
    if (*wish && !embed && !separate)
        complain("PIVP11_ENGINE must be embedded or separate, and is ignored.");
    if (socket != NULL) {
        enum attempt attempt = use_engine(socket, true);
        if (attempt == ABSENT)
            complain("nothing listens on %s. Run `pivp11 serve`.", socket);
        return attempt == CONNECTED ? call_separate : NULL;
    }
    if (!find_python(own_folder, python))
        return choose_without_installation();
    if (!forked_in_a_call && (embed || !(separate || host_starts_python_later()))) {
        const struct engine *loaded = load_engine(python, &obstacle);
        if (loaded && (embed || libpython || loaded->is_home(python, own_folder)))
            return start_embedded(python);
        if (embed) {
            complain("PIVP11_ENGINE is embedded, but %s.", obstacle);
            return NULL;
        }
    }
    return use_engine(python, false) == CONNECTED ? call_separate : NULL;
}

static CK_RV initialize(struct argument *arguments)
{
    route *chosen = active;
    if (chosen != NULL) {
        CK_RV result = chosen(ID_C_Initialize, arguments);
        if (chosen != call_separate || !engine_is_lost())
            return result;
    }
    active = NULL;
    if ((chosen = choose()) == NULL)
        return CKR_GENERAL_ERROR;
    CK_RV result = chosen(ID_C_Initialize, arguments);
    if (result == CKR_OK || result == CKR_CRYPTOKI_ALREADY_INITIALIZED)
        active = chosen;
    return result;
}

CK_RV forward(enum function function, struct argument *arguments)
{
    if (function == ID_C_Initialize)
        return initialize(arguments);
    route *chosen = active;
    if (chosen == NULL)
        return CKR_CRYPTOKI_NOT_INITIALIZED;
    CK_RV result = chosen(function, arguments);
    if (function != ID_C_Finalize)
        return result;
    if (chosen == call_separate && engine_is_lost())
        result = CKR_OK; /* what the host asks for is already true */
    if (result == CKR_OK)
        active = NULL;
    return result;
}

/* fork() */

static void before_fork(void)
{
    pthread_mutex_lock(&library_lock);
    if (libpython && engine)
        engine->before_fork();
}

static void after_fork_in_parent(void)
{
    if (libpython && engine)
        engine->after_fork(false);
    pthread_mutex_unlock(&library_lock);
}

static void after_fork_in_child(void)
{
    active = NULL;
    forked_in_a_call |= libpython == NULL && embedded_calls > 0;
    forget_engine_in_child();
    if (libpython && engine)
        engine->after_fork(true);
    pthread_mutex_unlock(&library_lock);
}

/* At load time: the host may leave the directory that it named us from, and a fork that is under
 * way does not run handlers that are added meanwhile. */
__attribute__((constructor)) static void on_load(void)
{
    find_own_folder();
    pthread_atfork(before_fork, after_fork_in_parent, after_fork_in_child);
    installed_library = open_named_library();
}
