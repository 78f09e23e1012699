"""The questions for a CAC's own applets, which are found as they name one another."""

import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from pivp11.cac import identifiers, properties
from pivp11.cac.commands import FIRST_V1_BLOCK, TAGS, CacEdge, ClassByte
from pivp11.cac.identifiers import CacIns, Location
from pivp11.containers import ccc, chuid
from pivp11.containers.content import Content
from pivp11.containers.stored_certificate import CERTIFICATE_TAG
from pivp11.errors import CardError, CouldNotTell, LoginRequired, Malformed
from pivp11.iso7816 import apdu
from pivp11.iso7816.apdu import SHORT, Command, Ins, Reply, Status
from pivp11.report import command_names, reply_outline
from pivp11.report.apdu_watch import Tap
from pivp11.report.asker import Asker, Describe
from pivp11.report.command_names import NEEDS_PIN
from pivp11.report.reply_outline import hole
from pivp11.report.report_file import Report
from pivp11.system.record import replace

_ACAS = (identifiers.ACA_AID, identifiers.ALT_ACA_AID)
_KEY_APPLETS = [identifiers.dod_aid(0x100 + number) for number in range(identifiers.MAX_KEYS)]
_PERSONAL = [identifiers.dod_aid(each.id) for each in (identifiers.PERSON, identifiers.PERSONNEL)]
_RIDS = (identifiers.DOD_RID, identifiers.GSC_RID)
_MOST_APPLETS, _MOST_OBJECTS = 64, 32


class CacQuestions:
    def __init__(self, asker: Asker, report: Report, tap: Tap) -> None:
        self._asker, self._report, self._tap = asker, report, tap
        self._class, self._has_tries = ClassByte(), False
        self._wanted: dict[bytes, list[int]]  # each applet's objects
        self._lists: set[Location]  # where the CCC goes on

    def _ask(self, command: Command, describe: Describe = hole) -> Reply:
        return self._class.send(partial(self._asker.ask, describe=describe), command)

    def ask_all(self) -> None:
        first = [identifiers.CCC_AID, *_ACAS, *_KEY_APPLETS, identifiers.TRANSITIONAL_AID]
        self._wanted = {aid: [] for aid in (*first, *_PERSONAL)}
        self._wanted[identifiers.TRANSITIONAL_AID] += [each.id for each in identifiers.TRANSITIONAL]
        self._lists, done = set(), set[bytes]()
        while left := [aid for aid in self._wanted if aid not in done][: _MOST_APPLETS - len(done)]:
            aid = left[0]
            done.add(aid)
            select = apdu.select(aid, None)
            if self._asker.ask(select, self._asker.shaped(reply_outline.SELECTED)).ok:
                self._applet(aid)
                for identifier in [None, *dict.fromkeys(self._wanted[aid])][:_MOST_OBJECTS]:
                    self._object(aid, identifier)

    def _object(self, aid: bytes, identifier: int | None) -> None:
        """Adds the applets and objects that it names, if it is a part of the CCC."""
        if identifier is not None:
            self._asker.go_to(aid.hex().upper())
            if not self._asker.ask(Command(Ins.SELECT, 0x02, 0, identifier.to_bytes(2))).ok:
                return
        is_list = aid == identifiers.CCC_AID or Location(aid, identifier) in self._lists
        content = self._container(is_list)
        with suppress(Malformed):
            found = ccc.parse(content if is_list else Content(b""))
            for url in filter(None, (*found.urls, found.next)):
                self._wanted.setdefault(url.aid, []).append(url.object_id)
            if found.next:
                self._lists.add(Location(found.next.aid, found.next.object_id))

    def _ask_tries(self) -> None:
        """Once, and where any program that logs in would ask."""
        if not self._has_tries:
            self._has_tries = True
            self._asker.ask(Command(Ins.VERIFY), twice=True)

    def _applet(self, aid: bytes) -> None:
        """Adds the applets and objects that it names."""

        def describe(data: bytes) -> str:
            return self._asker.outliner.content(data, reply_outline.APPLET, simple=True)

        if aid == identifiers.ALT_ACA_AID:
            self._ask_tries()
        with suppress(Malformed):
            said = self._ask(Command(CacIns.GET_PROPERTIES, 0x01, le=SHORT), describe)
            self._wanted[aid] += [each.id for each in properties.parse_objects(said.data)]
        if aid in _ACAS:
            with suppress(Malformed):
                said = self._ask(Command(CacIns.GET_ACR, 0x21, le=SHORT), describe)
                for named in properties.parse_applet_table(said.data):
                    if len(named) == len(aid) and named[:5] in _RIDS:
                        self._wanted.setdefault(named, [])

    def _whole(self, first: Command, read: Callable[[], bytes], describe: Describe) -> bytes | None:
        """A read of many steps, which is noted as one. None if its first is refused."""
        reply = (self._ask if first.cla else self._asker.ask)(first)
        if not (reply.ok or reply.status >> 8 == 0x63):
            if reply.status in NEEDS_PIN:
                again = partial(self._whole, first, read, describe)
                self._asker.again[self._asker.place, command_names.ask_of(first)] = again
            return None
        started = time.monotonic()
        try:
            reply = Reply(read(), Status.OK)
        except (CardError, CouldNotTell, LoginRequired, Malformed):
            reply = Reply(b"", self._tap.seen[-1].status)
        first = replace(first, cla=first.cla and self._class.value)
        self._asker.note(first, reply, describe(reply.data), started)
        return reply.data

    def _container(self, is_list: bool) -> Content:
        def describe(data: bytes) -> str:
            shape = reply_outline.CCC if is_list else reply_outline.OTHER
            content = Content(data, simple=True)
            with suppress(Malformed):
                if chuid.ids_in(content) != chuid.CardIds():
                    shape = reply_outline.CHUID
                elif len(content.get(CERTIFICATE_TAG) or b"") > FIRST_V1_BLOCK:
                    shape = reply_outline.CERTIFICATE
            return self._asker.outliner.content(data, shape, simple=True)

        def v1_certificate() -> bytes:
            place, self._asker.place = self._asker.place, ""
            self._asker.go_to(place)  # which starts it anew
            return b"".join(CacEdge(self._asker.channel).v1_blocks())

        def describe_v1(data: bytes) -> str:
            rest = self._asker.outliner.left_out("certificate", data[1:])
            return f"{data[:1].hex()} {rest}".strip()

        buffer = Command(CacIns.READ_BUFFER, data=bytes([TAGS, 2]), le=2, cla=0x80)
        data = self._whole(
            buffer, lambda: CacEdge(self._asker.channel).read_container()[0].data, describe
        )
        applet = self._asker.place.partition("/")[0]
        if data is None and applet.startswith(identifiers.TRANSITIONAL_AID.hex().upper()):
            binary = Command(CacIns.READ_BINARY, le=2)
            data = self._whole(
                binary, lambda: CacEdge(self._asker.channel).read_binary().data, describe
            )
        elif data is None and bytes.fromhex(applet) in _KEY_APPLETS:
            start = Command(CacIns.GET_CERTIFICATE, le=FIRST_V1_BLOCK, cla=0x80)
            data = self._whole(start, v1_certificate, describe_v1)
        if any("certificate" in each.reply for each in self._report.answers[-1:]):
            self._ask_tries()
            # For its word for "log in first". No key takes a single byte.
            self._ask(Command(CacIns.SIGN_DECRYPT, data=b"\0", le=SHORT))
        return Content(data or b"", simple=True)
