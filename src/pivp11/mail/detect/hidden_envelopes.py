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
from pivp11.mail.buffers import WINDOW, Buffer, gather, windows
from pivp11.mail.cms import envelope
from pivp11.mail.detect import archive_members, file_types, other_encryption
from pivp11.mail.detect.file_types import Kind
from pivp11.mail.detect.input_stream import TOO_EXPANSIVE, Budget, Stream
from pivp11.mail.detect.other_encryption import RIGHTS_DOCUMENT, RIGHTS_MARK
from pivp11.mail.mime import transfer
from pivp11.mail.mime.entities import HEAD

_MAX_DEPTH = 3  # of encodings
_MAX_ARCHIVES = 8
_TOO_LARGE = "It holds an archive that is too large to look into."
_TOO_DEEP = "It holds archives that are nested too deeply to look into."
_UNREAD = {
    TOO_EXPANSIVE: _TOO_LARGE,
    archive_members.UNKNOWN_METHOD: (
        "It holds a zip whose compression is not supported; look into that."
    ),
}
_SIGNED_AND_ENVELOPED = bytes.fromhex("2A864886F70D010704")  # of PKCS #7, before CMS
_COMPRESSED_DATA = bytes.fromhex("060B2A864886F70D0109100109")
_MEMBER_START = 1 << 15
_OVERLAP = 1 << 10
_SMALLEST = 48  # no envelope is shorter
_MARKS = [
    bytes([6, len(oid)]) + oid + b"\xa0"
    for oid in (envelope.ENVELOPED, envelope.AUTH_ENVELOPED, _SIGNED_AND_ENVELOPED)
]
_BASE64_LINES = re.compile(
    rb"\n(?:[> \t]*+[A-Za-z0-9+/]{40,}+=*[ \t\r]*(?:\n|\Z))+(?:[A-Za-z0-9+/=]+\r?\n)?"
)
_QUOTED = re.compile(rb"=(?:\r?\n[^\r\n-]|0[06AD]|2[BF])")
_UUENCODED = re.compile(rb"\nM[ -`]{60}")
_BINHEX = re.compile(rb"with BinHex[^:]{0,80}:([^:]*)")
# A zip's local header for a deflated member, with the sizes of its name and its extra field.
_ZIP_MEMBER = re.compile(rb"PK\x03\x04.{4}\x08\0.{16}(..)(..)", re.S)
_RTF_OBJECT = re.compile(rb"\\objdata\b([\s0-9a-fA-F]+)")
_GZIP = re.compile(rb"\x1f\x8b\x08")
_FROM_BINHEX = bytes.maketrans(
    b"!\"#$%&'()*+,-012345689@ABCDEFGHIJKLMNPQRSTUVXYZ[`abcdefhijklmpqr", transfer.BASE64
)


