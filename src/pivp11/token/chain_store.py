"""The CA certificates that the user has stored. Being here gives a certificate no trust.

chains/v1/HASH    a certificate in DER, named by its SHA-256
"""

import os
from contextlib import suppress

from pivp11.errors import BadInput, Malformed
from pivp11.keys import certificate
from pivp11.keys.certificate import Certificate
from pivp11.keys.digests import SHA256
from pivp11.system import files

VERSION = 1
MAX_CERTIFICATE = 1 << 16
_HEX = frozenset("0123456789abcdef")


def folder() -> str | None:
    base = files.chains_dir()
    return base and os.path.join(base, f"v{VERSION}")


def _path(name: str) -> str:
    base = folder()
    if base is None:
        raise BadInput("There is nowhere to store certificates; set HOME or XDG_DATA_HOME.")
    return os.path.join(base, name)


def fingerprint(found: Certificate) -> str:
    return SHA256(found.der).hex()


def names() -> list[str]:
    """Raises OSError if the store is there and cannot be listed."""
    base = folder()
    try:
        listed = os.listdir(base) if base else []
    except (FileNotFoundError, NotADirectoryError):
        return []
    return sorted(name for name in listed if len(name) == 64 and _HEX.issuperset(name))


def read(name: str) -> bytes:
    try:
        data = files.read(_path(name), MAX_CERTIFICATE)
    except (OSError, BadInput) as problem:
        raise Malformed(f"it cannot be read ({problem})") from None
    if SHA256(data).hex() != name:
        raise Malformed("it is damaged")
    return data


def load(problems: dict[str, str]) -> list[Certificate]:
    """All that can be read. The others are noted, by their names."""
    found = []
    for name in names():
        try:
            found.append(certificate.parse(read(name)))
        except Malformed as problem:
            problems[name] = str(problem)
    return found


def add(found: Certificate) -> bool:
    """Whether it is new. A damaged copy is replaced."""
    if len(found.der) > MAX_CERTIFICATE:
        raise Malformed(f"it is larger than {MAX_CERTIFICATE} bytes")
    name = fingerprint(found)
    with suppress(Malformed):
        read(name)
        return False
    files.write(_path(name), found.der)
    return True


def remove(name: str) -> None:
    path = _path(name)
    os.unlink(path)
    # With no folder, the module does not even load the code for chains.
    with suppress(OSError):
        os.rmdir(os.path.dirname(path))
        os.rmdir(os.path.dirname(os.path.dirname(path)))
