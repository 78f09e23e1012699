"""Cuts an input of any kind into the files that it becomes."""

import os
import re
import zipfile
from codecs import BOM_UTF8
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import IO

from pivp11.errors import Malformed, Unsupported
from pivp11.mail.boxes import emlx, mbox, safe_names, unsupported
from pivp11.mail.boxes.outlook import item_export, msg, olm
from pivp11.mail.boxes.outlook.pst import to_mboxes
from pivp11.mail.boxes.pieces import MAX_SIZE, TOO_LARGE, Form, Member, Piece, only_fault
from pivp11.mail.buffers import gather
from pivp11.mail.detect import archive_members, file_types
from pivp11.mail.detect.file_types import Kind
from pivp11.mail.detect.hidden_envelopes import Search
from pivp11.mail.detect.input_stream import Budget, Stream

_MAX_DEPTH = 4  # of archives
_MAIL = (Kind.MBOX, Kind.EMLX, Kind.PST)
_CONVERTED = re.compile(r"(?<=.)\.(?:msg|eml|(?:partial\.)?emlx)$", re.I)
_BESIDE_MAIL = "Not mail"  # the folder for the rest of an .olm


def _holds_mail(stream: Stream, budget: Budget, depth: int) -> bool:
    """An archive that cannot be looked through may."""
    if stream.kind is Kind.OLE:
        return any(msg.MARK in block for block in stream.blocks())
    if stream.kind in (Kind.MESSAGE, Kind.CMS):  # and not a manifest, or a CA's certificates
        return len(file_types.MAIL_FIELD.findall(stream.head)) > 1 or Search().finds(stream.head)
    if stream.kind not in archive_members.KINDS or depth > _MAX_DEPTH:
        return stream.kind in (*_MAIL, *archive_members.KINDS)

    def may_be_mail(entry: archive_members.Entry) -> object:
        if entry.stream is None:
            return entry.fault not in ("", archive_members.LINK)
        return (
            olm.MESSAGES in entry.name
            or (entry.stream.kind is Kind.OTHER and unsupported.cause(entry.name, entry.stream))
            or _holds_mail(entry.stream, budget, depth + 1)
            or entry.stream.fault
        )

    try:
        return any(map(may_be_mail, archive_members.entries(stream, "", budget)))
    except Malformed:
        return True


def _is_export(file: IO[bytes]) -> bool:
    """Any other archive is somebody's attachment, and stays as it is."""
    budget = Budget(file.seek(0, 2))
    return not archive_members.is_document(file) and _holds_mail(_from_start(file), budget, 0)


def _from_start(file: IO[bytes]) -> Stream:
    file.seek(0)
    return Stream(file)


def is_tree(file: IO[bytes]) -> bool:
    """Whether it becomes a folder."""
    stream = _from_start(file)
    kind = archive_members.kind_inside(stream)
    return kind is Kind.PST or (kind in archive_members.KINDS and _is_export(file))


def _whole_file(stream: Stream, fault: str, position: int) -> Iterator[Piece]:
    if position:
        return
    piece = Piece(held := bytearray(), Form.FILE, 1)
    for block in stream.blocks():
        held += block
        if fault or len(held) > MAX_SIZE:
            fault = fault or TOO_LARGE
            yield Piece(held, Form.COPY, 1, ends=False)
            piece = Piece(held := bytearray(), Form.COPY, 1)
    del held
    piece.fault = stream.take_fault() or fault
    yield piece


def _mbox(stream: Stream, position: int) -> Iterator[Piece]:
    blocks, tidy = stream.blocks(), file_types.Tidier(stream.head)
    if tidy.is_needed:
        blocks = map(tidy, chain(blocks, [b""]))
    for piece in mbox.pieces(blocks, MAX_SIZE, position):
        if not position and piece.data[:3] == BOM_UTF8:  # it would hide the first message
            piece.data = memoryview(piece.data)[3:]
        position = piece.position
        yield piece


def _one(piece: Piece, position: int) -> Iterator[Piece]:
    return iter([] if position else [piece])


