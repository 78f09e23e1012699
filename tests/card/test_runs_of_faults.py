"""A fault that lasts for a while, and then passes, hides nothing for the rest of the insertion."""

import shutil
from contextlib import suppress
from unittest import mock

import pytest

from pivp11.cryptoki import constants as ck
from pivp11.iso7816.apdu import Reply
from pivp11.virtual.applets.base import Refusal
from support import cards
from support.fault_jobs import LISTED
from support.faults import FaultyReader, inserted
from support.p11 import Failure


def with_a_bare_select(card):
    """It says only 9000 to SELECT."""
    card.on_command = lambda c, normal: (
        Reply(b"", normal(c).status) if c.ins == cards.SELECT else normal(c)
    )


def strike(card, fault, first, count):
    """At `count` APDUs in a row."""

    def answer(apdu, normal):
        if first < len(card.apdus) <= first + count:
            if fault.startswith("select"):
                normal(bytes.fromhex(cards.SELECT_OTHER))
            elif apdu[1] != cards.SELECT:
                return bytes.fromhex(fault)
        return normal(apdu)

    if fault == "select-6A82":
        card.applets[-1].handle = mock.Mock(side_effect=Refusal(0x6A82))
    card.on_apdu = answer


@pytest.mark.parametrize("fault", ["select", "select-6A82", "6F00", "6D00"])
@pytest.mark.parametrize("kind", ["alt", "cac-v1", "cac-v2", "dual", "standard", "bare", "5.7"])
def test_a_later_search_finds_every_key(p11, home, kind, fault):
    state = LISTED["standard" if kind == "bare" else kind]()

    def search(first=0, count=0):
        shutil.rmtree(home / ".cache", ignore_errors=True)
        card = cards.Card(state)
        if kind == "bare":
            with_a_bare_select(card)
        strike(card, fault, first, count)
        with inserted(FaultyReader(card)):
            p11.start()
            with suppress(Failure):
                p11.open().ids()
            sent, card.on_apdu = len(card.apdus), lambda apdu, normal: normal(apdu)
            try:
                session = p11.open()
                return (session.ids(), session.ids(ck.CKO_CERTIFICATE)), sent
            except Failure as failure:
                return failure.code, sent

    expected, sent = search()
    runs = [(first, count) for first in range(0, min(sent, 24), 3) for count in (4, 1000)]
    assert expected[0] and not [run for run in runs if search(*run)[0] != expected]
