"""Files in places that somebody with fewer rights may write: a home, or a sandbox's folder.

Every such file is opened here. Each use follows the path anew, and holds it while it works:

- Where the path enters a user's files, root has that user's rights.
- A path that enters a sandbox must end in that sandbox.
- A path that was read from a file is held to the user and the sandbox of that file.
"""

from __future__ import annotations

import errno
import os
import stat

from pivp11.errors import BadInput
from pivp11.system import environment, files, rights
from pivp11.system.path_walk import Identity, Walk, identity
from pivp11.system.rights import User

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import TypeVar

    T = TypeVar("T")

_ABSENT = (FileNotFoundError, NotADirectoryError)
# snapd's interfaces/apparmor/template.go, and flatpak's "Working with the Sandbox".
_SANDBOX_FOLDERS = {"snap": "snap", ".snap/data": "snap", ".var/app": "flatpak"}


class Facts:
    """What a path led to a moment ago. Fit for a plan or a report, and no proof of anything."""

    def __init__(self, walk: Walk, sandboxes: dict[Identity, str]) -> None:
        self.status = None if walk.missing else walk.last.status
        self.real_path, self.is_link = walk.real_path, walk.is_link
        self.user = walk.user  # whom root acts as
        self.sandbox = walk.sandbox and sandboxes[walk.sandbox]
        self.weak_spot = walk.weak_spot  # where somebody other than root could change it
        nearest = os.fstatvfs(walk.last.file)
        self.forbids_code = bool(nearest.f_flag & os.ST_NOEXEC)