def _in_base64(*marks: bytes) -> list[bytes]:
    """At each of its three alignments, without the digits that depend on the neighbours."""
    return [
        base64.b64encode(bytes(shift) + mark)[(0, 2, 3)[shift] : (shift + len(mark)) * 4 // 3]
        for mark in marks
        for shift in range(3)
    ]


_BASE64_MARKS, _BASE64_RIGHTS = _in_base64(*_MARKS), _in_base64(RIGHTS_MARK)


def _decodings(data: bytes) -> Iterator[bytes]:
    for run in _BASE64_LINES.findall(b"\n" + data):
        yield b"".join(transfer.from_base64(run))
    if _QUOTED.search(data):
        yield binascii.a2b_qp(data)
    if _UUENCODED.search(data):
        yield transfer.from_uuencode(data)
    for run in _BINHEX.findall(data):
        yield b"".join(transfer.from_base64(run.translate(_FROM_BINHEX)))
    for run in _RTF_OBJECT.findall(data):
        digits = b"".join(run.split())
        yield binascii.a2b_hex(digits[: len(digits) // 2 * 2])


def _deflated_places(data: bytes) -> Iterator[tuple[int, int]]:
    """Where each member of a zip or a gzip begins, and zlib's number for its form."""
    for found in _ZIP_MEMBER.finditer(data):
        name_size, extra_size = (int.from_bytes(each, "little") for each in found.groups())
        yield found.end() + name_size + extra_size, -zlib.MAX_WBITS
    for found in _GZIP.finditer(data):
        yield found.start(), 16 + zlib.MAX_WBITS


class Search:
    """Through one message. Ciphertext of another kind that it meets is noted in `others`."""

    def __init__(self, size: int = 0) -> None:
        self._budget, self.others = Budget(size), set[str]()

    def finds(self, data: Buffer | Iterable[Buffer]) -> bool:
        """Whether an envelope is there. Raises Unsupported if it cannot tell."""
        if isinstance(data, Buffer) and len(data) < 32:  # as what lies between parts
            return False
        return self._found(windows(data), 0)

    def _spend(self, size: int) -> None:
        self._budget.left -= size
        if self._budget.is_spent:
            raise Unsupported(_TOO_LARGE)

    def _member_starts(self, data: bytes) -> Iterator[bytes]:
        """Of an archive that cannot be listed: one that is cut short, or is inside other data."""
        for at, form in _deflated_places(data):
            self._spend(len(deflated := data[at : at + _MEMBER_START]))
            with suppress(zlib.error):
                start = zlib.decompressobj(form).decompress(deflated, WINDOW)
                self._spend(len(start))
                yield start

    def _in_window(self, data: bytes, depth: int = 0, unlisted: bool = True) -> bool:
        if len(data) < _SMALLEST:
            return False
        squeezed = data.translate(None, b"\0\t\n\r >")  # as UTF-16, wrapped, or quoted in a reply
        if any(map(data.__contains__, _MARKS)) or any(map(squeezed.__contains__, _BASE64_MARKS)):
            return True
        is_protected = RIGHTS_MARK in data or RIGHTS_DOCUMENT in data
        if is_protected or any(map(squeezed.__contains__, _BASE64_RIGHTS)):
            self.others.add(other_encryption.RIGHTS)
        if b"-----BEGIN" in squeezed:
            self.others.update(other_encryption.in_text(data.replace(b"\0", b"")))
        inner = chain(_decodings(data), self._member_starts(data) if unlisted else ())
        return depth < _MAX_DEPTH and any(self._in_window(each, depth + 1) for each in inner)

    def _in_archive(self, stream: Stream, depth: int) -> bool | None:
        """None if some of it is damaged or locked."""
        is_whole = True
        try:
            for entry in archive_members.entries(stream, "", self._budget):
                if entry.fault in _UNREAD:
                    raise Unsupported(_UNREAD[entry.fault])
                if entry.stream and self._found(entry.stream.blocks(), depth + 1):
                    return True
                is_whole &= not (entry.stream or entry).fault
        except Malformed:
            is_whole = False
        self._spend(0)
        return False if is_whole else None

    def _inflated(self, der: memoryview) -> Iterator[bytes]:
        """The content of CMS compressed data (RFC 3274)."""
        state = zlib.decompressobj()
        with suppress(Malformed, IndexError, zlib.error):
            for window in windows(envelope.body_of(der).children[2].children[1].pieces(), 1 << 10):
                yield (block := state.decompress(window))
                self._spend(len(block))

    def _found(self, blocks: Iterator[bytes], depth: int) -> bool:
        held = b""
        while len(held) < HEAD and (block := next(blocks, None)) is not None:
            held += block
        kind, is_compressed = file_types.of_binary(held), _COMPRESSED_DATA in held[:22]
        self.others.update(other_encryption.of_file(held))
        if (is_compressed or kind in archive_members.KINDS) and depth >= _MAX_ARCHIVES:
            raise Unsupported(_TOO_DEEP)
        if is_compressed:
            return self._found(self._inflated(gather(chain([held], blocks))), depth + 1)
        if kind is Kind.PST:
            raise Unsupported("It holds an Outlook .pst; save that, and decrypt it too.")
        unlisted = True
        if kind in archive_members.KINDS:
            whole = io.BytesIO()  # not a temporary file: this may be plaintext
            whole.writelines(chain([held], blocks))
            whole.seek(0)
            if inside := self._in_archive(Stream(whole), depth):
                return True
            blocks, held, unlisted = windows(whole.getbuffer()), b"", inside is None
        for block in blocks:
            if self._in_window(held, unlisted=unlisted):
                return True
            tail = held[-_OVERLAP:]
            held = tail[max(tail.find(b"\n", 0, _OVERLAP // 2), 0) :] + block
        return self._in_window(held, unlisted=unlisted)
