"""The questions that a report puts to a card. None writes, presents a secret or uses a key.

They are the same whatever pivp11 makes of the card, so one that it cannot open has a report too.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import takewhile

from pivp11 import containers
from pivp11.cac import names, properties
from pivp11.cac.edge import FIRST_V1_BLOCK, TAGS, CacEdge
from pivp11.cac.layout import names_cac_keys
from pivp11.cac.names import CacIns, Location
from pivp11.containers import ccc, chuid
from pivp11.containers.content import Content
from pivp11.containers.stored_certificate import CERTIFICATE_TAG
from pivp11.errors import CardError, CouldNotTell, LoginRequired, Malformed
from pivp11.iso7816 import apdu
from pivp11.iso7816.apdu import SHORT, Command, Ins, Reply, Status
from pivp11.iso7816.channel import PlainChannel
from pivp11.piv.standard import slots
from pivp11.piv.standard.edge import get_command, unwrap
from pivp11.piv.standard.properties import AID, GLOBAL_PIN, PIV_PIN, PUK
from pivp11.piv.tokens import yubikey
from pivp11.piv.tokens.yubikey import YubicoIns
from pivp11.report import naming, outline
from pivp11.report.document import FAILED, Exchange, Report, Step
from pivp11.report.naming import NEEDS_PIN
from pivp11.report.outline import Outliner, hole
from pivp11.report.tap import Seen, Tap
from pivp11.system.record import replace

Describe = Callable[[bytes], str]
_SELECT_PIV = apdu.select(AID)
_TAGS = [each.tag for each in (*containers.PIV, *slots.CERTIFICATES.values())]
_SECRETS = (PIV_PIN, PUK, slots.ADMIN_KEY, yubikey.SENSOR)
_ACAS = (names.ACA_AID, names.ALT_ACA_AID)
_KEY_APPLETS = [names.dod_aid(0x100 + number) for number in range(names.MAX_KEYS)]
_PERSONAL = (names.PERSON, names.PERSONNEL)
_MOST_APPLETS, _MOST_OBJECTS, _GLANCE = 64, 32, 8


class Questions:
    """Each method is called within a transaction on a tapped connection, and may be repeated."""

    def __init__(self, report: Report, tap: Tap) -> None:
        self._report, self._tap, self._outliner = report, tap, Outliner()
        self._place, self._after_pin, self._class = "", False, 0x80
        self._channel: PlainChannel
        self._has_cac_tries = False
        self._again: dict[tuple[str, str], Callable[[], object]] = {}  # once the PIN is verified

    def _add(self, made: Exchange) -> None:
        """In place of an earlier answer to the same question."""
        key = made.ask, made.place, made.after_pin
        others = [e for e in self._report.answers if (e.ask, e.place, e.after_pin) != key]
        self._report.answers = [*others, made]

    def _note(self, command: Command, reply: Reply, shown: str, started: float) -> None:
        ms = round(1000 * (time.monotonic() - started))
        place, ask = naming.place_for(command, self._place), naming.ask_of(command)
        status = f"{reply.status:04X}"
        self._add(Exchange(ask, status, place, self._after_pin, len(reply.data), ms, shown))

    def _send(self, command: Command) -> Reply:
        try:
            return self._channel.exchange(command)
        except Malformed:  # it never ends
            return Reply(b"", Status.LOST)

    def _ask(self, command: Command, describe: Describe = hole, twice: bool = False) -> Reply:
        """With `twice`, or after a refusal that the PIN may lift, it is asked after that too."""
        started, reply = time.monotonic(), self._send(command)
        self._note(command, reply, (describe if reply.ok else hole)(reply.data), started)
        if twice or (reply.status in NEEDS_PIN and command.ins == Ins.GET_DATA):
            self._again[self._place, naming.ask_of(command)] = partial(self._ask, command, describe)
        if reply.ok:
            self._place = naming.place_after(command, self._place)
        return reply

    def _shaped(self, shape: outline.Shape) -> Describe:
        return lambda data: self._outliner.reply(data, shape)

    def before_pin(self, channel: PlainChannel) -> None:
        """Just after a reset."""
        self._channel, self._place, start = channel, "", len(self._tap.seen)
        has_cac, long_object = True, None
        self._report.atr = outline.of_atr(channel.connection.atr, b"")
        self._report.protocol = "T=0" if channel.connection.uses_t0 else "T=1"
        if self._ask(_SELECT_PIV, self._shaped(outline.SELECTED)).ok:
            found = {tag: self._object(tag) for tag in _TAGS}
            self._token_and_keys(found)
            long_object = max(found, key=lambda tag: len(found[tag]))
            has_cac = not any(found.values())
            with suppress(Malformed, IndexError):
                content = unwrap(containers.CCC.tag, found[containers.CCC.tag])
                has_cac = names_cac_keys(ccc.parse(Content(content)))
        blocks = [each.size for each in self._tap.seen[start:] if each.has_more and each.size]
        self._report.block = max(blocks, default=SHORT)
        if long_object and len(found[long_object]) > _GLANCE and not channel.connection.uses_t0:
            self._glance(long_object)
        if has_cac:
            self._cac()

    def after_pin(self, channel: PlainChannel, of_piv: bool) -> None:
        """Just after the PIN has gone to the PIV application, or else to the CAC's."""
        self._channel, self._after_pin, self._place = channel, True, naming.PIV if of_piv else ""
        for (place, _), ask in list(self._again.items()):
            if (place == naming.PIV) == of_piv and self._go_to(place):
                ask()
        states = [Command(Ins.VERIFY, 0, each) for each in (PIV_PIN, GLOBAL_PIN) if of_piv]
        if verified := next((each for each in states if self._send(each).ok), None):
            self._send(_SELECT_PIV)
            self._report.select_ends_login = not self._send(verified).ok

    def note_login(self, seen: list[Seen]) -> None:
        """Of one that failed, unless the PIN was merely wrong."""
        for each in (e for e in seen if e.command.ins == Ins.VERIFY and e.command.data):
            if not (each.is_taken or each.status >> 8 == 0x63):
                place = naming.place_for(each.command, each.place)
                self._add(Exchange(naming.ask_of(each.command), f"{each.status:04X}", place))

    def note_use(self, seen: list[Seen], step: Step, after_pin: bool) -> None:
        """The card's last word on a key. A right result has no size here: ECDSA's varies."""
        uses = [number for number, each in enumerate(seen) if each.command.ins in naming.KEY_USES]
        if not uses:
            return
        last, *after = seen[uses[-1] :]
        parts = [last, *takewhile(lambda each: each.command.ins == Ins.GET_RESPONSE, after)]
        status, size = parts[-1].status, sum(each.size for each in parts)
        ask = naming.ask_of(last.command) + naming.DERIVE * (step.step == "derive")
        made = Exchange(ask, f"{status:04X}", last.place, after_pin)
        made.ms = round(1000 * sum(each.seconds for each in (*seen[uses[0] : uses[-1]], *parts)))
        if step.result == FAILED and not any(each.is_wrapped for each in parts):
            made.size, made.reply = size, f"<{size}>" if size else "()" * (status == Status.OK)
        self._add(made)

    def _object(self, tag: int) -> bytes:
        reply = self._ask(get_command(tag), self._shaped(outline.of_object(tag)))
        return reply.data if reply.ok else b""

    def _token_and_keys(self, found: dict[int, bytes]) -> None:
        for reference in (PIV_PIN, GLOBAL_PIN):
            self._ask(Command(Ins.VERIFY, 0, reference), twice=True)
        self._ask(Command(Ins.VERIFY, 0xFF, PIV_PIN))
        version = self._ask(
            Command(YubicoIns.GET_VERSION, le=SHORT),
            lambda data: data.hex().upper() if len(data) == 3 else hole(data),
        )
        listed = dict[int, Reply]()
        if version.ok and version.data:
            serial = self._ask(Command(YubicoIns.GET_SERIAL, le=SHORT), outline.of_serial).data
            self._report.atr = outline.of_atr(self._channel.connection.atr, serial)
            for reference in (*_SECRETS, *map(slots.reference, slots.ALL)):
                describe = Command(YubicoIns.GET_METADATA, 0, reference, le=SHORT)
                listed[reference] = self._ask(describe, self._shaped(outline.METADATA))
            for tag in (yubikey.ADMIN_DATA, yubikey.ATTESTATION_CERTIFICATE):
                self._object(tag)
        for slot in slots.ALL:  # for its word for an empty slot
            reference, algorithm = slots.reference(slot), slots.ALGORITHM_IDS["P-256"]
            shown = found[slots.CERTIFICATES[slot].tag], listed.get(reference, version).data
            if max(map(len, shown)) < 32:
                probe = Command(Ins.GENERAL_AUTHENTICATE, algorithm, reference, naming.PROBE, SHORT)
                self._ask(probe, twice=True)

    def _glance(self, tag: int) -> None:
        start = len(self._tap.seen)
        self._send(replace(get_command(tag), le=_GLANCE))
        first = self._tap.seen[start]
        if not first.is_taken:
            is_le = first.status & 0xFF00 == Status.WRONG_LE
            self._report.short_le = f"{Status.WRONG_LE if is_le else first.status:04X}"
        elif first.size != _GLANCE:
            self._report.short_le = "ignored"
        else:
            self._report.short_le = "obeyed" if first.has_more else "cut"

    def _go_to(self, place: str) -> bool:
        if place == self._place:
            return True
        aid, identifier = map(bytes.fromhex, place.partition("/")[::2])
        steps = [apdu.select(aid, None), Command(Ins.SELECT, 0x02, 0, identifier)]
        is_there = all(self._send(each).ok for each in steps if each.data)
        self._place = place if is_there else ""
        return is_there

    def _ask_cac(self, command: Command, describe: Describe = hole) -> Reply:
        """Cards disagree on the class byte."""
        reply = self._ask(replace(command, cla=self._class), describe)
        if reply.status == Status.UNKNOWN_CLASS:
            reply = self._ask(replace(command, cla=self._class ^ 0x80), describe)
            self._class ^= 0x80 * (reply.status != Status.UNKNOWN_CLASS)
        return reply

    def _cac(self) -> None:
        first = [names.CCC_AID, *_ACAS, *_KEY_APPLETS, names.TRANSITIONAL_AID]
        wanted = {aid: list[int]() for aid in (*first, *(names.dod_aid(c.id) for c in _PERSONAL))}
        wanted[names.TRANSITIONAL_AID] += [each.id for each in names.TRANSITIONAL]
        lists, done = {Location(names.CCC_AID)}, set[bytes]()
        while left := [aid for aid in wanted if aid not in done][: _MOST_APPLETS - len(done)]:
            aid = left[0]
            done.add(aid)
            if not self._ask(apdu.select(aid, None), self._shaped(outline.SELECTED)).ok:
                continue
            self._applet(aid, wanted)
            for identifier in [None, *dict.fromkeys(wanted[aid])][:_MOST_OBJECTS]:
                if identifier is not None:
                    self._go_to(aid.hex().upper())
                    if not self._ask(Command(Ins.SELECT, 0x02, 0, identifier.to_bytes(2))).ok:
                        continue
                is_list = Location(aid, identifier) in lists or aid == names.CCC_AID
                content = self._container(is_list)
                with suppress(Malformed):
                    found = ccc.parse(content if is_list else Content(b""))
                    for url in filter(None, (*found.urls, found.next)):
                        wanted.setdefault(url.aid, []).append(url.object_id)
                    if found.next:
                        lists.add(Location(found.next.aid, found.next.object_id))

    def _cac_tries(self) -> None:
        """Once, and where any program that logs in would ask."""
        if not self._has_cac_tries:
            self._has_cac_tries = True
            self._ask(Command(Ins.VERIFY), twice=True)

    def _applet(self, aid: bytes, wanted: dict[bytes, list[int]]) -> None:
        """Adds the applets and objects that it names."""

        def describe(data: bytes) -> str:
            return self._outliner.content(data, outline.APPLET, simple=True)

        if aid == names.ALT_ACA_AID:
            self._cac_tries()
        with suppress(Malformed):
            said = self._ask_cac(Command(CacIns.GET_PROPERTIES, 0x01, le=SHORT), describe)
            wanted[aid] += [each.id for each in properties.parse_objects(said.data)]
        if aid in _ACAS:
            with suppress(Malformed):
                said = self._ask_cac(Command(CacIns.GET_ACR, 0x21, le=SHORT), describe)
                for named in properties.parse_applet_table(said.data):
                    if len(named) == len(aid) and named[:5] in (names.DOD_RID, names.GSC_RID):
                        wanted.setdefault(named, [])

    def _whole(self, first: Command, read: Callable[[], bytes], describe: Describe) -> bytes | None:
        """A read of many steps, which is noted as one. None if its first is refused."""
        reply = (self._ask_cac if first.cla else self._ask)(first)
        if not (reply.ok or reply.status >> 8 == 0x63):
            if reply.status in NEEDS_PIN:
                again = partial(self._whole, first, read, describe)
                self._again[self._place, naming.ask_of(first)] = again
            return None
        started = time.monotonic()
        try:
            reply = Reply(read(), Status.OK)
        except (CardError, CouldNotTell, LoginRequired, Malformed):
            reply = Reply(b"", self._tap.seen[-1].status)
        first = replace(first, cla=first.cla and self._class)
        self._note(first, reply, describe(reply.data), started)
        return reply.data

    def _container(self, is_list: bool) -> Content:
        def describe(data: bytes) -> str:
            shape, content = outline.CCC if is_list else outline.OTHER, Content(data, simple=True)
            with suppress(Malformed):
                if chuid.ids_in(content) != chuid.CardIds():
                    shape = outline.CHUID
                elif len(content.get(CERTIFICATE_TAG) or b"") > FIRST_V1_BLOCK:
                    shape = outline.CERTIFICATE
            return self._outliner.content(data, shape, simple=True)

        def v1_certificate() -> bytes:
            place, self._place = self._place, ""
            self._go_to(place)  # which starts it anew
            return b"".join(CacEdge(self._channel).v1_blocks())

        def describe_v1(data: bytes) -> str:
            return f"{data[:1].hex()} {self._outliner.left_out('certificate', data[1:])}".strip()

        buffer = Command(CacIns.READ_BUFFER, data=bytes([TAGS, 2]), le=2, cla=0x80)
        data = self._whole(
            buffer, lambda: CacEdge(self._channel).read_container()[0].data, describe
        )
        if data is None and self._place.startswith(names.TRANSITIONAL_AID.hex().upper()):
            binary = Command(CacIns.READ_BINARY, le=2)
            data = self._whole(binary, lambda: CacEdge(self._channel).read_binary().data, describe)
        elif data is None and bytes.fromhex(self._place.partition("/")[0]) in _KEY_APPLETS:
            start = Command(CacIns.GET_CERTIFICATE, le=FIRST_V1_BLOCK, cla=0x80)
            data = self._whole(start, v1_certificate, describe_v1)
        if any("certificate" in each.reply for each in self._report.answers[-1:]):
            self._cac_tries()
            # For its word for "log in first". No key takes a single byte.
            self._ask_cac(Command(CacIns.SIGN_DECRYPT, data=b"\0", le=SHORT))
        return Content(data or b"", simple=True)