class Place:
    """On purpose it is no PathLike: `open` and its kin refuse it."""

    def __init__(
        self,
        path: files.Location,
        sandboxes: dict[Identity, str] | None = None,
        via: tuple[str, ...] = (),
    ) -> None:
        self._path, self._sandboxes, self._via = os.fspath(path), sandboxes or {}, via

    def __str__(self) -> str:
        return self._path

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Place) and self._path == other._path

    def __hash__(self) -> int:
        return hash(self._path)

    def __truediv__(self, name: str) -> Place:
        return type(self)(os.path.join(self._path, name), self._sandboxes, self._via)

    @property
    def name(self) -> str:
        return os.path.basename(self._path)

    def naming(self, path: str) -> Place:
        """A path that this file holds. A relative one starts at the file's folder."""
        whole = os.path.join(os.path.dirname(self._path), path)
        return Place(whole, self._sandboxes, (*self._via, self._path))

    def beside(self, suffix: str) -> Place:
        """A file that belongs with this one, wherever links have led."""
        return self.naming(self.facts().real_path + suffix)

    def _walk(self, stays_root: bool = False) -> Walk:
        return Walk((*self._via, self._path), self._sandboxes, stays_root)

    def _look(self, action: Callable[[Walk], T]) -> T:
        with self._walk() as walk:
            return action(walk)

    def facts(self) -> Facts:
        return self._look(lambda walk: Facts(walk, self._sandboxes))

    def _mode(self) -> int:
        try:
            return self._look(lambda walk: walk.existing().status.st_mode)
        except _ABSENT:
            return 0

    def is_there(self) -> bool:
        """As with every question here, a failure to look is an error, and never a no."""
        return self._mode() != 0

    def is_folder(self) -> bool:
        return stat.S_ISDIR(self._mode())

    def is_dangling(self) -> bool:
        try:
            return self._look(lambda walk: walk.is_link and bool(walk.missing))
        except _ABSENT:
            return False

    def _open(self, walk: Walk, flags: int) -> int:
        step = walk.existing()
        if stat.S_ISDIR(step.status.st_mode):
            raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR))
        if stat.S_ISREG(step.status.st_mode):  # to open a device may already do something
            folder, name = walk.folder_and_name()
            file = os.open(name, flags | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY, dir_fd=folder)
            if stat.S_ISREG(os.fstat(file).st_mode):
                return file
            os.close(file)
        raise BadInput(f"{self} is not a regular file.")

    def read(self, limit: int, only_own: bool = False) -> bytes:
        """Root's file in another user's folder is not root's own."""

        def opened(walk: Walk) -> int:
            if only_own and (walk.user or walk.existing().status.st_uid != os.geteuid()):
                raise BadInput(f"{self} is another user's.")
            return self._open(walk, os.O_RDONLY)

        with open(self._look(opened), "rb") as file:
            return files.take(file, self._path, limit)

    def content(self, limit: int) -> bytes | None:
        """None if there is no such file."""
        try:
            return self.read(limit)
        except _ABSENT:
            return None

    def descriptor(self, writable: bool) -> int:
        """Of a regular file, for a format that has locks. The caller closes it."""
        with self._walk() as walk:
            file = self._open(walk, os.O_RDWR if writable else os.O_RDONLY)
            if writable and walk.sandbox and os.fstat(file).st_nlink != 1:
                os.close(file)
                raise BadInput(f"{self} has a second name, maybe outside its sandbox; copy it.")
            return file

    def handle(self) -> int:
        """A descriptor that only names the file, as for a socket. The caller closes it."""
        return self._look(lambda walk: os.dup(walk.existing().file))

    def names(self) -> list[str]:
        """What the folder holds; nothing if there is no such folder."""

        def listed(walk: Walk) -> list[str]:
            folder = os.open(".", os.O_RDONLY | os.O_DIRECTORY, dir_fd=walk.existing().file)
            try:
                return sorted(os.listdir(folder))
            finally:
                os.close(folder)

        try:
            return self._look(listed)
        except _ABSENT:
            return []

    def at(self, action: Callable[[int, str], T], public: bool = False) -> T:
        """Gives the action the file's folder, which is made if need be, and its name there."""
        with self._walk() as walk:
            return action(*walk.folder_and_name(0o755 if public else 0o700))

    def write(
        self, data: bytes, mode: int = 0o600, *, durable: bool = True, public: bool = False
    ) -> None:
        """In one step. With `public`, folders that are made can be entered by all."""

        def put(folder: int, name: str) -> None:
            files.replace(folder, name, data, mode, durable)
            if durable:  # the new name too
                readable = os.open(".", os.O_RDONLY | os.O_DIRECTORY, dir_fd=folder)
                try:
                    os.fsync(readable)
                finally:
                    os.close(readable)

        self.at(put, public)

    def link_to(self, target: str) -> None:
        self.at(lambda folder, name: os.symlink(target, name, dir_fd=folder))

    def link_target(self) -> str | None:
        """As it is written in the link. None if this is no link."""
        try:
            return self._in_folder(os.readlink)
        except OSError as problem:
            if problem.errno not in (errno.EINVAL, errno.ENOTDIR):
                raise
            return None

    def remove(self) -> None:
        """A file, if it is there. Of a link, only the link goes."""
        self._in_folder(os.unlink)

    def remove_empty_folder(self) -> None:
        self._in_folder(os.rmdir)

    def remove_tree(self) -> None:
        import shutil

        self._in_folder(shutil.rmtree)

    def _in_folder(self, action: Callable[..., T]) -> T | None:
        """On the last name itself, even if that is a link. None if it is not there."""
        try:
            with Walk((*self._via, os.path.dirname(self._path)), self._sandboxes) as walk:
                return action(self.name, dir_fd=walk.existing().file)
        except FileNotFoundError:
            return None
        except OSError as problem:
            problem.filename = self._path
            raise

    def weak_spot_below(self, skipped: tuple[str, ...] = ()) -> str | None:
        """A file on the way here, or in this tree, that somebody other than root can change."""
        facts = self.facts()
        if facts.weak_spot or not (facts.status and stat.S_ISDIR(facts.status.st_mode)):
            return facts.weak_spot
        for folder, folders, names in os.walk(facts.real_path):
            folders[:] = [name for name in folders if name not in skipped]
            for path in (os.path.join(folder, name) for name in (*folders, *names)):
                status = os.lstat(path)
                if not rights.is_roots_alone(status):
                    return path
                if stat.S_ISLNK(status.st_mode) and (spot := Place(path).facts().weak_spot):
                    return spot
        return None


