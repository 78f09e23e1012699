"""Calls that make a session key, or wrap one."""

from collections.abc import Iterator
from contextlib import contextmanager

from pivp11.cryptoki import constants as ck
from pivp11.cryptoki import library, operations, secret_keys
from pivp11.cryptoki.abi.memory import Pointer, ffi, has_room, not_null, read, read_template
from pivp11.cryptoki.abi.parameters import read_mechanism
from pivp11.cryptoki.return_codes import Refused, code_for
from pivp11.errors import Error

_WRAP_CODES = {
    ck.CKR_KEY_HANDLE_INVALID: ck.CKR_WRAPPING_KEY_HANDLE_INVALID,
    ck.CKR_KEY_TYPE_INCONSISTENT: ck.CKR_WRAPPING_KEY_TYPE_INCONSISTENT,
    ck.CKR_DATA_LEN_RANGE: ck.CKR_KEY_SIZE_RANGE,
    ck.CKR_DATA_INVALID: ck.CKR_KEY_NOT_WRAPPABLE,
}
_UNWRAP_CODES = {
    ck.CKR_KEY_HANDLE_INVALID: ck.CKR_UNWRAPPING_KEY_HANDLE_INVALID,
    ck.CKR_KEY_TYPE_INCONSISTENT: ck.CKR_UNWRAPPING_KEY_TYPE_INCONSISTENT,
    ck.CKR_ENCRYPTED_DATA_INVALID: ck.CKR_WRAPPED_KEY_INVALID,
    ck.CKR_ENCRYPTED_DATA_LEN_RANGE: ck.CKR_WRAPPED_KEY_LEN_RANGE,
}


@contextmanager
def _speaking_of_keys(codes: dict[int, int]) -> Iterator[None]:
    """Wrapping is encryption, with return codes of its own."""
    try:
        yield
    except Error as problem:
        if code_for(problem) not in codes:
            raise
        raise Refused(codes[code_for(problem)], str(problem)) from None


def C_GenerateKey(
    handle: int, mechanism: Pointer, attributes: Pointer, count: int, made: Pointer
) -> None:
    card = library.current().session(handle).card
    not_null(made)
    template = read_template(attributes, count)
    how, _ = read_mechanism(mechanism, ck.CKF_GENERATE)
    made[0] = card.add(secret_keys.generate(mechanism.mechanism, how, template), handle)


def C_WrapKey(
    handle: int, mechanism: Pointer, wrapping_key: int, key: int, out: Pointer, room: Pointer
) -> None:
    card = library.current().session(handle).card
    not_null(room)
    how, parameters = read_mechanism(mechanism, ck.CKF_WRAP)
    value = secret_keys.value_to_wrap(card.key(key))
    with _speaking_of_keys(_WRAP_CODES):
        found = card.key(wrapping_key)
        if how.key_types:
            from pivp11.cryptoki import ciphers

            result = secret_keys.wrap(ciphers.start(ck.CKF_WRAP, how, parameters, found), value)
        else:
            asked = operations.request(ck.CKF_WRAP, how, parameters, card, found)
            result = bytes(operations.encrypt(asked).finish(value))
    if has_room(out, room, len(result)):
        ffi.memmove(out, result, len(result))


def C_UnwrapKey(
    handle: int,
    mechanism: Pointer,
    key: int,
    wrapped: Pointer,
    size: int,
    attributes: Pointer,
    count: int,
    made: Pointer,
) -> int:
    session = library.current().session(handle)
    card, last, session.unwrapped = session.card, session.unwrapped, None
    if last:
        card.remove((last.handle, 0)[last.exists])
    not_null(made)
    how, parameters = read_mechanism(mechanism, ck.CKF_UNWRAP)
    with _speaking_of_keys(_UNWRAP_CODES):
        found = card.key(key)
        data, template = read(wrapped, size), read_template(attributes, count)
        if how.key_types:
            from pivp11.cryptoki import ciphers

            cipher = ciphers.start(ck.CKF_UNWRAP, how, parameters, found)
            made[0] = card.add(secret_keys.unwrap(cipher, data, template), handle)
            return ck.CKR_OK
        asked = operations.request(ck.CKF_UNWRAP, how, parameters, card, found)
        secret, good = secret_keys.unwrap_on_card(asked, data, template)
    # Bad RSA padding takes the same steps as good: its stand-in is added too, where no call can see
    # it, and goes at the next unwrapping or with the session.
    added, session.unwrapped, secret.exists = card.add(secret, handle), secret, good
    number = bytes(ffi.buffer(ffi.new("CK_ULONG *", added)))
    ffi.memmove(made, (bytes(len(number)), number)[good], len(number))
    return (ck.CKR_WRAPPED_KEY_INVALID, ck.CKR_OK)[good]


def C_DeriveKey(
    handle: int, mechanism: Pointer, key: int, attributes: Pointer, count: int, made: Pointer
) -> None:
    card = library.current().session(handle).card
    not_null(made)
    how, parameters = read_mechanism(mechanism, ck.CKF_DERIVE)
    asked = operations.request(ck.CKF_DERIVE, how, parameters, card, card.key(key))
    made[0] = card.add(secret_keys.derive(asked, read_template(attributes, count)), handle)
