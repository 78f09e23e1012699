"""What becomes of an item of a .pst, or of a .msg file."""

from dataclasses import dataclass, replace

from pivp11.errors import Unsupported
from pivp11.mail.boxes.outlook import convert, headers
from pivp11.mail.boxes.outlook.mapi import Item
from pivp11.mail.detect import remains
from pivp11.mail.mime import Entity


@dataclass(frozen=True, slots=True)
class Export:
    message: Entity | None  # None if the item is not mail
    faults: list[str]


def _has_envelope(item: Item) -> bool:
    try:
        return any(
            _has_envelope(each.item) if each.item else remains.found_in(each.data or b"")
            for each in item.attachments
        )
    except Unsupported:
        return True


def of(item: Item) -> Export:
    """A task or an appointment to which encrypted mail is attached is kept as a message."""
    if not (item.is_mail or item.faults or _has_envelope(item)):
        return Export(None, [])
    faults: list[str] = []
    message = convert.message(item, faults)
    return Export(replace(message, fields=headers.status(item) + message.fields), faults)
