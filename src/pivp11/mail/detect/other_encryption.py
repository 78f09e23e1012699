"""Ciphertext that is not S/MIME. Mail that only speaks of it has none."""

import binascii
import html
import re
from collections.abc import Iterator

PGP, RIGHTS = "OpenPGP", "rights management"
OPENS = {
    PGP: "GnuPG or Thunderbird opens it, with your OpenPGP key.",
    RIGHTS: "Outlook or Office opens it, while your account can reach the sender's rights server.",
}
RIGHTS_TYPE = "application/x-microsoft-rpmsg-message"
RIGHTS_MARK = bytes.fromhex("76E80460C411E386")  # of message.rpmsg (MS-OXORMMS)
RIGHTS_DOCUMENT = "DRMEncryptedTransform".encode("utf-16-le")  # a storage's name (MS-OFFCRYPTO)
_ARMOUR = re.compile(rb"BEGIN(?: |&nbsp;|\xc2?\xa0)PGP(?: |&nbsp;|\xc2?\xa0)MESSAGE[^-]{0,20}-----")
_BREAK = re.compile(r"<(?:br|/?p|/?div)\b[^<>]*>|\\(?:par|line)\b", re.I)
_MARKUP = re.compile(r"<[^<>]*>|\\[a-z]+-?\d* ?|[{}\r]")
_DIGITS = re.compile(r"(?<![\w+/])([A-Za-z0-9+/]{40})")
_FIRST_DIGITS = re.compile(r"(?:[\s>]*+[\w-]+:.*\n){0,10}[\s>]*+" + _DIGITS.pattern)
_AFTER_ARMOUR = 1 << 12
# The first packet (RFC 9580, section 5). Data that is only signed or compressed begins with one of
# these, and a message that is encrypted to a key or a passphrase with one of the next.
_CLEAR = re.compile(
    rb"\xa3[\0-\x03]|[\xa0\xc8].[\0-\x03]|[\x90\xc4]\x0d\x03|[\xac\xad\xcb]..?[btu]", re.S
)
_SEALED = re.compile(
    rb"(?:\xa8\x03PGP)?(?:(?:[\x84\xc1].|\x85[\0-\x08].|\xc1[\xc0-\xc7].)"
    rb"(?:[\x02\x03].{8}[\x01\x02\x10\x12\x19\x1a]|\x06(?:\x15\x04|\x21\x06))"
    rb"|[\x8c\xc3].(?:\x04[\x01-\x0d][\0\x01\x03][\x01-\x0b]|(?:\x05|\x06.)[\x07-\x0d][\x01-\x03]))",
    re.S,
)


def in_text(data: bytes) -> Iterator[str]:
    """Armour may be quoted, or be in HTML or RTF."""
    for found in _ARMOUR.finditer(data):
        text = data[found.end() : found.end() + _AFTER_ARMOUR].decode("latin-1")
        text = html.unescape(_MARKUP.sub("", _BREAK.sub("\n", text)))
        first, later = _FIRST_DIGITS.match(text), _DIGITS.findall(text)  # past a mangled header
        if (first and not _CLEAR.match(binascii.a2b_base64(first[1]))) or any(
            _SEALED.match(binascii.a2b_base64(each)) for each in later
        ):
            yield PGP
            return


def of_file(head: bytes) -> list[str]:
    return [PGP] if len(head) > 32 and _SEALED.match(head) else []
