"""Readers with unusual names, and cards that do not answer."""

import ctypes as c
import sys
from pathlib import Path

import pytest

from support import pcscd, readers
from support.cards import Card
from support.checks import signs
from support.p11 import fails
from support.tools import MODULE, cli, run, wait_until

POLLS = """
import ctypes as c, sys
library, count = c.CDLL(sys.argv[1]), c.c_ulong()
assert not library.C_Initialize(None)
for _ in range(10):
    assert not library.C_GetSlotList(1, None, c.byref(count))
    library.C_GetTokenInfo(0, c.create_string_buffer(300))
"""


@pytest.mark.parametrize(
    ("name", "shown"),
    [("Lecteur à puce".encode(), "Lecteur à puce"), (b"Lecteur \xe0 puce", r"Lecteur \xe0 puce")],
    ids=["UTF-8", "Latin-1"],
)
def test_a_reader_name_need_not_be_ascii(stopped_pcscd, p11, name, shown):
    card = stopped_pcscd.start(name=name).insert(Card())
    description = c.create_string_buffer(200)
    p11.start().GetSlotInfo(0, description)
    assert description.value.decode().startswith(shown)
    assert signs(p11.open(login=True), card.state)
    assert shown in cli("status", "--reader", shown).out and shown in cli("doctor").out


def test_a_mute_card_is_unrecognised_until_it_is_replaced(stopped_pcscd, p11):
    Path("mute").touch()
    service = stopped_pcscd.start(readers.driver())
    service.insert(Card())
    assert p11.start().slots() == [0]
    for _ in range(2):
        with fails("TOKEN_NOT_RECOGNIZED"):
            p11.token()
    assert "does not answer" in cli("status", code=1).err
    service.remove()
    assert p11.slots() == []
    Path("mute").unlink()
    card = service.insert(Card())
    wait_until(p11.slots, "the card")
    assert signs(p11.open(login=True), card.state)


@pytest.mark.parametrize(("ignored", "most"), [("", 1), (pcscd.READERS[0], 0)])
def test_a_mute_card_does_not_delay_every_poll(stopped_pcscd, configure, ignored, most):
    Path("mute").touch()
    stopped_pcscd.start(readers.driver()).insert(Card())
    configure(f'ignored_readers = ["{ignored}"]' if ignored else "")
    Path("polls.py").write_text(POLLS)
    traced = "-f", "-e", "trace=nanosleep,clock_nanosleep", "-o", "sleeps"
    run("strace", *traced, sys.executable, "polls.py", MODULE)
    assert Path("sleeps").read_text().count("tv_nsec=400") == most


def test_a_host_may_have_an_import_finder_of_the_old_kind(insert):
    insert()
    finder = (
        "import sys; sys.meta_path.insert(0, type('Old', (), {'find_module': lambda *_: None}))"
    )
    Path("host.py").write_text(finder + POLLS + "assert count.value == 1")
    run(sys.executable, "host.py", MODULE)


@pytest.mark.parametrize("is_first", [True, False])
def test_a_python_host_may_use_pyscard_itself(insert, is_first):
    insert()
    theirs = "from smartcard.System import readers; assert len(readers()) == 2\n"
    Path("host.py").write_text(theirs + POLLS if is_first else POLLS + theirs)
    run(sys.executable, "host.py", MODULE)
