"""Replacing the administration key. At every moment, the key that the card has can be found."""

import os
from contextlib import suppress

from pivp11.containers import PRINTED
from pivp11.errors import BadInput, CardError, Error, NotDone, Prohibited, Unsupported, WrongPin
from pivp11.manage.editor import Editor
from pivp11.manage.kept_key import WithPin
from pivp11.piv import admin_key
from pivp11.piv.admin_records import AdminData, Protected
from pivp11.piv.administration import ADMIN
from pivp11.piv.yubikey import ADMIN_DATA

CHANGE = f"change its {ADMIN}"


def cipher_for(editor: Editor, size: int | None, wanted: int | None = None) -> int:
    """Unless one is wanted, the token's own, if a key of that size fits it."""
    editor.require_extension(CHANGE)
    if wanted is not None:
        if size not in (None, admin_key.KEY_SIZES[wanted]):
            digits = 2 * admin_key.KEY_SIZES[wanted]
            raise BadInput(f"A key for {admin_key.NAMES[wanted]} is {digits} hex digits; check it.")
        return wanted
    own = editor.token.on(editor.piv, editor.administration.algorithm)
    ciphers = own, admin_key.AES128, admin_key.AES192, admin_key.AES256
    return next(each for each in ciphers if size in (None, admin_key.KEY_SIZES[each]))


def random_key(algorithm: int) -> bytes:
    return os.urandom(admin_key.KEY_SIZES[algorithm])


class KeyChange:
    def __init__(
        self, editor: Editor, new: bytes, algorithm: int, protect: bool, with_pin: WithPin | None
    ) -> None:
        """Asks all that must be asked, and writes nothing. `protect` needs `with_pin`."""
        self._editor, self._card, self._new = editor, editor.administration, new
        self._algorithm, self._protect, self._with_pin = algorithm, protect, with_pin
        self.may_be_taken = False
        self._kept, self._stored = editor.token.on(editor.piv, self._records)
        if protect:
            editor.check_unsigned([PRINTED])
            if self._stored.is_foreign:
                editor.confirm(
                    "A protected key is kept in Printed Information, so this destroys what is "
                    "there; `pivp11 object read printed` would save it."
                )
            if self._kept.is_foreign:
                editor.confirm(f"This replaces another program's data in object {ADMIN_DATA:X}.")
        self._old = self._current_key()

    def _records(self) -> tuple[AdminData, Protected]:
        with_pin = self._with_pin
        return self._card.admin_data(), with_pin(self._card.protected) if with_pin else Protected()

    def _current_key(self) -> bytes:
        """It is the new one already if an earlier run was cut short."""
        token, piv = self._editor.token, self._editor.piv
        try:
            key = self._editor.admin_key()
            token.on(piv, lambda: self._card.authenticate(key))
        except (BadInput, WrongPin):
            if self._protect or not token.on(piv, lambda: self._card.is_key(self._new)):
                raise
            return self._new
        return key

    def _put(self, tag: int, now: bytes, wanted: bytes) -> None:
        if now == wanted:
            return
        if tag == PRINTED.tag and self._with_pin:  # for reading it back
            self._with_pin(lambda: self._editor.card.put(tag, wanted))
        else:
            self._editor.card.put(tag, wanted)

    def _store_both(self) -> None:
        kept, stored = self._records()
        if stored.is_foreign and stored != self._stored:
            raise Prohibited("Printed Information has changed; run this again.")
        # An old key that was not behind the PIN may open other tokens, so it is not put there.
        was_stored = self._old in (self._stored.key, self._stored.next_key)
        both = stored.holding(self._old if was_stored else b"", self._new)
        self._put(PRINTED.tag, stored.content, both)
        if not kept.salt:
            self._put(ADMIN_DATA, kept.content, kept.for_new_key(protected=True))

    def _has_new_key(self) -> bool:
        return self._card.is_key(self._new) and self._card.proved_algorithm == self._algorithm

    def _replace(self) -> None:
        if self.may_be_taken and self._has_new_key():
            return
        self._card.authenticate(self._old)
        if self._protect:
            self._store_both()
        self.may_be_taken = True
        self._card.replace_key(self._new, self._algorithm)
        if not self._has_new_key():
            raise NotDone(f"take the new {ADMIN}")

    def _settle(self) -> None:
        self._replace()
        kept, stored = self._records()
        if self._protect or not stored.is_foreign:
            only = stored.holding(self._new if self._protect else b"")
            self._put(PRINTED.tag, stored.content, only)
        self._put(ADMIN_DATA, kept.content, kept.for_new_key(self._protect))

    def _undo(self) -> None:
        """Raises unless the card still has the old key."""
        self._card.authenticate(self._old)
        kept, stored = self._records()
        self._put(ADMIN_DATA, kept.content, self._kept.content)
        self._put(PRINTED.tag, stored.content, self._stored.content)
        self.may_be_taken = False

    def run(self) -> None:
        """Without `protect`, the caller has put the new key somewhere safe."""
        token, piv = self._editor.token, self._editor.piv
        try:
            token.on(piv, self._settle)
        except (CardError, Unsupported):
            with suppress(Error):
                token.on(piv, self._undo)
            raise
        finally:
            self._editor.forget_objects()
