"""The right to write over a slot's key: it is empty, or the user agreed to lose that very key."""

from pivp11.card.answers import Answer
from pivp11.card.credential import KeySlot
from pivp11.errors import LoginRequired, NotDone, Prohibited
from pivp11.keys.public import PublicKey
from pivp11.manage.editor import LOST_MAIL, Editor
from pivp11.manage.occupancy import Occupancy, describe_certificate, examine
from pivp11.manage.possession import holds, may_hold_key
from pivp11.piv import slots


def is_free(editor: Editor, slot: KeySlot) -> bool:
    if editor.token.credential(slot):
        return False
    found = examine(editor.token, slot, editor.unlock)
    if found.has_key is Answer.UNKNOWN:
        raise Prohibited(f"There is {found.words}, so nothing was changed; try again.")
    return found.has_key is Answer.NO and found.credential is None


def is_only(editor: Editor, slot: KeySlot, key: PublicKey) -> bool:
    """Whether the slot holds this key or none. Without metadata, its certificate may be stale."""
    token = editor.token
    if editor.unlock and holds(token, slot, key, editor.unlock):
        return True
    return not may_hold_key(token, slot, editor.unlock)


def confirm_stale(editor: Editor, slot: KeySlot) -> None:
    editor.confirm(
        f"This destroys the key in slot {slot.name}, which may not be its certificate's."
    )


def check_listed(editor: Editor, slot: KeySlot, key: PublicKey | None, action: str) -> None:
    """After a write, on a card that can say what the slot holds."""
    listing = editor.piv.extensions.listing(slot)
    is_right = listing.public_key == key if key else listing.answer is Answer.NO
    if listing.answer is not Answer.UNKNOWN and not is_right:
        raise NotDone(action)


class Claim:
    def __init__(self, editor: Editor, slot: KeySlot, key: PublicKey | None = None) -> None:
        """Asks the user, if something would be lost. `key` is what goes in, if that is known."""
        self._editor, self._slot = editor, slot
        self.ours = key  # what we have written, or will: writing it over itself loses nothing
        self._begun = 0  # the transaction in which a key that we may not know was made
        self._by_proof = False
        self.before = before = examine(editor.token, slot, editor.unlock)
        found = before.credential
        if key and before.key == key:
            self._by_proof = not before.is_listed and self._is_only(key)
            if not (before.is_listed or self._by_proof):
                confirm_stale(editor, slot)
        elif before.has_key is not Answer.NO:
            mail = slot == slots.KEY_MANAGEMENT or slot in slots.RETIRED
            warning = f" {LOST_MAIL}" if mail else ""
            if slot == slots.KEY_MANAGEMENT:
                warning += " `pivp11 history rotate` would keep it."
            editor.confirm(f"This destroys {before.words}.{warning}")
        elif found and found.certificate and not (key and found.certificate.certifies(key)):
            details = describe_certificate(found)
            editor.confirm(f"This removes the certificate in {slot.name}{details}.")

    def _is_only(self, key: PublicKey) -> bool:
        try:
            return is_only(self._editor, self._slot, key)
        except LoginRequired:
            return False

    def begin(self) -> None:
        """Just before a command that makes a key."""
        self._begun = self._editor.token.link.transactions

    def renew(self) -> None:
        """In the write's own transaction: the slot must still be as the user was told."""
        token = self._editor.token
        if self._begun == token.link.transactions:  # only we have had the card since
            return
        now = examine(token, self._slot, self._editor.unlock)
        if not self._allows(now):
            raise Prohibited(
                f"Slot {self._slot.name} is no longer as it was, and holds {now.words}; "
                "see `pivp11 status`, and run this again."
            )

    def _allows(self, now: Occupancy) -> bool:
        if now.has_key is Answer.NO and now.certificate in (None, self.before.certificate):
            return True
        if now == self.before and not self._by_proof:
            return True
        if self.ours is None:
            return False
        if now.is_listed:
            shown = now.credential.certificate if now.credential else None
            is_ours = shown is None or shown.certifies(self.ours)
            return now.key == self.ours or (now.has_key is Answer.NO and is_ours)
        return self._is_only(self.ours)
