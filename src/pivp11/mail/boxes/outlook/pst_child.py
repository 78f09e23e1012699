"""The process that reads a .pst, so that a crash costs one item. It never holds a key.

It lists the folders, and then answers each line "FOLDER START" with that folder's items.
An answer is a line of JSON, and then as many bytes as its "size" says.
"""

import json
import resource
import sys
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from typing import Any

from pivp11.errors import Error, Malformed
from pivp11.mail.boxes import mbox
from pivp11.mail.boxes.outlook import export, headers, libpff
from pivp11.mail.boxes.outlook.mapi import ROOT_FOLDER, Item, Tag
from pivp11.mail.buffers import Rope

_LOST = 0  # stands for the folder of items that have none
_MAX_FOLDER_DEPTH = 64
_MAX_MEMORY = 3 << 30


def _send(answer: dict[str, Any], data: Rope | None = None) -> None:
    sys.stdout.buffer.write(
        json.dumps(answer | {"size": data.size() if data else 0}).encode() + b"\n"
    )
    sys.stdout.buffer.writelines(data or ())
    sys.stdout.buffer.flush()


def _folders(
    file: libpff.File, folder: libpff.Handle | None, parent: int, depth: int
) -> Iterator[dict[str, Any]]:
    number, count = libpff.identifier(folder) if folder else _LOST, file.count(folder)
    found: dict[str, Any] = {"id": number, "parent": parent, "count": count, "messages": 0}
    found |= {"name": "" if folder else "Recovered", "kind": "", "stated": 0}
    with suppress(Malformed):  # its items are found without its properties
        if folder:
            given = libpff.properties(folder)
            found["name"], found["kind"] = (
                given.text(Tag.NAME)[:300],
                given.text(Tag.FOLDER_CLASS)[:99],
            )
            found["stated"] = given.number(Tag.CONTENT_COUNT)
    for index in range(count):
        with file.child(folder, index) as child:
            kind = libpff.identifier(child) & 0x1F
            found["messages"] += kind == libpff.MESSAGE
            if kind == libpff.FOLDER:
                if depth > _MAX_FOLDER_DEPTH:
                    raise Malformed("its folders are nested too deeply")
                yield from _folders(file, child, number, depth + 1)
    yield found


def _answer(item: Item) -> None:
    item.settle_code_page()
    exported = export.of(item)
    answer = {"faults": exported.faults[:5], "kind": item.kind, "subject": item.subject[:200]}
    message = exported.message
    _send(answer, mbox.pack(headers.separator(item), message.rope) if message else None)


def _items(file: libpff.File, number: int, start: int) -> None:
    fresh = False
    while True:
        with nullcontext() if number == _LOST else file.folder(number) as folder:
            for index in range(start, file.count(folder)):
                try:
                    with file.child(folder, index) as child:
                        if libpff.identifier(child) & 0x1F == libpff.MESSAGE:
                            _answer(file.item(child, fresh and index == start))
                        else:
                            _send({})
                except libpff.Stale:
                    start, fresh = index, True
                    break
                except (Error, MemoryError):
                    _send({"faults": ["it cannot be read"]})
            else:
                return
        _send({"reopening": True})
        file.reopen()


def main(path: str) -> None:
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
    if soft == resource.RLIM_INFINITY:
        resource.setrlimit(resource.RLIMIT_DATA, (_MAX_MEMORY, hard))
    file = libpff.File(path)
    with file.folder(ROOT_FOLDER) as root:
        folders = [*(_folders(file, root, -1, 0) if root else ()), *_folders(file, None, -1, 0)]
    top = 0
    with suppress(Malformed):
        top = file.top_folder()
    _send({"folders": folders, "top": top, "damaged": file.is_damaged or len(folders) < 2})
    for line in sys.stdin:
        _items(file, *map(int, line.split()))


if __name__ == "__main__":
    main(sys.argv[1])
