"""The PUK: unblocking the PIN with it, and changing it."""

from pivp11.errors import BadPinFormat
from pivp11.iso7816.apdu import Ins
from pivp11.manage.editor import management_of
from pivp11.model import pin as pins
from pivp11.model.pin import Pin
from pivp11.piv.properties import PIV_PIN, PUK
from pivp11.token.token import Token


def puk_tries(token: Token) -> int | None:
    """Only YubiKeys say."""
    card = management_of(token)
    counts = token.on(token.main, lambda: card.describe(PUK)).get(0x06, b"")
    return counts[1] if len(counts) == 2 else None


def _present_puk(token: Token, ins: int, reference: int, puk: Pin, new: Pin) -> None:
    piv = token.require_piv()
    pins.check_length(puk, secret="PUK")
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
    pins.check_length(new, secret="PUK")
    _present_puk(token, Ins.CHANGE_REFERENCE_DATA, PUK, old, new)
