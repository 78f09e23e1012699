"""The last guard: finds an envelope in data that was left as it is, however it is encoded.

Such mail is never counted as plain or as opened, since someone may then give up the only key.
"""

import base64
import binascii
import io
import re
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain

from pivp11.errors import Malformed, Unsupported
from pivp11.mail import envelope, kinds, packed, transfer
from pivp11.mail.buffers import Buffer, gather, windows
from pivp11.mail.kinds import Kind
from pivp11.mail.mime import HEAD
from pivp11.mail.stream import Budget, Stream

_MAX_DEPTH = 3
_TOO_LARGE = "It holds an archive that is too large to look into."
_COMPRESSED_DATA = bytes.fromhex("060B2A864886F70D0109100109")
_OVERLAP = 1 << 10
_SMALLEST = 48  # no envelope is shorter
_MARKS = [
    bytes([6, len(oid)]) + oid + b"\xa0" for oid in (envelope.ENVELOPED, envelope.AUTH_ENVELOPED)
]
# At each of base64's three alignments, without the digits that depend on the neighbours.
_BASE64_MARKS = [
    base64.b64encode(bytes(shift) + mark)[(0, 2, 3)[shift] : (shift + len(mark)) * 4 // 3]
    for mark in _MARKS
    for shift in range(3)
]
_BASE64_LINES = re.compile(
    rb"\n(?:[> \t]*+[A-Za-z0-9+/]{40,}+=*[ \t\r]*(?:\n|\Z))++(?:[A-Za-z0-9+/=]+\r?\n)?"
)
_QUOTED = re.compile(rb"=(?:\r?\n[^\r\n-]|0[06AD]|2[BF])")
_UUENCODED = re.compile(rb"\nM[ -`]{60}")
_BINHEX = re.compile(rb"with BinHex[^:]{0,80}:([^:]*)")
_FROM_BINHEX = bytes.maketrans(
    b"!\"#$%&'()*+,-012345689@ABCDEFGHIJKLMNPQRSTUVXYZ[`abcdefhijklmpqr", transfer.BASE64
)


def _decodings(data: bytes) -> Iterator[bytes]:
    for run in _BASE64_LINES.findall(b"\n" + data):
        yield b"".join(transfer.from_base64(run))
    if _QUOTED.search(data):
        yield binascii.a2b_qp(data)
    if _UUENCODED.search(data):
        yield transfer.from_uuencode(data)
    for run in _BINHEX.findall(data):
        yield b"".join(transfer.from_base64(run.translate(_FROM_BINHEX)))


def _in_window(data: bytes, depth: int = 0) -> bool:
    if len(data) < _SMALLEST:
        return False
    squeezed = data.translate(None, b"\0\t\n\r >")  # as UTF-16, wrapped, or quoted in a reply
    if any(mark in data for mark in _MARKS) or any(mark in squeezed for mark in _BASE64_MARKS):
        return True
    return depth < _MAX_DEPTH and any(_in_window(each, depth + 1) for each in _decodings(data))


def _in_archive(stream: Stream, budget: Budget, depth: int) -> bool:
    with suppress(Malformed):  # a damaged or locked attachment is not mail that a key opens
        for entry in packed.entries(stream, "", budget):
            if entry.stream and _found(entry.stream.blocks(), budget, depth + 1):
                return True
    if budget.is_spent:
        raise Unsupported(_TOO_LARGE)
    return False


def _inflated(der: memoryview, budget: Budget) -> Iterator[bytes]:
    """The content of CMS compressed data (RFC 3274)."""
    state = zlib.decompressobj()
    with suppress(Malformed, IndexError, zlib.error):
        for window in windows(envelope.body_of(der).children[2].children[1].pieces(), 1 << 10):
            yield (block := state.decompress(window))
            budget.left -= len(block)
            if budget.is_spent:
                raise Unsupported(_TOO_LARGE)


def _found(blocks: Iterator[bytes], budget: Budget, depth: int) -> bool:
    held = b""
    while len(held) < HEAD and (block := next(blocks, None)) is not None:
        held += block
    if _COMPRESSED_DATA in held[:22] and depth < _MAX_DEPTH:
        return _found(_inflated(gather(chain([held], blocks)), budget), budget, depth + 1)
    kind = kinds.of_binary(held)
    if kind is Kind.PST:
        raise Unsupported("It holds an Outlook .pst; save that, and decrypt it too.")
    if kind in packed.KINDS and kind is not Kind.TAR and depth < _MAX_DEPTH:
        whole = io.BytesIO()  # not a temporary file: this may be plaintext
        whole.writelines(chain([held], blocks))
        whole.seek(0)
        if _in_archive(Stream(whole), budget, depth):
            return True
        blocks, held = windows(whole.getbuffer()), b""
    for block in blocks:
        if _in_window(held):
            return True
        tail = held[-_OVERLAP:]
        held = tail[max(tail.find(b"\n", 0, _OVERLAP // 2), 0) :] + block
    return _in_window(held)


def found_in(data: Buffer | Iterable[Buffer]) -> bool:
    return _found(windows(data), Budget(), 0)
