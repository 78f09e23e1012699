/* Starts the engine as a process of its own, with nothing of the host's that is not named here. */

#include <errno.h>
#include <sched.h>
#include <signal.h>
#include <spawn.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "library.h"

#define STACK_SIZE (256 * 1024)

/* The C library's own functions would change the host's threads too. */
#ifdef SYS_setresuid32
#define set_users(...) syscall(SYS_setresuid32, __VA_ARGS__)
#define set_groups(...) syscall(SYS_setresgid32, __VA_ARGS__)
#else
#define set_users(...) syscall(SYS_setresuid, __VA_ARGS__)
#define set_groups(...) syscall(SYS_setresgid, __VA_ARGS__)
#endif

struct launch {
    char *const *command, **variables;
    posix_spawn_file_actions_t files;
    posix_spawnattr_t attributes;
    pid_t engine;
    int error;
};

/* The real IDs are the caller's, who could stop the engine by them, or trace it while the host has
 * set its rights aside. The saved ones are the host's own. */
static bool shed_the_caller(void)
{
    uid_t real, user, saved_user;
    gid_t real_group, group, saved_group;
    return getresuid(&real, &user, &saved_user) == 0
           && getresgid(&real_group, &group, &saved_group) == 0
           && set_groups(saved_group, group, group) == 0 && set_users(saved_user, user, user) == 0;
}

static int launch_and_leave(void *argument)
{
    struct launch *launch = argument;
    umask(022); /* for bytecode. Our own files are made private one by one */
    if (chdir("/") != 0 || (host_is_privileged() && !shed_the_caller()))
        launch->error = errno;
    else
        launch->error = posix_spawn(&launch->engine, launch->command[0], &launch->files,
                                    &launch->attributes, launch->command, launch->variables);
    return 0;
}

/* Through a go-between that ends at once and sends no SIGCHLD. The engine is then no child that
 * the host's wait() could see or hang on, and whoever adopts it reaps it. */
static void launch_unseen(struct launch *launch)
{
    sigset_t all, saved;
    char *stack = mmap(NULL, STACK_SIZE, PROT_READ | PROT_WRITE,
                       MAP_PRIVATE | MAP_ANONYMOUS | MAP_STACK, -1, 0);
    launch->error = stack == MAP_FAILED ? ENOMEM : EPERM; /* stays if a filter kills it */
    if (stack == MAP_FAILED)
        return;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &saved);
    pid_t between = clone(launch_and_leave, stack + STACK_SIZE, CLONE_VM | CLONE_VFORK, launch);
    if (between < 0)
        launch->error = errno;
    else
        waitpid(between, NULL, __WCLONE);
    pthread_sigmask(SIG_SETMASK, &saved, NULL);
    munmap(stack, STACK_SIZE);
}

/* Some builds of Python find their library only by the user's LD_LIBRARY_PATH, which is not ours to
 * pass on: hosts such as LibreOffice point it at libraries of their own. */
static bool name_library_folder(const struct python *python, char variable[PATH_MAX])
{
    const char *name = strrchr(python->library, '/');
    return name && strcmp(python->base, "/usr") != 0 && !strpbrk(python->library, ":;$")
           && make_path(variable, "LD_LIBRARY_PATH=%.*s", (int)(name - python->library),
                        python->library);
}

static char **variables_for(const struct python *python, char own[2][PATH_MAX])
{
    size_t count = 0, kept = 0;
    while (environ && environ[count])
        count++;
    char **variables = calloc(count + 3, sizeof *variables);
    if (variables == NULL || !make_path(own[0], "PYTHONHOME=%s", python->base)) {
        free(variables);
        return NULL;
    }
    if (host_is_privileged())
        variables[kept++] = own[0];
    if (name_library_folder(python, own[1]))
        variables[kept++] = own[1];
    for (size_t i = 0; i < count && environ[i]; i++) {
        if (steers_the_engine(environ[i]))
            variables[kept++] = environ[i];
    }
    return variables;
}

/* The control socket is its standard input, and a pipe its standard error. It closes the rest. */
int launch_engine(const struct python *python, int control, int notices, pid_t *engine)
{
    char script[PATH_MAX], own[2][PATH_MAX];
    if (!make_path(script, "%s/cryptoki/abi/separate.py", own_folder))
        return ENAMETOOLONG;
    /* -S runs no package's start-up code. A privileged host's engine writes no bytecode, and does
     * without -I only to hear our PYTHONHOME. */
    bool privileged = host_is_privileged();
    char *const command[] = {(char *)python->program, privileged ? "-SBPs" : "-SI", "-Xutf8", script,
                             privileged ? "privileged" : "child", NULL};
    struct launch launch = {.command = command, .variables = variables_for(python, own)};
    if (launch.variables == NULL)
        return ENOMEM;
    sigset_t none, all;
    sigemptyset(&none);
    sigfillset(&all);
    posix_spawnattr_init(&launch.attributes);
    posix_spawnattr_setsigmask(&launch.attributes, &none);
    posix_spawnattr_setsigdefault(&launch.attributes, &all);
    /* In a session of its own, the terminal's Ctrl-C and Ctrl-Z pass it by. */
    posix_spawnattr_setflags(&launch.attributes,
                             POSIX_SPAWN_SETSID | POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF);
    posix_spawn_file_actions_init(&launch.files);
    launch.error = posix_spawn_file_actions_adddup2(&launch.files, control, STDIN_FILENO)
                   ?: posix_spawn_file_actions_adddup2(&launch.files, notices, STDOUT_FILENO)
                   ?: posix_spawn_file_actions_adddup2(&launch.files, notices, STDERR_FILENO);
    if (launch.error == 0)
        launch_unseen(&launch);
    posix_spawn_file_actions_destroy(&launch.files);
    posix_spawnattr_destroy(&launch.attributes);
    free(launch.variables);
    *engine = launch.engine;
    return launch.error;
}
