"""The CAC's applets as one set of credentials and containers."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar

from pivp11 import containers
from pivp11.cac import data_models, identifiers
from pivp11.cac.commands import FIRST_V1_BLOCK, VALUES, CacEdge
from pivp11.cac.data_models import Layout
from pivp11.cac.identifiers import Location
from pivp11.card import answers, pin
from pivp11.card.answers import Answer
from pivp11.card.cache import HEAD, CardCache
from pivp11.card.credential import Credential, KeySlot, PinRule, certified_usage
from pivp11.card.pin import Pin, PinState
from pivp11.card.problems import noting
from pivp11.containers import Container, chuid, stored_certificate, telling_bytes
from pivp11.containers.content import Content
from pivp11.containers.stored_certificate import CERTIFICATE_TAG
from pivp11.errors import CardError, CouldNotTell, Error, Malformed, UnreadCard
from pivp11.iso7816.apdu import Command, Ins, Status
from pivp11.keys.certificates.certificate import Certificate, expect_parsing
from pivp11.keys.digests import SHA1
from pivp11.keys.private import Usage
from pivp11.keys.public import KeyKind
from pivp11.system.record import replace
from pivp11.system.settings import Settings

T = TypeVar("T")
_PIN_REFERENCE = 0x00
_NO_COUNT = "no-pin-count"


class CacApplication:
    shortest_pin = 4

    def __init__(self, edge: CacEdge, layout: Layout, settings: Settings) -> None:
        self._edge, self._layout, self._settings = edge, layout, settings
        self._is_v1 = layout.data_model == data_models.CAC_V1
        self.slots = tuple(layout.keys)
        self.containers = tuple(layout.containers)
        # A transitional card's Security Object may map the certificates, under their PIV IDs.
        self._by_id = {at.object_id: at for at in layout.keys.values()}
        self.problems, self.data_model = layout.problems, layout.data_model
        self.holder, self.serial = "", layout.card_id.hex()[-16:] or chuid.NO_SERIAL
        self.card_id = f"cac-{layout.card_id.hex()[:64]}" if any(layout.card_id) else None
        self.is_provisional = bool(layout.problems.unread) or layout.rests_on_noes
        self._mark: tuple[Callable[[], bytes], bytes] | None = None
        self._certificates: dict[KeySlot, Certificate | None] = {}
        self._shown: dict[KeySlot, bytes] = {}  # the start of each V buffer, as far as it was read
        self._tags_size = 0  # of the last certificate's T buffer

    def identify(self) -> None:
        """Learn which card this is. On a dual card the PIV side does that instead."""
        found = (each.certificate for each in map(self.credential, self.slots) if each)
        first = next(found, None)
        mark = self._find_mark()
        self.holder = first.common_name if first else ""
        if not (self._layout.identified or first or self._has_chuid()):
            raise next(iter(self.problems.unread.values()), UnreadCard())
        if self._layout.card_id or self._layout.pin_applet:
            return
        if first:  # OpenSC's rule
            self.is_provisional |= bool(self.problems.unread)
            start = mark if self._is_v1 else first.der
            self.serial = SHA1(start[:FIRST_V1_BLOCK]).hex()[-16:]
        else:
            self.serial = chuid.ids_in(Content(mark, simple=True)).serial

    def _has_chuid(self) -> bool:
        with suppress(Malformed):
            ids = chuid.ids_in(Content(self._chuid(), simple=True))
            return bool(ids.fascn or ids.guid)
        return False

    def _chuid(self) -> bytes:
        content = self.read(containers.CHUID)
        return content.data if content else b""

    def _find_mark(self) -> bytes:
        """Bytes that tell this card from another: the start of its first certificate."""
        if self._shown:
            slot, shown = next(iter(self._shown.items()))
            self._mark = partial(self._head, slot, len(shown)), shown
            return shown
        heads: list[Callable[[], bytes]] = [partial(self._head, slot) for slot in self.slots]
        for read in (*heads, self._chuid):
            with suppress(CardError, CouldNotTell, Malformed):
                if mark := read():
                    self._mark = read, mark
                    return mark
        return b""

    def _head(self, slot: KeySlot, size: int = HEAD) -> bytes:
        def first_block() -> bytes:
            self._edge.select(self._layout.keys[slot])
            block = next(self._edge.v1_blocks())
            if len(block) < FIRST_V1_BLOCK:
                raise Malformed("the certificate is cut short")
            return block

        if self._is_v1:
            return self._twice(first_block)
        self._edge.select(self._layout.keys[slot])
        return self._edge.values_head(size)

    def _twice(self, read: Callable[[], T]) -> T:
        """For a read of many steps, which can only start again from its beginning."""
        try:
            return read()
        except Error as problem:
            if not problem.may_pass:
                raise
        self._edge.selected = None
        return read()

    def disturbed(self, reset: bool) -> None:
        self._edge.selected = None

    def select(self) -> None:
        """Each call selects the applet that it needs."""

    def together(self, questions: Callable[[], T], forget: Callable[[], None]) -> T:
        return questions()  # each no is said twice, with a SELECT between

    def is_same_card(self) -> bool:
        if self._mark is None:
            return not self._find_mark()
        read, mark = self._mark
        try:
            return read() == mark
        except Malformed:
            return False
        except CardError as problem:
            if problem.status != Status.NOT_FOUND:
                raise
            return False

    def _select_for_pin(self, credential: Credential | None = None) -> None:
        keys = self._layout.keys
        wanted = self._layout.pin_applet or (keys[credential.slot] if credential else None)
        if wanted:
            self._edge.select(wanted)
        elif self._edge.selected not in keys.values() and not any(
            map(self._edge.try_select, keys.values())
        ):
            self._edge.select(Location(identifiers.TRANSITIONAL_AID))

    def check_pin(self, secret: Pin, new: bool = False) -> None:
        if new:
            pin.check_length(secret, secret="new PIN")
        else:
            pin.check_length(secret, self.shortest_pin)

    def pin_state(self) -> PinState:
        query = partial(self._edge.channel.exchange, Command(Ins.VERIFY, 0, _PIN_REFERENCE))
        # A refusal counts when it is said twice, and the first time may be in an earlier process.
        cache = CardCache(self.card_id, self._settings)
        said = cache.get(_NO_COUNT, b"")
        question = replace(answers.PIN, no=(said,) if said in answers.PIN.no_if_repeated else ())
        try:
            self._select_for_pin()
            outcome = self._edge.ask(question, query)
        except (CardError, CouldNotTell):
            return PinState()
        if outcome.answer is Answer.NO and outcome.reply.status not in question.no:
            cache.put(_NO_COUNT, b"", outcome.reply.status)
        return pin.state_in(outcome.reply, contactless=not self.slots)

    def verify(self, secret: Pin | None, credential: Credential | None = None) -> None:
        self._select_for_pin(credential)
        pin.verify(self._edge.channel, self._edge.channel, _PIN_REFERENCE, secret)

    @property
    def _change_p1(self) -> int:
        return 0x01 if self._layout.pin_applet else 0x00  # as HID's Alt tokens want it

    def change_pin(self, old: Pin, new: Pin) -> None:
        self._select_for_pin()
        data = pin.pad(old) + pin.pad(new)
        command = Command(Ins.CHANGE_REFERENCE_DATA, self._change_p1, _PIN_REFERENCE, data)
        pin.present(self._edge.channel, command)

    def change_pin_on_pad(self) -> None:
        self._select_for_pin()
        pin.change_on_pin_pad(self._edge.channel, _PIN_REFERENCE, self._change_p1)

    def logout(self) -> bool:
        return False

    def _still_shows(self, slot: KeySlot, head: bytes) -> bool:
        """Whether the V buffer starts as it did. CertInfo may lie before the certificate."""
        telling = head[: min(telling_bytes.telling_size(head[:HEAD], offset) for offset in (2, 3))]
        edge, location = self._edge, self._layout.keys[slot]
        # An applet's only object tends to come selected with it.
        is_alone = sum(each.aid == location.aid for each in self._layout.keys.values()) == 1
        is_namesake = location.object_id == int.from_bytes(location.aid[5:])
        if is_alone and is_namesake and edge.selected != location:
            edge.select(Location(location.aid))
            if edge.glance(VALUES, len(telling)) == telling:
                edge.defaults.add(location)
                edge.selected, self._shown[slot] = location, telling
                return True
            edge.defaults.discard(location)
        edge.select(location)
        if edge.glance(VALUES, len(telling)) != telling:
            return False
        self._shown[slot] = telling
        return True

    def _certificate(self, slot: KeySlot) -> Certificate | None:
        cache = CardCache(self.card_id, self._settings)
        head, cached = cache.certificate(slot.name) or (b"", None)
        if cached and self._still_shows(slot, head):
            return cached
        expect_parsing()
        self._edge.select(self._layout.keys[slot])
        if self._is_v1:
            stored: bytes | None = b"".join(self._edge.v1_blocks())[1:]
            return stored_certificate.parse(stored) if stored else None
        content, values = self._edge.read_container(likely_tags=self._tags_size)
        stored = content.get(CERTIFICATE_TAG)
        if not stored:
            return None
        certificate = stored_certificate.parse(stored)
        self._shown[slot], self._tags_size = values[:HEAD], len(content.data) - len(values) + 2
        cache.put_certificate(slot.name, values[:HEAD], certificate)
        return certificate

    def credential(self, slot: KeySlot) -> Credential | None:
        certificate = key = None
        self.problems.forget(slot.problem)
        with noting(self.problems, slot.problem):
            if slot not in self._certificates:
                self._certificates[slot] = self._twice(partial(self._certificate, slot))
            certificate = self._certificates[slot]
            if certificate and certificate.public_key.kind is KeyKind.RSA:
                key = certificate.public_key
        if certificate is None:
            return None
        usage = certified_usage(key, certificate) if key else Usage(0)
        return Credential(slot, key, certificate, usage, PinRule.ONCE)

    def is_settled(self, slot: KeySlot, found: Credential | None) -> bool:
        return slot.problem not in self.problems.unread

    def forget(self, slot: KeySlot) -> None:
        self._certificates.pop(slot, None)
        self._edge.defaults.discard(self._layout.keys[slot])
        CardCache(self.card_id, self._settings).drop(slot.name)

    def _select_container(self, container: Container) -> bool:
        location = self._layout.containers.get(container) or self._by_id.get(container.id)
        if location is None:
            return False
        # The CHUID is its applet's default object, which some cards will not select by name.
        is_chuid = container == containers.CHUID
        return self._edge.try_select(location) or (
            is_chuid and self._edge.try_select(Location(location.aid))
        )

    def has(self, container: Container) -> bool:
        return self._select_container(container)

    def read(self, container: Container) -> Content | None:
        return self._twice(partial(self._read, container))

    def _read(self, container: Container) -> Content | None:
        if not self._select_container(container):
            return None
        if container == containers.CHUID and not self._edge.has_buffers():
            content = self._edge.read_binary()
        else:
            content = self._edge.read_container(container.private)[0]
        return content if content.data else None

    def compute(self, credential: Credential, usage: Usage, data: bytes) -> bytes:
        self._edge.select(self._layout.keys[credential.slot])
        return self._edge.compute(data)
