"""Cryptographic calls. They differ only in their kind, so four steps serve them all."""

from collections.abc import Iterator
from contextlib import contextmanager

from pivp11.cryptoki import constants as ck
from pivp11.cryptoki import library, operations
from pivp11.cryptoki.abi.memory import Pointer, ffi, has_room, not_null, read
from pivp11.cryptoki.abi.parameters import read_mechanism
from pivp11.cryptoki.operations import Operation
from pivp11.cryptoki.return_codes import Refused, require
from pivp11.cryptoki.session import Session


def _start(session: Session, kind: int, mechanism: Pointer, key: int) -> Operation:
    how, parameters = read_mechanism(mechanism, kind)
    if kind == ck.CKF_DIGEST:
        return operations.digest(how)
    card = session.card
    if how.key_types:
        from pivp11.cryptoki import ciphers

        return ciphers.start(kind, how, parameters, card.key(key))
    return operations.STARTERS[kind](operations.request(kind, how, parameters, card, card.key(key)))


def _init(kind: int, handle: int, mechanism: Pointer, key: int = 0) -> None:
    session = library.current().session(handle)
    if not mechanism:  # since 3.0 this cancels; before, it was a mistake
        require(session.has(kind), ck.CKR_ARGUMENTS_BAD)
        return session.end(kind)
    session.make_way_for(kind)
    return session.start(kind, _start(session, kind, mechanism, key))


@contextmanager
def _step(kind: int, handle: int) -> Iterator[tuple[Session, Operation]]:
    """Every failure but a short buffer ends the operation."""
    session = library.current().session(handle)
    operation = session.operation(kind)
    try:
        yield session, operation
    except BaseException as problem:
        if not (isinstance(problem, Refused) and problem.code == ck.CKR_BUFFER_TOO_SMALL):
            session.end(kind)
        raise


def _update(kind: int, handle: int, data: Pointer, size: int) -> None:
    with _step(kind, handle) as (_, operation):
        operation.update(read(data, size))


def _transform(
    kind: int, handle: int, data: Pointer, size: int, out: Pointer, room: Pointer
) -> None:
    with _step(kind, handle) as (_, operation):
        part = read(data, size)
        if has_room(out, room, operation.update_size(size)):
            result = operation.update(part)
            ffi.memmove(out, result, len(result))


def _output(
    session: Session, kind: int, operation: Operation, last: bytes, out: Pointer, room: Pointer
) -> int:
    """Chooses by index, so that bad RSA padding takes the same steps as good."""
    not_null(room)
    available = room[0]
    asks_size = operation.size_is_exact or not out
    if asks_size and not has_room(out, room, operation.final_size(len(last))):
        return ck.CKR_OK
    result = operation.finish(last)
    has_room(out, room, len(result))
    ffi.memmove(out, result, len(result))
    room[0] = (available, len(result))[operation.well_padded]
    session.end(kind)
    return (ck.CKR_ENCRYPTED_DATA_INVALID, ck.CKR_OK)[operation.well_padded]


def _single(kind: int, handle: int, data: Pointer, size: int, out: Pointer, room: Pointer) -> int:
    with _step(kind, handle) as (session, operation):
        operation.proceed(in_parts=False)
        return _output(session, kind, operation, read(data, size), out, room)


def _final(kind: int, handle: int, out: Pointer, room: Pointer) -> int:
    with _step(kind, handle) as (session, operation):
        operation.proceed(in_parts=True)
        return _output(session, kind, operation, b"", out, room)


def _verify(
    in_parts: bool, handle: int, data: Pointer, size: int, signature: Pointer, length: int
) -> None:
    with _step(ck.CKF_VERIFY, handle) as (session, operation):
        operation.proceed(in_parts)
        operation.signature = read(signature, length)
        operation.finish(read(data, size))
        session.end(ck.CKF_VERIFY)


def C_EncryptInit(handle: int, mechanism: Pointer, key: int) -> None:
    _init(ck.CKF_ENCRYPT, handle, mechanism, key)


