"""PEM text (RFC 7468)."""

import base64
import re

from pivp11 import text
from pivp11.errors import Malformed

_BLOCK = re.compile(r"-----BEGIN ([A-Z0-9 #]{1,40})-----([^-]*)-----END ")


def encode(label: str, der: bytes) -> bytes:
    body = base64.b64encode(der).decode()
    lines = [body[start : start + 64] for start in range(0, len(body), 64)]
    return "\n".join([f"-----BEGIN {label}-----", *lines, f"-----END {label}-----", ""]).encode()


def blocks(data: bytes) -> list[tuple[str, bytes]]:
    """The labels and DER in a file, be it PEM, bare base64 or DER. Only PEM has labels."""
    if (data[:1] == b"\x30" and not data[:16].isascii()) or b"\x06" in data[:8]:
        return [("", data)]
    try:
        source = text.decode(data)
    except UnicodeDecodeError:
        source = data.decode("latin-1")  # only the text around the blocks can be in a code page
    found = _BLOCK.findall(source) or [("", source)]
    try:
        return [(label, base64.b64decode("".join(b.split()), validate=True)) for label, b in found]
    except ValueError:
        raise Malformed("it is not PEM, base64 or DER") from None
