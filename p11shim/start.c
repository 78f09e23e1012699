/* Starts Python in a host that has none, or joins the host's own. docs/architecture.md says
 * why each step is there. */

#include <dlfcn.h>
#include <limits.h>
#include <pthread.h>
#include <stdatomic.h>
#include <sys/auxv.h>
#include <unistd.h>

#define VERSION Py_STRINGIFY(PY_MAJOR_VERSION) "." Py_STRINGIFY(PY_MINOR_VERSION)

static int cffi_start_python(void);

static pthread_mutex_t start_lock = PTHREAD_MUTEX_INITIALIZER;
static atomic_int started, owns_python;
static int tried;
static char own_path[PATH_MAX], python_path[PATH_MAX + 32], search_path[3 * PATH_MAX];

static int engine_started(void) { return started; }
static int pivp11_owns_python(void) { return owns_python; }
static int pivp11_privileged(void) { return getauxval(AT_SECURE) != 0; }

/* A Python host's signal handler may raise inside one of our calls, as on Ctrl-C. The exception
 * cannot cross C, so it is raised again once the host's own code runs. */
static _Thread_local PyObject *deferred;

static void pivp11_defer(uintptr_t exception) { deferred = Py_NewRef((PyObject *)exception); }

static int raise_now(void *exception)
{
    PyErr_SetObject((PyObject *)Py_TYPE((PyObject *)exception), exception);
    Py_DECREF((PyObject *)exception);
    return -1;
}

static void raise_deferred(void)
{
    if (deferred != NULL)
        Py_AddPendingCall(raise_now, deferred);
    deferred = NULL;
}

/* At load time, because the host may have named us relative to a directory that it then leaves. */
__attribute__((constructor)) static void find_own_path(void)
{
    Dl_info self;
    if (!dladdr((void *)find_own_path, &self) || !realpath(self.dli_fname, own_path))
        own_path[0] = '\0';
}

/* Cuts off the last part of a path, and returns that part. */
static const char *go_up(char *path)
{
    char *slash = strrchr(path, '/');
    if (slash == NULL)
        return "";
    *slash = '\0';
    return slash + 1;
}

static void add_to_search_path(const char *folder, const char *below)
{
    size_t used = strlen(search_path);
    snprintf(search_path + used, sizeof search_path - used, "%s%s\n", folder, below);
}

/* An installed library is PREFIX/lib/pythonX.Y/site-packages/pivp11/libpivp11.so. Anywhere
 * else, as in an editable install, the Python that built it stands in. */
static void find_environment(void)
{
    char prefix[PATH_MAX];
    strcpy(prefix, own_path);
    go_up(prefix);
    go_up(prefix);
    add_to_search_path(prefix, "");
    go_up(prefix);
    int installed = strcmp(go_up(prefix), "python" VERSION) == 0;
    go_up(prefix);
    snprintf(python_path, sizeof python_path, "%s/bin/python" VERSION, prefix);
    if (!installed || access(python_path, X_OK) != 0) {
        snprintf(python_path, sizeof python_path, "%s", BUILD_PYTHON);
        add_to_search_path(BUILD_PACKAGES, "");
    }
}

/* Extension modules expect libpython's symbols to be global, and hosts load us RTLD_LOCAL. */
static int share_libpython(void)
{
    Dl_info python;
    if (!dladdr((void *)Py_InitializeFromConfig, &python)
        || !dlopen(python.dli_fname, RTLD_NOW | RTLD_NOLOAD | RTLD_GLOBAL)) {
        fprintf(stderr, "pivp11: cannot reopen libpython" VERSION ". Reinstall pivp11.\n");
        return 0;
    }
    /* A wheel may meet another build of Python, which has other modules built in. */
    char folder[PATH_MAX];
    snprintf(folder, sizeof folder, "%s", python.dli_fname);
    go_up(folder);
    add_to_search_path(folder, "/python" VERSION "/lib-dynload");
    return 1;
}