def C_Encrypt(handle: int, data: Pointer, size: int, out: Pointer, room: Pointer) -> int:
    return _single(ck.CKF_ENCRYPT, handle, data, size, out, room)


def C_EncryptUpdate(handle: int, data: Pointer, size: int, out: Pointer, room: Pointer) -> None:
    _transform(ck.CKF_ENCRYPT, handle, data, size, out, room)


def C_EncryptFinal(handle: int, out: Pointer, room: Pointer) -> int:
    return _final(ck.CKF_ENCRYPT, handle, out, room)


def C_DecryptInit(handle: int, mechanism: Pointer, key: int) -> None:
    _init(ck.CKF_DECRYPT, handle, mechanism, key)


def C_Decrypt(handle: int, data: Pointer, size: int, out: Pointer, room: Pointer) -> int:
    return _single(ck.CKF_DECRYPT, handle, data, size, out, room)


def C_DecryptUpdate(handle: int, data: Pointer, size: int, out: Pointer, room: Pointer) -> None:
    _transform(ck.CKF_DECRYPT, handle, data, size, out, room)


def C_DecryptFinal(handle: int, out: Pointer, room: Pointer) -> int:
    return _final(ck.CKF_DECRYPT, handle, out, room)


def C_DigestInit(handle: int, mechanism: Pointer) -> None:
    _init(ck.CKF_DIGEST, handle, mechanism)


def C_Digest(handle: int, data: Pointer, size: int, out: Pointer, room: Pointer) -> int:
    return _single(ck.CKF_DIGEST, handle, data, size, out, room)


def C_DigestUpdate(handle: int, data: Pointer, size: int) -> None:
    _update(ck.CKF_DIGEST, handle, data, size)


def C_DigestFinal(handle: int, out: Pointer, room: Pointer) -> int:
    return _final(ck.CKF_DIGEST, handle, out, room)


def C_SignInit(handle: int, mechanism: Pointer, key: int) -> None:
    _init(ck.CKF_SIGN, handle, mechanism, key)


def C_Sign(handle: int, data: Pointer, size: int, out: Pointer, room: Pointer) -> int:
    return _single(ck.CKF_SIGN, handle, data, size, out, room)


def C_SignUpdate(handle: int, data: Pointer, size: int) -> None:
    _update(ck.CKF_SIGN, handle, data, size)


def C_SignFinal(handle: int, out: Pointer, room: Pointer) -> int:
    return _final(ck.CKF_SIGN, handle, out, room)


def C_VerifyInit(handle: int, mechanism: Pointer, key: int) -> None:
    _init(ck.CKF_VERIFY, handle, mechanism, key)


def C_Verify(handle: int, data: Pointer, size: int, signature: Pointer, length: int) -> None:
    _verify(False, handle, data, size, signature, length)


def C_VerifyUpdate(handle: int, data: Pointer, size: int) -> None:
    _update(ck.CKF_VERIFY, handle, data, size)


def C_VerifyFinal(handle: int, signature: Pointer, length: int) -> None:
    _verify(True, handle, ffi.NULL, 0, signature, length)


def C_VerifyRecoverInit(handle: int, mechanism: Pointer, key: int) -> None:
    _init(ck.CKF_VERIFY_RECOVER, handle, mechanism, key)


def C_VerifyRecover(handle: int, data: Pointer, size: int, out: Pointer, room: Pointer) -> int:
    return _single(ck.CKF_VERIFY_RECOVER, handle, data, size, out, room)


def C_DigestKey(handle: int, key: int) -> None:
    with _step(ck.CKF_DIGEST, handle) as (session, operation):
        found = session.card.key(key)
        readable = found.object_class == ck.CKO_SECRET_KEY and not found.secret
        require(readable, ck.CKR_KEY_INDIGESTIBLE)
        operation.update(found.get(ck.CKA_VALUE))
