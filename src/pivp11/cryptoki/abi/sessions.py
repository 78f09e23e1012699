"""Sessions, logging in and out, and random numbers."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from pivp11.cryptoki import constants as ck
from pivp11.cryptoki import library
from pivp11.cryptoki.abi.memory import Pointer, ffi, not_null, read
from pivp11.cryptoki.return_codes import Refused, require
from pivp11.cryptoki.session import Session

_MAX_SECRET = 256


def C_OpenSession(
    slot_id: int, flags: int, application: Pointer, notify: Pointer, handle: Pointer
) -> None:
    current = library.current()
    slot = current.slot(slot_id)
    require(flags & ck.CKF_SERIAL_SESSION, ck.CKR_SESSION_PARALLEL_NOT_SUPPORTED)
    not_null(handle)
    card, writable = slot.card(), bool(flags & ck.CKF_RW_SESSION)
    require(writable or not card.token.login.is_officer, ck.CKR_SESSION_READ_WRITE_SO_EXISTS)
    session = Session(slot_id, card, writable)
    current.sessions[session.handle] = session
    handle[0] = session.handle


def C_CloseSession(handle: int) -> None:
    current = library.current()
    current.close_session(current.session(handle))


def C_CloseAllSessions(slot_id: int) -> None:
    current = library.current()
    current.slot(slot_id)
    for session in list(current.sessions.values()):
        if session.slot_id == slot_id:
            current.close_session(session)


def C_GetSessionInfo(handle: int, info: Pointer) -> None:
    session = library.current().session(handle, poll=True)
    not_null(info)
    info.slotID, info.state, info.ulDeviceError = session.slot_id, session.state, 0
    info.flags = ck.CKF_SERIAL_SESSION | (ck.CKF_RW_SESSION if session.writable else 0)


def C_SessionCancel(handle: int, flags: int) -> None:
    library.current().session(handle).end(flags)


@contextmanager
def borrowed_pin(session: Session, pointer: Pointer, size: int) -> Iterator[bytearray | None]:
    """A copy that is wiped afterwards, or None if the PIN pad or a sensor is to ask."""
    if not size and session.card.token.login.can_ask():  # NSS passes "", not NULL
        yield None
        return
    not_null(pointer)
    pin = bytearray(ffi.buffer(pointer, min(size, _MAX_SECRET)))
    try:
        yield pin
    finally:
        pin[:] = bytes(len(pin))


def C_Login(handle: int, user: int, pointer: Pointer, size: int) -> None:
    session = library.current().session(handle)
    require(user in (ck.CKU_SO, ck.CKU_USER, ck.CKU_CONTEXT_SPECIFIC), ck.CKR_USER_TYPE_INVALID)
    with session.card.refusals.counted(), borrowed_pin(session, pointer, size) as pin:
        if user == ck.CKU_USER:
            session.card.log_in(pin)
        elif user == ck.CKU_SO:
            session.card.log_in_officer(pin or b"")
        else:
            session.consent(pin)


def C_LoginUser(
    handle: int, user: int, pin: Pointer, size: int, name: Pointer, length: int
) -> None:
    read(name, length)  # a card has one holder, so the name chooses nothing
    C_Login(handle, user, pin, size)


def C_Logout(handle: int) -> None:
    card = library.current().session(handle).card
    require(card.token.login.active or card.token.login.is_officer, ck.CKR_USER_NOT_LOGGED_IN)
    card.log_out()


def C_GetFunctionStatus(handle: int) -> None:
    library.current().session(handle)
    raise Refused(ck.CKR_FUNCTION_NOT_PARALLEL)


def C_CancelFunction(handle: int) -> None:
    C_GetFunctionStatus(handle)


def C_SeedRandom(handle: int, seed: Pointer, size: int) -> None:
    library.current().session(handle)
    read(seed, size)
    raise Refused(ck.CKR_RANDOM_SEED_NOT_SUPPORTED)


def C_GenerateRandom(handle: int, out: Pointer, size: int) -> None:
    """From the system. A card's challenge command is slow, and fails on some."""
    library.current().session(handle)
    if size:
        not_null(out)
        ffi.memmove(out, os.urandom(size), size)
