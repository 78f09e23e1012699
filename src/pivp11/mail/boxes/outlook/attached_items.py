"""A .msg or a winmail.dat that is part of a message."""

import io

from pivp11.errors import Malformed
from pivp11.mail.boxes.outlook import msg, tnef, to_mime
from pivp11.mail.boxes.outlook.mapi import Item
from pivp11.mail.buffers import Rope, gather, with_line_ends
from pivp11.mail.detect.file_types import Kind
from pivp11.mail.mime import entities
from pivp11.mail.mime.entities import Entity


def _item(part: Entity, kind: Kind) -> Item | None:
    if kind is Kind.TNEF:
        return tnef.read(part.decoded())
    with io.BytesIO() as file:
        file.writelines(part.windows())
        return msg.read(file)


def _converted(part: Entity, kind: Kind) -> Rope | None:
    item, faults = _item(part, kind), list[str]()
    if item is None or not item.attachments:
        return None
    item.settle_code_page()
    converted = to_mime.message(item, faults)
    if faults:
        raise Malformed(faults[0])
    return converted.rope


def message(part: Entity, kind: Kind) -> Entity | None:
    """None if it is not a message, or has no attachment that could be an envelope."""
    rope = _converted(part, kind)
    if rope is None:
        return None
    return entities.parse(
        gather(rope if part.newline == b"\n" else with_line_ends(rope, part.newline))
    )
