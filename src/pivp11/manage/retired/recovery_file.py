"""Puts all the keys of a recovery file in retired slots."""

from collections.abc import Callable, Sequence
from itertools import islice

from pivp11.card.answers import Answer
from pivp11.card.credential import KeySlot
from pivp11.errors import CardFull, NoPlace
from pivp11.keys.files.formats import FileKey
from pivp11.manage.keys.private_keys import plan_import
from pivp11.manage.retired.history import free_slots, plan_repair, slot_with
from pivp11.manage.steps.change import Change
from pivp11.manage.steps.key_trials import listing_of
from pivp11.manage.steps.slot_evidence import read_slot
from pivp11.piv import offcard_store
from pivp11.piv.standard import slots

Placed = list[tuple[KeySlot, bool]]  # each key's slot, and whether it was there already


def _held_in(change: Change, found: FileKey, slot: KeySlot) -> bool:
    """A certificate alone is no proof: it is what a run that was cut short leaves."""
    credential = read_slot(change.token, slot)
    if not (credential and credential.certificate in found.certificates):
        return False
    listing = listing_of(change.token, slot)
    return listing.answer is Answer.YES and credential.public_key == found.key.public_key


def _place(change: Change, found: FileKey, is_only: bool) -> KeySlot | None:
    """Where the key is, or was being put. The current key needs a copy only if it cannot move."""
    slot = slot_with(change.token, found.key.public_key)
    if slot or is_only or not _held_in(change, found, slots.KEY_MANAGEMENT):
        return slot
    return slots.KEY_MANAGEMENT if change.on(change.piv.extensions.can_move) else None


def _no_room(needed: int, free: int) -> CardFull:
    cause = "All the card's retired slots are in use"
    if needed > 1:
        cause = f"The file has {needed} new keys, and the card has room for {free}"
    return CardFull(f"{cause}; use the file with `pivp11 decrypt --key`.")


def add_all(change: Change, keys: Sequence[FileKey]) -> Placed:
    """No key is written unless all fit."""

    def plan() -> Callable[[], Placed]:
        change.require_slot(slots.RETIRED[0])
        for each in keys:
            change.require_import(each.key)
        places = [_place(change, each, len(keys) == 1) for each in keys]
        needed = places.count(None)
        free = list(islice(free_slots(change), needed))
        if len(free) < needed:
            raise _no_room(needed, len(free))
        placed, imports = [], []
        for found, place in zip(keys, places, strict=True):
            slot = place or free.pop(0)
            is_there = _held_in(change, found, slot)
            placed.append((slot, is_there and slot not in change.writer.made))
            if not is_there:
                imports.append(plan_import(change, slot, found.key, found.certificate, b""))
        repair = None if imports else plan_repair(change)  # a run may have been cut short there

        def write() -> Placed:
            for found in keys:
                if len(found.certificates) > 1:  # a slot holds one, and mail may name any
                    for other in found.certificates:
                        offcard_store.keep_replaced(other)
            for done, (make_room, _) in enumerate(imports):
                try:
                    make_room()
                except NoPlace:  # CanoKey has two retired slots
                    raise _no_room(len(imports), done) from None
            for _, finish in imports:
                finish()
            if repair:
                repair()
            return placed

        return write

    return change.run(plan)
