"""What a Python of our own may import: this installation, as it was when the engine started.

That Python starts without `site`, so no package's start-up code runs. start.c calls `prepare`
before cffi is loaded.
"""

from __future__ import annotations

import os
import sys
from _frozen_importlib_external import PathFinder, SourceFileLoader, spec_from_file_location

from pivp11.errors import BadInput, NotLoaded
from pivp11.system import environment
from pivp11.system.installation import DEPENDENCIES, PACKAGE
from pivp11.system.places import Place

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator, Sequence
    from importlib.machinery import ModuleSpec
    from types import ModuleType

_SITE = f"python{sys.version_info.major}.{sys.version_info.minor}/site-packages"
_MAX_FILE = 1 << 20
has_refused = False
_stamps: dict[str, object] = {}  # of each file of ours, of one in each dependency, and of Python
_dependencies: dict[str, str] = {}  # that one, by the dependency's name


def _may_read(path: str) -> bool:
    return not environment.is_privileged or Place(path).facts().weak_spot is None


def _lines(path: str) -> list[str]:
    try:
        data = Place(path).content(_MAX_FILE) if _may_read(path) else None
    except (OSError, BadInput):  # as `site` has it. If it mattered, an import will say so
        return []
    return [os.fsdecode(line).strip() for line in (data or b"").splitlines()]


def _site_folders(python: str) -> Iterator[str]:
    import site

    prefix = os.path.dirname(os.path.dirname(python))
    settings = ["".join(line.lower().split()) for line in _lines(f"{prefix}/pyvenv.cfg")]
    yield from (f"{prefix}/{name}/{_SITE}" for name in ("lib", sys.platlibdir) if settings)
    if "include-system-site-packages=false" not in settings:
        yield from site.getsitepackages([sys.base_prefix])


def _borrowed(folders: list[str]) -> Iterator[str]:
    """Each folder, and those that its .pth files name. Their `import` lines name none."""
    for folder in filter(os.path.isdir, dict.fromkeys(folders)):
        yield folder
        for name in sorted(os.listdir(folder)):
            listed = _lines(f"{folder}/{name}") if name.endswith(".pth") else []
            yield from filter(
                os.path.isdir, (os.path.join(folder, line) for line in listed if line)
            )


def _find_dependencies() -> bool:
    for name in DEPENDENCIES:
        candidates = (f"{folder}/{name}/__init__.py" for folder in sys.path)
        if found := next(filter(os.path.exists, candidates), None):
            _dependencies[name] = found
    return len(_dependencies) == len(DEPENDENCIES)


def _own_files(folder: str) -> Iterator[str]:
    with os.scandir(folder) as entries:
        for entry in entries:
            if not entry.is_dir():
                yield entry.path
            elif entry.name != "__pycache__":
                yield from _own_files(entry.path)


def _stamp(path: str) -> object:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


def is_outdated() -> bool:
    return any(_stamp(path) != stamp for path, stamp in _stamps.items())


def _has_changed(package: str, origin: str | None) -> bool:
    if package == "pivp11" and origin is None:
        return is_outdated()
    telling = origin if package == "pivp11" else _dependencies.get(package)
    return telling is not None and _stamp(telling) != _stamps.get(telling)


def _weak_spot(path: str) -> str | None:
    try:
        return Place(path).weak_spot_below()
    except PermissionError:  # if it is root's folder that is closed, nothing loads from there
        return _weak_spot(os.path.dirname(path))


def _own_spec(name: str) -> ModuleSpec | None:
    """Our files are listed already, which saves searching their folders."""
    stem = f"{os.path.dirname(PACKAGE)}/{name.replace('.', '/')}"
    file = next(filter(_stamps.__contains__, (f"{stem}/__init__.py", f"{stem}.py")), None)
    if file is None or not name.startswith("pivp11."):
        return None
    return spec_from_file_location(name, file, loader=SourceFileLoader(name, file))


class _Finder(PathFinder):
    @classmethod
    def find_spec(
        cls, fullname: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        global has_refused
        spec = _own_spec(fullname) or super().find_spec(fullname, path, target)
        package = fullname.partition(".")[0]
        origin = spec.origin if spec else None
        if _has_changed(package, origin):
            has_refused = True
            raise NotLoaded("pivp11 was upgraded, or is out of reach; restart this program.")
        # A whole dependency, since Cryptodome loads its C libraries by itself.
        whole = os.path.dirname(origin) if origin and fullname in DEPENDENCIES else None
        for file in (origin, spec.cached, whole) if spec and environment.is_privileged else ():
            if file and (spot := _weak_spot(file)):
                raise NotLoaded(
                    "a set-uid or set-gid program loads only what root alone can change, and "
                    f"others can change {spot}. Install pivp11 as root, as with its Debian package."
                )
        return spec


def prepare(python: bytes, is_privileged: int) -> None:
    environment.is_privileged = bool(is_privileged)
    sys.executable = os.fsdecode(python)
    if not _find_dependencies():  # as in a clone, or where the system's packages serve
        folders = _borrowed([sys.path.pop(), *_site_folders(sys.executable)])
        sys.path += filter(_may_read, folders)
        _find_dependencies()
    watched = *_own_files(PACKAGE), *_dependencies.values(), sys.executable
    _stamps.update({path: _stamp(path) for path in watched})
    sys.meta_path[sys.meta_path.index(PathFinder)] = _Finder
