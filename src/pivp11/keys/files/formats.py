"""Certificates, CRLs and private keys in the forms that people are given them."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial

from asn1crypto import cms, keys
from Cryptodome.IO import PEM

from pivp11.errors import BadInput, Malformed, Unsupported
from pivp11.keys.asn1_guard import reading
from pivp11.keys.certificates import certificate
from pivp11.keys.certificates.certificate import Certificate
from pivp11.keys.files import password_schemes, pem, pkcs12, private_der
from pivp11.keys.files.password_schemes import Password
from pivp11.keys.files.pkcs12 import Contents
from pivp11.keys.operations.software_key import SoftwareKey
from pivp11.system import files

MAX_FILE = 1 << 22
MAX_CRL_FILE = 1 << 27  # the DoD's run to tens of megabytes
_PKCS7_LABELS = ("", "PKCS7", "CMS", "PKCS #7 SIGNED DATA")
_Attempt = Callable[[Password], Contents | None]  # None if the password is wrong


def members(data: bytes, label: str, field: str) -> list[bytes]:
    """The DER objects with that PEM label, and those in that field of a PKCS#7 bundle."""
    found = []
    for name, der in pem.blocks(data):
        if name not in _PKCS7_LABELS and not name.endswith(label):
            continue
        with reading("the file"):
            if b"\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x07\x02" in der[:20]:  # signed-data
                found += [
                    each.chosen.dump() for each in cms.ContentInfo.load(der)["content"][field]
                ]
            elif der:
                found.append(der)
    return found


def certificates_in(data: bytes) -> list[Certificate]:
    return [certificate.parse(der) for der in members(data, "CERTIFICATE", "certificates")]


def read_certificates(
    path: files.Location, ask_password: Callable[[], bytes] | None = None
) -> list[Certificate]:
    """With `ask_password`, PKCS#12 is read too."""
    return certificates_of(path, files.read(path, MAX_FILE, pipes=True), ask_password)


def certificates_of(
    path: files.Location, data: bytes, ask_password: Callable[[], bytes] | None = None
) -> list[Certificate]:
    try:
        if ask_password and any(pkcs12.is_pkcs12(der) for _, der in pem.blocks(data)):
            found = list(map(certificate.parse, _open(path, data, ask_password).certificates))
        else:
            found = certificates_in(data)
    except Malformed as problem:
        raise BadInput(
            f"{path} holds no certificate ({problem}); give PEM, DER or PKCS#7."
        ) from None
    if not found:
        raise BadInput(f"{path} holds no certificate; give PEM, DER or PKCS#7.")
    return found


@dataclass(frozen=True, slots=True)
class FileKey:
    key: SoftwareKey
    certificates: tuple[Certificate, ...]  # a key that was certified again has several

    @property
    def certificate(self) -> Certificate | None:
        return max(self.certificates, key=lambda each: each.not_after, default=None)


@dataclass(frozen=True, slots=True)
class KeyFile:
    path: files.Location
    keys: tuple[FileKey, ...]  # in the file's order, and never empty
    passed_over: tuple[str, ...]  # a sentence for each thing that could not be used

    def certified(self) -> "KeyFile":
        """Only the keys that have a certificate, by which mail names them."""
        kept = tuple(each for each in self.keys if each.certificates)
        if not kept:
            raise BadInput(
                f"{self.path} lacks the key's certificate; export both into one .p12 file."
            )
        notes = ("A key lacks its certificate.",) * (len(self.keys) - len(kept))
        return KeyFile(self.path, kept, self.passed_over + notes)


def _pkcs8(der: bytes, password: Password) -> Contents | None:
    with reading("the encrypted key"):
        info = keys.EncryptedPrivateKeyInfo.load(der)
        plain = password_schemes.decrypt(
            info["encryption_algorithm"], info["encrypted_data"].native, password
        )
    return Contents([plain]) if plain else None


