"""Where our files live (XDG), and how a file is read within a limit and written whole."""

import os
import stat

from pivp11.errors import BadInput
from pivp11.system import environment

Location = str | os.PathLike[str]


def _xdg(variable: str, below_home: str) -> str | None:
    base, home = environment.get(variable), environment.get("HOME")
    if base and os.path.isabs(base):
        return base
    return os.path.join(home, below_home) if home else None


def _ours(base: str | None) -> str | None:
    return base and os.path.join(base, "pivp11")


def config_home() -> str | None:
    return _xdg("XDG_CONFIG_HOME", ".config")


def config_dir() -> str | None:
    return _ours(config_home())


def cache_dir() -> str | None:
    return _ours(_xdg("XDG_CACHE_HOME", ".cache"))


def data_dir() -> str | None:
    return _ours(_xdg("XDG_DATA_HOME", ".local/share"))


def chains_dir() -> str | None:
    base = data_dir()
    return base and os.path.join(base, "chains")


def read(path: Location, limit: int, *, pipes: bool = False) -> bytes:
    """The file's bytes. Pipes are refused unless asked for: reading one can block for ever."""
    flags = os.O_RDONLY if pipes else os.O_RDONLY | os.O_NONBLOCK
    with open(path, "rb", opener=lambda name, _: os.open(name, flags)) as file:
        if not pipes and not stat.S_ISREG(os.fstat(file.fileno()).st_mode):
            raise BadInput(f"{path} is not a regular file.")
        data = file.read(limit + 1)
    if len(data) > limit:
        raise BadInput(f"{path} is larger than the limit of {limit} bytes.")
    return data


def make_private_dirs(path: str) -> None:
    if not os.path.isdir(path):
        make_private_dirs(os.path.dirname(path))
        os.makedirs(path, mode=0o700, exist_ok=True)


def write(path: Location, data: bytes, *, mode: int = 0o600, durable: bool = True) -> None:
    """Replace the file in one step, so that a reader sees the old bytes or the new."""
    target = os.path.realpath(path)
    folder = os.path.dirname(target)
    make_private_dirs(folder)
    temporary = os.path.join(folder, f".pivp11-{os.urandom(8).hex()}.tmp")
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            os.fchmod(file.fileno(), mode)
            file.write(data)
            file.flush()
            if durable:
                os.fsync(file.fileno())
        os.replace(temporary, target)
    except BaseException:
        if os.path.exists(temporary):
            os.unlink(temporary)
        raise
