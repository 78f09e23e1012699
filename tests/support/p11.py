"""A thin ctypes client of the built library, which shares no declaration with the shim.

Functions are called by name and raise `Failure`. Constants are named without their prefix.
"""

import ctypes as c
import struct
from contextlib import contextmanager

import pytest

from pivp11.cryptoki import constants as ck
from pivp11.cryptoki.return_codes import name_of
from support.tools import MODULE, PIN

UNAVAILABLE = c.c_ulong(-1).value


def structure(**fields):
    return type("Structure", (c.Structure,), {"_fields_": list(fields.items())})


Attribute = structure(type=c.c_ulong, value=c.c_void_p, size=c.c_ulong)
Mechanism = structure(type=c.c_ulong, parameter=c.c_void_p, size=c.c_ulong)
TokenInfo = structure(
    label=c.c_char * 32,
    maker=c.c_char * 32,
    model=c.c_char * 16,
    serial=c.c_char * 16,
    flags=c.c_ulong,
    counts=c.c_ulong * 10,
    rest=c.c_char * 20,
)
_Oaep = structure(hash=c.c_ulong, mgf=c.c_ulong, source=c.c_ulong, data=c.c_char_p, size=c.c_ulong)
_Ecdh = structure(
    kdf=c.c_ulong, shared_size=c.c_ulong, shared=c.c_char_p, size=c.c_ulong, point=c.c_char_p
)


class Failure(Exception):
    @property
    def code(self):
        return self.args[0]


@contextmanager
def fails(*codes):
    with pytest.raises(Failure) as caught:
        yield
    assert caught.value.code in codes


def _hash(name):
    return getattr(ck, "CKM_" + name.replace("SHA1", "SHA_1"))


def mechanism(name, parameter=None):
    if isinstance(name, Mechanism):
        return name
    made = Mechanism(getattr(ck, f"CKM_{name}") if isinstance(name, str) else name)
    if parameter is not None:
        made.kept, made.size = parameter, c.sizeof(parameter)
        made.parameter = c.addressof(parameter)
    return made


def pss(name, digest, mask, salt):
    return mechanism(name, (c.c_ulong * 3)(_hash(digest), getattr(ck, f"CKG_MGF1_{mask}"), salt))


def oaep(digest, mask, label=b""):
    mgf = getattr(ck, f"CKG_MGF1_{mask}")
    return mechanism("RSA_PKCS_OAEP", _Oaep(_hash(digest), mgf, 1, label or None, len(label)))


def ecdh(point, kdf="NULL", shared=b""):
    made = _Ecdh(getattr(ck, f"CKD_{kdf}"), len(shared), shared or None, len(point), point)
    return mechanism("ECDH1_DERIVE", made)


def encode(value):
    if isinstance(value, bool):
        return bytes([value])
    if isinstance(value, int):
        return struct.pack("L", value)
    return value.encode() if isinstance(value, str) else value


def template(**values):
    """The array and its length. An integer value makes an output buffer when given as [size]."""
    array = (Attribute * len(values))()
    array.buffers = []
    for entry, (name, value) in zip(array, values.items(), strict=True):
        entry.type = getattr(ck, f"CKA_{name}")
        if value is not None:
            data = bytes(value[0]) if isinstance(value, list) else encode(value)
            array.buffers.append(c.create_string_buffer(data, len(data) + 1))
            entry.value, entry.size = c.addressof(array.buffers[-1]), len(data)
    return array, len(values)


def _argument(value):
    if isinstance(value, int):
        return c.c_ulong(value)
    return c.byref(value) if isinstance(value, c.Structure | c.c_ulong) else value


