"""PINs on the wire, which PIV and the CAC send alike (SP 800-73-4 part 2, section 2.4.3)."""

from dataclasses import dataclass

from pivp11.errors import (
    USE_CONTACT,
    BadPinFormat,
    Cancelled,
    CardError,
    ContactRequired,
    PinBlocked,
    ReaderError,
    WrongPin,
)
from pivp11.iso7816.apdu import Channel, Command, Ins, Reply, Status
from pivp11.iso7816.channel import PlainChannel

SHORTEST, LONGEST = 6, 8
Pin = bytes | bytearray


@dataclass(frozen=True, slots=True)
class PinState:
    verified: bool = False
    tries_left: int | None = None  # a card does not say while the PIN is verified
    remedy: str | None = None  # what to do, if this interface takes no PIN


def check_length(pin: Pin, shortest: int = SHORTEST, secret: str = "PIN") -> None:
    if not shortest <= len(pin) <= LONGEST:
        size = LONGEST if shortest == LONGEST else f"{shortest} to {LONGEST}"
        raise BadPinFormat(
            f"A {secret} has {size} characters, so this one was not tried; check it and try again."
        )


def pad(pin: Pin) -> bytes:
    return bytes(pin).ljust(LONGEST, b"\xff")


def _tries_left(status: int) -> int | None:
    # The YubiKey NEO says 630x. Plain 6300 is a refusal with no count.
    if status & 0xFFF0 == Status.TRIES_LEFT or 0x6300 < status <= 0x630F:
        return status & 0x0F
    return 0 if status == Status.BLOCKED else None


def state_in(reply: Reply, contactless: bool = False) -> PinState:
    """What the answer to an empty VERIFY says."""
    unavailable = contactless and not reply.ok and _tries_left(reply.status) is None
    return PinState(reply.ok, _tries_left(reply.status), USE_CONTACT if unavailable else None)


def check(reply: Reply, secret: str = "PIN", contactless: bool = False) -> None:
    """Raises unless the card accepted the secret."""
    if reply.ok:
        return
    if reply.status == Status.BLOCKED and contactless:  # an issuer's floor, with tries left
        raise ContactRequired
    if reply.status == Status.BLOCKED:
        raise PinBlocked(secret)
    if reply.status >> 8 == 0x63:
        raise WrongPin(_tries_left(reply.status), secret)
    if reply.status == Status.WRONG_DATA:
        raise BadPinFormat("The card does not accept a PIN of this form; use 6 to 8 digits.")
    if state_in(reply, contactless).remedy:
        raise ContactRequired
    raise CardError(f"check the {secret}", reply.status)


def verify(
    channel: Channel,
    plain: PlainChannel,
    reference: int,
    pin: Pin | None,
    contactless: bool = False,
) -> None:
    """With no PIN, the reader's PIN pad fills it in (PC/SC part 10)."""
    if pin is not None:
        reply = channel.exchange(Command(Ins.VERIFY, 0, reference, pad(pin)))
        check(reply, contactless=contactless)
        return
    plain.finish()
    request = bytes([0, Ins.VERIFY, 0, reference, LONGEST]) + pad(b"")
    answer = plain.connection.verify_on_pin_pad(request, SHORTEST)
    if len(answer) < 2:
        raise ReaderError("The PIN pad failed; list its reader in the setting ignored_pin_pads.")
    status = int.from_bytes(answer[-2:])
    if status == Status.PIN_PAD_TIMEOUT:
        raise Cancelled("No PIN was entered on the PIN pad in time; try again.")
    if status == Status.PIN_PAD_CANCELLED:
        raise Cancelled("PIN entry was cancelled on the PIN pad.")
    if status == Status.PIN_PAD_WRONG_LENGTH:
        raise BadPinFormat("The PIN on the PIN pad was too short or too long; try again.")
    check(Reply(b"", status))
