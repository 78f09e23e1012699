/* Finds the package, its Python and that Python's shared library, from this file's own path. */

#include <dlfcn.h>
#include <glob.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "library.h"

#define PYTHON "python" PYTHON_VERSION
#define LIBPYTHON "lib" PYTHON PYTHON_ABI_FLAGS ".so.1.0"

char own_folder[PATH_MAX];

/* Cuts off the last part of a path, and returns that part. */
static const char *go_up(char *path)
{
    char *slash = strrchr(path, '/');
    if (slash == NULL)
        return "";
    *slash = '\0';
    return slash + 1;
}

void find_own_folder(void)
{
    Dl_info self;
    if (!dladdr((void *)find_own_folder, &self) || !realpath(self.dli_fname, own_folder))
        own_folder[0] = '\0';
    go_up(own_folder);
}

/* A path from build time may lie in a temporary folder, where anyone could put a file since. */
static bool is_as_built(const char *path)
{
    struct stat root, ours, status; /* in a user namespace, root's files show another number */
    char part[PATH_MAX];
    if (stat("/", &root) != 0 || stat(own_folder, &ours) != 0 || !make_path(part, "%s", path))
        return false;
    uid_t self = host_is_privileged() ? 0 : geteuid(); /* which may be the caller */
    for (bool is_anyones = false; part[0] == '/'; go_up(part)) {
        if (lstat(part, &status) != 0 || (is_anyones && status.st_mode & S_IWOTH)
            || (status.st_uid != root.st_uid && status.st_uid != self && status.st_uid != ours.st_uid))
            return false;
        /* Every other user's files show that number too. */
        is_anyones = status.st_uid == root.st_uid && root.st_uid != 0 && root.st_uid != geteuid();
    }
    return true;
}

/* Even one that we may not run has a library to embed. */
static bool take_if_there(char python[PATH_MAX], const char *prefix, const char *below)
{
    return make_path(python, "%s%s", prefix, below) && access(python, F_OK) == 0;
}

/* An installed package is PREFIX/lib/pythonX.Y/site-packages/pivp11. Anywhere else, as in an
 * editable install, the Python that built it stands in, or else the system's. */
static bool find_program(char python[PATH_MAX])
{
    char prefix[PATH_MAX];
    if (!make_path(prefix, "%s/" ENGINE_FILE, own_folder) || access(prefix, R_OK) != 0)
        return false;
    for (int i = 0; i < 3; i++)
        go_up(prefix);
    bool installed = strcmp(go_up(prefix), PYTHON) == 0;
    go_up(prefix);
    return (installed && take_if_there(python, prefix, "/bin/" PYTHON))
           || (is_as_built(BUILD_PYTHON) && take_if_there(python, BUILD_PYTHON, ""))
           || take_if_there(python, "/usr/local", "/bin/" PYTHON)
           || take_if_there(python, "/usr", "/bin/" PYTHON);
}

/* Without what an editor may add: a byte-order mark, and spaces around it. */
static bool next_line(FILE *file, char line[PATH_MAX])
{
    int next = EOF;
    size_t size = 0;
    while (file != NULL && (next = getc(file)) != EOF && next != '\n' && next != '\r') {
        if (size < PATH_MAX - 1 && (size > 0 || (next != ' ' && next != '\t')))
            line[size++] = next;
        if (size == 3 && memcmp(line, "\xef\xbb\xbf", 3) == 0)
            size = 0;
    }
    while (size > 0 && (line[size - 1] == ' ' || line[size - 1] == '\t'))
        size--;
    line[size] = '\0';
    return next != EOF || size > 0;
}

/* The program that a virtual environment was made from, or else this one. */
static void find_original(const char *program, char settings[PATH_MAX], char original[PATH_MAX])
{
    char line[PATH_MAX];
    strcpy(line, program);
    go_up(line);
    go_up(line);
    FILE *file = make_path(settings, "%s/pyvenv.cfg", line) ? fopen(settings, "re") : NULL;
    bool found = false;
    while (!found && next_line(file, line))
        found = strncmp(line, "home = ", 7) == 0 && make_path(original, "%s/" PYTHON, line + 7)
                && access(original, F_OK) == 0;
    if (file != NULL)
        fclose(file);
    if (!found)
        strcpy(original, program);
}

