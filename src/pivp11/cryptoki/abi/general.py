"""The library and its slots. A host that only looks for cards loads no more than this."""

from pivp11 import __version__
from pivp11.cryptoki import constants as ck
from pivp11.cryptoki import library
from pivp11.cryptoki.abi import host
from pivp11.cryptoki.abi.memory import Pointer, ffi, lib, not_null, read, write_list, write_text
from pivp11.cryptoki.return_codes import require
from pivp11.system import log


def describe_host(description: Pointer, size: int, place: int) -> None:
    """Comes before each C_Initialize."""
    host.adopt(read(description, size), place)


def recall_pins(record: Pointer, size: Pointer) -> None:
    from pivp11.token import pin_memory

    write_list(record, size, list(pin_memory.rejections().encode()))


def C_Initialize(arguments: Pointer) -> None:
    host.make_way_if_broken()
    flags = 0
    if arguments:
        given = ffi.cast("CK_C_INITIALIZE_ARGS *", arguments)
        flags = given.flags
        mutexes = (given.CreateMutex, given.DestroyMutex, given.LockMutex, given.UnlockMutex)
        require(not given.pReserved and all(mutexes) == any(mutexes), ck.CKR_ARGUMENTS_BAD)
        # Python locks with the system's primitives, and cannot be told to use the host's.
        require(not any(mutexes) or flags & ck.CKF_OS_LOCKING_OK, ck.CKR_CANT_LOCK)
    library.initialize(threads_allowed=not flags & ck.CKF_LIBRARY_CANT_CREATE_OS_THREADS)
    if host.is_forked:
        log.trace(log.SERVED)


def C_Finalize(reserved: Pointer) -> None:
    require(not reserved, ck.CKR_ARGUMENTS_BAD)
    library.finalize()
    host.let_go()


def C_GetInfo(info: Pointer) -> None:
    not_null(info)
    info.cryptokiVersion = (3, 0)
    info.flags = 0
    info.libraryVersion = tuple(map(int, __version__.split(".")[:2]))
    write_text(info.manufacturerID, "pivp11")
    write_text(info.libraryDescription, "PIV and CAC smart cards")


def C_GetSlotList(with_token: int, slots: Pointer, count: Pointer) -> None:
    current = library.current()
    # The list that the host sized its buffer for must not change under it.
    if not slots or not current.slots or with_token:
        current.poll()
    write_list(
        slots, count, [each.id for each in current.slots if not with_token or each.has_token]
    )


def C_GetSlotInfo(slot_id: int, info: Pointer) -> None:
    slot = library.current().slot(slot_id)
    not_null(info)
    present = ck.CKF_TOKEN_PRESENT if slot.has_token else 0
    info.flags = ck.CKF_HW_SLOT | ck.CKF_REMOVABLE_DEVICE | present
    info.hardwareVersion = info.firmwareVersion = (0, 0)
    write_text(info.slotDescription, slot.reader)
    write_text(info.manufacturerID, "pivp11")


def C_WaitForSlotEvent(flags: int, slot: Pointer, reserved: Pointer) -> None:
    require(slot and not reserved, ck.CKR_ARGUMENTS_BAD)
    block = not flags & ck.CKF_DONT_BLOCK
    slot[0] = library.current().wait_for_event(block, lib.pivp11_caller_waits)
