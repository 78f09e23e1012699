"""The certificates in an NSS database, through libnss3.

certutil would do, but few desktops have it, it loads every module that the profile names, and it
cannot tell two certificates of one CA apart.
"""

import ctypes as c
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from pivp11.errors import BadInput, Unsupported
from pivp11.integrate import edits

Trust = tuple[int, ...]  # certdb.h's flags for TLS, mail and code
NO_TRUST: Trust = 0, 0, 0
TRUSTED_CA = 0x10
ROOT: Trust = 0x98, 0x18, 0  # what certutil writes as "CT,C,"
_READ_ONLY, _NO_MODULES, _NO_BUILT_IN_ROOTS = 0x1, 0x4, 0x10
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


class Database:
    def __init__(self, folder: Path, slot: int | None) -> None:
        self._nss, self._folder, self._slot = _library(), folder, slot

    def check(self, failed: object, action: str) -> None:
        if failed:
            code = self._nss.PR_GetError()
            cause = (self._nss.PR_ErrorToName(code) or b"%d" % code).decode()
            raise BadInput(f"NSS could not {action} in {self._folder} ({cause}).")

    def unlock(self, password: Callable[[], bytes]) -> None:
        if self._nss.PK11_NeedUserInit(self._slot):
            self.check(self._nss.PK11_InitPin(self._slot, None, b""), "make a database")
        elif self._nss.PK11_NeedLogin(self._slot) and self._nss.PK11_CheckUserPassword(
            self._slot, password()
        ):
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


@contextmanager
def opened(folder: Path, writable: bool) -> Iterator[Database]:
    nss = _library()
    flags = _NO_MODULES | _NO_BUILT_IN_ROOTS | (0 if writable else _READ_ONLY)
    absent = [path for name in ("cert9.db", "key4.db") if not (path := folder / name).exists()]
    failed = nss.NSS_Initialize(b"sql:" + bytes(folder.absolute()), b"", b"", b"", flags)
    for made in filter(Path.exists, absent):
        edits.hand_over(made)
    Database(folder, None).check(failed, "open the database")
    slot = nss.PK11_GetInternalKeySlot()
    database = Database(folder, slot)
    try:
        yield database
    finally:
        nss.PK11_FreeSlot(slot)
        failed = nss.NSS_Shutdown()
    database.check(failed, "close the database")  # or the next profile would get this one
