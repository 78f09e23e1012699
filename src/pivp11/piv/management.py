"""The commands that change a PIV card (SP 800-73-4 part 2, 3.2.4 and 3.3; Yubico's extensions)."""

import os
from contextlib import suppress

from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa, x25519

from pivp11.errors import CardError, CardFull, ContactRequired, Malformed, Unsupported, WrongPin
from pivp11.iso7816 import tlv
from pivp11.iso7816.apdu import LONG, Command, Ins, Status
from pivp11.keys.public import PublicKey
from pivp11.keys.software import SoftwareKey
from pivp11.model import containers
from pivp11.model.credential import KeySlot, PinRule, TouchRule
from pivp11.piv import admin_key, slots, yubikey
from pivp11.piv.edge import (
    AUTHENTICATION_TEMPLATE,
    CHALLENGE,
    DATA_WRAPPER,
    PEER_POINT,
    RESPONSE,
    WITNESS,
    PivEdge,
    unwrap,
)
from pivp11.piv.extensions import Extensions
from pivp11.piv.yubikey import YubicoIns

ADMIN = "administration key"
_DELETE = 0xFF
_KEY_IS_PROTECTED = 0x02


def policies(pin: PinRule | None, touch: TouchRule | None) -> bytes:
    chosen = (
        (yubikey.PIN_POLICY, yubikey.PIN_CODES.get(pin)),
        (yubikey.TOUCH_POLICY, yubikey.TOUCH_CODES.get(touch)),
    )
    return b"".join(tlv.encode(tag, bytes([code])) for tag, code in chosen if code)


def _import_data(key: SoftwareKey) -> bytes:
    private, size = key.key, key.public_key.size
    if isinstance(private, rsa.RSAPrivateKey):
        n, half = private.private_numbers(), size // 2
        if n.public_numbers.e != 65537 or max(n.p, n.q).bit_length() > 8 * half:
            raise Unsupported(
                "Cards import only RSA keys with exponent 65537 and equal primes' sizes."
            )
        parts = enumerate((n.p, n.q, n.dmp1, n.dmq1, n.iqmp), 1)
        return b"".join(tlv.encode(tag, number.to_bytes(half)) for tag, number in parts)
    if isinstance(private, ec.EllipticCurvePrivateKey):
        return tlv.encode(0x06, private.private_numbers().private_value.to_bytes(size))
    assert isinstance(private, ed25519.Ed25519PrivateKey | x25519.X25519PrivateKey)
    return tlv.encode(yubikey.SECRET_TAGS[key.public_key.kind], private.private_bytes_raw())


def check_importable(key: SoftwareKey) -> None:
    slots.algorithm_id(key.public_key)
    _import_data(key)


