"""The questions that a report puts to a card. None writes, presents a secret or uses a key.

They are the same whatever pivp11 makes of the card, so one that it cannot open has a report too.
"""

from contextlib import suppress
from itertools import takewhile

from pivp11 import containers
from pivp11.cac.data_models import names_cac_keys
from pivp11.containers import ccc
from pivp11.containers.content import Content
from pivp11.errors import Malformed
from pivp11.iso7816 import apdu
from pivp11.iso7816.apdu import SHORT, Command, Ins, Reply, Status
from pivp11.iso7816.channel import PlainChannel
from pivp11.piv.standard import slots
from pivp11.piv.standard.commands import get_command, unwrap
from pivp11.piv.standard.properties import AID, GLOBAL_PIN, PIV_PIN, PUK
from pivp11.piv.tokens import yubikey
from pivp11.piv.tokens.yubikey import YubicoIns
from pivp11.report import command_names, reply_outline
from pivp11.report.apdu_watch import Seen, Tap
from pivp11.report.asker import Asker
from pivp11.report.questions_cac import CacQuestions
from pivp11.report.reply_outline import hole
from pivp11.report.report_file import FAILED, Exchange, Report, Step
from pivp11.system.record import replace

_SELECT_PIV = apdu.select(AID)
_TAGS = [each.tag for each in (*containers.PIV, *slots.CERTIFICATES.values())]
_SECRETS = (PIV_PIN, PUK, slots.ADMIN_KEY, yubikey.SENSOR)
_GLANCE = 8


class Questions:
    """Each method is called within a transaction on a tapped connection, and may be repeated."""

    def __init__(self, report: Report, tap: Tap) -> None:
        self._report, self._tap, self._asker = report, tap, Asker(report)
        self._cac = CacQuestions(self._asker, report, tap)

    def before_pin(self, channel: PlainChannel) -> None:
        """Just after a reset."""
        self._asker.start(channel, "", after_pin=False)
        start, has_cac, long_object = len(self._tap.seen), True, None
        self._report.atr = reply_outline.of_atr(channel.connection.atr, b"")
        self._report.protocol = "T=0" if channel.connection.uses_t0 else "T=1"
        if self._asker.ask(_SELECT_PIV, self._asker.shaped(reply_outline.SELECTED)).ok:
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
            self._cac.ask_all()

    def after_pin(self, channel: PlainChannel, of_piv: bool) -> None:
        """Just after the PIN has gone to the PIV application, or else to the CAC's."""
        self._asker.start(channel, command_names.PIV if of_piv else "", after_pin=True)
        for (place, _), ask in list(self._asker.again.items()):
            if (place == command_names.PIV) == of_piv and self._asker.go_to(place):
                ask()
        states = [Command(Ins.VERIFY, 0, each) for each in (PIV_PIN, GLOBAL_PIN) if of_piv]
        if verified := next((each for each in states if self._asker.send(each).ok), None):
            self._asker.send(_SELECT_PIV)
            self._report.select_ends_login = not self._asker.send(verified).ok

    def note_login(self, seen: list[Seen]) -> None:
        """Of one that failed, unless the PIN was merely wrong."""
        for each in seen:
            has_pin = each.command.ins == Ins.VERIFY and each.command.data
            if has_pin and not (each.is_taken or each.status >> 8 == 0x63):
                ask = command_names.ask_of(each.command)
                place = command_names.place_for(each.command, each.place)
                self._asker.add(Exchange(ask, f"{each.status:04X}", place))

    def note_use(self, seen: list[Seen], step: Step, after_pin: bool) -> None:
        """The card's last word on a key. A right result has no size here: ECDSA's varies."""
        uses = [at for at, each in enumerate(seen) if each.command.ins in command_names.KEY_USES]
        if not uses:
            return
        last, *after = seen[uses[-1] :]
        parts = [last, *takewhile(lambda each: each.command.ins == Ins.GET_RESPONSE, after)]
        status, size = parts[-1].status, sum(each.size for each in parts)
        ask = command_names.ask_of(last.command)
        if step.step == "derive":
            ask += command_names.DERIVE
        made = Exchange(ask, f"{status:04X}", last.place, after_pin)
        made.ms = round(1000 * sum(each.seconds for each in (*seen[uses[0] : uses[-1]], *parts)))
        if step.result == FAILED and not any(each.is_wrapped for each in parts):
            if size:
                made.size, made.reply = size, f"<{size}>"
            elif status == Status.OK:
                made.reply = "()"
        self._asker.add(made)

    def _object(self, tag: int) -> bytes:
        reply = self._asker.ask(get_command(tag), self._asker.shaped(reply_outline.of_object(tag)))
        return reply.data if reply.ok else b""

    def _token_and_keys(self, found: dict[int, bytes]) -> None:
        ask = self._asker.ask
        for reference in (PIV_PIN, GLOBAL_PIN):
            ask(Command(Ins.VERIFY, 0, reference), twice=True)
        ask(Command(Ins.VERIFY, 0xFF, PIV_PIN))
        version = ask(
            Command(YubicoIns.GET_VERSION, le=SHORT),
            lambda data: data.hex().upper() if len(data) == 3 else hole(data),
        )
        listed = dict[int, Reply]()
        if version.ok and version.data:
            serial = ask(Command(YubicoIns.GET_SERIAL, le=SHORT), reply_outline.of_serial).data
            self._report.atr = reply_outline.of_atr(self._asker.channel.connection.atr, serial)
            for reference in (*_SECRETS, *map(slots.reference, slots.ALL)):
                describe = Command(YubicoIns.GET_METADATA, 0, reference, le=SHORT)
                listed[reference] = ask(describe, self._asker.shaped(reply_outline.METADATA))
            for tag in (yubikey.ADMIN_DATA, yubikey.ATTESTATION_CERTIFICATE):
                self._object(tag)
        for slot in slots.ALL:  # for its word for an empty slot
            reference, algorithm = slots.reference(slot), slots.ALGORITHM_IDS["P-256"]
            shown = found[slots.CERTIFICATES[slot].tag], listed.get(reference, version).data
            if max(map(len, shown)) < 32:
                probe = Command(
                    Ins.GENERAL_AUTHENTICATE, algorithm, reference, command_names.PROBE, SHORT
                )
                ask(probe, twice=True)

    def _glance(self, tag: int) -> None:
        start = len(self._tap.seen)
        self._asker.send(replace(get_command(tag), le=_GLANCE))
        first = self._tap.seen[start]
        if not first.is_taken:
            is_le = first.status & 0xFF00 == Status.WRONG_LE
            self._report.short_le = f"{Status.WRONG_LE if is_le else first.status:04X}"
        elif first.size != _GLANCE:
            self._report.short_le = "ignored"
        else:
            self._report.short_le = "obeyed" if first.has_more else "cut"
