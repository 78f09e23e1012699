"""Putting a key in a slot, moving it, and taking it out."""

from collections.abc import Callable

from pivp11.card.answers import Answer
from pivp11.card.credential import KeySlot
from pivp11.errors import BadInput, Overtaken, Prohibited
from pivp11.keys.certificate import Certificate
from pivp11.keys.public import PublicKey
from pivp11.keys.software import SoftwareKey
from pivp11.manage.keys.certificates import lose_certificate
from pivp11.manage.steps.change import Change
from pivp11.manage.steps.claim import claim, lose_key
from pivp11.manage.steps.key_history import known_history
from pivp11.manage.steps.writer import key_in
from pivp11.piv import placeholder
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
    der = certificate.der if certificate else placeholder.make(key.public_key, change.token.name)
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
    def plan() -> Callable[[], object]:
        parts = plan_import(change, slot, key, certificate, policy)
        return lambda: [part() for part in parts]

    change.run(plan)


def _refuse_off_card(change: Change, *ends: KeySlot) -> None:
    for slot in (each for each in ends if each in known_history(change.token).off_card_slots):
        raise Prohibited(f"Key History counts {slot.name} as off-card, and those can have no gaps.")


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
        elif not (only or change.record or found.certificate):
            raise BadInput(f"Slot {slot.name} has no key.")
        stays = found.credential and found.credential.certificate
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


def move_key(change: Change, source: KeySlot, target: KeySlot) -> None:
    """Its certificate goes with it."""

    def plan() -> Write:
        change.require_move("move a key")
        _refuse_off_card(change, source, target)
        writer, start, end = change.writer, change.examine(source), change.examine(target)
        shown, key = start.credential and start.credential.certificate, start.key
        if start.has_key is Answer.NO:  # a run that was cut short leaves the certificate behind
            left = change.on(lambda: writer.certificate(source))
            if not (end.key and (change.record or (left and left.certifies(end.key)))):
                raise BadInput(f"Slot {source.name} has no key.")
            key, shown = end.key, end.credential and end.credential.certificate
        elif key is None:
            raise BadInput(f"The key in {source.name} is of a kind that pivp11 does not know.")
        elif end.key == key:
            raise BadInput(f"Slot {target.name} has that key already; see `pivp11 key delete`.")
        else:
            claim(change, target, key)
        # Key History counts certificates, so a retired key without one gets a placeholder.
        bare = placeholder.make(key, change.token.name) if target in slots.RETIRED else None
        der = shown.der if shown else bare
        change.will_put_certificate(source, None, is_shown=False)
        change.will_put_certificate(target, der)

        def write() -> None:
            if not writer.lists(target, key):
                writer.move(end.key, target, None)
                writer.put_certificate(target, der, until=key_in(target))
            writer.move(key, source, target)
            writer.put_certificate(source, None)
            for slot in (source, target):
                writer.unlink(slot)

        return write

    change.run(plan)
