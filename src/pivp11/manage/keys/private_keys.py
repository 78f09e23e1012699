"""Putting a key in a slot, and taking it out."""

from collections.abc import Callable

from pivp11.card.answers import Answer
from pivp11.card.credential import KeySlot
from pivp11.errors import Overtaken, Prohibited
from pivp11.keys.certificate import Certificate
from pivp11.keys.public import PublicKey
from pivp11.keys.software import SoftwareKey
from pivp11.manage.keys.certificates import lose_certificate
from pivp11.manage.steps.change import Change
from pivp11.manage.steps.claim import claim, lose_key
from pivp11.manage.steps.key_history import known_history
from pivp11.manage.steps.writer import key_in
from pivp11.piv import placeholder

Write = Callable[[], None]


def generate(change: Change, slot: KeySlot, algorithm: str, policy: bytes = b"") -> PublicKey:
    def plan() -> Callable[[], PublicKey]:
        change.require_generate(algorithm)
        if policy:
            change.require_extension("set a PIN or touch policy")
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
    change.require_import(key)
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


def delete_key(change: Change, slot: KeySlot, key: PublicKey | None) -> None:
    """If the slot still has this key. A real certificate stays."""

    def plan() -> Write:
        change.require_move("delete a key")
        if slot in known_history(change.token).off_card_slots:
            raise Prohibited(
                "Key History counts this key among the off-card ones, which have no gaps."
            )
        found = change.examine(slot)
        if found.has_key is not Answer.NO:
            if found.key != key:
                raise Overtaken
            lose_key(change, slot)
        stays = found.credential and found.credential.certificate
        if stays:
            change.will_write()
        else:
            change.will_put_certificate(slot, None, is_shown=False)

        def write() -> None:
            change.writer.move(key, slot, None)
            if not stays:
                change.writer.put_certificate(slot, None)

        return write

    change.run(plan)
