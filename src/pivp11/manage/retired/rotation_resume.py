"""Whether the card is midway through a saved rotation.

A saved plan is only a hint of where the keys were going. It is followed if what is left destroys
nothing, and gives what this run asks for.
"""

from dataclasses import dataclass

from pivp11.card.answers import Answer
from pivp11.card.credential import KeySlot
from pivp11.keys.public import PublicKey
from pivp11.manage.retired.rotation_layout import Choices
from pivp11.manage.retired.rotation_plan import SENT, Move, Plan
from pivp11.manage.steps import key_losses
from pivp11.manage.steps.change import Change
from pivp11.manage.steps.key_trials import holds, listing_of
from pivp11.piv.standard.slots import BY_NAME, KEY_MANAGEMENT


@dataclass(frozen=True, slots=True)
class Midway:
    plan: Plan
    new: PublicKey | None = None  # if it is in 9D already


def lists_both(change: Change, plan: Plan) -> bool:
    """Whether the card says what is in 9D, and in the slot where that key is going."""
    listing = listing_of(change.token, BY_NAME[plan.slot])
    return change.examine(KEY_MANAGEMENT).is_listed and listing.answer is not Answer.UNKNOWN


def _was_making_room(change: Change, saved: Plan) -> bool:
    """The first move, which alone can destroy a key, is done, and the rest are still possible."""

    def has_moved(move: Move) -> bool:
        return change.on(lambda: change.writer.has_moved(*move.parts))

    if not (saved.before and has_moved(saved.before[0])):
        return False
    vacated = set[KeySlot]()
    for key, source, target in (move.parts for move in saved.moves if not has_moved(move)):
        is_free = target and (target in vacated or change.examine(target).has_key is Answer.NO)
        if not is_free or change.examine(source).key != key:
            return False
        vacated.add(source)
    return True


def _is_asked_for(choices: Choices, key: PublicKey) -> bool:
    if choices.key:
        return key == choices.key.public_key
    return choices.algorithm in (None, key.algorithm)


def _is_ours(change: Change, choices: Choices, saved: Plan, key: PublicKey) -> bool:
    """Whether the earlier run put this key in 9D, or else the owner finished by hand."""
    if not _is_asked_for(choices, key):
        return False
    if choices.key:
        return True
    found = change.examine(KEY_MANAGEMENT).credential
    if saved.made == key.spki.hex():
        return not (found and found.certificate)
    shown = change.stored_certificate(KEY_MANAGEMENT)
    is_bare = not (shown and shown.certifies(key))
    return saved.made == SENT and is_bare and bool(found and found.generated)


def midway(change: Change, choices: Choices, saved: Plan) -> Midway | None:
    current = change.examine(KEY_MANAGEMENT)
    if lists_both(change, saved) and current.key == saved.old:
        return Midway(saved) if _was_making_room(change, saved) else None
    if not holds(change.token, BY_NAME[saved.slot], saved.old, change.unlock):
        return None
    # The old key is retired. What has become of 9D?
    key = current.key
    if not current.is_listed and key in (None, saved.old):
        was_sent = saved.made and not choices.key
        key = key_losses.attested_key(change, KEY_MANAGEMENT) if was_sent else None
        if key is None or key == saved.old or not _is_asked_for(choices, key):
            return Midway(saved)
    elif current.has_key is Answer.NO:
        return Midway(saved)
    elif key is None or key == saved.old or not _is_ours(change, choices, saved, key):
        return None
    return Midway(saved, key) if holds(change.token, KEY_MANAGEMENT, key, change.unlock) else None
