"""What a slot holds, as evidence for a write that could destroy it."""

from dataclasses import dataclass, field

from pivp11.card.answers import Answer
from pivp11.card.credential import Credential, KeySlot
from pivp11.errors import CouldNotTell, LoginRequired
from pivp11.keys.public import PublicKey
from pivp11.manage.steps.key_history import known_history
from pivp11.manage.steps.key_trials import Unlock, holds, listing_of, may_hold_key
from pivp11.piv.standard import slots
from pivp11.token.token import Token


@dataclass(frozen=True, slots=True)
class Occupancy:
    has_key: Answer
    key: PublicKey | None = None  # as the card lists it, or else as its certificate says
    certificate: bytes | None = None  # the one on the card, which may be a placeholder
    is_listed: bool = False  # the card itself says what the key is, or that there is none
    credential: Credential | None = field(default=None, compare=False)
    words: str = field(default="", compare=False)  # the key, for a question to the user

    def is_empty(self) -> bool:
        if self.has_key is Answer.UNKNOWN:
            raise CouldNotTell(f"There is {self.words}; try again.")
        return self.has_key is Answer.NO


def describe_certificate(credential: Credential) -> str:
    found = credential.certificate
    return f" ({found.common_name}, {found.not_before} to {found.not_after})" if found else ""


def read_slot(token: Token, slot: KeySlot) -> Credential | None:
    """Raises CouldNotTell. An object that always comes cut short counts as damaged."""
    found = token.credential(slot)
    problems = token.problems
    if isinstance(problems.unread.get(slot.problem), CouldNotTell):
        problems.require_read(slot.problem)
    return found


def examine(token: Token, slot: KeySlot, unlock: Unlock | None) -> Occupancy:
    piv, found = token.require_piv(), read_slot(token, slot)
    piv.extensions.doubt()
    listed = listing_of(token, slot).answer
    key, problem = found.public_key if found else None, token.problems.get(slot.problem)
    stored = piv.certificates.seen_head(slot)

    def occupied(answer: Answer, words: str = f"the key in slot {slot.name}") -> Occupancy:
        return Occupancy(answer, key, stored, listed is not Answer.UNKNOWN, found, words)

    if found and key and listed is not Answer.NO:
        details = describe_certificate(found)
        return occupied(Answer.YES, f"the {key.algorithm} key in slot {slot.name}{details}")
    if listed is not Answer.UNKNOWN:
        return occupied(listed)
    if problem or (slot in slots.RETIRED and slot in known_history(token).off_card_slots):
        return occupied(Answer.YES)
    hidden = f"a key with no certificate that slot {slot.name} may hold"
    try:
        return occupied(Answer.YES if may_hold_key(token, slot, unlock) else Answer.NO, hidden)
    except LoginRequired:
        return occupied(Answer.YES, hidden)
    except CouldNotTell as doubt:
        return occupied(Answer.UNKNOWN, f"{hidden} ({str(doubt).partition(';')[0]})")


def is_as_before(token: Token, slot: KeySlot, before: Occupancy) -> Answer:
    """Whether the slot still has the key that it had, or still has none."""
    listing = listing_of(token, slot)
    if listing.answer is not Answer.UNKNOWN and before.is_listed:
        is_same = listing.answer is before.has_key and listing.public_key in (None, before.key)
    elif before.has_key is Answer.NO:
        is_same = not may_hold_key(token, slot, None)
    elif before.key:
        is_same = holds(token, slot, before.key)
    else:
        return Answer.UNKNOWN
    return Answer.YES if is_same else Answer.NO
