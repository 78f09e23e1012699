"""Fills the outline of a reply with new keys, certificates and numbers, each of the old length."""

import os
import random
import re
import zlib
from dataclasses import dataclass
from datetime import timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed25519

from pivp11.containers import fascn
from pivp11.iso7816 import tlv
from pivp11.keys.operations.software_key import ALGORITHMS, SoftwareKey
from pivp11.keys.public import RSA_BITS, KeyKind
from pivp11.piv import placeholder_certificate
from pivp11.piv.admin import ciphers
from pivp11.piv.tokens.extensions import SHARED_SERIALS
from pivp11.virtual.issuing import authority, issuer

_PART = re.compile(r"[\s()]+|(?P<hex>[0-9A-Fa-f]{2})|'(?P<text>[ -&(-~]*)'|<(?P<hole>[^<>]+)>")
_MOST_KEYS, _MOST_BYTES, _MOST_TRIES = 64, 1 << 20, 200
_PADDING = x509.ObjectIdentifier("2.999")  # X.660's arc for examples
_SMALLEST_PADDING = 16
_GZIP = zlib.MAX_WBITS + 16
_NO_TAG = 0x0B  # of any object


@dataclass(frozen=True, slots=True)
class Filled:
    data: bytes
    key: SoftwareKey | None = None  # the one that it shows
    is_ca: bool = False


def factory_key(size: int) -> bytes:
    return (ciphers.DEFAULT * (size // len(ciphers.DEFAULT) + 1))[:size]


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, text)])


def _certify(key: SoftwareKey | None, facts: dict[str, str], extra: int) -> bytes:
    """As small as it can be, and about `extra` bytes more."""
    in_name = min(extra, len(issuer.HOLDER) - 1)
    padding = extra - in_name - _SMALLEST_PADDING
    subject = _name(issuer.HOLDER.ljust(1 + extra, ".")[: 1 + (in_name if padding > 0 else extra)])
    by = _name(placeholder_certificate.ISSUER if "placeholder" in facts else "CA")
    private = key.key if key else ec.generate_private_key(ec.SECP256K1())
    start = (authority.today() - timedelta(days=1)).replace(tzinfo=None)
    builder = x509.CertificateBuilder(
        subject if "self-issued" in facts else by,
        subject,
        private.public_key(),  # type: ignore[arg-type]  # never Diffie-Hellman
        int(facts["id"]) << 8 * random.randrange(3),
        start,
        start + 3 * authority.YEAR,
    )
    if "usage" in facts:
        bits = facts["usage"].replace("non_repudiation", "content_commitment").split("+")
        builder = builder.add_extension(authority.key_usage(*bits), critical=False)
    if "ca" in facts:
        builder = builder.add_extension(x509.BasicConstraints(True, None), critical=False)
    if padding > 0:
        zeros = x509.UnrecognizedExtension(_PADDING, tlv.encode(0x04, bytes(padding)))
        builder = builder.add_extension(zeros, critical=False)
    if isinstance(private, ed25519.Ed25519PrivateKey) and "self-issued" in facts:
        return authority.der(builder.sign(private, None))
    return authority.der(builder.sign(ec.generate_private_key(ec.SECP256R1()), hashes.SHA256()))


