"""Writing a slot's certificate, and deleting it."""

from collections.abc import Callable
from datetime import timedelta
from functools import cache, partial

from pivp11.card.answers import Answer
from pivp11.card.credential import KeySlot
from pivp11.errors import BadInput, Overtaken
from pivp11.keys.certificates.certificate import Certificate
from pivp11.keys.private import CAPABILITIES, Usage
from pivp11.keys.public import KeyKind
from pivp11.manage.keys import generated_objects
from pivp11.manage.steps.change import Change
from pivp11.manage.steps.key_losses import opens_mail
from pivp11.manage.steps.key_trials import holds, may_hold_key
from pivp11.manage.steps.slot_evidence import describe_certificate, read_slot
from pivp11.piv import offcard_store, placeholder_certificate
from pivp11.piv.standard import key_probes, slots


def lose_certificate(change: Change, slot: KeySlot, verb: str, then: str = "") -> None:
    """If the slot has one, or one that is damaged."""
    found, problem = read_slot(change.token, slot), change.token.problems.get(slot.problem)
    if (found and found.certificate) or problem:
        details = (found and describe_certificate(found)) or f" ({problem})"
        head = change.piv.certificates.seen_head(slot)
        change.loses(f"This {verb} the certificate in {slot.name}{details}.{then}", head)


def _fits(change: Change, slot: KeySlot, certificate: Certificate) -> bool:
    if change.unlock:
        return holds(change.token, slot, certificate.public_key, change.unlock)
    # A security officer has no PIN, and may write the certificate before its key.
    found = read_slot(change.token, slot)
    return not (found and found.public_key) or certificate.certifies(found.public_key)


def _is_keyless(change: Change, slot: KeySlot) -> bool:
    found = change.examine(slot)
    if found.is_listed or found.key is None:
        return found.has_key is Answer.NO
    return not may_hold_key(change.token, slot, change.unlock)


def _choose(change: Change, slot: KeySlot, candidates: list[Certificate]) -> Certificate:
    for each in candidates:
        if each.has_usable_key and _fits(change, slot, each):
            return each
    if not (all(map(key_probes.may_be_keyless, candidates)) and _is_keyless(change, slot)):
        raise BadInput(f"The certificate is not for the key in slot {slot.name}.")
    if len(candidates) > 1:
        raise BadInput(
            f"A slot holds one certificate, and the file has {len(candidates)}; "
            "give one, or see `pivp11 chain add`."
        )
    return candidates[0]


def import_certificate(change: Change, slot: KeySlot, candidates: list[Certificate]) -> None:
    """Writes the candidate that is for the slot's key, or a CA's where there is no key."""

    def plan() -> Callable[[], None]:
        found = read_slot(change.token, slot)
        chosen = _choose(change, slot, candidates)
        if not (found and found.certificate == chosen):
            lose_certificate(change, slot, "replaces")
        change.will_put_certificate(slot, chosen.der)
        return partial(change.writer.put_certificate, slot, chosen.der)

    change.run(plan)


def delete_certificate(change: Change, slot: KeySlot, only: Certificate | None = None) -> None:
    """The key stays, and stays visible. With `only`, no other certificate is deleted."""

    def plan() -> Callable[[], None]:
        token, found = change.token, read_slot(change.token, slot)
        if not change.record:
            if only and not (found and found.certificate == only):
                raise Overtaken
            if found is None and slot.problem not in token.problems:
                raise BadInput(f"Slot {slot.name} has no certificate.")
        lose_certificate(change, slot, "removes", " Its key stays.")
        key = found and found.public_key
        needs_record = found and (slot in slots.RETIRED or found.generated is None)
        der = placeholder_certificate.make(key, token.name) if key and needs_record else None
        change.will_put_certificate(slot, der, is_shown=der is not None)

        def write() -> None:
            change.writer.put_certificate(slot, der)
            if card_id := change.piv.card_id:  # or this machine's copy would show in its place
                offcard_store.drop_certificate(card_id, slot)
                token.reload(slot)

        return write

    change.run(plan)


def self_sign(change: Change, slot: KeySlot, subject: bytes, life: timedelta) -> None:
    def plan() -> Callable[[], None]:
        found = read_slot(change.token, slot)
        if found is None or found.public_key is None:
            raise BadInput(f"Slot {slot.name} shows no key; make one with `pivp11 key generate`.")
        if Usage.SIGN not in CAPABILITIES[found.public_key.kind]:
            raise BadInput(f"An {found.public_key.algorithm} key cannot sign; ask a CA.")
        lose_certificate(change, slot, "replaces")
        change.needs_pin()
        change.will_put_certificate(slot, None)
        opens = opens_mail(slot) and found.public_key.kind is not KeyKind.ED25519
        sign = cache(
            partial(generated_objects.self_signed, change.token.key(found), subject, life, opens)
        )
        return lambda: change.writer.put_certificate(slot, sign())

    change.run(plan)
