"""What writing a key to a slot would destroy."""

from contextlib import suppress

from pivp11.card.answers import Answer
from pivp11.card.credential import KeySlot
from pivp11.errors import LoginRequired
from pivp11.keys.public import PublicKey
from pivp11.manage.steps.change import Change
from pivp11.manage.steps.key_trials import holds, may_hold_key
from pivp11.manage.steps.slot_evidence import Occupancy, describe_certificate
from pivp11.piv.standard import slots

LOST_MAIL = "Mail encrypted to it could never be read again."


def opens_mail(slot: KeySlot) -> bool:
    return slot == slots.KEY_MANAGEMENT or slot in slots.RETIRED


def is_free(change: Change, slot: KeySlot) -> bool:
    return not change.token.credential(slot) and change.examine(slot).is_empty()


def is_only(change: Change, slot: KeySlot, key: PublicKey) -> bool:
    """Whether the slot holds this key or none. Without metadata, its certificate may be stale."""
    token, unlock = change.token, change.unlock
    with suppress(LoginRequired):
        is_there = unlock and holds(token, slot, key, unlock)
        return bool(is_there or not may_hold_key(token, slot, unlock))
    return False


def attested_key(change: Change, slot: KeySlot) -> PublicKey | None:
    """All that a token without metadata says of a key. It must have generated it."""
    extensions = change.piv.extensions
    return change.on(lambda: extensions.attested_key(slot)) if extensions.version else None


def lose_key(change: Change, slot: KeySlot, words: str = "", instead: str = "") -> None:
    found = change.examine(slot)
    attested = None if found.is_listed else attested_key(change, slot)
    warning = f" {LOST_MAIL}" if opens_mail(slot) else ""
    change.loses(f"This destroys {words or found.words}.{warning}{instead}", found, attested)


def lose_stale_key(change: Change, slot: KeySlot) -> None:
    lose_key(change, slot, f"the key in slot {slot.name}, which may not be its certificate's")


def claim(change: Change, slot: KeySlot, key: PublicKey | None = None) -> Occupancy:
    """Before a key goes in. `key` is that one, if known: written over itself, none is lost."""
    found, made = change.examine(slot), change.writer.made
    key, shown = key or made.get(slot), found.credential and found.credential.certificate
    if key and (found.key == key if found.is_listed else slot in made or found.key == key):
        if found.is_listed or is_only(change, slot, key):
            return found
        if found.key == key:
            made.pop(slot, None)
            lose_stale_key(change, slot)
            return found
    made.pop(slot, None)
    if found.has_key is not Answer.NO:
        instead = " `pivp11 history rotate` would keep it." if slot == slots.KEY_MANAGEMENT else ""
        lose_key(change, slot, instead=instead)
    elif found.credential and shown and not (key and shown.certifies(key)):
        details = describe_certificate(found.credential)
        change.loses(f"This removes the certificate in {slot.name}{details}.", found)
    return found
