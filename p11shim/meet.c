/* A sandbox may be able to reach the user's socket, or to put its own there. It must get neither to
 * name files to an engine nor to hear a host's PIN, so each end asks the kernel about the other. */

#include <errno.h>
#include <fcntl.h>
#include <linux/capability.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#include "meet.h"
#include "waiting.h"

#define MEETING_VERSION 1

struct word {
    char letter, version, unused[6];
    uint64_t values[2];
};

static bool wait_to_read(int socket, long long deadline)
{
    for (long long left; (left = deadline - milliseconds_now()) > 0;) {
        int ready = poll_wakefully(&(struct pollfd){socket, POLLIN, 0}, 1, left);
        if (ready >= 0 || errno != EINTR)
            return ready > 0;
    }
    return false;
}

/* Sends our values, and puts theirs in their place. Gives the process that sent those, or 0. */
static pid_t swap(int socket, uint64_t values[2], long long deadline)
{
    struct word word = {MEETING_LETTER, MEETING_VERSION, {0}, {values[0], values[1]}};
    struct ucred sender;
    union {
        struct cmsghdr header;
        char room[CMSG_SPACE(sizeof sender)]; /* and so none for a descriptor */
    } proof;
    struct iovec data = {&word, sizeof word};
    struct msghdr message = {.msg_iov = &data, .msg_iovlen = 1,
                             .msg_control = &proof, .msg_controllen = sizeof proof};
    if (send(socket, &word, sizeof word, MSG_NOSIGNAL | MSG_DONTWAIT) != sizeof word
        || !wait_to_read(socket, deadline) || recvmsg(socket, &message, MSG_DONTWAIT) != sizeof word
        || !CMSG_FIRSTHDR(&message) || proof.header.cmsg_type != SCM_CREDENTIALS
        || word.letter != MEETING_LETTER || word.version != MEETING_VERSION)
        return 0;
    memcpy(&sender, CMSG_DATA(&proof.header), sizeof sender);
    memcpy(values, word.values, sizeof word.values);
    return sender.pid;
}

/* Copies the lines that have one of these starts, or with none the first line. False with no line,
 * or with errno set if the file could not be read. */
static bool copy_lines(int process, const char *name, const char *const *starts, FILE *portrait)
{
    int descriptor = openat(process, name, O_RDONLY | O_CLOEXEC), copied = 0;
    FILE *file = descriptor < 0 ? NULL : fdopen(descriptor, "r");
    char *line = NULL;
    size_t room = 0;
    while (file != NULL && (starts || !copied) && getline(&line, &room, file) > 0) {
        unsigned long long rights;
        /* systemd gives this one to a user's services, and desktops drop it. */
        if (starts && sscanf(line, "CapEff: %llx", &rights) == 1)
            fprintf(portrait, "%llx\n", rights & ~(1ULL << CAP_WAKE_ALARM));
        bool is_wanted = starts == NULL;
        for (const char *const *each = starts; each && *each; each++)
            is_wanted |= strncmp(line, *each, strlen(*each)) == 0;
        copied += is_wanted && fputs(line, portrait) >= 0;
    }
    int error = file == NULL || !(copied || feof(file)) || ferror(file) ? errno ?: EIO : 0;
    free(line);
    if (file != NULL)
        fclose(file);
    else if (descriptor >= 0)
        close(descriptor);
    errno = error;
    return copied && !error;
}

/* Without that security module there is no file, or reading it gives EINVAL. */
static bool copy_label(int process, const char *name, FILE *portrait)
{
    return copy_lines(process, name, NULL, portrait) || !errno || errno == ENOENT || errno == EINVAL;
}

/* What confines a process, as text to be freed, or NULL. These files are open to all. A mount's
 * number is in one namespace only, and its path is as seen from that process's root. */
static char *portrait_of(int process)
{
    static const char *const rights[] = {"Uid:", "Gid:", "Groups:", "NoNewPrivs:", "Seccomp", NULL};
    char *text = NULL;
    size_t size;
    FILE *portrait = open_memstream(&text, &size);
    if (portrait == NULL)
        return NULL;
    bool whole = copy_label(process, "attr/current", portrait)
                 && copy_label(process, "attr/apparmor/current", portrait)
                 && copy_lines(process, "mountinfo", NULL, portrait)
                 && copy_lines(process, "status", rights, portrait);
    if (ferror(portrait) | fclose(portrait) || !whole) {
        free(text);
        return NULL;
    }
    return text;
}

static bool is_like_us(int process)
{
    char number[16] = ""; /* a /proc of another namespace numbers processes otherwise */
    if (readlink("/proc/self", number, sizeof number - 1) < 0 || atoi(number) != getpid())
        return false;
    int self = open("/proc/thread-self", O_PATH | O_CLOEXEC);
    char *ours = portrait_of(self), *theirs = portrait_of(process);
    bool same = ours && theirs && strcmp(ours, theirs) == 0;
    free(ours);
    free(theirs);
    if (self >= 0)
        close(self);
    return same;
}

/* Process numbers are used again. One that echoes what we chose after we had opened its folder, and
 * whose folder can then still be read, is that folder's. */
static bool is_peer_like_us(int socket, pid_t peer, long long deadline)
{
    char path[32];
    uint64_t chosen[2], values[2];
    sprintf(path, "/proc/%d", peer);
    int process = open(path, O_PATH | O_CLOEXEC);
    if (process < 0)
        return false;
    bool holds = getrandom(chosen, sizeof chosen, GRND_NONBLOCK) == sizeof chosen;
    memcpy(values, chosen, sizeof values);
    holds = holds && swap(socket, values, deadline) == peer && swap(socket, values, deadline) == peer
            && memcmp(values, chosen, sizeof values) == 0 && is_like_us(process);
    close(process);
    return holds;
}

bool meet(int socket, const char *package, int milliseconds)
{
    long long deadline = milliseconds_now() + milliseconds;
    struct stat folder;
    if (stat(package, &folder) != 0
        || setsockopt(socket, SOL_SOCKET, SO_PASSCRED, &(int){1}, sizeof(int)) != 0)
        return false;
    uint64_t theirs[2] = {folder.st_dev, folder.st_ino};
    pid_t peer = swap(socket, theirs, deadline);
    bool fits = theirs[0] == folder.st_dev && theirs[1] == folder.st_ino;
    return peer > 0 && fits && is_peer_like_us(socket, peer, deadline)
           && setsockopt(socket, SOL_SOCKET, SO_PASSCRED, &(int){0}, sizeof(int)) == 0;
}
