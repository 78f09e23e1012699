/* A C host that does to the library what real programs do. Usage: host MODULE SCENARIO */

#define _GNU_SOURCE
#include <assert.h>
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <glob.h>
#include <locale.h>
#include <pkcs11.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include "filters.h"

#define OK(call) expect(p11->call, CKR_OK, #call)

static const char *path;
static void *module;
static CK_FUNCTION_LIST_PTR p11;
static atomic_int stop;

static void expect(CK_RV result, CK_RV wanted, const char *what)
{
    if (result != wanted) {
        fprintf(stderr, "%s gave 0x%lx\n", what, result);
        _exit(1);
    }
}

static void load(void)
{
    assert((module = dlopen(path, RTLD_NOW | RTLD_LOCAL)));
    assert(((CK_C_GetFunctionList)dlsym(module, "C_GetFunctionList"))(&p11) == CKR_OK);
}

static CK_SESSION_HANDLE open_session(void)
{
    CK_SESSION_HANDLE session;
    OK(C_OpenSession(0, CKF_SERIAL_SESSION, NULL, NULL, &session));
    return session;
}

static CK_SESSION_HANDLE log_in(void)
{
    OK(C_Initialize(NULL));
    CK_SESSION_HANDLE session = open_session();
    OK(C_Login(session, CKU_USER, (CK_BYTE_PTR) "123456", 6));
    return session;
}

static CK_MECHANISM_TYPE signing = CKM_SHA256_RSA_PKCS;

static CK_OBJECT_HANDLE sign(CK_SESSION_HANDLE session)
{
    CK_BYTE id = 1, signature[512];
    CK_ULONG count, size = sizeof signature;
    CK_OBJECT_HANDLE keys[3];
    CK_ATTRIBUTE wanted = {CKA_ID, &id, 1};
    CK_MECHANISM how = {signing};
    OK(C_FindObjectsInit(session, &wanted, 1));
    OK(C_FindObjects(session, keys, 3, &count));
    OK(C_FindObjectsFinal(session));
    OK(C_SignInit(session, &how, keys[0]));
    OK(C_Sign(session, (CK_BYTE_PTR) "data", 4, signature, &size));
    OK(C_VerifyInit(session, &how, keys[1]));
    OK(C_Verify(session, (CK_BYTE_PTR) "data", 4, signature, size));
    return keys[0];
}

static void *keep_signing(void *unused)
{
    CK_SESSION_HANDLE session = open_session();
    do
        sign(session);
    while (!stop);
    return NULL;
}

static void child(int number)
{
    CK_INFO info;
    CK_ULONG count;
    alarm(60);
    expect(p11->C_GetInfo(&info), CKR_CRYPTOKI_NOT_INITIALIZED, "C_GetInfo");
    if (number % 3 == 0)
        execl("/bin/true", "true", NULL);
    if (number % 3 == 1) {
        OK(C_Initialize(NULL));
        OK(C_GetSlotList(1, NULL, &count));
        open_session();
        OK(C_Finalize(NULL));
    }
    exit(0);
}

static void fork_and_wait(int number)
{
    int status;
    pid_t pid = fork();
    if (pid == 0)
        child(number);
    assert(waitpid(pid, &status, 0) == pid && status == 0);
}

static void forks(void)
{
    pthread_t threads[2];
    CK_SESSION_HANDLE session = log_in();
    for (int i = 0; i < 2; i++)
        pthread_create(&threads[i], NULL, keep_signing, NULL);
    for (int i = 0; i < 18; i++) {
        usleep(i * 1000);
        fork_and_wait(i);
    }
    stop = 1;
    for (int i = 0; i < 2; i++)
        pthread_join(threads[i], NULL);
    sign(session);
}

static void *ask_once(void *unused)
{
    CK_INFO info;
    OK(C_GetInfo(&info));
    return NULL;
}

static void *keep_making_threads(void *unused)
{
    while (!stop) {
        pthread_t thread;
        pthread_create(&thread, NULL, ask_once, NULL);
        pthread_join(thread, NULL);
    }
    return NULL;
}