@dataclass(frozen=True)
class Source:
    name: str  # of a file, so without a slash
    label: str
    budget: Budget
    path: Path | None = None  # if it is on disk
    is_alone: bool = False  # so that its tree needs no folder of its own
    western_names: bool = False  # as 0.2.0 read those of ANSI folders, in a run that it began
    depth: int = 0

    def members(self, stream: Stream) -> Iterator[Member]:
        """Each must be read to its end, or not at all, before the next is taken."""
        if stream.kind is Kind.MBOX:
            yield Member((self.name,), self.label, partial(_mbox, stream), is_mbox=True)
        elif stream.kind in (*archive_members.KINDS, Kind.PST, Kind.OLE, Kind.EMLX):
            with stream.file() as file:
                yield from self._converted(file, stream.kind, stream.take_fault())
        else:
            yield self._as_it_is(stream, unsupported.cause(self.name, stream, self.path))
        if stream.fault:
            yield only_fault(self.label, stream.take_fault())

    def _as_it_is(self, stream: Stream, fault: str = "") -> Member:
        return Member((self.name,), self.label, partial(_whole_file, stream, fault))

    def _converted(self, file: IO[bytes], kind: Kind, fault: str) -> Iterator[Member]:
        """What cannot be converted is copied."""
        convert = {Kind.PST: self._pst, Kind.OLE: self._msg, Kind.EMLX: self._emlx}
        begun = False
        try:
            for member in () if fault else convert.get(kind, self._archive)(file):
                begun = True
                yield member
        except Malformed as problem:
            fault = str(problem) if kind in archive_members.KINDS else f"It is damaged: {problem}."
        except Unsupported as problem:
            fault = str(problem)
        if not begun and (fault or kind is not Kind.PST):
            yield self._as_it_is(_from_start(file), fault)
        elif fault:
            yield only_fault(self.label, fault)

    def _message(self, piece: Piece) -> Member:
        return Member((_CONVERTED.sub("", self.name) + ".eml",), self.label, partial(_one, piece))

    def _emlx(self, file: IO[bytes]) -> list[Member]:
        if file.seek(0, 2) > MAX_SIZE:
            return []
        data = gather(_from_start(file).blocks())
        if not (self.name.lower().endswith(".emlx") or b"</plist>" in bytes(data[-99:])):
            return []
        return [self._message(Piece(emlx.message(data, self.path), Form.FILE, 1))]

    def _msg(self, file: IO[bytes]) -> list[Member]:
        named_so = self.name.lower().endswith(".msg")
        item = msg.read(file, named_so) if file.seek(0, 2) <= MAX_SIZE else None
        if item is None:
            return []
        piece = Piece(b"", Form.FILE, 1)
        if message := item_export.message(item, piece):
            piece.data = gather(message)
            return [self._message(piece)]
        piece.data, piece.form = gather(_from_start(file).blocks()), Form.COPY
        return [Member((self.name,), self.label, partial(_one, piece))]

    def _folders(self, members: Iterable[Member]) -> Iterator[Member]:
        name, marked = safe_names.for_thunderbird(self.name), self.is_alone
        for member in members:
            if not marked:  # Thunderbird shows a folder only if a file has its name
                marked = True
                yield Member((name,), self.label, lambda _: iter(()))
            above = () if self.is_alone or not member.path else (name + ".sbd",)
            yield replace(member, path=above + member.path, is_in_tree=True)

    def _pst(self, file: IO[bytes]) -> Iterator[Member]:
        read = partial(os.pread, file.fileno())
        return self._folders(
            to_mboxes.members(read, file.seek(0, 2), self.label, self.western_names)
        )

    def _olm(self, archive: zipfile.ZipFile) -> Iterator[Member]:
        found = olm.Archive(archive, self.budget)
        yield from found.members(self.label)
        yield from self._entries(found.rest(), (_BESIDE_MAIL,))

    def _archive(self, file: IO[bytes]) -> Iterator[Member]:
        if self.depth >= _MAX_DEPTH:
            raise Unsupported(f"It is inside {_MAX_DEPTH} archives; unpack them first.")
        if archive := olm.opened(file):
            with archive:
                yield from self._folders(self._olm(archive))
        elif _is_export(file):
            entries = archive_members.entries(_from_start(file), self.name, self.budget)
            yield from self._entries(entries, () if self.is_alone else (self.name,))

    def _entries(
        self, entries: Iterable[archive_members.Entry], above: tuple[str, ...]
    ) -> Iterator[Member]:
        inside = replace(self, path=None, depth=self.depth + 1)
        for entry in entries:
            if entry.is_whole and entry.stream:
                yield from replace(inside, name=entry.name).members(entry.stream)
                continue
            parts, label = safe_names.parts_of(entry.name), f"{self.label}/{entry.name[:300]}"
            path = (*above, *(parts or ("_",)))
            if entry.stream and entry.stream.fault and not entry.stream.head:
                yield only_fault(label, entry.stream.take_fault())
            elif entry.stream and entry.fault:
                read = partial(_whole_file, entry.stream, entry.fault)
                yield Member(path, label, read, is_in_tree=True)
            elif entry.stream:
                source = replace(inside, name=path[-1], label=label, is_alone=False)
                is_index = safe_names.is_index(path[-1]) and entry.stream.kind is Kind.OTHER
                for member in () if is_index else source.members(entry.stream):
                    whole = member.path and path[:-1] + member.path
                    modified = member.modified or entry.modified
                    yield replace(member, path=whole, modified=modified, is_in_tree=True)
            elif entry.fault:
                yield only_fault(label, entry.fault)
            elif parts:
                yield Member(path, label, None, is_in_tree=True)
