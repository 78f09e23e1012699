"""What is in an OLE object of a Rich Text message (MS-OLEDS)."""

import io
import re
import struct
from collections.abc import Sequence
from contextlib import suppress

from pivp11.errors import Malformed
from pivp11.mail.boxes.outlook import code_pages, compound_files
from pivp11.mail.buffers import Buffer

# The Packager's: a label, the path that it came from, "embedded", and the size of another path.
_PACKAGE = re.compile(rb".{4}\x02\0([^\0]{0,1000})\0([^\0]{0,1000})\0..\x03\0(.{4})", re.S)
_NATIVE = "\1ole10native"
_WHOLE_FILES = ("package", "package_stream", "contents", _NATIVE)  # streams that may be one
_FILES = {
    rb"%PDF": ".pdf",
    rb"BM.{4}\0{4}": ".bmp",
    rb"\x89PNG": ".png",
    rb"\xff\xd8\xff": ".jpg",
    rb"PK\x03\x04.*?xl/workbook\.bin": ".xlsb",
    rb"PK\x03\x04.*?xl/vbaProject": ".xlsm",
    rb"PK\x03\x04.*?word/vbaProject": ".docm",
    rb"PK\x03\x04.*?word/document": ".docx",
    rb"PK\x03\x04.*?xl/workbook": ".xlsx",
    rb"PK\x03\x04.*?ppt/presentation": ".pptx",
    rb"PK\x03\x04.*?visio/document": ".vsdx",
    rb"PK\x03\x04.{34,80}opendocument\.text": ".odt",
    rb"PK\x03\x04.{34,80}opendocument\.spreadsheet": ".ods",
    rb"PK\x03\x04": ".zip",
}
_DOCUMENTS = {
    "worddocument": ".doc",
    "workbook": ".xls",
    "book": ".xls",
    "powerpoint document": ".ppt",
    "visiodocument": ".vsd",
}


def _packaged(native: memoryview, encodings: Sequence[str]) -> tuple[str, Buffer] | None:
    found = _PACKAGE.match(native)
    if found is None:
        return None
    start = found.end() + int.from_bytes(found[3], "little") + 4
    end = start + int.from_bytes(native[start - 4 : start], "little")
    if end > len(native):
        raise Malformed("it is cut short")
    texts, rest = [code_pages.string(found[n], encodings) for n in (1, 2)], native[end:]
    with suppress(struct.error):  # later Packagers repeat the three in Unicode
        wide = []
        for _ in range(3):
            size = 4 + 2 * struct.unpack_from("<I", rest)[0]
            wide.append(str(rest[4:size], "utf-16-le", "replace"))
            rest = rest[size:]
        texts = wide[1:] if wide[1] else texts
    label, path = (re.split(r"[/\\]", each)[-1] for each in texts)
    # The label is the file's name, unless the sender has typed another.
    is_name = label.rpartition(".")[2].lower() == path.rpartition(".")[2].lower() or "." not in path
    return label if label and is_name else path, native[start:end]


def _with_suffix(name: str, suffix: str) -> str:
    return name if re.search(r"\.[A-Za-z]\w{2,3}$", name) else (name or "object") + suffix


def content(name: str, data: Buffer, encodings: Sequence[str]) -> tuple[str, Buffer]:
    """The file that it holds, or else the whole object. Raises Malformed."""
    if data[:8] != compound_files.SIGNATURE:
        return name, data
    try:
        file = compound_files.File(io.BytesIO(data))
        kids = file.root.kids_dict
        for suffix in (_DOCUMENTS[each] for each in _DOCUMENTS if each in kids):
            return _with_suffix(name, suffix), data
        for each in (each for each in _WHOLE_FILES if each in kids and not kids[each].kids):
            stream = memoryview(file.stream([], kids[each]))
            if each == _NATIVE and (packaged := _packaged(stream, encodings)):
                return packaged[0] or name, packaged[1]
            stream = stream[4:] if each == _NATIVE else stream  # after its size
            for suffix in (_FILES[start] for start in _FILES if re.match(start, stream, re.S)):
                return _with_suffix(name, suffix), stream
    except MemoryError:
        raise
    except Exception as problem:
        raise Malformed(str(problem)[:120]) from None
    return _with_suffix(name, ".ole"), data
