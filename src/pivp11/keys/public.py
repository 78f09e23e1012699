"""A public key as plain values, so that listing a known card needs no cryptography."""

from enum import Enum

from pivp11.errors import Malformed, Unsupported
from pivp11.iso7816 import tlv
from pivp11.system.record import Record

RSA_BITS = range(1024, 4097)
_RSA_OID = bytes.fromhex("2A864886F70D010101")
_RSA_PSS_OID = bytes.fromhex("2A864886F70D01010A")
_EC_OID = bytes.fromhex("2A8648CE3D0201")


class KeyKind(Enum):
    RSA = "RSA"
    P256 = "P-256"
    P384 = "P-384"
    ED25519 = "Ed25519"
    X25519 = "X25519"


EC_KINDS = (KeyKind.P256, KeyKind.P384)
CURVE_OIDS = {
    KeyKind.P256: bytes.fromhex("2A8648CE3D030107"),
    KeyKind.P384: bytes.fromhex("2B81040022"),
    KeyKind.ED25519: bytes.fromhex("2B6570"),
    KeyKind.X25519: bytes.fromhex("2B656E"),
}


def unsigned(number: int) -> bytes:
    return number.to_bytes(max(1, (number.bit_length() + 7) // 8))


def _der_integer(number: int) -> bytes:
    return tlv.encode(0x02, number.to_bytes(number.bit_length() // 8 + 1))


class PublicKey(Record):
    kind: KeyKind
    value: bytes  # the modulus with no leading zero, the point as 04 X Y, or 32 raw bytes
    exponent: int = 0

    def __post_init__(self) -> None:
        if self.kind is KeyKind.RSA:
            if self.bits not in RSA_BITS:
                raise Unsupported(f"RSA keys of {self.bits} bits are not supported.")
            sound = self.value[0] and self.value[-1] & self.exponent & 1
            sound = sound and 3 <= self.exponent < 1 << 256
        elif self.kind in EC_KINDS:
            sound = len(self.value) == 1 + 2 * self.size and self.value[0] == 4
        else:
            sound = len(self.value) == self.size
        if not sound:
            raise Malformed(f"the {self.kind.value} public key is invalid")

    @property
    def bits(self) -> int:
        if self.kind is KeyKind.RSA:
            return int.from_bytes(self.value).bit_length()
        return {KeyKind.P256: 256, KeyKind.P384: 384}.get(self.kind, 255)

    @property
    def size(self) -> int:
        """Bytes in an RSA block, or in a coordinate."""
        return (self.bits + 7) // 8

    @property
    def signature_size(self) -> int:
        return self.size if self.kind is KeyKind.RSA else 2 * self.size

    @property
    def algorithm(self) -> str:
        return f"RSA-{self.bits}" if self.kind is KeyKind.RSA else self.kind.value

    @property
    def spki(self) -> bytes:
        """The DER SubjectPublicKeyInfo."""
        body = self.value
        if self.kind is KeyKind.RSA:
            algorithm = tlv.encode(0x06, _RSA_OID) + tlv.encode(0x05)
            modulus = int.from_bytes(self.value)
            body = tlv.encode(0x30, _der_integer(modulus), _der_integer(self.exponent))
        else:
            algorithm = tlv.encode(0x06, CURVE_OIDS[self.kind])
            if self.kind in EC_KINDS:
                algorithm = tlv.encode(0x06, _EC_OID) + algorithm
        return tlv.encode(0x30, tlv.encode(0x30, algorithm), tlv.encode(0x03, b"\0", body))


def rsa_key(modulus: bytes, exponent: bytes) -> PublicKey:
    return PublicKey(KeyKind.RSA, modulus.lstrip(b"\0"), int.from_bytes(exponent))


def curve_kind(oid: bytes) -> KeyKind:
    for kind, known in CURVE_OIDS.items():
        if oid == known:
            return kind
    raise Unsupported(f"Keys with algorithm {oid[:16].hex().upper()} are not supported.")


def parse_curve(parameters: bytes) -> KeyKind:
    """From DER: an OID, or explicit parameters."""
    if parameters[:1] == b"\x30":
        from pivp11.keys import curve_spellings

        return KeyKind(curve_spellings.name_of(tlv.find(parameters, 0x30)))
    return curve_kind(tlv.find(parameters, 0x06))


def curve_key(kind: KeyKind, point: bytes) -> PublicKey:
    if kind in EC_KINDS and point[:1] in (b"\2", b"\3"):
        from pivp11.keys import curve_spellings

        point = curve_spellings.uncompressed(kind.value, point)
    return PublicKey(kind, point)


def parse_spki(spki: bytes) -> PublicKey:
    body = tlv.find(spki, 0x30, 0x03)[1:]
    algorithm = list(tlv.each(tlv.find(spki, 0x30, 0x30)))
    if not algorithm or algorithm[0].tag != 0x06:
        raise Malformed("the public key names no algorithm")
    if algorithm[0].value not in (_RSA_OID, _RSA_PSS_OID):
        first, last = algorithm[0], algorithm[-1]
        has_curve = last.tag == 0x06 or (last.tag == 0x30 and first.value == _EC_OID)
        return curve_key(parse_curve((last if has_curve else first).raw), body)
    numbers = [element.value for element in tlv.each(tlv.find(body, 0x30))]
    if len(numbers) != 2:
        raise Malformed("the RSA public key is invalid")
    return rsa_key(*numbers)
