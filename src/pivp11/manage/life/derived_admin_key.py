"""An administration key that is derived from the PIN, and so must change whenever the PIN does."""

from pivp11.card.pin import Pin
from pivp11.errors import CouldNotTell
from pivp11.manage.steps.change import Change
from pivp11.piv.admin import ciphers
from pivp11.piv.identity import EXTENSIONS
from pivp11.piv.tokens.kinds import names_yubikey


def find_salt(change: Change) -> bytes:
    """Empty unless the key is marked as derived. Raises CouldNotTell."""
    piv = change.token.piv
    if piv is None:
        return b""
    atr = change.token.link.connection.atr
    is_token = piv.version or piv.identity.looks_like_token or names_yubikey(atr)
    if piv.ids.is_federal and not is_token and EXTENSIONS not in piv.problems:
        return b""
    try:
        return change.on(change.writer.administration.admin_data).salt
    except CouldNotTell:
        if is_token:
            raise
    if EXTENSIONS in piv.problems and not piv.ids.is_federal:
        change.loses(
            "The card did not say whether its administration key is derived from the PIN. "
            "If it is, that key will still need the old PIN."
        )
    return b""


def follow(change: Change, salt: bytes, pin: Pin, secret: str) -> None:
    """Just before the PIN changes, so that a second run can finish. It goes back if that fails."""
    change.writer.replace_admin_key(ciphers.derive(pin, salt), until=secret)
