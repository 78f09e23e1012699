"""Compressed RTF (MS-OXRTFCP).

compressed_rtf gives the same bytes, but takes about four times as long, and returns an
uncompressed body that is cut short as if it were whole.
"""

import struct
import zlib

from pivp11.errors import Malformed
from pivp11.mail.buffers import Buffer

_MAX_SIZE = 64 << 20
_HEADER = struct.Struct("<II4sI")
_WINDOW = 4096
_DICTIONARY = (  # section 2.1.2.1
    rb"{\rtf1\ansi\mac\deff0\deftab720{\fonttbl;}{\f0\fnil \froman \fswiss \fmodern \fscript "
    rb"\fdecor MS Sans SerifSymbolArialTimes New RomanCourier{\colortbl\red0\green0\blue0"
    b"\r\n"
    rb"\par \pard\plain\f0\fs20\b\i\u\tab\tx"
)
# Each control byte as runs: so many literal bytes, and whether a reference follows them.
_RUNS = [
    [(len(run), bool(later)) for later, run in enumerate(f"{n:08b}".split("1"))][::-1]
    for n in range(256)
]


def checksum(data: Buffer) -> int:
    """Outlook's, which is CRC-32 with neither inversion."""
    return zlib.crc32(data, 0xFFFFFFFF) ^ 0xFFFFFFFF


def _expand(data: bytes) -> bytes:
    made, at = bytearray(_WINDOW) + _DICTIONARY, 0
    while at < len(data) and len(made) < _MAX_SIZE:
        runs, at = _RUNS[data[at]], at + 1
        for literal, has_reference in runs:
            if literal:
                made += data[at : at + literal]
                at += literal
            if has_reference and at + 1 < len(data):
                token, at = data[at] << 8 | data[at + 1], at + 2
                back, size = (len(made) - (token >> 4)) % _WINDOW, (token & 15) + 2
                if not back:
                    return bytes(made[_WINDOW + len(_DICTIONARY) :])
                made += made[-back : size - back] if size < back else (made[-back:] * size)[:size]
    if at < len(data):
        raise Malformed("its RTF body is too large")
    return bytes(made[_WINDOW + len(_DICTIONARY) :])


def decompress(data: Buffer) -> bytes:
    if len(data) >= _HEADER.size:
        size, plain_size, kind, stated = _HEADER.unpack_from(data)
        content = bytes(data[_HEADER.size : size + 4])
        if kind == b"MELA" and len(content) + 16 >= min(size, plain_size):
            return content[:plain_size].rstrip(b"\0")
        if kind == b"LZFu" and stated == checksum(content):
            return _expand(content).rstrip(b"\0")
    raise Malformed("its RTF body cannot be decompressed")
