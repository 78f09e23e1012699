/* The descriptors that lead to a separate engine: starting a child, or reaching a socket. */

#include <errno.h>
#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <spawn.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>

#include "library.h"

#define STACK_SIZE (256 * 1024)
#define SEND_SECONDS 30

static const struct end no_end = {-1, 0, 0};

/* A host that has closed its standard streams must not find one of our sockets in their place. */
static struct end own(int number)
{
    struct stat status;
    if (number >= 0 && number <= STDERR_FILENO) {
        int low = number;
        number = fcntl(low, F_DUPFD_CLOEXEC, STDERR_FILENO + 1);
        close(low);
    }
    return fstat(number, &status) == 0 ? (struct end){number, status.st_dev, status.st_ino} : no_end;
}

bool end_is_ours(const struct end *end)
{
    struct stat status;
    return fstat(end->number, &status) == 0 && status.st_dev == end->device
           && status.st_ino == end->inode;
}

void end_close(struct end *end)
{
    if (end_is_ours(end))
        close(end->number);
    *end = no_end;
}

static void limit_sending(const struct end *end)
{
    struct timeval limit = {SEND_SECONDS, 0};
    setsockopt(end->number, SOL_SOCKET, SO_SNDTIMEO, &limit, sizeof limit);
}

static bool open_pair(struct end *ours, struct end *theirs)
{
    int pair[2] = {-1, -1};
    socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, pair);
    *ours = own(pair[0]);
    *theirs = own(pair[1]);
    limit_sending(ours);
    return ours->number >= 0 && theirs->number >= 0;
}

struct launch {
    char *const *command, **variables;
    posix_spawn_file_actions_t files;
    posix_spawnattr_t attributes;
    pid_t engine;
    int error;
};

static int launch_and_leave(void *argument)
{
    struct launch *launch = argument;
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
    launch->error = ENOMEM;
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

/* Without LC_ALL. Set to C, it makes Python before 3.13 read .pth files as ASCII, and give up. */
static char **variables_for_engine(void)
{
    size_t count = 0, kept = 0;
    while (!host_is_privileged() && environ && environ[count])
        count++;
    char **variables = calloc(count + 1, sizeof *variables);
    for (size_t i = 0; variables && i < count && environ[i]; i++) {
        if (strncmp(environ[i], "LC_ALL=", 7) != 0)
            variables[kept++] = environ[i];
    }
    return variables;
}

/* The control socket is its standard input, and a pipe its standard error. It closes the rest. */
static int spawn(const char *python, int control, int notices, pid_t *engine)
{
    char script[PATH_MAX];
    if (!make_path(script, "%s/cryptoki/abi/separate.py", own_folder))
        return ENAMETOOLONG;
    char *const command[] = {(char *)python, "-I", "-Xutf8", script, "child", NULL};
    struct launch launch = {.command = command, .variables = variables_for_engine()};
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

bool start_child(struct connection *connection, const char *python)
{
    struct end control = no_end;
    int ends[2] = {-1, -1};
    pid_t engine = 0;
    *connection = (struct connection){no_end, no_end, 0};
    bool opened = open_pair(&connection->control, &control) && !pipe2(ends, O_CLOEXEC | O_NONBLOCK);
    int error = errno;
    connection->notices = own(ends[0]);
    struct end notices = own(ends[1]);
    if (opened)
        error = spawn(python, control.number, notices.number, &engine);
    end_close(&control);
    end_close(&notices);
    if (error != 0) {
        complain("cannot start %s: %s.", python, strerror(error));
        disconnect(connection);
        return false;
    }
    /* A host that is process 1, or a subreaper, has adopted it. */
    if (waitpid(engine, NULL, WNOHANG) == 0)
        connection->to_reap = engine;
    return true;
}

bool connect_socket(struct connection *connection, const char *path)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    struct ucred peer;
    socklen_t size = sizeof peer;
    int file = -1, result;
    if (strlen(path) < sizeof address.sun_path)
        strcpy(address.sun_path, path);
    else if ((file = open(path, O_PATH | O_CLOEXEC)) >= 0)
        sprintf(address.sun_path, "/proc/self/fd/%d", file);
    else
        return false;
    *connection = (struct connection){own(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0)), no_end, 0};
    int control = connection->control.number;
    limit_sending(&connection->control);
    result = TEMP_FAILURE_RETRY(connect(control, (struct sockaddr *)&address, sizeof address));
    if (file >= 0)
        close(file);
    if (result == 0 && getsockopt(control, SOL_SOCKET, SO_PEERCRED, &peer, &size) == 0) {
        if (peer.uid == geteuid())
            return true;
        complain("%s belongs to another user, and is not used.", path);
    }
    disconnect(connection);
    return false;
}

/* A socket for one call at a time. Its other end goes to the engine, which gives it a thread. */
bool open_lane(const struct connection *connection, struct end *lane)
{
    struct end theirs;
    union {
        struct cmsghdr header;
        char room[CMSG_SPACE(sizeof(int))];
    } rights = {.room = {0}};
    rights.header.cmsg_len = CMSG_LEN(sizeof(int));
    rights.header.cmsg_level = SOL_SOCKET;
    rights.header.cmsg_type = SCM_RIGHTS;
    struct iovec byte = {"L", 1};
    struct msghdr message = {.msg_iov = &byte, .msg_iovlen = 1,
                             .msg_control = &rights, .msg_controllen = sizeof rights};
    bool opened = open_pair(lane, &theirs);
    memcpy(CMSG_DATA(&rights.header), &theirs.number, sizeof(int));
    /* If this fails, the lane reads as closed, and that is how a lost engine is noticed. */
    if (opened && end_is_ours(&connection->control))
        TEMP_FAILURE_RETRY(sendmsg(connection->control.number, &message, MSG_NOSIGNAL));
    end_close(&theirs);
    if (!opened)
        end_close(lane);
    return opened;
}

/* The engine ends when its control socket closes. */
void disconnect(struct connection *connection)
{
    end_close(&connection->control);
    end_close(&connection->notices);
    for (int i = 0; connection->to_reap && i < 1000; i++) {
        if (waitpid(connection->to_reap, NULL, WNOHANG) != 0)
            break;
        usleep(1000);
    }
    connection->to_reap = 0;
}
