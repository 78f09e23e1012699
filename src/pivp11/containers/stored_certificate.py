"""A certificate as a card stores it: plain, or compressed in one of three ways."""

import zlib
from functools import lru_cache

from pivp11.errors import Malformed
from pivp11.iso7816 import tlv
from pivp11.keys.certificates import certificate
from pivp11.keys.certificates.certificate import Certificate

CERTIFICATE_TAG = 0x70
INFO_TAG = 0x71
MAX_SIZE = 1 << 16
_GZIP_OR_ZLIB = 32 + zlib.MAX_WBITS


def inflate(stored: bytes) -> tuple[bytes, bool]:
    """The bytes so far, and whether they are all. Leading bytes decide: CertInfo is unreliable."""
    if stored[:2] == b"\1\0":  # Net iD puts a marker and a length before zlib
        stored = stored[4:]
    if stored[:1] == b"\x30":
        return stored, True
    stream = zlib.decompressobj(_GZIP_OR_ZLIB)
    try:
        return stream.decompress(stored, MAX_SIZE), stream.eof
    except zlib.error:
        raise Malformed("the certificate is neither DER nor compressed DER") from None


@lru_cache(maxsize=32)  # a change to a card reads every slot for each of its two plans
def parse(stored: bytes) -> Certificate:
    der, whole = inflate(stored)
    if not whole:
        raise Malformed(f"the compressed certificate is cut short, or exceeds {MAX_SIZE} bytes")
    return certificate.parse(der)


def encode(der: bytes, compressed: bool = False) -> bytes:
    """The content of a PIV certificate object. CertInfo 01 says gzip."""
    stored = zlib.compress(der, 9, wbits=16 + zlib.MAX_WBITS) if compressed else der
    info = tlv.encode(INFO_TAG, bytes([compressed]))
    return tlv.encode(CERTIFICATE_TAG, stored) + info + tlv.encode(0xFE)


def holder_in(start: bytes) -> str | None:
    """The subject's CN, if these first stored bytes reach that far."""
    try:
        subject = certificate.subject_in(inflate(start)[0])
    except Malformed:
        return None
    return None if subject is None else certificate.common_name(subject)


def start_in(start: bytes) -> certificate.Start | None:
    try:
        return certificate.start_in(inflate(start)[0])
    except Malformed:
        return None
