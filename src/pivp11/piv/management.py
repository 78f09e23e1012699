"""The commands that change a PIV card (SP 800-73-4 part 2, 3.2.4 and 3.3; Yubico's extensions)."""

from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa, x25519

from pivp11.errors import CardError, CardFull, ContactRequired, NoPlace, NotDone, Unsupported
from pivp11.iso7816 import tlv
from pivp11.iso7816.apdu import LONG, Command, Ins, Reply, Status
from pivp11.keys.public import PublicKey
from pivp11.keys.software import SoftwareKey
from pivp11.model import answers
from pivp11.model.answers import Answer
from pivp11.model.credential import KeySlot, PinRule, TouchRule
from pivp11.piv import slots, yubikey
from pivp11.piv.edge import DATA_WRAPPER, PivEdge, unwrap
from pivp11.piv.yubikey import YubicoIns

_DELETE = 0xFF


def policies(pin: PinRule | None, touch: TouchRule | None) -> bytes:
    chosen = (
        (yubikey.PIN_POLICY, yubikey.PIN_CODES.get(pin)),
        (yubikey.TOUCH_POLICY, yubikey.TOUCH_CODES.get(touch)),
    )
    return b"".join(tlv.encode(tag, bytes([code])) for tag, code in chosen if code)


def asks_for_touch(policy: bytes) -> bool:
    return tlv.fields(policy).get(yubikey.TOUCH_POLICY, b"\1") != b"\1"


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
    """Each needs the administrator's rights, in the same transaction."""

    def __init__(self, edge: PivEdge) -> None:
        self._edge = edge

    def _check(self, action: str, reply: Reply) -> bytes:
        if reply.status == Status.MEMORY_FULL:
            raise CardFull
        if reply.status == Status.NOT_SUPPORTED and self._edge.contactless:
            raise ContactRequired
        if not reply.ok:
            raise CardError(action, reply.status)
        return reply.data

    def _send(self, action: str, command: Command) -> bytes:
        self._edge.ensure_selected()
        return self._check(action, self._edge.channel.exchange(command))

    def put(self, tag: int, content: bytes) -> None:
        """Empty content deletes the object. It is read back."""
        self._edge.ensure_selected()
        self._edge.forget_object(tag)
        data = tlv.encode(0x5C, tlv.tag_bytes(tag)) + tlv.encode(DATA_WRAPPER, content)
        outcome = self._edge.ask(answers.PLACE, Command(Ins.PUT_DATA, 0x3F, 0xFF, data))
        if outcome.answer is Answer.NO and content:
            raise NoPlace(f"This card has no place for object {tag:02X}; choose another slot.")
        if outcome.reply.status == Status.WRONG_LENGTH:
            raise CardFull
        if outcome.answer is not Answer.NO:
            self._check(f"store object {tag:02X}", outcome.reply)
        stored = self._edge.get_data(tag)
        if (unwrap(tag, stored) if stored else b"") != content:
            raise NotDone(f"store object {tag:02X}")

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
        command = Command(YubicoIns.MOVE_KEY, to, slots.reference(source))
        outcome = self._edge.ask(answers.MOVE, command)
        if outcome.answer is Answer.NO:
            raise Unsupported("This card cannot move or delete a key.")
        self._check("move the key", outcome.reply)
