"""Replacing the administration key. At every moment, the key that the card has can be found."""

import os
from collections.abc import Callable
from functools import cache

from pivp11.card.answers import Answer
from pivp11.containers import PRINTED
from pivp11.errors import BadInput, NoPlace, WrongPin
from pivp11.manage.steps import stored_admin_key
from pivp11.manage.steps.change import Change
from pivp11.manage.steps.write_record import AGAIN, will_last
from pivp11.manage.steps.writer import ADMIN_KEY
from pivp11.piv.admin import ciphers
from pivp11.piv.admin.admin_key import ADMIN
from pivp11.piv.admin.key_objects import AdminData, Protected
from pivp11.piv.tokens.yubikey import ADMIN_DATA

CHANGE = f"change its {ADMIN}"


def cipher_for(change: Change, size: int | None, wanted: int | None = None) -> int:
    """Unless one is wanted, the token's own, if a key of that size fits it."""
    change.require_extension(CHANGE)
    if wanted is not None:
        if size not in (None, ciphers.KEY_SIZES[wanted]):
            digits = 2 * ciphers.KEY_SIZES[wanted]
            raise BadInput(f"A key for {ciphers.NAMES[wanted]} is {digits} hex digits; check it.")
        return wanted
    own = change.on(change.writer.administration.algorithm)
    choices = own, ciphers.AES128, ciphers.AES192, ciphers.AES256
    return next(each for each in choices if size in (None, ciphers.KEY_SIZES[each]))


def random_key(cipher: int) -> bytes:
    return os.urandom(ciphers.KEY_SIZES[cipher])


def lose_foreign(change: Change, kept: AdminData) -> None:
    if kept.is_foreign:
        change.loses(f"This replaces another program's data in object {ADMIN_DATA:X}.", kept)


class KeyChange:
    def __init__(
        self, change: Change, new: bytes, cipher: int, protect: bool, has_pin: bool
    ) -> None:
        """`protect` needs `has_pin`, with which a key that was stored is also cleared."""
        self._change, self._card, self._has_pin = change, change.writer.administration, has_pin
        self._new, self._cipher, self._protect = new, cipher, protect
        self._find_given, change.find_admin_key = change.find_admin_key, self._current_key

    def _current_key(self, change: Change) -> bytes:
        """An earlier run that was cut short may have replaced the one that we are given."""
        try:
            key = self._find_given(change)
            change.on(lambda: self._card.authenticate(key))
            return key
        except (BadInput, WrongPin):
            unlock = change.unlock if self._protect else None
            other = stored_admin_key.on_token(change.token, unlock) if unlock else self._new
            if not (other and change.on(lambda: self._card.takes(other))):
                raise
            return other

    def _stored(self) -> Protected:
        return self._change.writer.with_pin(self._card.protected) if self._has_pin else Protected()

    def plan(self) -> Callable[[], None]:
        change, kept = self._change, self._change.on(self._card.admin_data)
        stored = change.on(self._stored)
        if not self._protect:
            change.will_write()
            return self._write
        change.will_write(PRINTED)
        if stored.is_foreign:
            change.loses(
                "A protected key is kept in Printed Information, so this destroys what is "
                "there; `pivp11 object read printed` would save it.",
                stored,
            )
        lose_foreign(change, kept)
        return self._write

    def _write(self) -> None:
        writer, new, protect = self._change.writer, self._new, self._protect

        def put(tag: int, now: bytes, wanted: bytes, until: str = "") -> None:
            try:
                if now != wanted and (tag != ADMIN_DATA or writer.piv.kind.has_admin_data):
                    writer.put(tag, wanted, until)
            except NoPlace:
                if tag != ADMIN_DATA or kept.has_place:
                    raise

        if protect and writer.admin_key != new:
            kept, stored, old = self._card.admin_data(), self._stored(), writer.admin_key
            # An old key that was not behind the PIN may open other tokens, so it is not put there.
            both = stored.holding(old if old and old in (stored.key, stored.next_key) else b"", new)
            put(PRINTED.tag, stored.content, both, ADMIN_KEY)
            if not kept.salt:
                put(ADMIN_DATA, kept.content, kept.for_new_key(protected=True), ADMIN_KEY)
        writer.replace_admin_key(new, self._cipher)
        kept, stored = self._card.admin_data(), self._stored()
        if protect or not stored.is_foreign:
            put(PRINTED.tag, stored.content, stored.holding(new if protect else b""))
        put(ADMIN_DATA, kept.content, kept.for_new_key(protect))

    def _advice(self, problem: BaseException) -> str:
        record, proved = self._change.record, self._change.writer.admin_key
        if record.is_complete:
            return ""
        if ADMIN_KEY not in record:  # an earlier run may have given it the new one
            return "The token keeps its old key." if proved not in (None, self._new) else ""
        again = "" if will_last(problem) else f" {AGAIN}"
        if record[ADMIN_KEY] is Answer.YES:
            if self._protect:
                return f"The PIN gives it.{again}"
            return "Keep the new one, and finish with --new-key-file."
        if self._protect:
            return f"Keep the old key, which the token may still have.{again}"
        return "The token may have either key: keep both, and finish with --new-key-file."

    def run(self, hand_over: Callable[[], None] = lambda: None) -> None:
        """`hand_over` puts the new key somewhere safe, before the token takes it."""
        hand_over_once = cache(hand_over)

        def plan() -> Callable[[], None]:
            change_key = self.plan()

            def write() -> None:
                hand_over_once()
                change_key()

            return write

        self._change.record.advise = self._advice
        self._change.run(plan)
        if self._card.touch is None and self._change.piv.kind.has_policies:
            self._change.record.note(
                "This token cannot say whether the old key needed a touch. The new one needs none."
            )
