"""An administration key that is derived from the PIN, and so must change whenever the PIN does."""

from collections.abc import Iterable

from pivp11.card.pin import Pin
from pivp11.errors import CouldNotTell, NotDone, WrongPin
from pivp11.manage.editor import administration_of
from pivp11.piv import admin_key
from pivp11.piv.identity import EXTENSIONS
from pivp11.token.token import Token


class DerivedKey:
    def __init__(self, token: Token, salt: bytes) -> None:
        """The salt stays as it is, so that one command makes the whole change."""
        self.has_moved = False
        self._token, self._salt, self._card = token, salt, administration_of(token)

    def _is_from(self, pin: Pin) -> bool:
        """Costs no PIN try."""
        try:
            self._card.authenticate(admin_key.derive(pin, self._salt))
        except WrongPin:
            return False
        return True

    def source(self, pins: Iterable[Pin | None]) -> Pin | None:
        """The first of these that gives the key."""
        given = [pin for pin in pins if pin]
        token = self._token
        return token.on(token.main, lambda: next(filter(self._is_from, given), None))

    def move(self, new: Pin, old: list[Pin]) -> bool:
        """False if none of these PINs gives the key: another tool may have left the salt behind."""
        source = self.source([*old, new])
        if source is not None and source != new:
            self.has_moved = True
            self._card.replace_key(admin_key.derive(new, self._salt))
            if not self._is_from(new):
                raise NotDone("take a new administration key")
        return source is not None

    def move_back(self, old: Pin, new: Pin) -> None:
        if self.has_moved:
            self._token.on(self._token.main, lambda: self.move(old, [new]))
            self.has_moved = False


def find(token: Token) -> DerivedKey | None:
    """Raises CouldNotTell."""
    piv = token.piv
    if piv is None:
        return None
    is_token = piv.version or piv.identity.looks_like_token
    if not is_token and EXTENSIONS not in piv.problems:
        return None
    try:
        salt = token.on(piv, administration_of(token).admin_data).salt
    except CouldNotTell:
        if is_token:
            raise
        return None  # a card that understands neither of Yubico's questions
    return DerivedKey(token, salt) if salt else None
