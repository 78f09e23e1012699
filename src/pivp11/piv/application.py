"""The PIV application, put together from its parts as the token needs it."""

from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, TypeVar

from pivp11 import containers
from pivp11.card import pin
from pivp11.card.answers import Answer
from pivp11.card.cache import HEAD, CardCache
from pivp11.card.credential import Credential, KeySlot
from pivp11.card.pin import Pin, PinState
from pivp11.card.problems import Problems, noting
from pivp11.containers import Container
from pivp11.containers.content import Content
from pivp11.errors import BadPinFormat, CardRemoved, ContactRequired, CouldNotTell, Malformed
from pivp11.iso7816 import tlv
from pivp11.iso7816.apdu import Ins
from pivp11.iso7816.channel import PlainChannel
from pivp11.keys.certificates.certificate import Start
from pivp11.keys.private import Usage
from pivp11.piv.credentials import Credentials
from pivp11.piv.identity import EXTENSIONS, QUESTIONS, Identity
from pivp11.piv.standard import slots
from pivp11.piv.standard.certificates import Certificates
from pivp11.piv.standard.commands import CHALLENGE, DATA_WRAPPER, PEER_POINT, PivEdge
from pivp11.piv.standard.data_objects import DataObjects
from pivp11.system.settings import Settings

if TYPE_CHECKING:
    from pivp11.piv.secure.messaging_channel import SecureChannel

T = TypeVar("T")
_SM_SUITES = {0x27, 0x2E}


