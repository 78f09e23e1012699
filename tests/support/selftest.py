"""The self-test of a card in this process, and of the copy that its report makes."""

import json
import re
from pathlib import Path

from pivp11.virtual import state as card_state
from support.cards import Card
from support.desk import command
from support.tools import PIN


def selftest(card, *options, pin=PIN, code=0, **choices):
    """Each step, by its name and its key."""
    Path("pin").write_text(pin or "")
    words = ["selftest", "--json", *(["--pin-file", "pin"] if pin else []), *options]
    steps = json.loads(command(words, card, code=code, **choices).stdout)["steps"]
    return {f"{each['step']} {each['key']}".strip(): each for each in steps}


def timeless(path):
    return re.sub(r"ms = \d+", "", Path(path).read_text()).splitlines()


def copy_of(report="report"):
    command(f"virtual create copy.json --like {report} --force", code=0)
    return Card(card_state.load("copy.json"))


def round_trip(card, **choices):
    """Returns the steps, once the copy is seen to give the original's report."""
    steps = selftest(card, "--report", "report", "--force", **choices)
    selftest(copy_of(), "--report", "again", "--force", **choices)
    assert timeless("again") == timeless("report")
    return steps
