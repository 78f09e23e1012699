"""PEM text (RFC 7468)."""

import base64
import re

from pivp11.errors import Malformed
from pivp11.system import text

_BLOCK = re.compile(r"-----BEGIN ([A-Z0-9 #]{1,40})-----(.*?)(?=--|\Z)(-----END )?", re.S)
_HEADER = re.compile(r"^[ \t]*[A-Za-z-]+:.*", re.M)  # RFC 1421


def encode(label: str, der: bytes) -> bytes:
    body = base64.b64encode(der).decode()
    lines = [body[start : start + 64] for start in range(0, len(body), 64)]
    return "\n".join([f"-----BEGIN {label}-----", *lines, f"-----END {label}-----", ""]).encode()


def is_binary(data: bytes) -> bool:
    return (data[:1] == b"\x30" and not data[:16].isascii()) or b"\x06" in data[:8]


def armoured(data: bytes) -> list[tuple[str, str]]:
    """The label and the text of each block. A file without any is one block with no label."""
    try:
        source = text.decode(data)
    except UnicodeDecodeError:
        source = data.decode("latin-1")  # only the text around the blocks can be in a code page
    return [(label, body) for label, body, end in _BLOCK.findall(source) if end] or [("", source)]


def decode(block: str) -> bytes:
    try:
        return base64.b64decode("".join(_HEADER.sub("", block).split()), validate=True)
    except ValueError:
        raise Malformed("it is not PEM, base64 or DER") from None


def blocks(data: bytes) -> list[tuple[str, bytes]]:
    """The labels and DER in a file, be it PEM, bare base64 or DER. Only PEM has labels."""
    if is_binary(data):
        return [("", data)]
    return [(label, decode(block)) for label, block in armoured(data)]
