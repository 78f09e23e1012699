"""Puts one question to a card, and notes the outline of its answer in the report."""

import time
from collections.abc import Callable
from functools import partial

from pivp11.errors import Malformed
from pivp11.iso7816 import apdu
from pivp11.iso7816.apdu import Command, Ins, Reply, Status
from pivp11.iso7816.channel import PlainChannel
from pivp11.report import command_names, reply_outline
from pivp11.report.command_names import NEEDS_PIN
from pivp11.report.reply_outline import Outliner, hole
from pivp11.report.report_file import Exchange, Report

Describe = Callable[[bytes], str]


class Asker:
    def __init__(self, report: Report) -> None:
        self._report, self.outliner = report, Outliner()
        self.place, self.after_pin = "", False
        self.channel: PlainChannel
        self.again: dict[tuple[str, str], Callable[[], object]] = {}  # once the PIN is verified

    def start(self, channel: PlainChannel, place: str, after_pin: bool) -> None:
        self.channel, self.place, self.after_pin = channel, place, after_pin

    def add(self, made: Exchange) -> None:
        """In place of an earlier answer to the same question."""
        key = made.ask, made.place, made.after_pin
        others = [e for e in self._report.answers if (e.ask, e.place, e.after_pin) != key]
        self._report.answers = [*others, made]

    def note(self, command: Command, reply: Reply, shown: str, started: float) -> None:
        ms = round(1000 * (time.monotonic() - started))
        place, ask = command_names.place_for(command, self.place), command_names.ask_of(command)
        status = f"{reply.status:04X}"
        self.add(Exchange(ask, status, place, self.after_pin, len(reply.data), ms, shown))

    def send(self, command: Command) -> Reply:
        try:
            return self.channel.exchange(command)
        except Malformed:  # it never ends
            return Reply(b"", Status.LOST)

    def ask(self, command: Command, describe: Describe = hole, twice: bool = False) -> Reply:
        """With `twice`, or after a refusal that the PIN may lift, it is asked after that too."""
        started, reply = time.monotonic(), self.send(command)
        self.note(command, reply, (describe if reply.ok else hole)(reply.data), started)
        if twice or (reply.status in NEEDS_PIN and command.ins == Ins.GET_DATA):
            again = partial(self.ask, command, describe)
            self.again[self.place, command_names.ask_of(command)] = again
        if reply.ok:
            self.place = command_names.place_after(command, self.place)
        return reply

    def shaped(self, shape: reply_outline.Shape) -> Describe:
        return lambda data: self.outliner.reply(data, shape)

    def go_to(self, place: str) -> bool:
        if place == self.place:
            return True
        aid, identifier = map(bytes.fromhex, place.partition("/")[::2])
        steps = [apdu.select(aid, None), Command(Ins.SELECT, 0x02, 0, identifier)]
        is_there = all(self.send(each).ok for each in steps if each.data)
        self.place = place if is_there else ""
        return is_there
