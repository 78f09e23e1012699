"""The PUK: unblocking the PIN with it, and changing it."""

from pivp11.errors import BadPinFormat
from pivp11.iso7816.apdu import Ins
from pivp11.model import pin as pins
from pivp11.model.pin import Pin
from pivp11.piv.properties import PIV_PIN, PUK
from pivp11.token.token import Token


def puk_tries(token: Token) -> int | None:
    """Only YubiKeys say."""
    piv = token.require_piv()
    token.login.check_available()
    counts = token.on(piv, lambda: piv.extensions.describe(PUK)).get(0x06, b"")
    return counts[1] if len(counts) == 2 else None


def _check_puk(token: Token, puk: Pin) -> None:
    # The standard's PUK is exactly 8 bytes. YubiKeys pad a shorter one.
    pins.check_length(puk, pins.SHORTEST if token.require_piv().version else pins.LONGEST, "PUK")


def _present_puk(token: Token, ins: int, reference: int, puk: Pin, new: Pin) -> None:
    piv = token.require_piv()
    token.login.check_available()
    _check_puk(token, puk)
    with token.login.guarding("PUK", puk):
        token.on(piv, lambda: piv.edge.change_secret(ins, reference, puk, new, "PUK"))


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
