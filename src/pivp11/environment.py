"""The process's environment variables, which a set-uid host must not trust."""

import os

_trusted = True


def distrust() -> None:
    global _trusted
    _trusted = False


def get(name: str) -> str | None:
    """The variable's value; None if it is unset, empty or not to be trusted."""
    return (os.environ.get(name) or None) if _trusted else None


def program() -> str:
    """The file name of the host's executable."""
    try:
        return os.path.basename(os.readlink("/proc/self/exe")).removesuffix(" (deleted)")
    except OSError:
        return ""
