"""A .pst or .ost as a tree of mboxes, laid out as Thunderbird's Local Folders are."""

import json
import signal
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from typing import IO, Any

from pivp11.errors import Malformed, Unsupported
from pivp11.mail.boxes import names
from pivp11.mail.boxes.outlook import mapi
from pivp11.mail.boxes.pieces import MAX_SIZE, TOO_LARGE, Form, Member, Piece, only_fault
from pivp11.mail.buffers import WINDOW

# The child takes our search path: the Debian package's folder is not on Python's own.
_START = f"""
import json, sys
sys.path[:] = {sys.path!a}
try:
    from pivp11.mail.boxes.outlook.pst_child import main
except Exception as problem:
    print(json.dumps(dict(unstarted=str(problem))))
else:
    main(sys.argv[1])
"""
COMMAND = sys.executable, "-I" if sys.flags.isolated else "-P", "-c", _START
ITEM_SECONDS = 120
# Generous, since the time that libpff takes to open a file grows as the square of its items.
_OPEN_SECONDS, _OPEN_BYTES_A_SECOND = 120, 1 << 14
_MAX_LINE = 1 << 26
_UNREADABLE = "the Outlook file cannot be opened; repair a copy with Outlook's scanpst"
_SLOW = "the Outlook file takes too long to open; repair it with scanpst, or split it in Outlook"
_CRASHED = "It is damaged: the reader of Outlook files crashed or hung on it."
_BROKEN_INDEX = "It is damaged: its index is broken, so items may be missing; try scanpst."
Folder = dict[str, Any]


