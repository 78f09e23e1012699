"""The PUK: unblocking the PIN with it, and changing it."""

from pivp11.errors import BadPinFormat, WrongPin
from pivp11.iso7816.apdu import Ins
from pivp11.model import pin as pins
from pivp11.model.cache import CardCache
from pivp11.model.pin import Pin
from pivp11.piv.properties import PIV_PIN, PUK
from pivp11.token.token import Token

_PUK_TRIES = "puk-tries"


def _memory(token: Token) -> CardCache:
    return CardCache(token.main.card_id, token.settings)


def puk_tries(token: Token) -> int | None:
    """A standard card says only when it rejects a PUK, so that count is remembered."""
    piv = token.require_piv()
    token.login.check_available()
    counts = token.on(piv, lambda: piv.extensions.describe(PUK)).get(0x06, b"")
    remembered = _memory(token).get(_PUK_TRIES, b"")
    # Never 0 from memory: an issuer may have restored the tries since.
    return (
        counts[1] if len(counts) == 2 else int(remembered) if remembered in range(1, 16) else None
    )


def _check_puk(token: Token, puk: Pin) -> None:
    # The standard's PUK is exactly 8 bytes. YubiKeys pad a shorter one.
    pins.check_length(puk, pins.SHORTEST if token.require_piv().version else pins.LONGEST, "PUK")


def _present_puk(token: Token, ins: int, reference: int, puk: Pin, new: Pin) -> None:
    piv = token.require_piv()
    token.login.check_available()
    _check_puk(token, puk)
    with token.login.guarding("PUK", puk):
        try:
            token.on(piv, lambda: piv.edge.change_secret(ins, reference, puk, new, "PUK"))
        except WrongPin as problem:
            _memory(token).put(_PUK_TRIES, b"", problem.tries_left)
            raise
    _memory(token).drop(_PUK_TRIES)


def unblock(token: Token, puk: Pin, new_pin: Pin) -> None:
    if token.require_piv().discovery.pin_reference != PIV_PIN:
        raise BadPinFormat("This card uses its Global PIN, which no PUK resets; ask its issuer.")
    token.main.check_pin(new_pin, new=True)
    _present_puk(token, Ins.RESET_RETRY_COUNTER, PIV_PIN, puk, new_pin)
    token.login.pin_is_now(new_pin)
    token.login.state = token.on(token.main, token.main.pin_state)


def change_puk(token: Token, old: Pin, new: Pin) -> None:
    _check_puk(token, new)
    _present_puk(token, Ins.CHANGE_REFERENCE_DATA, PUK, old, new)
