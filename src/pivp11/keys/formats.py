"""Certificates, CRLs and private keys in the forms that people are given them."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

from asn1crypto import cms
from cryptography.exceptions import InternalError, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from cryptography.hazmat.primitives.serialization import pkcs12

from pivp11 import files, text
from pivp11.errors import BadInput, Malformed
from pivp11.keys import certificate, pem
from pivp11.keys.certificate import Certificate
from pivp11.keys.der import reading
from pivp11.keys.software import SoftwareKey

MAX_FILE = 1 << 22
MAX_CRL_FILE = 1 << 27  # the DoD's run to tens of megabytes
_PKCS7_LABELS = ("", "PKCS7", "CMS", "PKCS #7 SIGNED DATA")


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
    data = files.read(path, MAX_FILE, pipes=True)
    try:
        in_pkcs12 = ask_password and is_pkcs12(data) and _open(path, data, ask_password)[1]
        found = in_pkcs12 or certificates_in(data)
    except Malformed as problem:
        raise BadInput(
            f"{path} holds no certificate ({problem}); give PEM, DER or PKCS#7."
        ) from None
    if not found:
        raise BadInput(f"{path} holds no certificate; give PEM, DER or PKCS#7.")
    return found


@dataclass(frozen=True, slots=True)
class KeyFile:
    key: SoftwareKey
    certificate: Certificate | None

    def with_certificate(self, path: files.Location) -> tuple[SoftwareKey, Certificate]:
        if self.certificate is None:
            raise BadInput(f"{path} lacks the key's certificate; export both into one .p12 file.")
        return self.key, self.certificate


def is_pkcs12(data: bytes) -> bool:
    return data[:1] == b"\x30" and b"\x02\x01\x03\x30" in data[2:10]


def _load(data: bytes, password: bytes | None) -> tuple[PrivateKeyTypes | None, list[Certificate]]:
    if is_pkcs12(data):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that the file is BER, as NSS and old Windows write it
            key, first, others = pkcs12.load_key_and_certificates(data, password)
        listed = (
            each.public_bytes(serialization.Encoding.DER) for each in (first, *others) if each
        )
        return key, [certificate.parse(der) for der in listed]
    if data[:1] == b"\x30":
        return serialization.load_der_private_key(data, password), []
    source = "\n".join(map(str.strip, text.decode(data).split("\n"))).encode()
    key = serialization.load_pem_private_key(source, password)
    return key, certificates_in(source) if b"BEGIN CERTIFICATE" in source else []


def _open(
    path: files.Location, data: bytes, ask_password: Callable[[], bytes]
) -> tuple[PrivateKeyTypes | None, list[Certificate]]:
    """The password is asked for only if the file needs one."""
    try:
        try:
            return _load(data, None)
        except (TypeError, ValueError) as problem:
            if not (isinstance(problem, TypeError) or is_pkcs12(data)):
                return None, []
        return _load(data, ask_password())
    except (TypeError, ValueError):
        raise BadInput(f"The password of {path} is wrong, or the file is damaged.") from None
    except (UnsupportedAlgorithm, InternalError, Malformed) as problem:
        raise BadInput(f"{path} cannot be read ({problem}).") from None


def read_key(path: files.Location, ask_password: Callable[[], bytes]) -> KeyFile:
    private, listed = _open(path, files.read(path, MAX_FILE, pipes=True), ask_password)
    if private is None:
        raise BadInput(f"{path} holds no private key; give PKCS#12, PEM or DER.")
    key = SoftwareKey(private)
    return KeyFile(key, next((each for each in listed if each.certifies(key.public_key)), None))
