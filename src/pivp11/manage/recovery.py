"""Puts all the keys of a recovery file in retired slots."""

from collections.abc import Iterator, Sequence
from itertools import islice

from pivp11.card.answers import Answer
from pivp11.card.credential import KeySlot
from pivp11.errors import CardFull
from pivp11.keys.formats import FileKey
from pivp11.manage import retired
from pivp11.manage.editor import Editor
from pivp11.piv import management, offcard, slots


def _held_in(editor: Editor, found: FileKey, slot: KeySlot | None) -> bool:
    """A certificate alone is no proof: it is what a run that was cut short leaves."""
    credential = editor.token.credential(slot) if slot else None
    if not (slot and credential and credential.certificate in found.certificates):
        return False
    listing = editor.token.on(editor.piv, lambda: editor.piv.extensions.listing(slot))
    return listing.answer is Answer.YES and credential.public_key == found.key.public_key


def _place(editor: Editor, found: FileKey, is_only: bool) -> KeySlot | None:
    """Where the key is, or was being put. The current key needs a copy only if it cannot move."""
    slot = retired.slot_with(editor.token, found.key.public_key)
    if slot or is_only or not _held_in(editor, found, slots.KEY_MANAGEMENT):
        return slot
    can_move = editor.token.on(editor.piv, editor.piv.extensions.can_move)
    return slots.KEY_MANAGEMENT if can_move else None


def add_all(editor: Editor, keys: Sequence[FileKey]) -> Iterator[tuple[KeySlot, bool]]:
    """Each key's slot, and whether it was there already. Nothing is written unless all fit."""
    editor.require_extension("import a key")
    places = [_place(editor, each, len(keys) == 1) for each in keys]
    for each in keys:
        management.check_importable(each.key)
    needed = places.count(None)
    free = len(list(islice(retired.free_slots(editor), needed)))
    if free < needed and len(keys) > 1:
        raise CardFull(
            f"The file has {needed} new keys, and the card has room for {free}; nothing was "
            "changed. Use the file with `pivp11 decrypt --key`."
        )
    for found, place in zip(keys, places, strict=True):
        assert found.certificate is not None
        was_there = _held_in(editor, found, place)
        slot = place if place and was_there else retired.add(editor, found.key, found.certificate)
        for other in found.certificates if found.certificates[1:] else ():
            offcard.keep_replaced(other)  # a slot holds one, and mail may name any
        yield slot, was_there
    if true := editor.history_after():  # a run may have been cut short just before this
        editor.write([], true, lambda: None)
