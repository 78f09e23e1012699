"""The certificates in an NSS database, through libnss3.

certutil would do, but few desktops have it, it loads every module that the profile names, and it
cannot tell two certificates of one CA apart.

NSS gets a copy of the database, since it would follow links, and runs with its owner's rights.
"""

import ctypes as c
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from pivp11.errors import BadInput, Unsupported
from pivp11.integrate.programs.trust_record import Trust
from pivp11.integrate.setup import sqlite_files
from pivp11.system import fewer_rights
from pivp11.system.places import Place, Scratch

NO_TRUST: Trust = 0, 0, 0
TRUSTED_CA = 0x10
DISTRUSTED = 0x01  # a terminal record, and no more
ROOT: Trust = 0x98, 0x18, 0  # what certutil writes as "CT,C,"
Change = tuple[bytes, str, Trust | None]  # a certificate, its name, and None to take it out
_FILES = {"key4.db": "key3.db", "cert9.db": "cert8.db"}  # each with its forerunner
_SECONDS = 120
_NO_MODULES, _NO_BUILT_IN_ROOTS = 0x4, 0x10
_P, _TEXT, _INT, _HANDLE = c.c_void_p, c.c_char_p, c.c_int, c.c_ulong
_FUNCTIONS: dict[str, tuple[Any, ...]] = {  # the result, then the arguments
    "NSS_Initialize": (_INT, _TEXT, _TEXT, _TEXT, _TEXT, c.c_uint32),
    "NSS_Shutdown": (_INT,),
    "PK11_GetInternalKeySlot": (_P,),
    "PK11_FreeSlot": (None, _P),
    "PK11_NeedUserInit": (_INT, _P),
    "PK11_NeedLogin": (_INT, _P),
    "PK11_InitPin": (_INT, _P, _TEXT, _TEXT),
    "PK11_CheckUserPassword": (_INT, _P, _TEXT),
    "PK11_FindCertInSlot": (_HANDLE, _P, _P, _P),
    "PK11_ImportCert": (_INT, _P, _P, _HANDLE, _TEXT, _INT),
    "CERT_GetDefaultCertDB": (_P,),
    "CERT_NewTempCertificate": (_P, _P, _P, _TEXT, _INT, _INT),
    "CERT_DestroyCertificate": (None, _P),
    "CERT_GetCertTrust": (_INT, _P, _P),
    "CERT_ChangeCertTrust": (_INT, _P, _P, _P),
    "SEC_DeletePermCertificate": (_INT, _P),
    "PR_GetError": (_INT,),
    "PR_ErrorToName": (_TEXT, _INT),
}


class _Item(c.Structure):
    _fields_ = (("type", _INT), ("data", _TEXT), ("len", c.c_uint))


@cache
def _library() -> Any:
    try:
        library = c.CDLL("libnss3.so")
    except OSError:
        raise Unsupported("Changing a program's trust needs NSS; install libnss3.") from None
    for name, (result, *arguments) in _FUNCTIONS.items():
        function = getattr(library, name)
        function.restype, function.argtypes = result, arguments
    return library


class _Database:
    def __init__(self, folder: Place, slot: int | None) -> None:
        self._nss, self._folder, self._slot = _library(), folder, slot

    def check(self, failed: object, action: str) -> None:
        if failed:
            code = self._nss.PR_GetError()
            cause = (self._nss.PR_ErrorToName(code) or b"%d" % code).decode()
            raise BadInput(f"NSS could not {action} in {self._folder} ({cause}).")

    def needs_password(self) -> bool:
        nss = self._nss
        return not nss.PK11_NeedUserInit(self._slot) and bool(nss.PK11_NeedLogin(self._slot))

    def unlock(self, password: bytes) -> None:
        if self._nss.PK11_NeedUserInit(self._slot):
            self.check(self._nss.PK11_InitPin(self._slot, None, b""), "make a database")
        elif self.needs_password() and self._nss.PK11_CheckUserPassword(self._slot, password):
            raise BadInput(f"The primary password of {self._folder} is wrong.")

    @contextmanager
    def _certificate(self, der: bytes) -> Iterator[int]:
        nss, item = self._nss, _Item(0, der, len(der))
        made = nss.CERT_NewTempCertificate(nss.CERT_GetDefaultCertDB(), c.byref(item), None, 0, 1)
        self.check(not made, "read the certificate")
        try:
            yield made
        finally:
            nss.CERT_DestroyCertificate(made)

    def trust(self, der: bytes) -> Trust | None:
        """None if the certificate is not there."""
        flags = (c.c_uint * 3)()
        with self._certificate(der) as found:
            if not self._nss.PK11_FindCertInSlot(self._slot, found, None):
                return None
            return NO_TRUST if self._nss.CERT_GetCertTrust(found, flags) else tuple(flags)

    def put(self, der: bytes, name: str, trust: Trust | None) -> None:
        """None takes the certificate out."""
        nss, there = self._nss, self.trust(der) is not None
        with self._certificate(der) as found:
            if trust is None:
                self.check(there and nss.SEC_DeletePermCertificate(found), f"delete {name}")
                return
            if not there:
                failed = nss.PK11_ImportCert(self._slot, found, 0, name.encode(), 0)
                self.check(failed, f"store {name}")
            flags = (c.c_uint * 3)(*trust)
            failed = nss.CERT_ChangeCertTrust(nss.CERT_GetDefaultCertDB(), found, flags)
            self.check(failed, f"set the trust of {name}")


class Copy:
    """Of a profile's database. Changes reach the profile with `put_back`."""

    def __init__(self, folder: Place, scratch: Place) -> None:
        self._folder, self._scratch = folder, scratch
        self._before = {name: sqlite_files.read(folder / name) for name in _FILES}
        for name, data in self._before.items():
            if data is not None:
                (scratch / name).write(data, durable=False)
            elif (folder / _FILES[name]).is_there():  # a new database would hide its keys
                raise BadInput(f"{folder} has an old database; start its program once to renew it.")

    def _run(self, job: Callable[[_Database], object]) -> Any:
        nss, flags = _library(), _NO_MODULES | _NO_BUILT_IN_ROOTS

        def opened() -> object:
            failed = nss.NSS_Initialize(os.fsencode(f"sql:{self._scratch}"), b"", b"", b"", flags)
            _Database(self._folder, None).check(failed, "open the database")
            slot = nss.PK11_GetInternalKeySlot()
            result = job(database := _Database(self._folder, slot))
            nss.PK11_FreeSlot(slot)
            database.check(nss.NSS_Shutdown(), "close the database")
            return result

        return fewer_rights.call(
            opened, f"NSS, on {self._folder},", _SECONDS, self._scratch.facts().user
        )

    def trusts(self, certificates: list[bytes]) -> list[Trust | None]:
        """None for one that is not there."""
        found = self._run(lambda database: list(map(database.trust, certificates)))
        return [each and tuple(each) for each in found]

    def change(self, changes: list[Change], password: Callable[[], bytes]) -> None:
        given = password() if self._run(_Database.needs_password) else b""

        def job(database: _Database) -> None:
            database.unlock(given)
            for each in changes:
                database.put(*each)

        self._run(job)

    def put_back(self) -> None:
        after = {name: (self._scratch / name).read(sqlite_files.MAX_SIZE) for name in _FILES}
        sqlite_files.put_back({self._folder / n: (self._before[n], after[n]) for n in _FILES})


@contextmanager
def copied(folder: Place) -> Iterator[Copy]:
    with Scratch(folder.facts().user) as scratch:
        yield Copy(folder, scratch)