class Filler:
    """For one card. Raises ValueError or KeyError for an outline that it cannot fill."""

    def __init__(self) -> None:
        self._keys: dict[str, SoftwareKey | None] = {}
        self._certificates: dict[str, bytes] = {}
        self._room = _MOST_BYTES

    def _key(self, facts: dict[str, str]) -> SoftwareKey | None:
        """None stands for one of a kind that we cannot use."""
        number, name = facts["key"], facts["algorithm"]
        if number not in self._keys:
            if len(self._keys) == _MOST_KEYS:
                raise ValueError("it has too many keys")
            is_known = name in ALGORITHMS or (name[:4] == "RSA-" and int(name[4:]) in RSA_BITS)
            self._keys[number] = SoftwareKey.generate(name) if is_known else None
        return self._keys[number]

    def _der(self, facts: dict[str, str], size: int) -> bytes:
        """The serial number's length varies by a byte or two, which closes the last gap."""
        extra = 0
        for _ in range(_MOST_TRIES):
            der = _certify(self._key(facts), facts, extra)
            if len(der) == size:
                return der
            gap = size - len(der)
            extra = max(0, extra + (gap if abs(gap) > 40 else random.randint(*sorted((0, gap)))))
        raise ValueError(f"no certificate can be made in {size} bytes")

    def _certificate(self, facts: dict[str, str], size: int) -> bytes:
        number, form = facts["id"], facts.get("form")
        if number not in self._certificates:
            self._certificates[number] = self._der(facts, self._take(int(facts["der"])))
        stored = der = self._certificates[number]
        if form:  # ours is the shorter, since its padding is zeros
            stored = zlib.compress(der, 9, _GZIP if form == "gzip" else zlib.MAX_WBITS)
        if form == "netid":
            stored = b"\1\0" + len(der).to_bytes(2, "little") + stored
        if len(stored) > size:
            raise ValueError(f"no certificate can be stored in {size} bytes")
        return stored.ljust(size, b"\0")

    def _take(self, size: int) -> int:
        self._room -= size
        if not 0 < size <= 0xFFFF or self._room < 0:
            raise ValueError(f"{size} bytes are too many, or too few")
        return size

    def _value(self, kind: str, facts: dict[str, str], size: int) -> bytes:
        if kind == "certificate":
            return self._certificate(facts, size)
        if kind == "public" and (key := self._key(facts)):
            public = key.public_key
            return public.value.rjust(size, b"\0") if public.kind is KeyKind.RSA else public.value
        if kind == "fasc-n":
            agency = issuer.TEST_AGENCY if "federal" in facts else fascn.NON_FEDERAL
            return issuer.new_ids(agency).fascn
        if kind == "url":
            start, end = b"http://", b"/" + b"0" * 64
            room = size - len(start + end)
            host = b".invalid".rjust(room, b"x")[-room:]
            if room < 9:  # a name cannot start with its dot
                host = host.replace(b".", b"x")
            return start + host + end
        if kind == "elements":  # in a form that is both BER and SIMPLE-TLV
            sizes = [100] * (size // 100 - 1)
            sizes += [rest] if (rest := size - sum(sizes)) < 128 else [64, rest - 64 - 60, 60]
            return b"".join(tlv.encode(_NO_TAG, os.urandom(max(0, each - 2))) for each in sizes)
        if kind == "serial":  # which must be one in BCD too
            return bytes.fromhex("".join(random.choices("123456789", k=2 * size)))
        fixed = {
            "zeros": b"",
            "flag": b"\1",  # the copy has the factory's secrets
            "exponent": b"\1\0\1",
            "shared-serial": max(SHARED_SERIALS).to_bytes(4),
            "date": f"{authority.today() + 3 * authority.YEAR:%Y%m%d}".encode(),
            "admin-key": factory_key(size),
        }
        # No byte of it is a tag, or padding: so it is outlined as one piece again.
        other = b"\x9f\x9f\x9f"[:size] + os.urandom(size)[3:]
        return fixed[kind].rjust(size, b"\0")[-size:] if kind in fixed else other

    def fill(self, outline: str) -> Filled:
        data, key, is_ca, position = b"", None, False, 0
        while position < len(outline):
            part = _PART.match(outline, position)
            if part is None:
                raise ValueError(f"{outline[position:]!r:.30} is no outline")
            position = part.end()
            data += bytes.fromhex(part["hex"] or "") + (part["text"] or "").encode()
            if part["hole"]:
                size, *words = part["hole"].split()
                facts = {name: value for name, _, value in (w.partition("=") for w in words)}
                data += self._value("".join(words[:1]), facts, self._take(int(size)))
                if "key" in facts:
                    key, is_ca = key or self._key(facts), "ca" in facts
        return Filled(data, key, is_ca)
