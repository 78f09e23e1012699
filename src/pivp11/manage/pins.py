"""Changing the PIN, unblocking it with the PUK, and changing the PUK."""

from collections.abc import Callable
from contextlib import suppress

from pivp11.card import pin as pins
from pivp11.card.cache import CardCache
from pivp11.card.pin import Pin
from pivp11.errors import (
    BadPinFormat,
    CouldNotTell,
    Error,
    Prohibited,
    ReaderError,
    UnclearSecret,
    Unsupported,
    WrongPin,
)
from pivp11.iso7816.apdu import Ins
from pivp11.manage import derived_key
from pivp11.piv import yubikey
from pivp11.piv.properties import PIV_PIN, PUK
from pivp11.system import log
from pivp11.token.token import Token
from pivp11.token.tries import unless_removed

_PUK_TRIES = "puk-tries"
STRANDED = (
    "The administration key is derived from the old PIN. "
    "Without that PIN, no key or certificate could be written to this token again."
)


def change(token: Token, old: Pin, new: Pin) -> None:
    """A derived administration key goes first: a second run can then finish with the old PIN."""
    token.main.check_pin(old)
    token.main.check_pin(new, new=True)
    token.login.check_available()
    derived, done = derived_key.find(token), False

    def action() -> None:
        nonlocal done
        if done:
            return
        follows = derived is not None and derived.move(new, [old])
        try:
            token.login.change(token.main, old, new, bool(derived and derived.has_moved))
            done = True
            if derived and not follows:
                log.notice("The administration key is marked as derived from the PIN, but is not.")
        except (UnclearSecret, ReaderError):
            raise
        except Error:
            if derived and follows:
                derived.move_back(old, new)
            raise

    try:
        token.on(token.main, action)
    except (CouldNotTell, ReaderError) as problem:
        if derived and derived.has_moved:
            problem.args = (
                f"{problem} The administration key now needs the new PIN: use no other.",
            )
        raise


def check_pin_pad(token: Token) -> None:
    """Raises Unsupported or Prohibited if the PIN cannot be changed there."""
    connection = token.link.connection
    if not (connection.has_pin_pad and connection.pin_pad_changes):
        raise Unsupported("The reader's PIN pad cannot change a PIN.")
    if derived_key.find(token):
        raise Prohibited(
            "The administration key is derived from the PIN, "
            "and would be lost in a change on the PIN pad."
        )


def change_on_pin_pad(token: Token) -> None:
    token.login.check_available()
    check_pin_pad(token)
    done = False

    def action() -> None:
        nonlocal done
        if not done:
            token.login.change(token.main, None, None)
            done = True

    token.on(token.main, action)


def _memory(token: Token) -> CardCache:
    return CardCache(token.main.card_id, token.settings)


def puk_tries(token: Token) -> int | None:
    """A standard card says only when it rejects a PUK, so that count is remembered."""
    piv = token.require_piv()
    token.login.check_available()
    counts = token.on(piv, lambda: piv.extensions.describe(PUK)).get(yubikey.TRIES, b"")
    remembered = _memory(token).get(_PUK_TRIES, b"")
    # Never 0 from memory: an issuer may have restored the tries since.
    return (
        counts[1] if len(counts) == 2 else int(remembered) if remembered in range(1, 16) else None
    )


def _check_puk(token: Token, puk: Pin) -> None:
    # The standard's PUK is exactly 8 bytes. YubiKeys pad a shorter one.
    piv = token.require_piv()
    pins.check_length(puk, piv.shortest_pin if piv.version else pins.LONGEST, "PUK")


def _present_puk(token: Token, puk: Pin, send: Callable[[], None]) -> None:
    token.login.check_available()
    _check_puk(token, puk)
    with token.login.guarding("PUK", puk):
        try:
            token.on(token.main, send)
        except WrongPin as problem:
            _memory(token).put(_PUK_TRIES, b"", problem.tries_left)
            raise
    _memory(token).drop(_PUK_TRIES)


def unblock(
    token: Token,
    puk: Pin,
    new_pin: Pin,
    confirm: Callable[[str], None],
    old_pin: Callable[[], Pin | None] = lambda: None,
) -> None:
    """`old_pin` and `confirm` are asked only if the administration key is derived from the PIN."""
    piv = token.require_piv()
    token.login.check_available()
    if token.on(piv, piv.identity.pin_reference) != PIV_PIN:
        raise BadPinFormat("This card uses its Global PIN, which no PUK resets; ask its issuer.")
    token.main.check_pin(new_pin, new=True)
    _check_puk(token, puk)
    derived, source = derived_key.find(token), None
    if derived:
        source = derived.source([new_pin, token.login.kept_pin]) or derived.source([old_pin()])
        if source is None:
            confirm(STRANDED)

    def send() -> None:
        piv.edge.change_secret(Ins.RESET_RETRY_COUNTER, PIV_PIN, puk, new_pin, "PUK")

    _present_puk(token, puk, send)
    token.login.pin_is_now(new_pin)
    with suppress(CouldNotTell):
        token.on(piv, lambda: token.login.count_tries(piv))
    if derived and source:
        try:
            token.on(piv, lambda: derived.move(new_pin, [source]))
        except Error as problem:
            problem.args = (
                f"{problem} The administration key still needs the old PIN; run this again.",
            )
            raise


def change_puk(token: Token, old: Pin, new: Pin) -> None:
    piv = token.require_piv()
    pins.check_length(new, pins.SHORTEST if piv.version else pins.LONGEST, "PUK")
    before = puk_tries(token) if piv.version else None

    def change_from(current: Pin) -> None:
        piv.edge.change_secret(Ins.CHANGE_REFERENCE_DATA, PUK, current, new, "PUK")

    def send() -> None:
        try:
            change_from(old)
        except UnclearSecret as problem:
            now = None
            with suppress(Error):
                now = puk_tries(token)
            if not (problem.was_run and before and now and now >= before and now > 2):
                raise
            with unless_removed(problem):
                try:  # the reply was lost, and the count stands: nearly always, it has changed
                    change_from(new)
                except WrongPin:
                    change_from(old)  # which gives that try back

    _present_puk(token, old, send)