class Module:
    def __init__(self, path=MODULE):
        self.library = c.CDLL(path)

    def code(self, name, *arguments):
        function = getattr(self.library, f"C_{name}")
        function.restype = c.c_ulong
        return name_of(function(*map(_argument, arguments))).removeprefix("CKR_")

    def __getattr__(self, name):
        def call(*arguments):
            if (code := self.code(name, *arguments)) != "OK":
                raise Failure(code)

        return call

    def start(self):
        """Starts afresh, as a new process would."""
        self.code("Finalize", None)
        self.Initialize(None)
        return self

    def slots(self, with_token=True):
        count = c.c_ulong()
        self.GetSlotList(with_token, None, count)
        found = (c.c_ulong * count.value)()
        self.GetSlotList(with_token, found, count)
        return list(found)

    def token(self, slot=0):
        info = TokenInfo()
        self.GetTokenInfo(slot, info)
        return info

    def open(self, slot=0, login=False, writable=False):
        handle = c.c_ulong()
        self.OpenSession(slot, 4 | 2 * writable, None, None, handle)
        session = Session(self, handle.value)
        return session.login() if login else session


class Session:
    def __init__(self, module, handle):
        self.module, self.handle = module, handle

    def __getattr__(self, name):
        return lambda *arguments: getattr(self.module, name)(self.handle, *arguments)

    def login(self, pin=PIN, user=ck.CKU_USER):
        self.Login(user, None if pin is None else pin.encode(), len(pin or ""))
        return self

    def consent(self, pin=PIN):
        self.login(pin, ck.CKU_CONTEXT_SPECIFIC)

    @property
    def state(self):
        info = (c.c_ulong * 4)()
        self.GetSessionInfo(info)
        return info[1]

    @property
    def logged_in(self):
        return self.state in (ck.CKS_RO_USER_FUNCTIONS, ck.CKS_RW_USER_FUNCTIONS)

    def find(self, **values):
        found, count = (c.c_ulong * 200)(), c.c_ulong()
        self.FindObjectsInit(*template(**values))
        self.FindObjects(found, 200, count)
        self.FindObjectsFinal()
        return found[: count.value]

    def one(self, key_id, kind=ck.CKO_PRIVATE_KEY):
        (found,) = self.find(CLASS=kind, ID=bytes.fromhex(key_id))
        return found

    def public(self, key_id):
        return self.one(key_id, ck.CKO_PUBLIC_KEY)

    def certificate(self, key_id):
        return self.get(self.one(key_id, ck.CKO_CERTIFICATE), "VALUE")

    def ids(self, kind=ck.CKO_PUBLIC_KEY):
        return [self.get(each, "ID").hex() for each in self.find(CLASS=kind)]

    def get(self, handle, name):
        asked, _ = template(**{name: None})
        self.GetAttributeValue(handle, asked, 1)
        asked, _ = template(**{name: [asked[0].size]})
        self.GetAttributeValue(handle, asked, 1)
        return asked.buffers[0].raw[: asked[0].size]

    def flag(self, handle, name):
        return {b"\0": False, b"\1": True}[self.get(handle, name)]

    def output(self, name, *arguments):
        size = c.c_ulong()
        getattr(self, name)(*arguments, None, size)
        out = c.create_string_buffer(size.value)
        getattr(self, name)(*arguments, out, size)
        return out.raw[: size.value]

    def _once(self, name, key, data, how):
        getattr(self, f"{name}Init")(mechanism(how), key)
        return self.output(name, data, len(data))

    def sign(self, key, data=b"data", how="SHA256_RSA_PKCS"):
        return self._once("Sign", key, data, how)

    def decrypt(self, key, data, how="RSA_PKCS"):
        return self._once("Decrypt", key, data, how)

    def encrypt(self, key, data, how="RSA_PKCS"):
        return self._once("Encrypt", key, data, how)

    def verify(self, key, data, signature, how="SHA256_RSA_PKCS"):
        self.VerifyInit(mechanism(how), key)
        self.Verify(data, len(data), signature, len(signature))

    def make(self, name, *arguments, **values):
        made = c.c_ulong()
        getattr(self, name)(*arguments, *template(**values), made)
        return made.value
