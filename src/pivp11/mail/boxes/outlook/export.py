"""What becomes of an item of a .pst or an .olm, or of a .msg file."""

from dataclasses import replace

from pivp11.errors import Unsupported
from pivp11.mail.boxes import mbox
from pivp11.mail.boxes.outlook import convert, headers
from pivp11.mail.boxes.outlook.mapi import Item
from pivp11.mail.boxes.pieces import MAX_SIZE, TOO_LARGE, Form, Piece
from pivp11.mail.buffers import Rope, gather
from pivp11.mail.detect.remains import Search


def _may_be_encrypted(item: Item) -> bool:
    search = Search()
    try:
        return any(
            _may_be_encrypted(each.item)
            if each.item
            else each.properties.unread or search.finds(each.data or b"") or search.others
            for each in item.attachments
        )
    except Unsupported:
        return True


def message(item: Item, piece: Piece) -> Rope | None:
    """None if it is not mail. That, and what is damaged, are noted in the piece.

    A task or an appointment to which encrypted mail is attached is kept as a message.
    """
    item.settle_code_page()
    if not (item.is_mail or item.faults or _may_be_encrypted(item)):
        piece.not_mail = item.kind, item.subject[:200]
        return None
    faults: list[str] = []
    made = convert.message(item, faults)
    piece.fault = f"It is damaged: {'; '.join(faults[:5])}." if faults else ""
    return replace(made, fields=headers.status(item) + made.fields).rope


def store(piece: Piece) -> None:
    """Turns the piece's item, if it has one, into a message of an mbox."""
    item, piece.item = piece.item, None
    if item and (made := message(item, piece)):
        stored = mbox.pack(headers.separator(item), made)
        if piece.item_size > MAX_SIZE // 8 and stored.size() > MAX_SIZE:
            piece.large, piece.fault = stored, TOO_LARGE
        else:
            piece.data, piece.form = gather(stored), Form.STORED
