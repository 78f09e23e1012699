"""Keeping the Key History object true."""

from collections.abc import Collection

from pivp11.card.credential import Credential, KeySlot
from pivp11.containers import KEY_HISTORY
from pivp11.errors import CutShort
from pivp11.piv.standard import history, slots
from pivp11.piv.standard.history import KeyHistory
from pivp11.token.survey import key_history, on_card_slots
from pivp11.token.token import Token


def known_history(token: Token) -> KeyHistory:
    """Raises CouldNotTell."""
    known = key_history(token)
    token.problems.require_read(KEY_HISTORY.label)
    return known or KeyHistory(0, 0)


def _cut_short(token: Token) -> list[KeySlot]:
    """As CanoKey leaves a certificate when it is pulled in mid-write. Something is there."""
    unread = token.problems.unread
    return [slot for slot in slots.RETIRED if isinstance(unread.get(slot.problem), CutShort)]


def all_retired(token: Token, but: Collection[KeySlot] = ()) -> list[Credential]:
    """Raises CouldNotTell, since a slot that was not read could be the one that matters."""
    found = token.credentials(slots.RETIRED)
    known_history(token)
    known = *but, *_cut_short(token)
    token.problems.require_read(*(slot.problem for slot in slots.RETIRED if slot not in known))
    return found


def true_history(
    token: Token, shown: dict[KeySlot, bool] | None = None, base: KeyHistory | None = None
) -> KeyHistory:
    """Once these slots have a certificate, or have none. `base` gives the off-card part."""
    shown = shown or {}
    now = dict.fromkeys(on_card_slots(all_retired(token, shown)) + _cut_short(token), True)
    filled = [slot for slot, has_one in (now | shown).items() if has_one]
    return history.counted(filled, base or known_history(token))


def differs(token: Token, true: KeyHistory) -> bool:
    is_damaged = key_history(token) is None and KEY_HISTORY.label in token.problems
    return is_damaged or true != known_history(token)
