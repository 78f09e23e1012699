/* Whether root alone can change a file. A privileged host loads no other. */

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "library.h"

#define MAX_DEPTH 40 /* of links, and of folders */

static bool refuse(const char *path)
{
    complain("a set-uid or set-gid program loads only what root alone can change, and others can "
             "change %s. Install pivp11 as root, as with its Debian package.", path);
    return false;
}

/* An access control list that lets anyone write shows in the group's bits. */
static bool others_write(const struct stat *status)
{
    return !S_ISLNK(status->st_mode) && status->st_mode & (S_IWGRP | S_IWOTH);
}

/* In a sticky folder, such as /tmp, others can add names but cannot replace root's. */
static bool check_path(const char *path, bool may_be_sticky, int depth)
{
    char part[PATH_MAX], target[PATH_MAX], whole[PATH_MAX];
    struct stat status;
    bool others_add = false;
    if (path[0] != '/' || depth > MAX_DEPTH)
        return refuse(path);
    for (size_t end = 1;; end += 1 + strcspn(path + end + 1, "/")) {
        bool is_last = path[end] == '\0', is_passed = !is_last || may_be_sticky;
        if (!make_path(part, "%.*s", (int)end, path) || lstat(part, &status) != 0)
            return (errno == ENOENT && !others_add) || refuse(part);
        if (status.st_uid != 0 || (others_write(&status) && !(is_passed && status.st_mode & S_ISVTX)))
            return refuse(part);
        if (S_ISLNK(status.st_mode)) {
            ssize_t size = readlink(part, target, sizeof target);
            int folder = size > 0 && target[0] != '/' ? strrchr(part, '/') + 1 - part : 0;
            if (size <= 0 || !make_path(whole, "%.*s%.*s", folder, part, (int)size, target))
                return refuse(part);
            if (!check_path(whole, is_passed, depth + 1))
                return false;
            if (stat(part, &status) != 0)
                return errno == ENOENT || refuse(part);
        }
        others_add = others_write(&status);
        if (is_last)
            return true;
    }
}

bool is_roots(const char *path) { return check_path(path, false, 0); }

/* Other packages are checked as they are imported, by abi/imports.py. */
static bool is_passed_over(const char *name)
{
    static const char *const names[] = {".", "..", "site-packages", "dist-packages", "test"};
    for (size_t i = 0; i < COUNT(names); i++) {
        if (strcmp(name, names[i]) == 0)
            return true;
    }
    return false;
}

static bool check_tree(const char *path, int depth)
{
    char below[PATH_MAX];
    struct stat status;
    DIR *folder = depth <= MAX_DEPTH ? opendir(path) : NULL;
    if (folder == NULL) /* a folder that is closed to us is closed to the engine */
        return errno == (depth == 0 ? ENOENT : EACCES) || refuse(path);
    bool holds = true;
    for (struct dirent *entry; holds && (errno = 0, entry = readdir(folder)) != NULL;) {
        if (is_passed_over(entry->d_name))
            continue;
        if (!make_path(below, "%s/%s", path, entry->d_name)
            || fstatat(dirfd(folder), entry->d_name, &status, AT_SYMLINK_NOFOLLOW) != 0
            || status.st_uid != 0 || others_write(&status))
            holds = refuse(below);
        else if (S_ISLNK(status.st_mode))
            holds = is_roots(below);
        else if (S_ISDIR(status.st_mode))
            holds = check_tree(below, depth + 1);
    }
    holds = holds && (errno == 0 || refuse(path));
    closedir(folder);
    return holds;
}

bool tree_is_roots(const char *path) { return is_roots(path) && check_tree(path, 0); }
