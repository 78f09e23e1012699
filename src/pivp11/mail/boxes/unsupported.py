"""Mailboxes that are known, and are not read. Each says how to get its mail out."""

import os
import re
from pathlib import Path

from pivp11.mail.boxes.outlook.pst.nodes import has_pages
from pivp11.mail.detect.file_types import Kind
from pivp11.mail.detect.input_stream import Stream

NO_MAIL = (
    "No mail was found in it. Export the mail from its program as .pst, .olm, mbox or .eml; "
    "in Google Takeout, choose Mail."
)
_PST = (
    "It is an Outlook file that is empty or has lost its header; "
    "repair a copy with Outlook's scanpst, or export the mail again."
)
_NOTES = (
    "It is a Notes database, which is not read. In Notes, export the mail as .eml files "
    "(drag it to a folder), or copy it to an IMAP account."
)
_EXPRESS = (
    "It is a folder of Outlook Express, which is not read. Export the mail as .eml files "
    "(drag it to a folder), or convert it with undbx."
)
_MAC = "It is a part of Outlook for Mac's own store; export the mail from Outlook as an .olm."
_OLM_PART = "It is a message of an .olm that was unpacked; give the .olm itself."
_BY_START = {
    rb"\x1a\0\0[\x03\x04]\0\0": _NOTES,
    rb"\xcf\xad\x12\xfe\xc5": _EXPRESS,
    rb"(?:<\?xml[^>]*>\s*)?<emails[ >](?s:.{0,200})<email[ >]": _OLM_PART,
}
# With no telling start left, a file is known by its name.
_BY_SUFFIX = {
    "pst": _PST,
    "ost": _PST,
    "nsf": _NOTES,
    "olm": "It is an .olm that is empty or has lost its start; export the mail from Outlook again.",
    "edb": "It is an Exchange database, which is not read; export each mailbox to a .pst.",
    **dict.fromkeys(("olk14message", "olk14msgsource", "olk15message", "olk15msgsource"), _MAC),
}


def cause(name: str, stream: Stream, path: Path | None = None) -> str:
    """Empty for any other file."""
    if stream.kind is Kind.UNREADABLE_ARCHIVE:
        return "It is compressed in a way that is not read; unpack it first."
    # The output of a .pst has an empty file of its name, beside its folders.
    is_marker = not stream.head and (path is None or os.path.isdir(f"{path}.sbd"))
    if stream.kind is not Kind.OTHER or is_marker:
        return ""
    by_start = (words for start, words in _BY_START.items() if re.match(start, stream.head))
    by_name = _BY_SUFFIX.get(name.partition(".")[2].rpartition(".")[2].lower(), "")
    return next(by_start, by_name) or _PST * has_pages(stream.head)
