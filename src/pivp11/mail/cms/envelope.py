"""CMS envelopes (RFC 5652, RFC 5083), parsed into plain values."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from asn1crypto import cms, x509

from pivp11.errors import Malformed
from pivp11.keys.asn1_guard import reading
from pivp11.mail.buffers import Buffer
from pivp11.mail.cms import ber

_PKCS7 = bytes.fromhex("2A864886F70D0107")
SIGNED, ENVELOPED = _PKCS7 + b"\2", _PKCS7 + b"\3"
AUTH_ENVELOPED = bytes.fromhex("2A864886F70D0109100117")
_MAX_NAME = 1 << 13
_OCTETS, _SEQUENCE, _SET, _CONTEXT = 0x04, 0x10, 0x11, 0x80


@dataclass(frozen=True, slots=True)
class Algorithm:
    oid: str
    parameters: bytes  # DER, or empty


@dataclass(frozen=True, slots=True)
class Addressee:
    """A certificate, named by issuer and serial number or by key identifier."""

    issuer: bytes = b""
    serial: int | None = None
    key_id: bytes = b""

    def describe(self) -> dict[str, str]:
        if self.serial is None:
            return {"key_id": self.key_id.hex().upper()[:128]}
        try:
            with reading("the issuer"):
                issuer = str(x509.Name.load(self.issuer).human_friendly)[:300]
        except Malformed:
            issuer = "an unreadable name"
        return {"issuer": issuer, "serial": f"{self.serial:X}"[:128]}


@dataclass(frozen=True, slots=True)
class Recipient:
    addressee: Addressee
    algorithm: Algorithm
    encrypted_key: bytes
    originator: bytes | None = None  # for key agreement, the sender's public value
    nonce: bytes | None = None  # its user keying material


@dataclass(frozen=True, slots=True)
class Envelope:
    recipients: tuple[Recipient, ...]
    cipher: Algorithm
    ciphertext: ber.Node
    tag: bytes | None = None  # these two come with authenticated encryption
    associated: bytes = b""


def content_type(data: Buffer) -> bytes | None:
    """Which of our three kinds these first bytes announce."""
    start = bytes(data[:22])
    for oid in (ENVELOPED, AUTH_ENVELOPED, SIGNED):
        if start[:1] == b"\x30" and bytes([6, len(oid)]) + oid in start[2:]:
            return oid
    return None


def body_of(data: Buffer) -> ber.Node:
    return ber.parse(data).children[1].children[0]


@lru_cache(64)  # asn1crypto is slow, and a mailbox names the same few things over and over
def _dotted(oid: bytes) -> str:
    return str(cms.ContentType.load(oid).dotted)


@lru_cache(256)
def _named(identifier: bytes) -> Addressee:
    return _addressee(cms.RecipientIdentifier.load(identifier))


def _small(node: ber.Node) -> bytes:
    if len(node.raw) > _MAX_NAME:
        raise Malformed("a name in it is too long")
    return bytes(node.raw)


def parse_algorithm(der: bytes) -> Algorithm:
    parts = ber.parse(der).children
    oid = _dotted(_small(parts[0]))
    return Algorithm(oid, bytes(parts[1].raw) if parts[1:] else b"")


def _addressee(identifier: Any) -> Addressee:
    chosen = identifier.chosen
    if identifier.name == "issuer_and_serial_number":
        return Addressee(chosen["issuer"].dump(), int(chosen["serial_number"].native))
    key_id = chosen["subject_key_identifier"] if identifier.name == "r_key_id" else chosen
    return Addressee(key_id=bytes(key_id))


def _recipients(node: ber.Node) -> list[Recipient]:
    if node.tag not in (_SEQUENCE, _CONTEXT + 1):
        return []  # a password or a shared key, which no card can help with
    algorithm = parse_algorithm(bytes(node.children[-2].raw))
    if node.tag == _SEQUENCE:
        return [Recipient(_named(_small(node.children[1])), algorithm, node.children[-1].octets())]
    info = cms.RecipientInfo.load(bytes(node.raw)).chosen
    # originatorKey, [1], holds an algorithm and a bit string. A static sender's key is not there.
    key = node.children[1].child(_CONTEXT + 1)
    point = key.children[1].octets()[1:] if key else b""
    nonce = info["ukm"].native
    return [
        Recipient(_addressee(each["rid"]), algorithm, bytes(each["encrypted_key"]), point, nonce)
        for each in info["recipient_encrypted_keys"]
    ]


def parse(data: Buffer) -> Envelope:
    with reading("the envelope"):
        body = body_of(data)
        listed, content = body.child(_SET), body.child(_SEQUENCE)
        encrypted = content and content.child(_CONTEXT)
        if listed is None or content is None or encrypted is None:
            raise Malformed("the envelope lacks its recipients or its content")
        recipients, faults = [], []
        for node in listed.children:
            try:
                with reading("a recipient"):
                    recipients += _recipients(node)
            except Malformed as fault:  # somebody else's entry must not cost us the message
                faults.append(fault)
        if faults and not recipients:
            raise faults[0]
        cipher = parse_algorithm(bytes(content.children[1].raw))
        tag, attributes = body.child(_OCTETS), body.child(_CONTEXT + 1)
        if content_type(data) != AUTH_ENVELOPED or tag is None:
            return Envelope(tuple(recipients), cipher, encrypted)
        associated = b"\x31" + attributes.raw[1:] if attributes else b""
        return Envelope(tuple(recipients), cipher, encrypted, tag.octets(), associated)
