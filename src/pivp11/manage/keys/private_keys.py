"""Putting a key in a slot, moving it, and taking it out."""

from collections.abc import Callable

from pivp11.card.answers import Answer
from pivp11.card.credential import KeySlot
from pivp11.errors import BadInput, Overtaken, Prohibited
from pivp11.keys.certificates.certificate import Certificate
from pivp11.keys.operations.software_key import SoftwareKey
from pivp11.keys.public import PublicKey
from pivp11.manage.keys.certificates import lose_certificate
from pivp11.manage.steps.change import Change
from pivp11.manage.steps.key_history import known_history
from pivp11.manage.steps.key_losses import claim, lose_key
from pivp11.manage.steps.writer import key_in
from pivp11.piv import placeholder_certificate
from pivp11.piv.standard import slots

Write = Callable[[], None]


def generate(change: Change, slot: KeySlot, algorithm: str, policy: bytes = b"") -> PublicKey:
    def plan() -> Callable[[], PublicKey]:
        change.require_generate(algorithm, policy)
        before = claim(change, slot)
        change.will_put_certificate(slot, None)

        def write() -> PublicKey:
            made = change.writer.generate(slot, before, algorithm, policy)
            change.writer.show(slot, made)
            return made

        return write

    return change.run(plan)


def plan_import(
    change: Change, slot: KeySlot, key: SoftwareKey, certificate: Certificate | None, policy: bytes
) -> tuple[Write, Write]:
    """The part that shows whether the card has room and can be undone, and then the rest."""
    change.require_import(key, policy)
    writer, before = change.writer, claim(change, slot, key.public_key)
    found = before.credential
    if found and found.certificate and found.certificate.certifies(key.public_key):
        certificate = certificate or found.certificate
        if certificate != found.certificate:
            lose_certificate(change, slot, "replaces")
    der = (
        certificate.der
        if certificate
        else placeholder_certificate.make(key.public_key, change.token.name)
    )
    change.will_put_certificate(slot, der)

    def make_room() -> None:
        # In a free slot the certificate goes first, so that a second run finds its place. In
        # another it goes last, so that a pulled card leaves the old key its own.
        if found is None and before.has_key is Answer.NO:
            writer.put_certificate(slot, der, until=key_in(slot))
        else:
            writer.check_room(slot, der)

    def finish() -> None:
        writer.import_key(slot, before, key, policy)
        writer.put_certificate(slot, der)

    return make_room, finish


def import_key(
    change: Change,
    slot: KeySlot,
    key: SoftwareKey,
    certificate: Certificate | None,
    policy: bytes = b"",
) -> None:
    def plan() -> Write:
        make_room, finish = plan_import(change, slot, key, certificate, policy)

        def write() -> None:
            make_room()
            finish()

        return write

    change.run(plan)


def _refuse_off_card(change: Change, *ends: KeySlot) -> None:
    for slot in ends:
        if slot in known_history(change.token).off_card_slots:
            raise Prohibited(
                f"Key History counts {slot.name} as off-card, and those can have no gaps."
            )


def _has_real(change: Change, slot: KeySlot) -> bool:
    """A certificate on the card, perhaps a damaged one, and no placeholder."""
    stored = change.stored_certificate(slot)
    if stored is None:
        return change.examine(slot).certificate is not None
    return not placeholder_certificate.is_placeholder(stored)


def delete_key(change: Change, slot: KeySlot, only: PublicKey | None = None) -> None:
    """A real certificate stays. With `only`, no other key is deleted."""

    def plan() -> Write:
        change.require_move("delete a key")
        _refuse_off_card(change, slot)
        found = change.examine(slot)
        if found.has_key is not Answer.NO:
            if only and found.key != only:
                raise Overtaken
            lose_key(change, slot)
        elif not (only or change.record):  # a run that was cut short may have left the rest
            change.record.note(f"There was no key in slot {slot.name}.")
        stays = (found.credential and found.credential.certificate) or _has_real(change, slot)
        if stays:
            change.will_write()
        else:
            change.will_put_certificate(slot, None, is_shown=False)

        def write() -> None:
            change.writer.move(found.key, slot, None)
            if not stays:
                change.writer.put_certificate(slot, None)

        return write

    change.run(plan)


def _key_to_move(change: Change, source: KeySlot, target: KeySlot) -> PublicKey:
    start, end = change.examine(source), change.examine(target)
    if start.has_key is Answer.NO:
        left = change.stored_certificate(source)  # by a run that was cut short, or another tool
        if end.key and (change.record or (left and left.certifies(end.key))):
            return end.key
        hint = " If it has been moved, `pivp11 history repair` does all that is left."
        raise BadInput(f"Slot {source.name} has no key.{hint if end.key else ''}")
    if start.key is None:
        raise BadInput(f"The key in {source.name} is of a kind that pivp11 does not know.")
    if end.key == start.key:
        raise BadInput(f"Slot {target.name} has that key already; see `pivp11 key delete`.")
    claim(change, target, start.key)
    return start.key


def move_key(change: Change, source: KeySlot, target: KeySlot) -> None:
    """Its certificate goes with it. One that is not its own stays."""

    def plan() -> Write:
        change.require_move("move a key")
        _refuse_off_card(change, source, target)
        writer, key = change.writer, _key_to_move(change, source, target)
        start, end = change.examine(source), change.examine(target)
        left, there = change.stored_certificate(source), change.stored_certificate(target)
        shown = [each.credential and each.credential.certificate for each in (start, end)]
        own = [each for each in (*shown, there, left) if each and each.certifies(key)]
        der = own[0].der if own else None
        if der is None and target in slots.RETIRED:  # Key History counts only certificates
            der = placeholder_certificate.make(key, change.token.name)
        if end.key == key and _has_real(change, target) and not (there and there.der == der):
            lose_certificate(change, target, "replaces")
        stays = _has_real(change, source) and not (left and left.certifies(key))
        if not stays:
            change.will_put_certificate(source, None, is_shown=False)
        change.will_put_certificate(target, der)

        def write() -> None:
            has_moved = writer.lists(target, key)
            # First, so that a card with no room for it keeps the key that it was to replace.
            writer.put_certificate(target, der, until="" if has_moved else key_in(target))
            if not has_moved:
                writer.move(end.key, target, None)
            writer.move(key, source, target)
            if not stays:
                writer.put_certificate(source, None)
            for slot in (source, target):
                writer.unlink(slot)

        return write

    change.run(plan)
