"""OpenSSL's two ways to a module, and our configuration files for them."""

import os
import re
import subprocess

from pivp11.system import environment, fewer_rights
from pivp11.system.places import Home, Place


def _installed(variable: str, flag: str) -> Place | None:
    """pkcs11.so in the folder that the variable names, or else that openssl was built with."""
    folder = environment.get(variable)
    if folder is None:
        try:
            done = fewer_rights.run(["openssl", "version", flag], 30)
        except (OSError, subprocess.TimeoutExpired):
            return None
        named = re.search(r'DIR: "(.+)"', done.stdout)
        folder = named[1] if named else None
    path = Place(os.path.abspath(folder)) / "pkcs11.so" if folder else None
    return path if path and path.is_there() else None


def provider() -> Place | None:
    return _installed("OPENSSL_MODULES", "-m")


def engine() -> Place | None:
    return _installed("OPENSSL_ENGINES", "-e")


def files() -> tuple[Place, Place]:
    """The usual one, and the provider's beside it."""
    folder = Home().config / "pivp11"
    return folder / "openssl.cnf", folder / "openssl-provider.cnf"
