"""Apple Mail's .emlx: a byte count, a message, and a property list of flags."""

import plistlib
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from pivp11.errors import BadInput, Malformed
from pivp11.mail.boxes.pieces import MAX_SIZE
from pivp11.mail.buffers import Buffer, gather
from pivp11.mail.detect import file_types
from pivp11.mail.mime import entities
from pivp11.mail.mime.entities import Entity
from pivp11.system import files

_READ, _ANSWERED, _FLAGGED, _FORWARDED = 1, 1 << 2, 1 << 4, 1 << 8
_DETACHED = b"x-apple-content-length"
_MAX_LIST = 1 << 16
_MAX_DEPTH = 32


def _status(listed: bytes) -> tuple[bytes, ...]:
    with suppress(Exception):  # plistlib passes on its XML parser's errors
        flags: Any = plistlib.loads(listed.strip())["flags"]
        return entities.status_fields(
            *(bool(flags & n) for n in (_READ, _ANSWERED, _FLAGGED, _FORWARDED))
        )
    return ()


def _restored(part: Entity, folder: Path, number: tuple[int, ...]) -> Entity:
    """A .partial.emlx keeps each attachment in a folder that is named by its IMAP part number."""
    if part.type.startswith("multipart/") and len(number) < _MAX_DEPTH:
        pieces = entities.split(part)
        parts = {
            n: _restored(entities.parse(pieces[n]), folder, (*number, n // 2 + 1))
            for n in range(1, len(pieces), 2)
        }
        return entities.join(part, pieces, parts)
    if part.header(_DETACHED) and not entities.NOT_BLANK.search(part.body):
        with suppress(OSError, BadInput, StopIteration):
            place = folder / ".".join(map(str, number or (1,)))
            path = next(place.glob("[!.]*"))
            data = files.read(path, min(path.stat().st_size, MAX_SIZE))
            encoded = entities.in_base64(part.newline, data)
            kept = part.without(_DETACHED, b"content-transfer").fields
            return replace(encoded, fields=kept + encoded.fields)
    return part


def message(data: Buffer, source: Path | None) -> Buffer:
    count = file_types.EMLX_COUNT.match(data := file_types.tidied(data))
    if count is None:
        raise Malformed("it lacks its byte count")
    rest = memoryview(data)[count.end() :]
    tail_start = max(len(rest) - _MAX_LIST, 0)
    listed = bytes(rest[tail_start:]).rfind(b"<?xml")
    if listed >= 0 and b"<plist" in bytes(rest[tail_start + listed :]):
        size = tail_start + listed  # truer than the count, once an editor has saved the file
    elif int(count[1]) > len(rest):
        raise Malformed("it is shorter than its byte count")
    else:
        size = len(rest)
    entity = entities.parse(rest[:size])
    if source and source.name.endswith(".partial.emlx"):
        folder = source.absolute().parent.parent / "Attachments" / source.name.partition(".")[0]
        entity = _restored(entity, folder, ())
    status = tuple(each.replace(b"\n", entity.newline) for each in _status(bytes(rest[size:])))
    return gather(replace(entity, fields=status + entity.fields).rope)