class _Stored(Place):
    """Under `sudo -E`, releases up to 0.2.0 left files there that only root can read."""

    def _look(self, action: Callable[[Walk], T]) -> T:
        try:
            return super()._look(action)
        except PermissionError:
            if os.geteuid() != 0:
                raise
        with self._walk(stays_root=True) as walk:  # which follows none of the user's links
            if not rights.is_root(walk.last.status.st_uid):
                raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
            return action(walk)


def _unless_closed(look: Callable[[], T]) -> T | None:
    """A folder that the user cannot enter is closed to the user's sandboxes too."""
    try:
        return look()
    except OSError as problem:
        if problem.errno not in (errno.EACCES, errno.ELOOP):
            raise
        return None


class Home:
    """A user's home, with the folders in it that snaps and flatpaks can write."""

    def __init__(self, *others: str) -> None:
        """The sandboxes of the `others` are minded too."""
        self.path = os.path.abspath(os.path.expanduser("~"))
        self._identities: dict[Identity, str] = {}
        self.sandboxes = self._survey(self.path)  # the kind of each, by its folder
        self.other_sandboxes = {k: v for each in others for k, v in self._survey(each).items()}

    def _survey(self, home: str) -> dict[str, str]:
        found = {}
        for base, kind in _SANDBOX_FOLDERS.items():
            folder = Place(home) / base
            for root in (folder / name for name in _unless_closed(folder.names) or ()):
                if _unless_closed(root.is_folder) and (status := root.facts().status):
                    found[str(root)] = kind
                    self._identities.setdefault(identity(status), str(root))
        return found

    def __truediv__(self, path: files.Location) -> Place:
        """An absolute path stays as it is."""
        return Place(os.path.join(self.path, path), self._identities)

    @property
    def config(self) -> Place:
        return self / (_xdg("XDG_CONFIG_HOME") or ".config")

    @property
    def data(self) -> Place:
        return self / (_xdg("XDG_DATA_HOME") or ".local/share")


class Scratch:
    """A private folder for one `with` block, which root gives to the user if there is one."""

    def __init__(self, user: User | None = None) -> None:
        self._user = user

    def __enter__(self) -> Place:
        import tempfile

        # It may hold keys, and the runtime folder is in memory. A user cannot reach root's.
        runtime = f"/run/user/{os.geteuid()}"
        usual = runtime if os.access(runtime, os.W_OK) else None
        self._outer = tempfile.mkdtemp(dir="/tmp" if self._user else usual)
        os.mkdir(inner := os.path.join(self._outer, "inner"), 0o700)
        if self._user:  # who can then neither move nor replace it
            os.chown(inner, self._user.number, self._user.group)
            os.chmod(self._outer, 0o711)
        self._inner = Place(inner)
        return self._inner

    def __exit__(self, *_: object) -> None:
        for name in self._inner.names():
            (self._inner / name).remove()
        self._inner.remove_empty_folder()
        os.rmdir(self._outer)


def _xdg(variable: str) -> str | None:
    base = environment.get(variable)
    return base if base and os.path.isabs(base) else None


def _ours(variable: str, below_home: str, names: tuple[str, ...]) -> str | None:
    home = environment.get("HOME")
    base = _xdg(variable) or (home and os.path.join(home, below_home))
    return base and os.path.join(base, "pivp11", *names)


def config(*names: str) -> Place | None:
    """Below our own folder. As with the next two, None if the host has no home."""
    path = _ours("XDG_CONFIG_HOME", ".config", names)
    return Place(path) if path else None


def cache(*names: str) -> Place | None:
    path = _ours("XDG_CACHE_HOME", ".cache", names)
    return Place(path) if path else None


def data(*names: str) -> Place | None:
    path = _ours("XDG_DATA_HOME", ".local/share", names)
    return _Stored(path) if path else None