def _traditional(block: str, password: Password) -> Contents | None:
    """OpenSSL's first form, whose cipher is named in a PEM header."""
    pem.decode(block)
    try:
        source = f"-----BEGIN KEY-----\n{block}\n-----END KEY-----"
        return Contents([password_schemes.sequence(PEM.decode(source, password.raw)[0])])
    except ValueError as problem:
        if "PEM encryption" in str(problem):
            raise Unsupported("its cipher is not supported") from None
        return None


def _parts(data: bytes) -> Iterator[Contents | _Attempt]:
    """What the file holds in the clear, and a way to open each part that may need a password."""
    for label, block in [("", "")] if pem.is_binary(data) else pem.armoured(data):
        if label.endswith("PRIVATE KEY") and "DEK-Info" in block:
            yield partial(_traditional, block)
            continue
        try:
            der = pem.decode(block) if block or label else data
        except Malformed:
            if label:
                raise Malformed(f"its {label} block is not base64") from None
            return
        if pkcs12.is_pkcs12(der):
            yield partial(pkcs12.read, der)
        elif private_der.is_encrypted(der):
            yield partial(_pkcs8, der)
        elif label.endswith("PRIVATE KEY") or (not label and private_der.is_plain(der)):
            yield Contents([der])
        elif label:
            yield Contents([], members(pem.encode(label, der), "CERTIFICATE", "certificates"))


def _unlock(attempt: _Attempt, ask_password: Callable[[], bytes]) -> Contents | None:
    """The password is asked for only if the part needs one."""
    best, fault = None, None
    for typed in (bytes, ask_password):
        for password in password_schemes.spellings(typed()):
            try:
                best = (found := attempt(password)) or best
            except Malformed as problem:  # another spelling may be the one that its MAC has
                fault, found = problem, None
            if found and not found.locked:
                return found
        if fault:
            raise fault
    return best


def _open(path: files.Location, data: bytes, ask_password: Callable[[], bytes]) -> Contents:
    whole, ask_once = Contents(), cache(ask_password)
    try:
        for part in _parts(data):
            found = part if isinstance(part, Contents) else _unlock(part, ask_once)
            whole.locked += found.locked if found else 1
            if found:
                whole.keys += found.keys
                whole.certificates += found.certificates
                whole.unlocked += bool(found.locked)
    except Malformed as problem:
        raise BadInput(f"{path} is damaged: {problem}; export it again.") from None
    except Unsupported as problem:
        raise BadInput(f"{path} cannot be read: {problem}; export it again.") from None
    if whole.locked and not whole.keys:
        if whole.unlocked:
            raise BadInput(f"The password fits {path}, but its key has another or is damaged.")
        raise BadInput(f"The password of {path} is wrong.")
    return whole


def read_keys(path: files.Location, ask_password: Callable[[], bytes]) -> KeyFile:
    """Every key in a PKCS#12, PEM or DER file. One that cannot be used does not cost the rest."""
    contents = _open(path, files.read(path, MAX_FILE, pipes=True), ask_password)
    notes = ["A part has another password, or is damaged."] * contents.locked
    listed, found = [], {}
    for der in dict.fromkeys(contents.certificates):
        with suppress(Malformed):  # if it was a key's own, that key is reported
            listed.append(certificate.parse(der))
    for der in contents.keys:
        try:
            key = private_der.parse(der)
        except Malformed as problem:
            notes.append(f"A key is damaged: {problem}.")
        except Unsupported as problem:
            notes.append(f"A key cannot be used. {problem}")
        else:
            own = tuple(each for each in listed if each.certifies(key.public_key))
            found[key.public_key] = FileKey(key, own)
    if not found and notes:
        raise BadInput(f"{path} holds no usable private key. {notes[0]}")
    if not found:
        raise BadInput(f"{path} holds no private key; give PKCS#12, PEM or DER.")
    return KeyFile(path, tuple(found.values()), tuple(notes))
