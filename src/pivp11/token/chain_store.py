"""Stored CA certificates: the user's, and the machine's. Being here gives a certificate no trust.

chains/v1/HASH    a certificate in DER, named by its SHA-256
"""

from contextlib import suppress

from pivp11.errors import BadInput, Malformed
from pivp11.keys.certificates import certificate
from pivp11.keys.certificates.certificate import Certificate
from pivp11.keys.digests import SHA256
from pivp11.system import machine, places
from pivp11.system.places import Place

VERSION = 1
MAX_CERTIFICATE = 1 << 16
_HEX = frozenset("0123456789abcdef")


def fingerprint(found: Certificate) -> str:
    return SHA256(found.der).hex()


class Store:
    def __init__(self, is_machines: bool) -> None:
        self.is_machines = is_machines

    @property
    def _top(self) -> Place | None:
        return machine.FOLDER / "chains" if self.is_machines else places.data("chains")

    @property
    def folder(self) -> Place | None:
        return (top := self._top) and top / f"v{VERSION}"

    def _checked(self, path: Place) -> Place:
        return machine.checked(path) if self.is_machines else path

    def _path(self, name: str) -> Place:
        if self.folder is None:
            raise BadInput("There is nowhere to store certificates; set HOME or XDG_DATA_HOME.")
        return self.folder / name

    def names(self) -> list[str]:
        """Raises OSError if the store is there and cannot be listed."""
        listed = folder.names() if (folder := self.folder) else []
        return [name for name in listed if len(name) == 64 and _HEX.issuperset(name)]

    def read(self, name: str) -> bytes:
        try:
            data = self._checked(self._path(name)).read(MAX_CERTIFICATE)
        except (OSError, BadInput) as problem:
            raise Malformed(f"it cannot be read ({problem})") from None
        if SHA256(data).hex() != name:
            raise Malformed("it is damaged")
        return data

    def load(self, problems: dict[str, str]) -> list[Certificate]:
        """All that can be read. The others are noted, by their names."""
        found = []
        for name in self.names():
            try:
                found.append(certificate.parse(self.read(name)))
            except Malformed as problem:
                problems[name] = str(problem)
        return found

    def add(self, found: Certificate) -> bool:
        """Whether it is new. A damaged copy is replaced."""
        if len(found.der) > MAX_CERTIFICATE:
            raise Malformed(f"it is larger than {MAX_CERTIFICATE} bytes")
        name, public = fingerprint(found), self.is_machines
        with suppress(Malformed):
            self.read(name)
            return False
        if self.folder and self.is_machines and (spot := self.folder.facts().weak_spot):
            raise BadInput(f"Somebody other than root can change {spot}; give it to root alone.")
        if public:  # or another user's file would stay that user's
            self._path(name).remove()
        self._path(name).write(found.der, 0o644 if public else 0o600, public=public)
        return True

    def remove(self, name: str) -> None:
        self._path(name).remove()
        # With no folder, the module does not even load the code for chains.
        with suppress(OSError):
            for empty in filter(None, (self.folder, self._top)):
                empty.remove_empty_folder()


USERS, MACHINES = BOTH = Store(is_machines=False), Store(is_machines=True)


def load(problems: dict[str, str]) -> list[Certificate]:
    return list(dict.fromkeys(each for store in BOTH for each in store.load(problems)))