/* Python knows nothing of a C host's fork(): the child would inherit a GIL held by nobody. */
static _Thread_local PyGILState_STATE fork_state;

static void before_fork(void)
{
    pthread_mutex_lock(&start_lock);
    if (started) {
        fork_state = PyGILState_Ensure();
        PyOS_BeforeFork();
    }
}

static void after_fork_in_parent(void)
{
    if (started) {
        PyOS_AfterFork_Parent();
        PyGILState_Release(fork_state);
    }
    pthread_mutex_unlock(&start_lock);
}

static void after_fork_in_child(void)
{
    if (started) {
        PyOS_AfterFork_Child();
        /* Keep the thread state. It is the only one left, and Python 3.11 aborts without one. */
        if (fork_state == PyGILState_UNLOCKED)
            PyEval_SaveThread();
    }
    pthread_mutex_unlock(&start_lock);
}

/* Isolated: the host's PATH, PYTHON* variables, locale and signals are neither read nor set. */
static int start_own_python(void)
{
    if (!share_libpython())
        return 0;
    owns_python = 1;
    pthread_atfork(before_fork, after_fork_in_parent, after_fork_in_child);

    PyPreConfig preconfig;
    PyPreConfig_InitIsolatedConfig(&preconfig);
    preconfig.utf8_mode = 1;
    PyStatus status = Py_PreInitialize(&preconfig);

    PyConfig config;
    PyConfig_InitIsolatedConfig(&config);
    if (!PyStatus_Exception(status))
        status = PyConfig_SetBytesString(&config, &config.executable, python_path);
    if (!PyStatus_Exception(status))
        status = Py_InitializeFromConfig(&config);
    PyConfig_Clear(&config);
    if (PyStatus_Exception(status)) {
        fprintf(stderr, "pivp11: cannot start %s: %s. Reinstall pivp11.\n", python_path,
                status.err_msg ? status.err_msg : "it exited");
        return 0;
    }
    PyEval_SaveThread();
    return 1;
}

/* At the end, so that a Python host's own packages keep precedence. */
static int extend_sys_path(void)
{
    PyGILState_STATE state = PyGILState_Ensure();
    PyObject *path = PySys_GetObject("path");
    char *rest = search_path, *folder;
    while (path != NULL && (folder = strtok_r(rest, "\n", &rest)) != NULL) {
        PyObject *name = PyUnicode_DecodeFSDefault(folder);
        if (name != NULL && PySequence_Contains(path, name) == 0)
            PyList_Append(path, name);
        Py_XDECREF(name);
        PyErr_Clear();
    }
    PyGILState_Release(state);
    return path != NULL;
}

static int is_our_version(void)
{
    const char *running = Py_GetVersion();
    if (strncmp(running, VERSION ".", strlen(VERSION ".")) == 0)
        return 1;
    fprintf(stderr,
            "pivp11: this library was built for Python " VERSION ", but the program runs Python "
            "%.*s. Install pivp11 with that Python, or load it through p11-kit remoting.\n",
            (int)strcspn(running, " "), running);
    return 0;
}

static void start_engine(void)
{
    if (started || !is_our_version())
        return;
    /* The thread that holds the lock may be waiting for a GIL that our caller holds. */
    int in_python_host = Py_IsInitialized() && !owns_python;
    PyGILState_STATE state = in_python_host ? PyGILState_Ensure() : PyGILState_UNLOCKED;
    PyThreadState *caller = in_python_host ? PyEval_SaveThread() : NULL;
    pthread_mutex_lock(&start_lock);
    if (!tried) {
        tried = 1;
        find_environment();
        started = (Py_IsInitialized() || start_own_python()) && extend_sys_path()
                  && cffi_start_python() == 0;
    }
    pthread_mutex_unlock(&start_lock);
    if (in_python_host) {
        PyEval_RestoreThread(caller);
        PyGILState_Release(state);
    }
}
