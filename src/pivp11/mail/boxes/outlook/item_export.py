"""What becomes of an item of a .pst or an .olm, or of a .msg file."""

from dataclasses import replace

from pivp11.errors import Malformed, Unsupported
from pivp11.mail.boxes import mbox
from pivp11.mail.boxes.outlook import headers, to_mime
from pivp11.mail.boxes.outlook.mapi import Attachment, Item
from pivp11.mail.boxes.pieces import MAX_SIZE, TOO_LARGE, Form, Piece
from pivp11.mail.buffers import Rope, gather
from pivp11.mail.detect.hidden_envelopes import Search


def _may_be_encrypted(item: Item) -> bool:
    search = Search()

    def may_be(each: Attachment) -> object:
        if inner := each.item:
            return inner.faults or ".smime" in inner.kind.lower() or _may_be_encrypted(inner)
        return each.properties.unread or search.finds(each.data or b"") or search.others

    try:
        return any(map(may_be, item.attachments))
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
    made = to_mime.message(item, faults)
    piece.fault = f"It is damaged: {'; '.join(faults[:5])}." if faults else ""
    return replace(made, fields=headers.status(item) + made.fields).rope


def store(piece: Piece) -> None:
    """Turns the piece's item, if it has one, into a message of an mbox."""
    item, piece.item = piece.item, None
    try:
        made = item and message(item, piece)
    except Malformed as problem:
        made, piece.fault = None, f"It is damaged: {problem}."
    if item and made:
        stored = mbox.pack(headers.separator(item), made)
        if piece.item_size > MAX_SIZE // 8 and stored.size() > MAX_SIZE:
            piece.large, piece.fault = stored, TOO_LARGE
        else:
            piece.data, piece.form = gather(stored), Form.STORED
