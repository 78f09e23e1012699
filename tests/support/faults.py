"""One fault at one APDU of a job, and what must hold afterwards, wherever it falls."""

import os
import shutil
from collections import Counter
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

from pivp11.errors import CardReset
from pivp11.token import pin_memory
from pivp11.virtual.applets.base import Refusal
from support.cards import SELECT_OTHER, Card, snapshot

FAULTS = (
    "6F00",
    "6D00",
    "6982",
    "6985",
    "select",  # another program selects an applet that knows none of our commands
    "select-6A82",  # or one that answers them as an absent object is answered
    "reset",  # which PC/SC reports
    "silent-reset",
    "cut",  # the command is run, and half of its reply's data arrives
    "lost",  # the command is run, and no reply arrives
)


def name_of(apdu):
    """An APDU's header, and the object or applet that it names."""
    named = apdu[5 : 5 + min(apdu[4], 7)] if apdu[1] == 0xA4 else b""
    if apdu[1] in (0xCB, 0xDB) and apdu[5:6] == b"\x5c":
        named = apdu[7 : 7 + apdu[6]]
    return (apdu[1:4] + named).hex().upper() + "+" * (apdu[1] == 0x20 and len(apdu) > 5)


class FaultyReader:
    """A connection. A position is an APDU's name, and how many of that name came before."""

    uses_t0, max_data, has_pin_pad = False, 256, False

    def __init__(self, card, position=None, fault=None):
        self.card, self.atr, self.position, self.fault = card, card.atr, position, fault
        self.positions, self.struck, self._seen = [], False, Counter()
        self.fewest_tries = self._tries()

    def _tries(self):
        return {reference: each.tries for reference, each in self.card.state.secrets.items()}

    def transmit(self, apdu):
        name = name_of(apdu)
        self.positions.append(f"{name}/{self._seen[name]}")
        self._seen[name] += 1
        try:
            if self.positions[-1] != self.position:
                return self.card.transmit(apdu)
            self.struck = True
            return self._strike(apdu)
        finally:
            for reference, tries in self._tries().items():
                self.fewest_tries[reference] = min(self.fewest_tries[reference], tries)

    def _strike(self, apdu):
        card, fault = self.card, self.fault
        if fault[0].isdigit():
            return bytes.fromhex(fault)
        if fault == "select-6A82":
            card.applets[-1].handle = mock.Mock(side_effect=Refusal(0x6A82))
        if fault.startswith("select"):
            card.transmit(bytes.fromhex(SELECT_OTHER))
        if fault.endswith("reset"):
            card.reset()
        if fault == "reset":
            raise CardReset
        answer = card.transmit(apdu)
        if fault == "cut":
            return answer[: (len(answer) - 2) // 2] + answer[-2:]
        return b"" if fault == "lost" else answer

    def reset(self):
        self.card.reset()

    def is_alive(self):
        return True

    def begin(self):
        """There is nobody to share the card with, and nothing to let go of."""

    end = reconnect = close = begin


@contextmanager
def inserted(reader):
    """As a new process would find it, for the command and for the library in this process."""
    Path("card").touch()
    pin_memory._by_card.clear()
    with (
        mock.patch.dict(os.environ, PIVP11_VIRTUAL_CARD="card", PIVP11_ENGINE="embedded"),
        mock.patch("pivp11.virtual.reader.VirtualConnection", lambda *_: reader),
    ):
        yield


def _keys(state):
    return {each.pkcs8 for each in state.keys.values()}


class Sweep:
    """`job` has `card()`, `prepare(card)`, `run(card, again)`, `check(before, after)` and more."""

    def __init__(self, job):
        self.job, self._home, self._saved = job, Path.home(), Path("saved home")
        self.start = job.card()
        card = self._card()
        with inserted(FaultyReader(card)):
            job.prepare(card)
        self.start = card.state
        shutil.rmtree(self._saved, ignore_errors=True)
        shutil.copytree(self._home, self._saved)
        self.positions = self.attempt(None, None).positions

    def _card(self):
        card = Card(snapshot(self.start))
        self.job.bend(card)
        return card

    def _run(self, reader, again):
        job, state = self.job, reader.card.state
        with inserted(reader):
            done = job.run(reader.card, again)
        assert _keys(self.start) - job.may_lose(self.start) <= _keys(state), "a key is gone"
        for reference, each in self.start.secrets.items():
            assert job.spends_tries or reader.fewest_tries[reference] >= each.tries, "a try is lost"
        if job.is_refused:
            assert not done, "it went ahead without consent"
        elif done:
            job.check(self.start, state)
        return done

    def attempt(self, position, fault):
        shutil.rmtree(self._home)
        shutil.copytree(self._saved, self._home)
        reader = FaultyReader(self._card(), position, fault)
        if not self._run(reader, again=False) and not self.job.is_refused:
            assert position and not self.job.heals, f"it failed: {self.job.said}"
            reader.card.reset()
            second = self._run(FaultyReader(reader.card), again=True)
            assert second, f"a second run does not finish: {self.job.said}"
        return reader

    def failures(self, cases):
        found = []
        for position, fault in cases:
            try:
                self.attempt(position, fault)
            except AssertionError as problem:
                found.append(f"{position} {fault}: {str(problem)[:200]}")
        return found

    @property
    def cases(self):
        return [(position, fault) for position in self.positions for fault in FAULTS]
