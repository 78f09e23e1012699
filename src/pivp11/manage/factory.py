"""A token as it left the factory: how to tell, and resetting it to that."""

import random

from pivp11 import containers
from pivp11.card import pin
from pivp11.card.answers import Answer
from pivp11.card.credential import KeySlot
from pivp11.errors import CardError, Error, NotDone, PinBlocked, Prohibited, Unsupported, WrongPin
from pivp11.iso7816.apdu import Ins, Status
from pivp11.manage import rotation_plan
from pivp11.manage.editor import LOST_MAIL, Editor
from pivp11.manage.occupancy import Occupancy, describe_certificate, examine, read_slot
from pivp11.piv import offcard, slots, yubikey
from pivp11.piv.properties import PIV_PIN
from pivp11.token.token import Token

SECRETS = f"{yubikey.FACTORY_PIN.decode()} and {yubikey.FACTORY_PUK.decode()}"
_FINGERPRINT = 0x96
_MOST_GUESSES = 300  # a token allows up to 255


def has_secret(token: Token, reference: int) -> bool | None:
    """Whether the PIN or PUK is the factory's. None if the token has no way to say."""
    piv = token.require_piv()
    said = token.on(piv, lambda: piv.extensions.describe(reference)).get(yubikey.IS_DEFAULT)
    return None if said is None else any(said)


def refuse_shared_pin(editor: Editor, consequence: str) -> None:
    if editor.token.on(editor.piv, lambda: editor.piv.extensions.describe(_FINGERPRINT)):
        raise Unsupported(
            f"This token has a fingerprint sensor and shares its PIN with FIDO, so {consequence}."
        )


def refuse_agency_card(editor: Editor, verb: str) -> None:
    token = editor.token
    token.problems.require_read(containers.CHUID.label, containers.CCC.label)
    if editor.piv.ids.is_federal or len(token.link.applications) > 1:
        sign = "has a federal number"
    elif token.on(editor.piv, lambda: editor.card.get(containers.SECURITY_OBJECT.tag)):
        sign = "has its issuer's Security Object"
    else:
        return
    raise Prohibited(f"This card {sign}, and only its agency may {verb} it; nothing was changed.")


def _loss(slot: KeySlot, found: Occupancy) -> str | None:
    if found.has_key is not Answer.NO:
        return found.words
    if found.certificate is None:
        return None
    details = describe_certificate(found.credential) if found.credential else ""
    return f"the certificate in slot {slot.name}{details}"


def _guess() -> bytes:
    """No digit twice, to pass a complexity rule."""
    return bytes(random.sample(b"0123456789", pin.LONGEST))


class Reset:
    def __init__(self, editor: Editor) -> None:
        """Reads what would be lost. It takes no PIN, and spends no try."""
        refuse_agency_card(editor, "reset")
        editor.require_extension("be reset")
        refuse_shared_pin(editor, "only `ykman config reset` resets it")
        self._editor, self._token, self._piv = editor, editor.token, editor.piv
        self._told = {slot: examine(editor.token, slot, None) for slot in slots.ALL}
        losses = {slot: _loss(slot, found) for slot, found in self._told.items()}
        self.losses = {slot: words for slot, words in losses.items() if words}
        self._has_guessed = self._is_done = False

    def _evidence(self, slot: KeySlot) -> tuple[bytes | None, Answer, object]:
        """Probing every slot again would hold the card for too long, so this does not."""
        read_slot(self._token, slot)
        listing = self._piv.extensions.listing(slot)
        return self._piv.certificates.seen_head(slot), listing.answer, listing.public_key

    def _check_unchanged(self) -> None:
        for slot, told in self._told.items():
            head, listed, key = self._evidence(slot)
            is_new = listed is Answer.YES and (told.has_key is Answer.NO or key != told.key)
            if is_new or head not in (None, told.certificate):
                raise Prohibited(f"Slot {slot.name} is no longer as it was; run this again.")

    def _block(self, secret: str) -> None:
        edge = self._piv.edge
        for _ in range(_MOST_GUESSES):
            self._has_guessed = True
            try:
                if secret == "PIN":
                    edge.verify(PIV_PIN, _guess())
                else:
                    edge.change_secret(Ins.RESET_RETRY_COUNTER, PIV_PIN, _guess(), _guess(), secret)
            except WrongPin as wrong:
                if wrong.tries_left == 0:
                    return
            except PinBlocked:
                return
        raise NotDone(f"block the {secret}")

    def _reset(self) -> None:
        """A token is reset only once both are blocked. Asking first shows that it can be."""
        self._check_unchanged()
        card = self._editor.card
        if not card.reset():
            self._block("PIN")
            self._block("PUK")
            if not card.reset():
                raise CardError("be reset", Status.CONDITIONS_NOT_SATISFIED)

    def _action(self) -> None:
        if not self._is_done:
            self._reset()
            self._is_done = True
        for slot in self.losses:
            head, listed, _ = self._evidence(slot)
            if head is not None or listed is Answer.YES:
                raise NotDone(f"empty slot {slot.name}")
        if self._piv.pin_state().tries_left == 0:
            raise NotDone("unblock the PIN")

    def run(self) -> None:
        keyed = [slot for slot in self.losses if self._told[slot].has_key is not Answer.NO]
        loses_mail = any(slot == slots.KEY_MANAGEMENT or slot in slots.RETIRED for slot in keyed)
        named = f"the keys in {', '.join(slot.name for slot in keyed)} and " if keyed else ""
        self._editor.confirm(
            f"This destroys {named}all data on the token.{f' {LOST_MAIL}' if loses_mail else ''}"
        )
        self._token.login.check_available()
        for told in self._told.values():
            if told.credential and told.credential.certificate:
                offcard.keep_replaced(told.credential.certificate)
        try:
            self._token.on(self._piv, self._action)
        except Error as problem:
            if self._has_guessed:
                problem.args = (f"{problem} The PIN may be blocked by now; run this again.",)
            raise
        finally:
            self._forget()

    def _forget(self) -> None:
        self._editor.forget_cache()
        self._editor.forget_objects()
        for slot in slots.ALL:
            self._token.reload(slot)
        if self._is_done and (card_id := self._piv.card_id):
            rotation_plan.drop(card_id)
            for slot in slots.ALL:
                offcard.drop_certificate(card_id, slot)
