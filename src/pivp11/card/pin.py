"""PINs on the wire, which PIV and the CAC send alike (SP 800-73-4 part 2, section 2.4.3)."""

from enum import Enum, auto

from pivp11.card import answers
from pivp11.errors import (
    USE_CONTACT,
    BadNewPin,
    BadPinFormat,
    Cancelled,
    CardError,
    ChannelFailure,
    ContactRequired,
    LostReply,
    Malformed,
    NotSent,
    PinBlocked,
    ReaderError,
    TooSimple,
    UnclearSecret,
    WrongPin,
)
from pivp11.iso7816.apdu import Channel, Command, Ins, Reply, Status
from pivp11.iso7816.channel import PlainChannel
from pivp11.system.record import Record

SHORTEST, LONGEST = 6, 8
Pin = bytes | bytearray
_PIN_PAD_MISMATCH = 0x6402


class Interface(Enum):
    CONTACT = auto()
    CONTACTLESS = auto()
    VIRTUAL_CONTACT = auto()  # contactless, with secure messaging


class PinState(Record):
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
    if 0x6300 < status <= 0x630F:
        return status & 0x0F
    if status & 0xFFC0 == Status.TRIES_LEFT:  # PivApplet lets more than 15 run on, to 63FF
        return status & 0x3F
    return 0 if status == Status.BLOCKED else None


def state_in(reply: Reply, contactless: bool = False) -> PinState:
    """What the answer to an empty VERIFY says."""
    silent = not reply.ok and _tries_left(reply.status) is None
    unavailable = contactless and silent and reply.status not in (Status.FAULT, Status.LOST)
    return PinState(reply.ok, _tries_left(reply.status), USE_CONTACT if unavailable else None)


def _check(reply: Reply, ins: int, secret: str, interface: Interface) -> None:
    """Raises unless the card accepted the secret."""
    status = reply.status
    if reply.ok:
        return
    if status == Status.BLOCKED:
        if interface is Interface.VIRTUAL_CONTACT:  # an issuer's floor, with tries left
            raise ContactRequired
        raise PinBlocked(secret)
    if status >> 8 == 0x63:
        raise WrongPin(_tries_left(status), secret)
    if status == Status.WRONG_DATA:
        kind = BadPinFormat if ins == Ins.VERIFY else BadNewPin
        raise kind("The card does not accept a PIN of this form; use 6 to 8 digits.")
    if status == Status.CONDITIONS_NOT_SATISFIED and ins != Ins.VERIFY:  # YubiKey 5.7
        raise TooSimple
    if status in answers.BARRED and interface is not Interface.CONTACT:
        raise ContactRequired
    if status in answers.NOT_RUN:
        raise CardError(f"check the {secret}", status)
    raise _unclear(ins, secret, status)


def _unclear(ins: int, secret: str, status: int) -> UnclearSecret:
    lost = status == Status.LOST
    said = "its reply was lost" if lost else f"status {status:04X}"
    if ins == Ins.VERIFY:
        return UnclearSecret(f"The card did not say whether the PIN is right ({said}).", lost)
    changing = "PIN" if ins == Ins.RESET_RETRY_COUNTER else secret
    return UnclearSecret(f"The card did not say whether the {changing} is changed ({said}).", lost)


def send_once(channel: Channel, command: Command) -> Reply:
    """A failure after the command has left is a lost reply."""
    try:
        return channel.exchange(command)
    except NotSent:
        raise
    except (ChannelFailure, Malformed, LostReply):
        return Reply(b"", Status.LOST)


def present(
    channel: Channel,
    command: Command,
    secret: str = "PIN",
    interface: Interface = Interface.CONTACT,
) -> None:
    """Send a command that can spend a try. An error that may pass means that it spent none."""
    _check(send_once(channel, command), command.ins, secret, interface)


def _from_pin_pad(plain: PlainChannel, command: Command, interface: Interface) -> None:
    """PC/SC part 10."""
    plain.finish()
    header = bytes([0, command.ins, command.p1, command.p2, len(command.data)])
    answer = plain.connection.send_from_pin_pad(header + command.data, SHORTEST)
    if len(answer) < 2 and command.ins != Ins.VERIFY:
        raise _unclear(command.ins, "PIN", Status.LOST)
    if len(answer) < 2:
        raise ReaderError("The PIN pad failed; list its reader in the setting ignored_pin_pads.")
    status = int.from_bytes(answer[-2:])
    if status == Status.PIN_PAD_TIMEOUT:
        raise Cancelled("No PIN was entered on the PIN pad in time; try again.")
    if status == Status.PIN_PAD_CANCELLED:
        raise Cancelled("PIN entry was cancelled on the PIN pad.")
    if status == _PIN_PAD_MISMATCH:
        raise BadNewPin("The two new PINs on the PIN pad differ.")
    if status == Status.PIN_PAD_WRONG_LENGTH:
        raise BadPinFormat("The PIN on the PIN pad was too short or too long; try again.")
    _check(Reply(b"", status), command.ins, "PIN", interface)


def verify(
    channel: Channel,
    plain: PlainChannel,
    reference: int,
    pin: Pin | None,
    interface: Interface = Interface.CONTACT,
) -> None:
    """With no PIN, the reader's PIN pad fills it in."""
    command = Command(Ins.VERIFY, 0, reference, pad(pin or b""))
    if pin is None:
        _from_pin_pad(plain, command, interface)
    else:
        present(channel, command, interface=interface)


def change_on_pin_pad(
    plain: PlainChannel, reference: int, p1: int = 0, interface: Interface = Interface.CONTACT
) -> None:
    _from_pin_pad(plain, Command(Ins.CHANGE_REFERENCE_DATA, p1, reference, 2 * pad(b"")), interface)