class Management:
    def __init__(self, edge: PivEdge, extensions: Extensions) -> None:
        self._edge, self._extensions = edge, extensions

    def _send(self, action: str, command: Command) -> bytes:
        self._edge.ensure_selected()
        reply = self._edge.send(command)
        if reply.status == Status.MEMORY_FULL:
            raise CardFull
        if reply.status == Status.NOT_SUPPORTED and self._edge.contactless:
            raise ContactRequired
        if not reply.ok:
            raise CardError(action, reply.status)
        return reply.data

    def has_protected_key(self) -> bool:
        with suppress(CardError, Malformed):
            if self._extensions.version and (data := self._edge.get_data(yubikey.ADMIN_DATA)):
                flags = tlv.find(data, DATA_WRAPPER, 0x80, 0x81)
                return bool(int.from_bytes(flags) & _KEY_IS_PROTECTED)
        return False

    def protected_key(self) -> bytes:
        """Needs the PIN."""
        data = self._edge.get_data(containers.PRINTED.tag) or b"\x53\0"
        return tlv.find(unwrap(containers.PRINTED.tag, data), yubikey.PROTECTED_DATA, 0x89)

    def _witness(self, key: bytes) -> tuple[int, bytes]:
        """Asking for one costs nothing, and so tells TDES from AES-192."""
        named = self._extensions.describe(slots.ADMIN_KEY).get(0x01)
        for algorithm in named or admin_key.KEY_SIZES:
            if admin_key.KEY_SIZES.get(algorithm) != len(key):
                continue
            for _ in range(2):  # some cards refuse a second challenge in a row, once
                reply = self._edge.authenticate(algorithm, slots.ADMIN_KEY, tlv.encode(WITNESS))
                if reply.ok:
                    return algorithm, tlv.find(reply.data, AUTHENTICATION_TEMPLATE, WITNESS)
        raise WrongPin(None, ADMIN)

    def authenticate(self, key: bytes) -> None:
        """Mutual: the card must prove that it has the key too, before it is sent a private one."""
        self._edge.ensure_selected()
        algorithm, witness = self._witness(key)
        ours = os.urandom(admin_key.block_size(algorithm))
        if len(witness) != len(ours):
            raise Malformed("the card's witness has the wrong length")
        answer = tlv.encode(WITNESS, admin_key.decrypt(algorithm, key, witness))
        reply = self._edge.authenticate(
            algorithm, slots.ADMIN_KEY, answer, tlv.encode(CHALLENGE, ours)
        )
        if not reply.ok:
            raise WrongPin(None, ADMIN)
        fields = tlv.fields(tlv.find(reply.data, AUTHENTICATION_TEMPLATE))
        if fields.get(RESPONSE, fields.get(WITNESS)) != admin_key.encrypt(algorithm, key, ours):
            raise Malformed("the card did not prove that it has the administration key")

    def put(self, tag: int, content: bytes) -> None:
        """Empty content deletes the object."""
        data = tlv.encode(0x5C, tlv.tag_bytes(tag)) + tlv.encode(DATA_WRAPPER, content)
        self._send(f"store object {tag:02X}", Command(Ins.PUT_DATA, 0x3F, 0xFF, data))

    def generate(self, slot: KeySlot, algorithm: str, policy: bytes) -> PublicKey:
        identifier = slots.ALGORITHM_IDS[algorithm]
        data = tlv.encode(0xAC, tlv.encode(0x80, bytes([identifier])), policy)
        command = Command(Ins.GENERATE_KEY_PAIR, 0, slots.reference(slot), data, LONG)
        reply = self._send(f"generate a key of type {algorithm}", command)
        return yubikey.parse_public_key(identifier, tlv.find(reply, 0x7F49))

    def import_key(self, slot: KeySlot, key: SoftwareKey, policy: bytes) -> None:
        header = YubicoIns.IMPORT_KEY, slots.algorithm_id(key.public_key), slots.reference(slot)
        self._send("import the key", Command(*header, _import_data(key) + policy))

    def move_key(self, source: KeySlot, target: KeySlot | None) -> None:
        """With no target, the key is destroyed."""
        to = slots.reference(target) if target else _DELETE
        self._send("move the key", Command(YubicoIns.MOVE_KEY, to, slots.reference(source)))

    def may_hold_key(self, slot: KeySlot) -> bool:
        """For a card that cannot list keys: whether any algorithm gets past "no such key"."""
        agrees = slot == slots.KEY_MANAGEMENT or slot in slots.RETIRED
        for name, identifier in slots.ALGORITHM_IDS.items():
            if name.startswith("RSA"):
                data = tlv.encode(CHALLENGE, (2).to_bytes(int(name[4:]) // 8))
            elif not name.startswith("P-"):
                continue  # those came later than metadata
            elif agrees:
                data = tlv.encode(PEER_POINT, SoftwareKey.generate(name).public_key.value)
            else:
                data = tlv.encode(CHALLENGE, os.urandom(int(name[2:]) // 8))
            reply = self._edge.authenticate(
                identifier, slots.reference(slot), tlv.encode(RESPONSE), data
            )
            if reply.ok or reply.status == Status.SECURITY_NOT_SATISFIED:
                return True
        return False
