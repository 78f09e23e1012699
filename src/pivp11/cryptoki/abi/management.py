"""Calls that change the card. Hosts that only use it never import this."""

from pivp11.card import pin
from pivp11.cryptoki import constants as ck
from pivp11.cryptoki import library, security_officer, token_objects
from pivp11.cryptoki.abi.memory import Pointer, not_null, read, read_template
from pivp11.cryptoki.abi.parameters import read_mechanism
from pivp11.cryptoki.return_codes import recoded, require
from pivp11.cryptoki.token_changes import changing
from pivp11.errors import BadPinFormat
from pivp11.manage.life import pins

_UNBLOCK = b"unblock:"  # before the PUK. PKCS#11 has no call of its own for this.


def C_SetPIN(handle: int, old_pin: Pointer, old_size: int, new_pin: Pointer, new_size: int) -> None:
    session = library.current().session(handle)
    token = session.card.token
    require(session.writable, ck.CKR_SESSION_READ_ONLY)
    with changing(token) as change:
        on_pad = token.link.connection.has_pin_pad and not (old_size or new_size)
        if on_pad and not token.login.is_officer:
            pins.change_on_pin_pad(change)
            return
        not_null(old_pin, new_pin)
        old, new = read(old_pin, old_size), read(new_pin, new_size)
        if token.login.is_officer:
            security_officer.change_key(change, old, new)
            return
        require(pin.SHORTEST <= len(new) <= pin.LONGEST, ck.CKR_PIN_LEN_RANGE)
        with recoded({BadPinFormat: ck.CKR_PIN_INVALID}):
            token.main.check_pin(new, new=True)
        if old.startswith(_UNBLOCK) and old != _UNBLOCK:
            pins.unblock(change, old.removeprefix(_UNBLOCK), new)
        else:
            pins.change_pin(change, old, new)


def C_GenerateKeyPair(
    handle: int,
    mechanism: Pointer,
    public: Pointer,
    public_count: int,
    private: Pointer,
    private_count: int,
    public_made: Pointer,
    private_made: Pointer,
) -> None:
    session = library.current().session(handle)
    not_null(public_made, private_made)
    how, _ = read_mechanism(mechanism, ck.CKF_GENERATE_KEY_PAIR)
    templates = read_template(public, public_count), read_template(private, private_count)
    public_made[0], private_made[0] = token_objects.generate(session, how, *templates)
