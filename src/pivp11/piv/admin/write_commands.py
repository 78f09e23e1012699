"""The commands that change a PIV card (SP 800-73-4 part 2, 3.2.4 and 3.3; Yubico's extensions)."""

from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa, x25519

from pivp11 import containers
from pivp11.card import answers
from pivp11.card.answers import Answer
from pivp11.card.credential import KeySlot, TouchRule
from pivp11.card.pin import send_once
from pivp11.errors import (
    CardError,
    CardFull,
    ContactRequired,
    CouldNotTell,
    NoPlace,
    NotDone,
    UnclearSecret,
    Unsupported,
)
from pivp11.iso7816 import tlv
from pivp11.iso7816.apdu import LONG, Command, Ins, Reply, Status
from pivp11.keys.operations.software_key import SoftwareKey
from pivp11.keys.public import PublicKey
from pivp11.piv.standard import slots
from pivp11.piv.standard.commands import DATA_WRAPPER, PivEdge, get_command, unwrap, wrapper_of
from pivp11.piv.tokens import yubikey
from pivp11.piv.tokens.yubikey import YubicoIns

_DELETE = 0xFF
_STANDARD = {each.tag for each in (*containers.PIV, *slots.CERTIFICATES.values())}


def policies(pin: str | None, touch: TouchRule | None) -> bytes:
    chosen = (
        (yubikey.PIN_POLICY, yubikey.PIN_POLICIES.get(pin or "")),
        (yubikey.TOUCH_POLICY, yubikey.TOUCH_CODES.get(touch)),
    )
    return b"".join(tlv.encode(tag, bytes([code])) for tag, code in chosen if code)


def policies_in(metadata: bytes) -> bytes:
    """Those of a key that the token describes, in the form that asks for them."""
    codes = tlv.fields(metadata).get(yubikey.POLICY, b"")
    tags = yubikey.PIN_POLICY, yubikey.TOUCH_POLICY
    return b"".join(tlv.encode(t, bytes([c])) for t, c in zip(tags, codes, strict=False) if c)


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
    """Most need the administrator's rights, in the same transaction."""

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

    def _put_key(self, action: str, command: Command) -> bytes:
        self._edge.ensure_selected()
        reply = self._edge.channel.exchange(command)
        if reply.status == Status.CONDITIONS_NOT_SATISFIED:
            step = "a FIPS token first needs a new PIN, PUK and administration key"
            raise CardError(action, reply.status, step)
        return self._check(action, reply)

    def get(self, tag: int) -> bytes:
        """An object's content; empty if there is none. It needs no rights, but may need the PIN."""
        try:
            data = self._edge.get_data(tag)
        except CouldNotTell:
            if tag in _STANDARD:
                raise
            # The issuer chose its access rule. This raises LoginRequired if that is the cause.
            self._edge.ask(answers.PRIVATE_OBJECT, get_command(tag))
            raise
        return unwrap(tag, data) if data else b""

    def put(self, tag: int, content: bytes) -> None:
        """Empty content deletes the object. It is read back."""
        self._edge.ensure_selected()
        self._edge.forget_object(tag)
        data = tlv.encode(wrapper_of(tag), content)
        if wrapper_of(tag) == DATA_WRAPPER:  # SP 800-73-4 part 2, 3.3.1: under its own, no tag list
            data = tlv.encode(0x5C, tlv.tag_bytes(tag)) + data
        outcome = self._edge.ask(answers.PLACE, Command(Ins.PUT_DATA, 0x3F, 0xFF, data))
        if outcome.answer is Answer.NO and content:
            raise NoPlace(f"This card has no place for object {tag:02X}.")
        if outcome.reply.status == Status.WRONG_LENGTH:
            raise CardFull
        if outcome.answer is not Answer.NO:
            self._check(f"store object {tag:02X}", outcome.reply)
        if self.get(tag) != content:
            raise NotDone(f"store object {tag:02X}")

    def generate(self, slot: KeySlot, algorithm: str, policy: bytes) -> PublicKey:
        identifier = slots.ALGORITHM_IDS[algorithm]
        data = tlv.encode(0xAC, tlv.encode(0x80, bytes([identifier])), policy)
        command = Command(Ins.GENERATE_KEY_PAIR, 0, slots.reference(slot), data, LONG)
        reply = self._put_key(f"generate a key of type {algorithm}", command)
        return yubikey.parse_public_key(identifier, tlv.find(reply, 0x7F49))

    def import_key(self, slot: KeySlot, key: SoftwareKey, policy: bytes) -> None:
        header = YubicoIns.IMPORT_KEY, slots.algorithm_id(key.public_key), slots.reference(slot)
        action = f"import a key of type {key.public_key.algorithm}"
        self._put_key(action, Command(*header, _import_data(key) + policy))

    def move_key(self, source: KeySlot, target: KeySlot | None) -> None:
        """With no target, the key is destroyed."""
        to = slots.reference(target) if target else _DELETE
        command = Command(YubicoIns.MOVE_KEY, to, slots.reference(source))
        outcome = self._edge.ask(answers.MOVE, command)
        if outcome.answer is Answer.NO:
            raise Unsupported("This card cannot move or delete a key.")
        self._check("move the key", outcome.reply)

    def set_retries(self, pin_tries: int, puk_tries: int) -> None:
        """Needs the PIN too, and makes the PIN and the PUK the factory's."""
        self._edge.ensure_selected()
        command = Command(YubicoIns.SET_PIN_RETRIES, pin_tries, puk_tries)
        reply = send_once(self._edge.channel, command)
        if reply.status == Status.LOST:
            raise UnclearSecret("The card did not say whether the retries are set.", was_run=True)
        if reply.status in answers.NO_SUCH_COMMAND:
            raise CardError("set its retries", reply.status, "not every token can")
        reply.check("set its retries")

    def reset(self) -> bool:
        """False while the PIN or the PUK has a try left. It needs no rights."""
        self._edge.ensure_selected()
        outcome = self._edge.ask(answers.RESET, Command(YubicoIns.RESET))
        if outcome.answer is Answer.NO and outcome.reply.status not in answers.NOT_YET:
            raise Unsupported("This token has no command to reset it.")
        return outcome.data("be reset") is not None

    def attest(self, slot: KeySlot) -> bytes | None:
        """A certificate, or None if the token has none to give. It needs no rights."""
        command = Command(YubicoIns.ATTEST, slots.reference(slot), le=LONG)
        outcome = self._edge.ask(answers.ATTESTATION, command, None, tlv.starts_whole)
        return outcome.data(f"attest the key in {slot.name}")
