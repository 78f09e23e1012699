"""The login's states are as the manual draws them, and only the login changes them."""

import re

import pytest

from pivp11.system.settings import Settings
from pivp11.token.login import Login
from pivp11.token.login_states import Event, State, after
from pivp11.token.token import Token
from support import cards
from support.faults import FaultyReader
from support.tools import PIN, ROOT


@pytest.fixture
def token():
    return Token(FaultyReader(cards.Card(cards.issue(algorithm="P-256"))), Settings())


def test_the_manual_draws_every_step():
    table = re.search(r"^\| State .*?\n\n", (ROOT / "docs/security.md").read_text(), re.M | re.S)
    (_, *events), _, *rows = (
        [cell.strip() for cell in line.split("|")[1:-1]] for line in table[0].strip().splitlines()
    )
    drawn = {
        (State(state), Event(event)): State(cell or state)
        for state, *cells in rows
        for event, cell in zip(events, cells, strict=True)
    }
    assert drawn == {(state, event): after(state, event) for state in State for event in Event}


def test_nothing_of_a_login_can_be_set_from_outside(token):
    for name in (*(name for name in dir(Login) if name[0] != "_"), "anything"):
        with pytest.raises(AttributeError):
            setattr(token.login, name, None)
    sources = (ROOT / "src/pivp11").rglob("*.py")
    assert not [path for path in sources if re.search(r"login\._", path.read_text())]


def test_an_event_that_comes_after_the_end_revives_nothing(token):
    token.log_in(PIN.encode())
    token.login.forget()
    token.login.was_spent()
    token.login.pin_is_now(b"246813")
    assert token.login.state is State.OUT and token.login.kept_pin is None
