"""What we know of the host: its variables, its name, its terminal and its libraries."""

import os

# All that an engine is given of its host's environment. p11shim/host.c has the same list.
_PREFIXES = ("PIVP11_", "PCSCLITE_", "LIBPCSCLITE_")
_NAMES = ("HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "XDG_DATA_HOME")
_NSS_PROGRAMS = ("firefox", "thunderbird", "chrom", "soffice", "pdfsig", "evolution")
_NSS_TOOLS = ("certutil", "cmsutil", "modutil", "pk12util")
is_privileged = False  # the host is set-uid or set-gid
_variables: dict[str, str] | None = None
_host: tuple[str, bool, set[str]] | None = None


def steers_the_engine(name: str) -> bool:
    return name.startswith(_PREFIXES) or name in _NAMES


def use_variables(variables: dict[str, str] | None) -> None:
    """The host's, as they were at C_Initialize. With None, those of this process count again."""
    global _variables
    _variables = variables


def get(name: str) -> str | None:
    """The variable's value; None if it is unset or empty."""
    return (os.environ if _variables is None else _variables).get(name) or None


def users_socket(user: int) -> str:
    """Where hosts look for `pivp11 serve`. p11shim/route.c has the same."""
    return os.path.join(get("XDG_RUNTIME_DIR") or f"/run/user/{user}", "pivp11/socket")


def stand_in_for(program: str, has_terminal: bool, loaded: set[str]) -> None:
    """This process is a separate engine, and its host is another one."""
    global _host
    _host = program, has_terminal, loaded


def has_terminal() -> bool:
    """Whether the host's standard error is a terminal."""
    return _host[1] if _host else os.isatty(2)


def program() -> str:
    """The file name of the host's executable."""
    if _host:
        return _host[0]
    try:
        return os.path.basename(os.readlink("/proc/self/exe")).removesuffix(" (deleted)")
    except OSError:
        return ""


def uses_nss() -> bool:
    """By name too, since a sandbox may hide /proc/self/maps."""
    by_name = program().startswith(_NSS_PROGRAMS + _NSS_TOOLS)
    return by_name or any("/libnss3.so" in path for path in libraries())


def libraries() -> set[str]:
    """The files that the host has loaded."""
    if _host:
        return _host[2]
    try:
        with open("/proc/self/maps", "rb") as maps:
            return {os.fsdecode(line.rstrip(b"\n").split(maxsplit=5)[-1]) for line in maps}
    except OSError:
        return set()
