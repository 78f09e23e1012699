"""Follows a path one name at a time, with each folder held open, so that no link can surprise us.

Only `places` uses it. docs/security.md has the rules that it keeps.
"""

from __future__ import annotations

import errno
import os
import stat

from pivp11.errors import LeadsOut
from pivp11.system import rights
from pivp11.system.rights import User

Identity = tuple[int, int]  # device and inode
_MAX_LINKS = 40  # as the kernel has it
_HOLD = os.O_PATH | os.O_NOFOLLOW


def identity(status: os.stat_result) -> Identity:
    return status.st_dev, status.st_ino


def _failure(code: int) -> OSError:
    return OSError(code, os.strerror(code))


class Step:
    def __init__(self, name: str, folder: int | None) -> None:
        self.name = name
        try:  # only as a folder does an automount point get mounted
            self.file = os.open(name, _HOLD | os.O_DIRECTORY, dir_fd=folder)
        except NotADirectoryError:
            self.file = os.open(name, _HOLD, dir_fd=folder)
        self.status = os.fstat(self.file)


class Walk:
    """Within its `with` block, root has the rights of the user whose files it has come to."""

    def __init__(
        self, route: tuple[str, ...], sandboxes: dict[Identity, str], stays_root: bool = False
    ) -> None:
        """Each path of the route was read from the file before it, and we end at the last."""
        self._route, self._sandboxes, self._stays_root = route, sandboxes, stays_root
        self.steps: list[Step] = []  # from / to the last name that exists
        self.missing: list[str] = []
        self.user: User | None = None
        self.sandbox: Identity | None = None  # the first that was entered
        self.is_link = False  # the last name is one
        self.weak_spot: str | None = None  # the first file on the way that is not root's alone
        self._root: User | None = None  # to go back to
        self._links = 0
        self._sandboxs_link: str | None = None  # the last that was followed there
        self._is_steered = False  # by a link or a file of the user's

    def __enter__(self) -> Walk:
        try:
            self.steps.append(Step("/", None))
            for path in self._route:
                self._follow(path if path.startswith("/") else os.path.join(os.getcwd(), path))
                self._is_steered = self.user is not None
            if self.sandbox and not self._is_in_sandbox():
                raise LeadsOut(self._sandboxes[self.sandbox], self.real_path, self._sandboxs_link)
            if not rights.is_roots_alone(self.last.status):
                self.weak_spot = self.weak_spot or self._real(self.steps)
        except BaseException as problem:
            self.__exit__(None, problem, None)
            raise
        return self

    def __exit__(self, _: object, problem: BaseException | None, __: object) -> None:
        if self._root:
            self._root.lend_to_thread()
        while self.steps:
            os.close(self.steps.pop().file)
        if isinstance(problem, OSError):
            problem.filename = self._route[-1]
        if isinstance(problem, PermissionError) and self._root and self.user:
            problem.strerror = (
                f"{problem.strerror} (root has the rights of user {self.user.number} there; give "
                "that user any file of root's)"
            )

    def _is_in_sandbox(self) -> bool:
        return any(identity(each.status) == self.sandbox for each in self.steps)

    @property
    def last(self) -> Step:
        return self.steps[-1]

    @staticmethod
    def _real(steps: list[Step], *rest: str) -> str:
        return os.path.join(*(each.name for each in steps), *rest)

    @property
    def real_path(self) -> str:
        return self._real(self.steps, *self.missing)

    def _restart(self, path: str) -> list[str]:
        """The names that are left to follow, last first. Folders that are held stay so."""
        if "\0" in path:
            raise _failure(errno.EINVAL)
        names = [name for name in path.split("/") if name not in ("", ".")]
        if path.startswith("/"):
            kept = 1
            while kept < min(len(self.steps), len(names)) and (
                self.steps[kept].name == names[kept - 1]
            ):
                kept += 1
            while len(self.steps) > kept:
                os.close(self.steps.pop().file)
            del names[: kept - 1]
        return names[::-1]

    def _follow(self, path: str) -> None:
        self.missing, self.is_link = [], False
        names = self._restart(path)
        while names:
            name = names.pop()
            if not stat.S_ISDIR(self.last.status.st_mode):
                raise _failure(errno.ENOTDIR)
            if name == "..":
                if len(self.steps) > 1:
                    os.close(self.steps.pop().file)
                continue
            try:
                self._enter(name)
            except FileNotFoundError:
                if ".." in names:
                    raise
                self.missing = [name, *reversed(names)]
                return
            if stat.S_ISLNK(self.last.status.st_mode):
                self.is_link |= not names
                names += self._restart(self._leave_link())

    def _enter(self, name: str) -> None:
        folder = self.last.status
        self.steps.append(Step(name, self.last.file))
        status = self.last.status
        # In a sticky folder, such as /tmp, nobody else can replace what is root's.
        if not (rights.is_roots_alone(folder) or folder.st_mode & stat.S_ISVTX):
            self.weak_spot = self.weak_spot or self._real(self.steps[:-1])
        if not rights.is_root(status.st_uid):
            self.weak_spot = self.weak_spot or self._real(self.steps)
            if os.geteuid() == 0 and (self.user is None or self._is_anothers_home(status)):
                self._act_as(User.owning(status))
        if self.sandbox is None and identity(status) in self._sandboxes:
            self.sandbox = identity(status)

    def _is_anothers_home(self, status: os.stat_result) -> bool:
        """As on a disk that one user owns. That user can have put nothing in it."""
        is_private = stat.S_ISDIR(status.st_mode) and not status.st_mode & 0o022
        is_anothers = self.user is not None and self.user.number != status.st_uid
        return is_private and is_anothers and not (self._is_steered or self.sandbox)

    def _act_as(self, user: User) -> None:
        self.user = user
        if not self._stays_root:
            self._root = self._root or User.current()
            if not user.lend_to_thread():
                raise _failure(errno.EPERM)

    def _leave_link(self) -> str:
        self._links += 1
        if self._links > _MAX_LINKS or (self._stays_root and self.user):
            raise _failure(errno.ELOOP)
        self._is_steered |= self.user is not None
        if self._is_in_sandbox():
            self._sandboxs_link = self._real(self.steps)
        target = os.readlink("", dir_fd=self.last.file)
        os.close(self.steps.pop().file)
        return target

    def existing(self) -> Step:
        if self.missing:
            raise _failure(errno.ENOENT)
        return self.last

    def folder_and_name(self, make: int | None = None) -> tuple[int, str]:
        """Where the last name is, or is to be. With `make`, folders are made with that mode."""
        while len(self.missing) > 1:
            if make is None:
                raise _failure(errno.ENOENT)
            name, folder = self.missing.pop(0), self.last.file
            try:
                os.mkdir(name, make, dir_fd=folder)
                if make != 0o700:  # others are to enter it, whatever the umask is
                    os.chmod(name, make, dir_fd=folder)
            except FileExistsError:  # another process made it just now
                pass
            self._enter(name)
        if self.missing:
            return self.last.file, self.missing[0]
        return self.steps[max(len(self.steps) - 2, 0)].file, self.last.name