bool find_python(struct python *python)
{
    static const char *const folders[] = {"lib/" MULTIARCH, "lib64", "lib"};
    char settings[PATH_MAX], original[PATH_MAX];
    if (!find_program(python->program))
        return false;
    find_original(python->program, settings, original);
    if (!realpath(original, python->base))
        return false;
    go_up(python->base);
    go_up(python->base);
    /* Only this Python's own: another build's library has other modules built in. */
    for (size_t i = 0; i < COUNT(folders); i++) {
        if (make_path(python->library, "%s/%s/" LIBPYTHON, python->base, folders[i])
            && access(python->library, R_OK) == 0)
            return true;
    }
    python->library[0] = '\0';
    return true;
}

/* All that is loaded before abi/imports.py takes over. The child is told `base`, so it does not
 * search for its standard library. */
bool installation_is_roots(const struct python *python)
{
    static const char *const folders[] = {"lib", "lib64"};
    char settings[PATH_MAX], path[PATH_MAX], zip[] = PYTHON ".zip";
    char *dot = strchr(zip, '.');
    memmove(dot, dot + 1, strlen(dot));
    strcpy(path, own_folder);
    go_up(path);
    bool holds = tree_is_roots(own_folder) && is_roots(path) && is_roots(python->program);
    find_original(python->program, settings, path);
    holds = holds && is_roots(settings) && is_roots(path)
            && (!python->library[0] || is_roots(python->library));
    for (size_t i = 0; holds && i < COUNT(folders); i++) {
        holds = make_path(path, "%s/%s/%s", python->base, folders[i], zip) && is_roots(path)
                && make_path(path, "%s/%s/" PYTHON, python->base, folders[i]) && tree_is_roots(path);
    }
    return holds;
}

/* Only one with an engine beside it, which will not pass calls on in its turn. */
static void *open_installed(const char *path)
{
    char library[PATH_MAX], engine[PATH_MAX];
    if (!realpath(path, library) || (host_is_privileged() && !is_roots(path)))
        return NULL;
    const char *name = go_up(library);
    if (!make_path(engine, "%s/" ENGINE_FILE, library) || access(engine, R_OK) != 0
        || strcmp(library, own_folder) == 0 || !make_path(engine, "%s/%s", library, name))
        return NULL;
    return dlopen(engine, RTLD_NOW | RTLD_LOCAL);
}

static int newest_first(const void *one, const void *other)
{
    return strverscmp(*(char *const *)other, *(char *const *)one);
}

/* The file `installation` beside a copy has a pattern on each line, for the installed library. */
void *open_named_library(void)
{
    char line[PATH_MAX];
    void *library = NULL;
    if (!make_path(line, "%s/" ENGINE_FILE, own_folder) || access(line, F_OK) == 0)
        return NULL;
    if (!make_path(line, "%s/installation", own_folder) || (host_is_privileged() && !is_roots(line)))
        return NULL;
    FILE *names = fopen(line, "re");
    while (library == NULL && next_line(names, line)) {
        glob_t found;
        if (line[0] != '/' || glob(line, GLOB_NOSORT, NULL, &found) != 0)
            continue;
        qsort(found.gl_pathv, found.gl_pathc, sizeof *found.gl_pathv, newest_first);
        for (size_t i = 0; library == NULL && i < found.gl_pathc; i++)
            library = open_installed(found.gl_pathv[i]);
        globfree(&found);
    }
    if (names != NULL)
        fclose(names);
    return library;
}

/* For a copy made by hand, as into /usr/lib/pkcs11. */
void *open_library_as_built(void)
{
    return is_as_built(BUILD_LIBRARY) ? open_installed(BUILD_LIBRARY) : NULL;
}
