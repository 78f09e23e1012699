"""Asks a token, in Yubico's way, what standard PIV cannot say: its version, serial and keys.

Each command is learned from the card by itself, since other tokens copy Yubico's version numbers.
"""

from contextlib import suppress

from pivp11.card import answers
from pivp11.card.answers import Answer, Question
from pivp11.card.credential import KeySlot
from pivp11.errors import CouldNotTell, Malformed, Unsupported
from pivp11.iso7816 import tlv
from pivp11.iso7816.apdu import LONG, SHORT, Command, Status
from pivp11.keys.certificates import certificate
from pivp11.keys.public import PublicKey
from pivp11.piv.standard import slots
from pivp11.piv.standard.commands import PivEdge
from pivp11.piv.standard.properties import PIV_PIN
from pivp11.piv.tokens import kinds, yubikey
from pivp11.piv.tokens.yubikey import KeyMetadata, YubicoIns
from pivp11.system.record import Record

SHARED_SERIALS = (0, 0x0052F743)  # every Nitrokey gives the second


class Listing(Record):
    """The card's word on whether a slot has a key. UNKNOWN means that it has no word for that."""

    answer: Answer
    data: bytes = b""

    @property
    def metadata(self) -> KeyMetadata | None:
        """Raises Unsupported or Malformed for a key that we cannot use."""
        return yubikey.parse_metadata(self.data) if self.answer is Answer.YES else None

    @property
    def public_key(self) -> PublicKey | None:
        """None also for a key that we cannot use."""
        with suppress(Unsupported, Malformed):
            return self.metadata.public_key if self.metadata else None
        return None


def _fields(data: bytes) -> dict[int, bytes]:
    return tlv.fields(data) if tlv.is_run(data) else {}


def _key_in(data: bytes) -> Answer:
    fields = _fields(data)
    if yubikey.ALGORITHM in fields:
        return Answer.YES if yubikey.PUBLIC_KEY in fields else Answer.UNKNOWN
    # PivApplet describes an empty slot, with origin 0. A Nitrokey says nothing of any slot.
    return Answer.NO if fields.get(yubikey.ORIGIN) == b"\0" else Answer.UNKNOWN


class Extensions:
    """With no `version`, the card has none and is never asked."""

    def __init__(self, edge: PivEdge, label: bytes) -> None:
        self._edge, self._label = edge, label
        self.version: tuple[int, ...] | None = None
        self.serial: int | None = None
        self._has_metadata: bool | None = None
        self._said_yes = False  # since `doubt`
        self._can_move: bool | None = None
        self._recognise()

    def _recognise(self) -> None:
        self.kind = kinds.recognise(self._edge.plain.connection.atr, self._label, self.version)
        self._edge.no_key = self.kind.no_key

    @property
    def printed_serial(self) -> str | None:
        """As on the token's case. Of a Token2's number, it is the last eight digits."""
        digits = f"{self.serial or 0:08x}"
        is_bcd = self.kind.serial_is_bcd and digits.isdigit()
        return (digits if is_bcd else str(self.serial)) if self.serial else None

    def probe(self) -> None:
        """Raises CouldNotTell."""
        version = self._number(answers.FEATURE, YubicoIns.GET_VERSION, 3, "give its version")
        self.version = tuple(version) if version else None
        self._recognise()
        self.serial = self.ask_serial() if version else None

    def _number(self, question: Question, ins: int, size: int, action: str) -> bytes | None:
        command = Command(ins, le=SHORT)
        outcome = self._edge.ask(question, command, None, lambda data: len(data) == size)
        data = outcome.data(action)
        return data if data and len(data) == size else None

    def ask_serial(self) -> int | None:
        # Before firmware 5 the serial is in another applet, and asking there ends the login.
        given = self._number(answers.SERIAL, YubicoIns.GET_SERIAL, 4, "give its serial")
        serial = int.from_bytes(given or b"")
        return None if serial in SHARED_SERIALS else serial

    def _metadata(self, reference: int, needed: int) -> Listing:
        if self.version is None or self._has_metadata is False:
            return Listing(Answer.UNKNOWN)

        def is_whole(data: bytes) -> bool:
            return needed in _fields(data) or _key_in(data) is Answer.NO

        action = f"describe key {reference:02X}"
        command = Command(YubicoIns.GET_METADATA, 0, reference, le=SHORT)
        outcome = self._edge.ask(answers.METADATA, command, None, is_whole)
        # PivApplet never learns an imported key's public half: it fails, or gives the last one's.
        imported = _fields(outcome.reply.data).get(yubikey.ORIGIN) == b"\1"
        is_unsure = imported or outcome.reply.status == Status.FAULT
        if not self.kind.knows_imported_keys and needed == yubikey.PUBLIC_KEY and is_unsure:
            return Listing(Answer.UNKNOWN)
        data = outcome.data(action)
        if outcome.reply.status in answers.NO_SUCH_COMMAND:
            if self._has_metadata:
                raise CouldNotTell(f"The card refused to {action}, though it describes others.")
            self._has_metadata = False
            return Listing(Answer.UNKNOWN)
        if data is None:
            lacks = outcome.reply.status in self.kind.no_slot
            is_empty = lacks or outcome.reply.status not in answers.NOT_LIKE_THAT
            return Listing(Answer.NO if is_empty else Answer.UNKNOWN)
        self._has_metadata = self._said_yes = True
        return Listing(Answer.YES, data)

    def doubt(self) -> None:
        """The next no must be followed by a yes."""
        self._said_yes = False

    def describe(self, reference: int) -> dict[int, bytes]:
        """The metadata of a PIN or of the administration key, by tag; empty if there is none."""
        needed = yubikey.IS_DEFAULT if reference == slots.ADMIN_KEY else yubikey.TRIES
        return _fields(self._metadata(reference, needed).data)

    def listing(self, slot: KeySlot) -> Listing:
        """Raises CouldNotTell if a card that lists its keys did not answer."""
        found = self._metadata(slots.reference(slot), yubikey.PUBLIC_KEY)
        # A card that will not describe what it always has says no to everything.
        if found.answer is Answer.NO and not (
            self._said_yes or self.describe(PIV_PIN) or self.describe(slots.ADMIN_KEY)
        ):
            return Listing(Answer.UNKNOWN)
        return Listing(_key_in(found.data), found.data) if found.answer is Answer.YES else found

    def attested_key(self, slot: KeySlot) -> PublicKey | None:
        """The slot's key, if the token says that it generated it."""
        if not self.kind.knows_imported_keys:  # it would fail, or name the key before
            return None
        command = Command(YubicoIns.ATTEST, slots.reference(slot), le=LONG)
        outcome = self._edge.ask(answers.FEATURE, command, None, tlv.starts_whole)
        with suppress(Malformed, Unsupported):
            if data := outcome.data("attest the key"):
                return certificate.parse(data).public_key
        return None

    def has_sensor(self) -> bool:
        return self.kind.may_have_sensor and bool(self.describe(yubikey.SENSOR))

    def can_move(self) -> bool:
        """CanoKey says that it is 5.7, and cannot. There is no key 00, so nothing moves."""
        if self._can_move is None and self.version:
            outcome = self._edge.ask(answers.COMMAND, Command(YubicoIns.MOVE_KEY, 0, 0))
            self._can_move = outcome.data("say whether it moves keys") is not None
        return bool(self._can_move)
