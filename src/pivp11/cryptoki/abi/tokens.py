"""Information about a token. None of it sends an APDU once the card is known."""

from pivp11.card import pin
from pivp11.cryptoki import constants as ck
from pivp11.cryptoki import library
from pivp11.cryptoki.abi.memory import Pointer, not_null, write_list, write_text
from pivp11.cryptoki.mechanisms import MECHANISMS
from pivp11.cryptoki.return_codes import require
from pivp11.token import labels
from pivp11.token.token import Token

# A card does not say what its limit is, and none allows fewer than three tries.
_TRY_FLAGS = {
    0: ck.CKF_USER_PIN_LOCKED,
    1: ck.CKF_USER_PIN_COUNT_LOW | ck.CKF_USER_PIN_FINAL_TRY,
    2: ck.CKF_USER_PIN_COUNT_LOW,
}


def _flags(token: Token) -> int:
    flags = ck.CKF_RNG | ck.CKF_TOKEN_INITIALIZED | ck.CKF_USER_PIN_INITIALIZED
    if token.has_key():  # ssh-add gives one PIN to every token that has this flag
        flags |= ck.CKF_LOGIN_REQUIRED
    if token.link.connection.has_pin_pad or token.login.offers_finger():
        flags |= ck.CKF_PROTECTED_AUTHENTICATION_PATH
    if token.login.failed and token.login.pin.tries_left:
        flags |= ck.CKF_USER_PIN_COUNT_LOW
    tries = token.login.pin.tries_left
    return flags if tries is None else flags | _TRY_FLAGS.get(tries, 0)


def C_GetTokenInfo(slot_id: int, info: Pointer) -> None:
    slot = library.current().slot(slot_id)
    not_null(info)
    card = slot.card()
    token = card.token
    maker, model = "pivp11", "PIV" if token.piv else "CAC"
    if token.settings.opensc_names:
        maker, model = "piv_II" if token.piv else "Common Access Card", "PKCS#15 emulated"
    write_text(info.label, labels.label(token.name, token.main, slot.reader, token.settings))
    write_text(info.manufacturerID, maker)
    write_text(info.model, model)
    write_text(info.serialNumber, token.main.serial)
    write_text(info.utcTime, "")
    info.flags = _flags(token)
    writable = list(card.sessions.values())
    info.ulSessionCount, info.ulRwSessionCount = len(writable), sum(writable)
    info.ulMaxSessionCount = info.ulMaxRwSessionCount = 0  # no limit
    info.ulMinPinLen, info.ulMaxPinLen = token.main.shortest_pin, pin.LONGEST
    info.ulTotalPublicMemory = info.ulFreePublicMemory = ck.CK_UNAVAILABLE_INFORMATION
    info.ulTotalPrivateMemory = info.ulFreePrivateMemory = ck.CK_UNAVAILABLE_INFORMATION
    info.hardwareVersion = (0, 0)
    info.firmwareVersion = ((token.piv and token.piv.version) or (0, 0))[:2]


def C_GetMechanismList(slot_id: int, types: Pointer, count: Pointer) -> None:
    library.current().slot(slot_id).card()
    write_list(types, count, list(MECHANISMS))


def C_GetMechanismInfo(slot_id: int, code: int, info: Pointer) -> None:
    library.current().slot(slot_id).card()
    not_null(info)
    require(code in MECHANISMS, ck.CKR_MECHANISM_INVALID)
    info.ulMinKeySize, info.ulMaxKeySize, info.flags = MECHANISMS[code].info()