class PivApplication:
    data_model = "PIV end-point"

    def __init__(self, channel: PlainChannel, settings: Settings) -> None:
        """Selects the application and learns which card this is. Raises UnknownCard."""
        self.edge = PivEdge(channel)
        self.slots: tuple[KeySlot, ...] = slots.ALL
        self._settings = settings
        self._told: tuple[int, PinState] | None = None  # of a PIN that was only recalled
        if settings.scp03_key_file or settings.scp11b or settings.scp11b_ca_file:
            self._start_tunnel()
        self.edge.together(self._open)

    def _start_tunnel(self) -> None:
        from pivp11.piv.secure.scp_channel import ScpTunnel

        self.edge.tunnel = ScpTunnel(self.edge, self._settings)

    def _demands_tunnel(self) -> bool:
        edge = self.edge
        if edge.tunnel or not edge.contactless or EXTENSIONS not in self.problems.unread:
            return False
        from pivp11.piv.secure.scp_channel import is_demanded

        return is_demanded(edge)

    def _open(self, may_recall: bool = True) -> None:
        edge, settings = self.edge, self._settings
        self.problems = Problems()
        self.secure: SecureChannel | None = None
        edge.secure = None
        self.data = DataObjects(edge, self.problems)
        self.identity = identity = Identity(edge, self.data, self.problems, settings, may_recall)
        self.containers = tuple(filter(self._may_have, containers.PIV))

        offered = self.offers_secure_messaging
        # Either sign is enough over contactless: losing one must not put the PIN in the clear.
        required = edge.contactless and (offered or identity.discovery.has_vci)
        if not edge.tunnel and (required or (offered and settings.secure_messaging_on_contact)):
            edge.secure = self.secure = self.new_secure_channel()
        if edge.secure or edge.tunnel:
            edge.plain.connection.has_pin_pad = False  # it would send the PIN in the clear

        identity.identify()
        if self._demands_tunnel():
            self._start_tunnel()
            self._open()
            return
        self.extensions = identity.extensions
        self.ids, self.card_id = identity.ids, identity.card_id
        self.version, self.kind = self.extensions.version, self.extensions.kind
        printed = self.extensions.printed_serial
        self.serial = printed if printed and settings.hardware_serial else self.ids.serial
        self.shortest_pin = self.kind.shortest_pin
        self.certificates = Certificates(edge, CardCache(self.card_id, settings))
        self._credentials = Credentials(edge, identity, self.data, self.certificates, self.problems)
        self.find_holder()
        if identity.known and identity.known.certificate_head != self._first_head:
            identity.forget()  # it may be another applet, with a copy of the CHUID
            self._open(may_recall=False)

    def remember(self) -> None:
        """Called once the card is known to have no CAC side."""
        if self._first_head and not self.problems:
            self.identity.remember(self._first_head)

    @property
    def offers_secure_messaging(self) -> bool:
        return bool(self.identity.properties.algorithms & _SM_SUITES)

    @property
    def is_provisional(self) -> bool:
        return any(name in self.problems.unread for name in QUESTIONS)

    def new_secure_channel(self) -> "SecureChannel":
        from pivp11.piv.secure.messaging_channel import SecureChannel

        identity = self.identity
        return SecureChannel(self.edge, identity.properties, identity.discovery, self._settings)

    def _may_have(self, container: Container) -> bool:
        return {
            containers.BIT_GROUP: self.identity.discovery.has_fingerprint_match,
            containers.SM_SIGNER: self.offers_secure_messaging,
            containers.PAIRING_CODE: self.identity.discovery.needs_pairing_code,
        }.get(container, True)

    def find_holder(self) -> None:
        """The name in the first certificate, which also helps to know the card again."""
        self.holder = ""
        self._first_slot: KeySlot | None = None
        self._first_head: bytes | None = None
        self._written: dict[KeySlot, list[bytes | None]] = {}  # since then
        for slot in self.slots:
            with noting(self.problems, slot.problem):
                name = self.certificates.holder(slot)
                if name is not None:
                    self.holder, self._first_slot = name, slot
                    self._first_head = self.certificates.seen_head(slot)
                    return

    def likely_key(self, run: Callable[[Callable[[], Answer]], Answer]) -> bool:
        """Whether the first certificate has its key, found with at most one question."""
        slot = self._first_slot
        if slot is None:
            return False
        listed = Answer.UNKNOWN
        if self.version:
            with suppress(CouldNotTell):
                listed = run(lambda: self._credentials.listing(slot).answer)
        return listed is Answer.YES or (listed is Answer.UNKNOWN and slot in slots.MAIN)

    def disturbed(self, reset: bool) -> None:
        self.edge.disturbed(reset)

    def select(self) -> None:
        self.edge.ensure_selected()

    def doubt(self) -> None:
        """Ask the card again for all that it has said of its slots and objects."""
        self.certificates.forget_heads()
        self.data.forget()
        self._credentials.forget_listings()

    def together(self, questions: Callable[[], T], forget: Callable[[], None]) -> T:
        def forget_all() -> None:
            self.doubt()
            forget()

        if containers.KEY_HISTORY.label in self.problems.unread:
            self.forget_history()
        return self.edge.together(questions, forget_all)

    def is_same_card(self) -> bool:
        self.select()
        same = self.identity.is_same()
        if same is None and (slot := self._first_slot):
            return self.certificates.head(slot) in (self._first_head, *self._written.get(slot, ()))
        return same is not False

    def will_store(self, slot: KeySlot, content: bytes) -> None:
        """A card that only its first certificate tells from others must still be known."""
        head = tlv.encode(DATA_WRAPPER, content)[:HEAD] if content else None
        self._written.setdefault(slot, []).append(head)

    def check_pin(self, secret: Pin, new: bool = False) -> None:
        if new:
            pin.check_length(secret, secret="new PIN")
        else:
            pin.check_length(secret, self.shortest_pin)
        # Tokens take letters too. On a federal card they could only cost a try.
        if self.ids.is_federal and self.version is None and not secret.isdigit():
            raise BadPinFormat("This card's PIN is digits only, so this one was not tried.")

    def pin_state(self) -> PinState:
        if self.identity.is_pin_recalled and self._told is None:
            reference = self.identity.discovery.pin_reference
            state = self.edge.pin_state(reference)
            if state != PinState():
                self._told = reference, state
                return state
        try:
            return self.edge.pin_state(self.identity.pin_reference())
        except CouldNotTell:
            return PinState()

    def _pin_reference(self) -> int:
        """The host may have been told the tries of a PIN that the card no longer takes."""
        reference = self.identity.pin_reference()
        if self._told and self._told[0] != reference:
            if self.edge.pin_state(reference) != self._told[1]:
                raise CardRemoved
            self._told = None
        return reference

    def verify(self, secret: Pin | None, credential: Credential | None = None) -> None:
        self.edge.verify(self._pin_reference(), secret)

    def change_pin(self, old: Pin, new: Pin) -> None:
        self.edge.change_secret(Ins.CHANGE_REFERENCE_DATA, self._pin_reference(), old, new)

    def change_pin_on_pad(self) -> None:
        self.edge.change_on_pin_pad(self._pin_reference())

    def logout(self) -> bool:
        return self.edge.logout(self.identity.discovery.pin_reference)

    def has(self, container: Container) -> bool:
        if container == containers.DISCOVERY:
            self.identity.confirm_discovery()
        return self.data.has(container)

    def read(self, container: Container) -> Content | None:
        return self.data.read(container)

    def credential(self, slot: KeySlot) -> Credential | None:
        return self._credentials.get(slot)

    def sketch(self, slot: KeySlot) -> tuple[Start, Credential] | None:
        """None leaves it to `credential`, which also tells of a slot that cannot be read."""
        try:
            return self.together(lambda: self._credentials.sketch(slot), lambda: None)
        except (CouldNotTell, Malformed, ContactRequired):
            return None

    def is_settled(self, slot: KeySlot, found: Credential | None) -> bool:
        return self._credentials.is_settled(slot, found)

    @property
    def until_login(self) -> set[KeySlot]:
        return self._credentials.until_login

    def forget(self, slot: KeySlot) -> None:
        self.certificates.forget(slot)
        self._credentials.forget_listings()
        self.problems.forget(slot.problem)
        self.forget_history()

    def forget_history(self) -> None:
        self.data.forget_history()
        self._credentials.forget_off_card()

    def compute(self, credential: Credential, usage: Usage, data: bytes) -> bytes:
        assert credential.public_key is not None
        algorithm = slots.algorithm_id(credential.public_key)
        tag = PEER_POINT if usage is Usage.DERIVE else CHALLENGE
        return self.edge.compute(algorithm, slots.reference(credential.slot), tag, data)