static void fork_among_new_threads(void)
{
    pthread_t makers[3];
    log_in();
    for (int i = 0; i < 3; i++)
        pthread_create(&makers[i], NULL, keep_making_threads, NULL);
    for (int i = 0; i < 200; i++) {
        pid_t pid = fork();
        if (pid == 0)
            _exit(0);
        assert(waitpid(pid, NULL, 0) == pid);
    }
    stop = 1;
    for (int i = 0; i < 3; i++)
        pthread_join(makers[i], NULL);
}

static void *start_and_sign(void *unused)
{
    sign(log_in());
    stop = 1;
    return NULL;
}

static void fork_during_start(void)
{
    pthread_t thread;
    pthread_create(&thread, NULL, start_and_sign, NULL);
    while (!stop) {
        usleep(3000);
        fork_and_wait(1);
    }
    pthread_join(thread, NULL);
}

static atomic_int fork_has_begun;

static void let_the_start_begin(void)
{
    if (!fork_has_begun++)
        usleep(10000);
}

static void *start_inside_fork(void *unused)
{
    while (!fork_has_begun)
        usleep(100);
    return start_and_sign(NULL);
}

/* A fork that is under way does not run the handlers that another thread adds meanwhile. */
static void start_during_fork(void)
{
    pthread_t thread;
    pthread_atfork(let_the_start_begin, NULL, NULL);
    pthread_create(&thread, NULL, start_inside_fork, NULL);
    fork_and_wait(1);
    pthread_join(thread, NULL);
}

static int threads_awake(void)
{
    glob_t threads;
    int awake = 0;
    assert(glob("/proc/self/task/*/stat", 0, NULL, &threads) == 0);
    for (size_t i = 0; i < threads.gl_pathc; i++) {
        char state;
        FILE *status = fopen(threads.gl_pathv[i], "r"); /* none, if it has just ended */
        awake += !status || fscanf(status, "%*d %*s %c", &state) != 1 || state != 'S';
        if (status)
            fclose(status);
    }
    globfree(&threads);
    return awake;
}

/* The only fork that AddressSanitizer always survives. GCC 12's, unlike glibc's malloc, leaves a
 * child the allocator's locks that another thread held. */
static void fork_at_rest(void)
{
    CK_SESSION_HANDLE session = log_in();
    sign(session);
    do
        usleep(10000);
    while (threads_awake() > 1);
    fork_and_wait(1);
    sign(session);
}

static void reload(void)
{
    for (int i = 0; i < 3; i++) {
        sign(log_in());
        OK(C_Finalize(NULL));
        assert(dlclose(module) == 0);
        load();
    }
}

static CK_SESSION_HANDLE last_session;

static void last_calls(void)
{
    sign(last_session);
    OK(C_Finalize(NULL));
}

static void at_exit(void)
{
    atexit(last_calls);
    sign(last_session = log_in());
}

static void exit_while_busy(void)
{
    pthread_t thread;
    sign(log_in());
    pthread_create(&thread, NULL, keep_signing, NULL);
    usleep(50000);
}

static void untouched(void)
{
    struct sigaction before[32], after;
    sigset_t mask;
    for (int i = 1; i < 32; i++)
        sigaction(i, NULL, &before[i]);
    int flags = fcntl(0, F_GETFL);
    const char *character_type = getenv("LC_CTYPE");
    sign(log_in());
    OK(C_Finalize(NULL));
    for (int i = 1; i < 32; i++) {
        sigaction(i, NULL, &after);
        assert(after.sa_handler == before[i].sa_handler);
    }
    pthread_sigmask(SIG_SETMASK, NULL, &mask);
    assert(sigisemptyset(&mask));
    assert(strcmp(setlocale(LC_ALL, NULL), "C") == 0 && getenv("LC_CTYPE") == character_type);
    assert(fcntl(0, F_GETFL) == flags);
    assert(!dlopen("libcrypto.so.3", RTLD_NOW | RTLD_NOLOAD));
    for (int c; (c = getchar()) != EOF;)
        putchar(c);
}

static atomic_int children_ended;

static void count_child(int number) { children_ended++; }

/* As a shell or a server does, which waits for every child that it has. */
static void waits_for_children(void)
{
    signal(SIGCHLD, count_child);
    sign(log_in());
    assert(waitpid(-1, NULL, WNOHANG | __WALL) < 0 && children_ended == 0);
}

