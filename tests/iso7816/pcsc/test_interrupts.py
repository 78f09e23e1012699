"""Ctrl-C in a Python host can come between any two calls."""

import signal
import sys
from contextlib import closing, suppress

from pivp11.readers import Readers
from pivp11.system.settings import Settings
from pivp11.token.transactions import Link


def interrupted(action, at):
    """Python runs a signal's handler as a function starts, or as a built-in one returns."""
    seen = [0]

    def watch(frame, event, _):
        if event in ("call", "c_return") and "pivp11" in frame.f_code.co_filename:
            seen[0] += 1
            if seen[0] == at:
                raise KeyboardInterrupt

    with suppress(KeyboardInterrupt):
        sys.setprofile(watch)
        try:
            action()
        finally:
            sys.setprofile(None)
    return seen[0] >= at


def test_an_interrupt_leaves_no_card_locked_and_no_signal_blocked(insert):
    insert()
    settings = Settings()
    settings.timeout = 5
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, ())
    with closing(Readers(settings)) as readers:
        name, insertion = next(iter(readers.poll().items()))
        ours, theirs = (Link(readers.connect(name, insertion), settings) for _ in range(2))

        def use(link=ours):
            return link.run(lambda: link.connection.transmit(bytes.fromhex("00200080")))

        answer, at = use(), 1
        while interrupted(use, at):
            assert signal.pthread_sigmask(signal.SIG_BLOCK, ()) == mask, at
            assert use(theirs) == use() == answer, at
            at += 1
    assert at > 30


def test_an_interrupt_hides_no_reader(insert):
    insert()
    with closing(Readers(Settings())) as readers:
        names, at = list(readers.poll()), 1
        while interrupted(readers.poll, at):
            assert list(readers.poll()) == names, at
            at += 1
    assert at > 30
