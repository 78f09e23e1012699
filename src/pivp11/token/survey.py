"""Reads all that is public on a card, to describe it and to find what is damaged."""

from dataclasses import dataclass

from pivp11 import containers
from pivp11.card.credential import Credential, KeySlot
from pivp11.card.problems import Problems, noting
from pivp11.containers import ccc, chuid, fascn
from pivp11.containers.chuid import Chuid
from pivp11.containers.fascn import Fascn
from pivp11.piv.standard import history, slots
from pivp11.piv.standard.history import KeyHistory
from pivp11.token.token import Token


@dataclass(frozen=True, slots=True)
class Survey:
    credentials: list[Credential]
    chuid: Chuid | None
    fascn: Fascn | None
    history: KeyHistory | None
    missing: list[KeySlot]  # keys that Key History counts, whose certificate we lack
    problems: Problems


def key_history(token: Token) -> KeyHistory | None:
    piv = token.piv
    return None if piv is None else token.on(piv, piv.data.key_history)


def on_card_slots(credentials: list[Credential]) -> list[KeySlot]:
    """The retired slots in which other software would find a certificate."""
    retired = (each for each in credentials if each.slot in slots.RETIRED)
    return [c.slot for c in retired if c.has_placeholder or (c.certificate and not c.off_card)]


def survey(token: Token) -> Survey:
    credentials, known = token.credentials(), key_history(token)
    problems = token.problems
    holder = number = None
    with noting(problems, containers.CHUID.label):
        if content := token.read(containers.CHUID):
            holder = chuid.parse(content)
            number = fascn.parse(holder.ids.fascn) if any(holder.ids.fascn) else None
    with noting(problems, containers.CCC.label):
        if content := token.read(containers.CCC):
            ccc.parse(content)
    with noting(problems, containers.SECURITY_OBJECT.label):
        list(token.read(containers.SECURITY_OBJECT) or ())
    certified = {each.slot: each for each in credentials if each.certificate}
    wrong = history.miscount(known, on_card_slots(credentials))
    if wrong and not any(slot.problem in problems.unread for slot in slots.RETIRED):
        problems.setdefault(containers.KEY_HISTORY.label, wrong)
    missing = [slot for slot in (known.off_card_slots if known else ()) if slot not in certified]
    return Survey(credentials, holder, number, known, missing, problems)