static void closed_streams(void)
{
    close(0);
    close(1);
    CK_SESSION_HANDLE session = log_in();
    assert(write(1, "not for the engine", 18) < 0);
    sign(session);
}

/* As a daemon does. The files that then take the same numbers must not get the PIN. */
static void closes_all_files(void)
{
    CK_SESSION_HANDLE session = log_in();
    for (int file = 3; file < 32; file++)
        close(file);
    for (int file = 3; file < 32; file++) {
        int pair[2];
        assert(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, pair) == 0 && pair[0] == file);
        assert(dup2(pair[1], 100 + file) >= 0 && close(pair[1]) == 0);
    }
    expect(p11->C_Login(session, CKU_USER, (CK_BYTE_PTR) "123456", 6), CKR_DEVICE_ERROR, "C_Login");
    sign(log_in());
    for (int file = 3; file < 32; file++)
        assert(read(100 + file, &session, 1) < 0 && errno == EAGAIN);
}

/* LibreOffice: signs, then starts a Python of its own for a macro, then signs again. */
static void python_later(void)
{
    CK_SESSION_HANDLE session = log_in();
    sign(session);
    void *python = dlopen(getenv("LIBPYTHON"), RTLD_NOW | RTLD_GLOBAL);
    assert(python && !((int (*)(void))dlsym(python, "Py_IsInitialized"))());
    ((void (*)(void))dlsym(python, "Py_Initialize"))();
    assert(((int (*)(const char *))dlsym(python, "PyRun_SimpleString"))(getenv("MACRO")) == 0);
    sign(session);
}

/* Stays logged in until its input ends. */
static void stays(void)
{
    sign(log_in());
    puts("logged in");
    fflush(stdout);
    getchar();
}

/* Offers room that it does not have, as some do to say "enough". */
static void offers_too_much(void)
{
    CK_BYTE room[4096];
    CK_ULONG huge = 1UL << 31, size = huge, count = huge;
    CK_MECHANISM how = {CKM_SHA256_RSA_PKCS};
    CK_SESSION_HANDLE session = log_in();
    CK_OBJECT_HANDLE key = sign(session);
    OK(C_SignInit(session, &how, key));
    OK(C_Sign(session, (CK_BYTE_PTR) "data", 4, room, &size));
    OK(C_GetSlotList(1, (CK_SLOT_ID_PTR)room, &count));
    assert(size == 256 && count == 1);
    CK_ATTRIBUTE asked[40];
    for (int i = 0; i < 40; i++)
        asked[i] = (CK_ATTRIBUTE){CKA_MODULUS, room, i ? huge : 255};
    expect(p11->C_GetAttributeValue(session, key, asked, 40), CKR_BUFFER_TOO_SMALL, "attributes");
    assert(asked[0].ulValueLen == -1 && asked[39].ulValueLen == 256 && room[0] & 0x80);
    OK(C_FindObjectsInit(session, NULL, 0));
    OK(C_FindObjects(session, (CK_OBJECT_HANDLE_PTR)room, huge, &count));
    assert(count > 10);
}

#define ON(word, action) if (strcmp(line, word) == 0) result = (action)

/* Does what each line of its input says, and prints the result. */
static void obeys(void)
{
    CK_SESSION_HANDLE session = 0;
    CK_INFO info;
    for (char line[4200]; fgets(line, sizeof line, stdin); fflush(stdout)) {
        long result = -1;
        line[strcspn(line, "\n")] = '\0';
        char *rest = strchrnul(line, ' ');
        if (*rest)
            *rest++ = '\0';
        ON("initialize", p11->C_Initialize(NULL));
        ON("finalize", p11->C_Finalize(NULL));
        ON("version", p11->C_GetInfo(&info) ?: info.libraryVersion.minor);
        ON("open", p11->C_OpenSession(0, CKF_SERIAL_SESSION, NULL, NULL, &session));
        ON("login", p11->C_Login(session, CKU_USER, (CK_BYTE_PTR)rest, strlen(rest)));
        ON("sign", (sign(session), 0));
        ON("use_ecdsa", (signing = CKM_ECDSA_SHA256, 0));
        ON("has_python", dlsym(RTLD_DEFAULT, "Py_IsInitialized") != NULL);
        ON("fork", fork() ? (wait(NULL), exit(0), 0) : 0); /* the child goes on */
        ON("putenv", putenv(strdup(rest)));
        ON("chroot", chroot(rest) || chdir("/"));
        ON("setuid", setuid(atoi(rest)));
        ON("seteuid", seteuid(atoi(rest)));
        ON("random", p11->C_GenerateRandom(session, (CK_BYTE_PTR)&result, sizeof result) ?: result);
        ON("forbid_dumps", prctl(PR_SET_DUMPABLE, 0));
        ON("forbid_clone", forbid(SYS_clone, SECCOMP_RET_ERRNO | EPERM));
        ON("forbid_new_code", forbid_new_code());
        ON("forbid_tasks", setrlimit(RLIMIT_NPROC, &(struct rlimit){0}));
        ON("forbid_exec", forbid(SYS_execve, SECCOMP_RET_ERRNO | EACCES));
        ON("punish_exec", forbid(SYS_execve, SECCOMP_RET_KILL_PROCESS));
        printf("%ld\n", result);
    }
}

