"""What only some cards have, added to one that has just been issued."""

from pivp11.containers.minutiae import View
from pivp11.errors import BadInput
from pivp11.piv.admin import ciphers
from pivp11.virtual.applets import fingerprint_match, models, yubikey_bio
from pivp11.virtual.issuing.issuer import CONTACTLESS_ATR, Issuer, put
from pivp11.virtual.state import CardState, has_piv

MODELS = (*models.MODELS, "bio", "fips-nfc")
_AES = {16: ciphers.AES128, 24: ciphers.AES192, 32: ciphers.AES256}


def make_model(state: CardState, model: str) -> None:
    if not state.firmware:
        raise BadInput("Only a YubiKey has a model; leave out --profile.")
    if model == "bio":
        yubikey_bio.add_sensor(state)
    elif model in models.MODELS:
        models.become(state, model)
    else:
        state.atr, state.fips = CONTACTLESS_ATR, True


def _require_standard(state: CardState) -> None:
    if state.firmware or not has_piv(state.profile):
        raise BadInput(f"The {state.profile} profile has no such part; use piv or contactless.")


def add_fingers(issuer: Issuer, state: CardState, views: list[View]) -> None:
    """With secure messaging, which the standard asks of such a card."""
    _require_standard(state)
    if not state.cvc:
        for container, content in issuer.add_secure_messaging(state, 2).items():
            put(state, container, content)
    fingerprint_match.enrol(state, views)


def add_card_key(state: CardState, key: bytes) -> None:
    _require_standard(state)
    state.card_key = bytes([_AES[len(key)]]) + key
