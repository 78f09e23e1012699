/* Starts Python in a host that has none, or joins the one that runs. docs/embedding.md says why
 * each step is there. */

#include <limits.h>
#include <pthread.h>
#include <stdatomic.h>
#include <sys/stat.h>
#include <unistd.h>

#define IMPORT_WAIT_MILLISECONDS 10000

static int cffi_start_python(void);

static pthread_mutex_t start_lock = PTHREAD_MUTEX_INITIALIZER;
static atomic_int started, owns_python;
static int tried;

static int pivp11_owns_python(void) { return owns_python; }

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

/* A path with its last parts cut off. */
static char *above(const char *path, int levels, char result[PATH_MAX])
{
    snprintf(result, PATH_MAX, "%s", path);
    for (char *slash; levels-- > 0 && (slash = strrchr(result, '/')) != NULL;)
        *slash = '\0';
    return result;
}

static int names_folder(PyObject *name, const char *folder)
{
    struct stat one, other;
    const char *text = name ? PyUnicode_AsUTF8AndSize(name, NULL) : NULL;
    PyErr_Clear();
    return text && stat(text, &one) == 0 && stat(folder, &other) == 0 && one.st_dev == other.st_dev
           && one.st_ino == other.st_ino;
}

static int is_on_sys_path(const char *folder)
{
    PyObject *path = PySys_GetObject("path");
    for (Py_ssize_t i = 0; path && i < PyList_Size(path); i++) {
        if (names_folder(PyList_GetItem(path, i), folder))
            return 1;
    }
    PyErr_Clear();
    return 0;
}

/* Whether the host's Python is the one that pivp11 is installed in. */
static int is_home(const char *python, const char *package)
{
    char folder[PATH_MAX];
    PyGILState_STATE state = PyGILState_Ensure();
    int home = names_folder(PySys_GetObject("prefix"), above(python, 2, folder))
               && is_on_sys_path(above(package, 1, folder));
    PyGILState_Release(state);
    return home;
}

/* Only for a Python of our own, whose path has just the standard library so far. */
static int prepare_imports(const char *python, const char *package, int is_privileged)
{
    char folder[PATH_MAX];
    PyGILState_STATE state = PyGILState_Ensure();
    PyObject *name = PyUnicode_DecodeFSDefault(above(package, 1, folder)), *module = NULL;
    if (name != NULL && PyList_Append(PySys_GetObject("path"), name) == 0)
        module = PyImport_ImportModule("pivp11.cryptoki.abi.imports");
    PyObject *done = module ? PyObject_CallMethod(module, "prepare", "yi", python, is_privileged) : NULL;
    int is_done = done != NULL;
    if (!is_done)
        PyErr_WriteUnraisable(name);
    Py_XDECREF(done);
    Py_XDECREF(module);
    Py_XDECREF(name);
    PyGILState_Release(state);
    return is_done;
}

/* Python knows nothing of a C host's fork(): the child would inherit a GIL held by nobody. */
static PyGILState_STATE fork_state;
static PyObject *module_locks; /* importlib's, with an entry for each import in progress */

static void before_fork(void)
{
    pthread_mutex_lock(&start_lock);
    if (!started)
        return;
    fork_state = PyGILState_Ensure();
    /* The child must not inherit half a module, whose lock no thread of its own would release. */
    for (int waited = 0;; waited++) {
        PyOS_BeforeFork();
        if (!module_locks || PyDict_Size(module_locks) <= 0 || waited == IMPORT_WAIT_MILLISECONDS)
            break;
        PyOS_AfterFork_Parent();
        Py_BEGIN_ALLOW_THREADS
        usleep(1000);
        Py_END_ALLOW_THREADS
    }
}

static void after_fork(int in_child)
{
    if (started && in_child) {
        PyOS_AfterFork_Child();
        /* Keep the thread state. It is the only one left, and Python 3.11 aborts without one. */
        if (fork_state == PyGILState_UNLOCKED)
            PyEval_SaveThread();
    } else if (started) {
        PyOS_AfterFork_Parent();
        PyGILState_Release(fork_state);
    }
    pthread_mutex_unlock(&start_lock);
}

/* Isolated: the host's PATH, PYTHON* variables, locale and signals are neither read nor set.
 * getpath still reads PYTHONEXECUTABLE and __PYVENV_LAUNCHER__, but with `home` follows neither. */
static int start_own_python(const char *python, const char *base)
{
    PyPreConfig preconfig;
    PyPreConfig_InitIsolatedConfig(&preconfig);
    preconfig.utf8_mode = 1;
    PyStatus status = Py_PreInitialize(&preconfig);

    PyConfig config;
    PyConfig_InitIsolatedConfig(&config);
    config.site_import = 0;
    config.write_bytecode = 0; /* the umask is the host's */
    if (!PyStatus_Exception(status))
        status = PyConfig_SetBytesString(&config, &config.executable, python);
    if (!PyStatus_Exception(status))
        status = PyConfig_SetBytesString(&config, &config.home, base);
    if (!PyStatus_Exception(status))
        status = Py_InitializeFromConfig(&config);
    PyConfig_Clear(&config);
    if (PyStatus_Exception(status)) {
        fprintf(stderr, "pivp11: cannot start %s: %s. Reinstall pivp11.\n", python,
                status.err_msg ? status.err_msg : "it exited");
        return 0;
    }
    PyObject *importlib = PyImport_ImportModule("_frozen_importlib");
    module_locks = importlib ? PyObject_GetAttrString(importlib, "_module_locks") : NULL;
    Py_XDECREF(importlib);
    PyErr_Clear();
    /* os.environ is made of this. It leaves the host's own variables as they are. */
    PyRun_SimpleString("import posix; posix.environ.clear()");
    PyEval_SaveThread();
    return 1;
}

/* `base` says that the host has no use for this Python. */
static int start_as(const char *python, const char *base, const char *package, int is_privileged)
{
    int is_ours = base != NULL;
    if (started)
        return 1;
    /* The thread that holds the lock may be waiting for a GIL that our caller holds. */
    PyGILState_STATE state = is_ours ? PyGILState_UNLOCKED : PyGILState_Ensure();
    PyThreadState *caller = is_ours ? NULL : PyEval_SaveThread();
    pthread_mutex_lock(&start_lock);
    if (!tried) {
        tried = 1;
        owns_python = is_ours;
        int running = Py_IsInitialized() || start_own_python(python, base);
        started = running && (!is_ours || prepare_imports(python, package, is_privileged))
                  && cffi_start_python() == 0;
    }
    pthread_mutex_unlock(&start_lock);
    if (!is_ours) {
        PyEval_RestoreThread(caller);
        PyGILState_Release(state);
    }
    return started;
}

static int start(const char *python, const char *base, const char *package)
{
    return start_as(python, base, package, 0);
}
