"""The CA certificates that the user has stored. Being here gives a certificate no trust.

chains/v1/HASH    a certificate in DER, named by its SHA-256
"""

from contextlib import suppress

from pivp11.errors import BadInput, Malformed
from pivp11.keys import certificate
from pivp11.keys.certificate import Certificate
from pivp11.keys.digests import SHA256
from pivp11.system import places
from pivp11.system.places import Place

VERSION = 1
MAX_CERTIFICATE = 1 << 16
_HEX = frozenset("0123456789abcdef")


def folder() -> Place | None:
    return places.data("chains", f"v{VERSION}")


def _path(name: str) -> Place:
    base = folder()
    if base is None:
        raise BadInput("There is nowhere to store certificates; set HOME or XDG_DATA_HOME.")
    return base / name


def fingerprint(found: Certificate) -> str:
    return SHA256(found.der).hex()


def names() -> list[str]:
    """Raises OSError if the store is there and cannot be listed."""
    base = folder()
    listed = base.names() if base else []
    return [name for name in listed if len(name) == 64 and _HEX.issuperset(name)]


def read(name: str) -> bytes:
    try:
        data = _path(name).read(MAX_CERTIFICATE)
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
    _path(name).write(found.der)
    return True


def remove(name: str) -> None:
    _path(name).remove()
    # With no folder, the module does not even load the code for chains.
    with suppress(OSError):
        for empty in filter(None, (folder(), places.data("chains"))):
            empty.remove_empty_folder()