class _Child:
    """Any OSError or ValueError from it means that it has crashed or hung."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._open_seconds = _OPEN_SECONDS + file.seek(0, 2) / _OPEN_BYTES_A_SECOND
        self._process: subprocess.Popen[bytes] | None = None

    def start(self) -> dict[str, Any]:
        self.close()
        self._socket, theirs = socket.socketpair()
        self._answers, number = self._socket.makefile("rb"), self._file.fileno()
        with theirs:
            self._process = subprocess.Popen(
                [*COMMAND, f"/dev/fd/{number}"],
                stdin=theirs.fileno(),
                stdout=theirs.fileno(),
                stderr=subprocess.DEVNULL,
                pass_fds=[number],
                start_new_session=True,  # Ctrl-C must not look like a damaged item
            )
        try:
            listing = self._line(self._open_seconds)
        except (OSError, ValueError) as problem:
            self.close()
            raise Malformed(_SLOW if isinstance(problem, TimeoutError) else _UNREADABLE) from None
        if cause := listing.get("unstarted"):
            self.close()
            raise Unsupported(
                f"The reader of Outlook files does not start ({cause}); install pivp11 again."
            )
        return listing

    def ask(self, folder: int, start: int) -> None:
        if self._process is None:
            self.start()
        self._socket.sendall(b"%d %d\n" % (folder, start))

    def _line(self, seconds: float) -> dict[str, Any]:
        self._socket.settimeout(seconds)
        return dict(json.loads(self._answers.readline(_MAX_LINE)))

    def answer(self) -> dict[str, Any]:
        found = self._line(ITEM_SECONDS)
        return self._line(self._open_seconds) if "reopening" in found else found

    def take(self, size: int) -> bytearray:
        data = bytearray(size)
        if self._answers.readinto(data) < size:
            raise ValueError
        return data

    def close(self) -> None:
        if self._process:
            self._process.send_signal(signal.SIGKILL)
            self._process.wait()
            self._answers.close()
            self._socket.close()
        self._process = None


class _Reader:
    def __init__(self, child: _Child, folders: list[Folder]) -> None:
        self._child, self._done = child, 0
        self._total = sum(folder["count"] for folder in folders) or 1

    def _item(self, index: int) -> Iterator[Piece]:
        answer = self._child.answer()
        piece = partial(Piece, position=index + 1, share=(self._done + index + 1) / self._total)
        faults, size = answer.get("faults"), answer["size"]
        fault = f"It is damaged: {'; '.join(faults)}." if faults else ""
        if size > MAX_SIZE:
            for at in range(0, size, WINDOW):
                data = self._child.take(min(WINDOW, size - at))
                yield piece(data, Form.COPY, ends=at + WINDOW >= size, fault=TOO_LARGE)
        elif size:
            yield piece(self._child.take(size), Form.STORED, fault=fault)
        elif fault:
            yield piece(b"", Form.COPY, fault=fault)
        elif "kind" in answer:
            yield piece(b"", Form.COPY, not_mail=(answer["kind"], answer["subject"]))

    def pieces(self, folder: Folder, start: int) -> Iterator[Piece]:
        asked, count = False, folder["count"] if folder["messages"] else 0
        for index in range(start, count):
            try:
                if not asked:
                    asked = True
                    self._child.ask(folder["id"], index)
                yield from self._item(index)
            except (OSError, ValueError, Malformed):
                self._child.close()
                asked = False
                yield Piece(b"", Form.COPY, index + 1, fault=_CRASHED)
        self._done += folder["count"]
        if (missing := folder["stated"] - folder["messages"]) > 0 and start <= count:
            fault = f"It is damaged: {missing} of its {folder['stated']} items are not in the file."
            yield Piece(b"", Form.COPY, count + 1, fault=fault)


def _tree(folders: list[Folder], top: int) -> Iterator[tuple[tuple[str, ...], Folder, bool]]:
    """Each folder with its path, and whether it needs a file even if it has no mail.

    The user's own folders come out at the top, without the ones that Outlook keeps above them.
    """
    children: dict[int, list[Folder]] = {}
    named = [each for each in folders if each["name"] == "IPM_SUBTREE"]  # an .ost does not say
    if top not in (each["id"] for each in folders if each["id"]):
        top = max(named, key=lambda each: each["count"])["id"] if named else mapi.ROOT_FOLDER
    for folder in folders:  # a folder is listed after all that are in it
        children.setdefault(folder["parent"], []).append(folder)
        below = children.get(folder["id"], [])
        folder["is_above"] = folder["id"] == top or any(each["is_above"] for each in below)
        folder["holds"] = folder["messages"] or folder["stated"] or any(f["holds"] for f in below)

    def level(parent: int, is_users: bool) -> Iterator[tuple[Folder, bool]]:
        for folder in sorted(children.get(parent, []), key=lambda each: not each["is_above"]):
            if folder["is_above"]:
                yield from level(folder["id"], folder["id"] == top)
            yield folder, is_users

    def walk(parent: int, path: tuple[str, ...], is_users: bool) -> Iterator[Any]:
        taken = names.Siblings()
        for folder, own in level(parent, is_users):
            is_mail = folder["kind"] in ("", "IPF.Imap", "IPF.Note")
            below = [] if folder["is_above"] else children.get(folder["id"], [])
            filled = folder["messages"] or folder["stated"] or any(each["holds"] for each in below)
            if filled or (own and is_mail):
                name = taken.add(names.for_thunderbird(folder["name"] or "Unnamed"))
                yield (*path, name), folder, (own and is_mail) or any(f["holds"] for f in below)
                if below:
                    yield from walk(folder["id"], (*path, name + ".sbd"), own and is_mail)

    return walk(-1, (), False)


def members(file: IO[bytes], label: str) -> Iterator[Member]:
    """Raises Malformed, before the first, if the file cannot be opened."""
    mapi.need("pypff")
    with closing(_Child(file)) as child:
        listing = child.start()
        reader = _Reader(child, listing["folders"])
        for path, folder, kept in _tree(listing["folders"], listing["top"]):
            inside = "/".join(part.removesuffix(".sbd") for part in path)
            read = partial(reader.pieces, folder)
            yield Member(path, f"{label}/{inside}", read, is_mbox=True, even_if_empty=kept)
        if listing["damaged"]:
            yield only_fault(label, _BROKEN_INDEX)
