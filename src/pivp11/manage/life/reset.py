"""Resetting a token to how it left the factory."""

import random
from collections.abc import Callable
from contextlib import suppress

from pivp11.card import pin
from pivp11.card.answers import Answer
from pivp11.card.credential import KeySlot
from pivp11.errors import (
    BadInput,
    CardError,
    CouldNotTell,
    NotDone,
    PinBlocked,
    Prohibited,
    Unsupported,
    WrongPin,
)
from pivp11.iso7816.apdu import Ins, Status
from pivp11.manage.life import factory_state
from pivp11.manage.retired import rotation_plan
from pivp11.manage.steps.change import Change
from pivp11.manage.steps.key_losses import LOST_MAIL, opens_mail
from pivp11.manage.steps.slot_evidence import Occupancy, describe_certificate, examine
from pivp11.piv.admin import ciphers
from pivp11.piv.standard import slots
from pivp11.piv.standard.properties import PIV_PIN

_EVERYTHING = "all that is on the token"
_MOST_GUESSES = 300  # a token allows up to 255


def _examine(change: Change, slot: KeySlot) -> Occupancy:
    """It takes no PIN. A slot that cannot be read is no reason to refuse: it may be the reason."""
    try:
        return examine(change.token, slot, None)
    except CouldNotTell:
        return Occupancy(
            Answer.UNKNOWN, words=f"whatever is in slot {slot.name}, which is unreadable"
        )


def _refuse_to_brick(change: Change) -> None:
    """PivApplet's label ends in D if it is built with TDES, and then it resets no AES key."""
    piv = change.piv
    is_picky = piv.kind.resets_in_one_cipher and piv.identity.properties.label.endswith(b"D")
    card = change.writer.administration
    if is_picky and not change.on(lambda: card.shows_cipher(ciphers.TDES)):
        raise Prohibited(
            "The token did not show a TDES administration key. "
            f"With an AES one, a {piv.kind.name} is left blocked for good by a "
            "reset; first run `pivp11 token admin-key --protect --algorithm TDES`."
        )


def _loss(slot: KeySlot, found: Occupancy) -> str | None:
    if found.has_key is not Answer.NO:
        return found.words
    details = describe_certificate(found.credential) if found.credential else ""
    return f"the certificate in slot {slot.name}{details}" if found.certificate else None


def _guess() -> bytes:
    """No digit twice, to pass a complexity rule."""
    return bytes(random.sample(b"0123456789", pin.LONGEST))


def _block(change: Change, secret: str) -> None:
    edge, thing = change.piv.edge, f"the tries of the {secret}"
    for _ in range(_MOST_GUESSES):
        change.record.doubt(thing)
        try:
            if secret == "PIN":
                edge.verify(PIV_PIN, _guess())
            else:
                edge.change_secret(Ins.RESET_RETRY_COUNTER, PIV_PIN, _guess(), _guess(), secret)
        except PinBlocked:
            return
        except WrongPin as wrong:
            change.record.settle(thing)
            if wrong.tries_left == 0:
                return
    raise NotDone(f"block the {secret}")


def _send(change: Change, is_blocked: bool) -> bool:
    """If it `is_blocked`, a refusal may come from a token that a lost command has just reset."""
    before = change.record[_EVERYTHING]
    change.record.doubt(_EVERYTHING)  # some tokens need nothing to be blocked
    try:
        is_done = change.writer.card.reset()
    except Unsupported:
        change.record.mark(_EVERYTHING, before)
        raise
    if is_done or not is_blocked:
        change.record.mark(_EVERYTHING, Answer.YES if is_done else before)
    return is_done


def _write(change: Change, used: list[KeySlot]) -> None:
    """A token is reset only once both secrets are blocked. Asking first shows that it can be."""
    token, writer = change.token, change.writer
    if change.record[_EVERYTHING] is not Answer.YES:
        for slot in used:
            try:
                writer.keep_certificate(slot)
            except CouldNotTell:
                change.record.note(f"The certificate in {slot.name} could not be read, or kept.")
        if not _send(change, change.piv.pin_state().tries_left == 0):
            _block(change, "PIN")
            _block(change, "PUK")
            if not _send(change, is_blocked=True):
                raise CardError("be reset", Status.CONDITIONS_NOT_SATISFIED)
    writer.forget_cache()
    for slot in slots.ALL:
        writer.unlink(slot)
    with suppress(OSError, BadInput):  # it no longer fits the card, and so would not be followed
        if change.piv.card_id:
            rotation_plan.drop(change.piv.card_id)
    for slot in used:
        if token.credential(slot):
            change.record.mark(_EVERYTHING, Answer.UNKNOWN)
            raise NotDone(f"empty slot {slot.name}")
        if slot.problem in token.problems.unread:
            change.record.note(f"Slot {slot.name} cannot be read, so it was not seen to be empty.")
    if change.piv.pin_state().tries_left == 0:
        change.record.mark(_EVERYTHING, Answer.UNKNOWN)
        raise NotDone("unblock the PIN")


def reset(change: Change, show: Callable[[list[str]], None]) -> None:
    """`show` is given each key and certificate, before the question."""

    def plan() -> Callable[[], None]:
        factory_state.refuse_agency_card(change, "reset")
        change.require_extension("be reset")
        factory_state.refuse_shared_pin(change, "only `ykman config reset` resets it")
        _refuse_to_brick(change)
        change.token.login.check_available()
        found = {slot: _examine(change, slot) for slot in slots.ALL}
        losses = {slot: words for slot in found if (words := _loss(slot, found[slot]))}
        if change.may_ask:
            show(list(losses.values()))
            keyed = [slot for slot in losses if found[slot].has_key is not Answer.NO]
            named = f"the keys in {', '.join(slot.name for slot in keyed)} and " if keyed else ""
            warning = f" {LOST_MAIL}" if any(map(opens_mail, keyed)) else ""
            change.loses(f"This destroys {named}all data on the token.{warning}")
        for slot in losses:
            change.loses("", slot, found[slot])
        return lambda: _write(change, list(losses))

    def advice(problem: BaseException) -> str:
        if change.record[_EVERYTHING] is Answer.YES:
            return f"The PIN and PUK are now {factory_state.secrets(change)}."
        if _EVERYTHING in change.record:
            secrets = factory_state.secrets(change)
            return f"If it did, the PIN and PUK are {secrets}; if not, run this again."
        return "The PIN may be blocked by now; run this again." if change.record else ""

    change.record.advise = advice
    change.run(plan)
