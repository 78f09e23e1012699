"""MIME's transfer encodings, a window at a time. Decoding forgives what mail clients forgive."""

import binascii
import re
from collections.abc import Iterator
from contextlib import suppress

from pivp11.mail.buffers import Buffer, Rope, in_multiples, windows

BASE64 = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/"
_NOT_BASE64 = bytes(set(range(256)) - set(BASE64 + b"="))
_UUENCODE = ("x-uuencode", "x-uue", "uuencode", "uue")
ENCODINGS = ("base64", "quoted-printable", *_UUENCODE)
_UU_LINE = re.compile(rb"^[!-M][ -`]{2,62}(?=\r?$)", re.M)
_LINE = 57  # bytes in a line of base64


def _last_base64(digits: bytes) -> bytes:
    return binascii.a2b_base64(digits[: len(digits) - (len(digits) % 4 == 1)] + b"==")


def from_base64(data: Buffer) -> Iterator[bytes]:
    held = b""
    for window in windows(data):
        *padded, held = (held + window.translate(None, _NOT_BASE64)).split(b"=")
        whole = len(held) // 4 * 4
        yield b"".join([*map(_last_base64, filter(None, padded)), _last_base64(held[:whole])])
        held = held[whole:]
    yield _last_base64(held)


def from_uuencode(lines: bytes) -> bytes:
    found = []
    for line in _UU_LINE.findall(lines):
        with suppress(binascii.Error):
            found.append(binascii.a2b_uu(line[: 1 + ((line[0] - 32) * 4 + 2) // 3]))
    return b"".join(found)


def _whole_lines(data: Buffer) -> Iterator[bytes]:
    held = b""
    for window in windows(data):
        window = held + window
        cut = window.rfind(b"\n") + 1 or len(window[:-2].rpartition(b"=")[0]) or len(window)
        yield window[:cut]
        held = window[cut:]
    yield held


def decode(data: Buffer, encoding: str) -> Iterator[bytes]:
    if encoding == "base64":
        return from_base64(data)
    if encoding == "quoted-printable":
        return map(binascii.a2b_qp, _whole_lines(data))
    if encoding in _UUENCODE:
        return map(from_uuencode, _whole_lines(data))
    return windows(data)


def _in_lines(data: bytes, newline: bytes) -> bytes:
    digits = binascii.b2a_base64(data, newline=False)
    return newline.join([*(digits[at : at + 76] for at in range(0, len(digits), 76)), b""])


def to_base64(data: Buffer | Rope, newline: bytes) -> Rope:
    def lines() -> Iterator[bytes]:
        for chunk in in_multiples(windows(data), _LINE):
            yield _in_lines(chunk, newline)

    return Rope(lines)