static void count_slots(void)
{
    CK_ULONG count;
    OK(C_Initialize(NULL));
    OK(C_GetSlotList(1, NULL, &count));
    printf("%lu\n", count);
}

static void interfaces(void)
{
    CK_ULONG count;
    CK_INTERFACE_PTR found;
    CK_C_GetInterfaceList list = dlsym(module, "C_GetInterfaceList");
    CK_C_GetInterface get = dlsym(module, "C_GetInterface");
    assert(list(NULL, &count) == CKR_OK);
    CK_INTERFACE_PTR all = malloc(count * sizeof *all);
    assert(list(all, &count) == CKR_OK);
    for (CK_ULONG i = 0; i < count; i++) {
        CK_INFO info;
        p11 = all[i].pFunctionList;
        assert(get(all[i].pInterfaceName, &p11->version, &found, 0) == CKR_OK);
        assert(found->pFunctionList == p11);
        sign(log_in());
        OK(C_GetInfo(&info));
        assert(memcmp(&info.cryptokiVersion, &p11->version, sizeof p11->version) == 0);
        OK(C_Finalize(NULL));
    }
    free(all);
}

static double resident_megabytes(void)
{
    long pages;
    FILE *status = fopen("/proc/self/statm", "r");
    assert(fscanf(status, "%*d %ld", &pages) == 1);
    fclose(status);
    return pages * sysconf(_SC_PAGESIZE) / 1e6;
}

static double at_start;

static double microseconds(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1e6 + now.tv_nsec / 1e3;
}

static int ascending(const void *one, const void *other)
{
    return (*(double *)one > *(double *)other) - (*(double *)one < *(double *)other);
}

/* For the benchmark: megabytes added, and the median microseconds for one attribute. */
static void costs(void)
{
    CK_SESSION_HANDLE session = log_in();
    CK_OBJECT_HANDLE key = sign(session);
    double added = resident_megabytes() - at_start;
    CK_BYTE modulus[256];
    CK_ATTRIBUTE asked = {CKA_MODULUS, modulus, sizeof modulus};
    static double times[10000];
    for (int i = 0; i < 10000; i++) {
        double from = microseconds();
        OK(C_GetAttributeValue(session, key, &asked, 1));
        times[i] = microseconds() - from;
    }
    qsort(times, 10000, sizeof *times, ascending);
    printf("%f %f\n", added, times[5000]);
}

#define SCENARIO(name) if (strcmp(arguments[2], #name) == 0) return name(), 0

int main(int count, char **arguments)
{
    path = arguments[1];
    at_start = resident_megabytes();
    load();
    SCENARIO(costs);
    SCENARIO(interfaces);
    SCENARIO(forks);
    SCENARIO(fork_during_start);
    SCENARIO(fork_among_new_threads);
    SCENARIO(start_during_fork);
    SCENARIO(fork_at_rest);
    SCENARIO(waits_for_children);
    SCENARIO(closed_streams);
    SCENARIO(closes_all_files);
    SCENARIO(python_later);
    SCENARIO(stays);
    SCENARIO(reload);
    SCENARIO(at_exit);
    SCENARIO(exit_while_busy);
    SCENARIO(untouched);
    SCENARIO(count_slots);
    SCENARIO(offers_too_much);
    SCENARIO(obeys);
    return 2;
}
