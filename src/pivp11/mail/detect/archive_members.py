"""The members of zip, tar, gzip, bzip2 and xz files."""

import bz2
import errno
import gzip
import io
import lzma
import re
import stat
import tarfile
import time
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import IO, Any

from pivp11.errors import Malformed
from pivp11.mail.detect import file_types
from pivp11.mail.detect.file_types import Kind
from pivp11.mail.detect.input_stream import FAULTS, TOO_EXPANSIVE, Budget, Stream, damaged

KINDS = (Kind.ZIP, Kind.TAR, Kind.COMPRESSED)
_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f": gzip.open, b"B": bz2.open, b"\xfd": lzma.open}
_SUFFIX = re.compile(r"(?<=.)\.(?:gz|gzip|bz2|xz)$", re.I)
_LOCKED = 0x01  # a flag of a zip's member
LINK = "It is a link, and was not followed."
UNKNOWN_METHOD = "Its compression is not supported; unpack it first."


@dataclass(frozen=True, slots=True)
class Entry:
    name: str  # as the archive has it, so not to be trusted
    stream: Stream | None = None  # None for a folder, and for what cannot be read
    modified: float | None = None
    fault: str = ""
    is_whole: bool = False  # the one file that a compressed file holds


def as_zip(file: IO[bytes]) -> zipfile.ZipFile | None:
    """zipfile alone would also take a tar whose last member is a zip."""
    with suppress(*FAULTS):
        file.seek(0)
        if file_types.of_binary(file.read(4)) is Kind.ZIP:
            return zipfile.ZipFile(file)
    return None


def is_document(file: IO[bytes]) -> bool:
    """Office and OpenDocument files are zips too."""
    archive = as_zip(file)
    return bool(archive and {"[Content_Types].xml", "mimetype"}.intersection(archive.namelist()))


def zip_entries(
    archive: zipfile.ZipFile, infos: Iterable[zipfile.ZipInfo], budget: Budget
) -> Iterator[Entry]:
    for info in infos:
        name = info.filename
        if name.endswith(("/", "\\")):
            yield Entry(name)
        elif stat.S_ISLNK(info.external_attr >> 16):
            yield Entry(name, fault=LINK)
        elif info.flag_bits & _LOCKED:
            yield Entry(name, fault="It has a password; unpack it first.")
        elif info.file_size > budget.left:
            yield Entry(name, fault=TOO_EXPANSIVE)
        elif info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            # zipfile would expand the other methods with no bound.
            yield Entry(name, fault=UNKNOWN_METHOD)
        else:
            try:
                member = archive.open(info)
            except FAULTS as problem:
                yield Entry(name, fault=damaged(problem))
                continue
            with member:
                yield Entry(name, Stream(member, budget), time.mktime((*info.date_time, 0, 0, -1)))


class _Reader(io.RawIOBase):
    def __init__(self, stream: Stream) -> None:
        self._blocks, self._held = stream.blocks(), memoryview(b"")

    def readinto(self, target: Any) -> int:
        self._held = self._held or memoryview(next(self._blocks, b""))
        size = min(len(target), len(self._held))
        target[:size], self._held = self._held[:size], self._held[size:]
        return size


def _tar_entries(stream: Stream, budget: Budget) -> Iterator[Entry]:
    # Without ignore_zeros, a damaged header would pass for the end.
    with tarfile.open(fileobj=_Reader(stream), mode="r|", ignore_zeros=True) as archive:
        expected = 0
        while info := archive.next():
            archive.members.clear()  # type: ignore[attr-defined]
            if info.offset != expected:
                yield Entry("", fault="It is damaged: a part of the archive is not a file.")
            expected = archive.offset
            if info.isreg():
                yield Entry(info.name, Stream(archive.extractfile(info), budget), info.mtime)
            else:
                yield Entry(info.name, fault="" if info.isdir() else LINK)


def _decompressed(stream: Stream, budget: Budget) -> Stream:
    return Stream(_DECOMPRESSORS[stream.head[:1]](_Reader(stream)), budget)


def kind_inside(stream: Stream) -> Kind:
    """Under any compression."""
    return (_decompressed(stream, Budget()) if stream.kind is Kind.COMPRESSED else stream).kind


def entries(stream: Stream, name: str, budget: Budget) -> Iterator[Entry]:
    """Each must be read before the next is taken. Raises Malformed if the rest cannot be listed."""
    inner = stream
    try:
        if stream.kind is Kind.ZIP:
            with stream.file() as file, zipfile.ZipFile(file) as archive:
                yield from zip_entries(archive, archive.infolist(), budget)
            return
        if stream.kind is Kind.COMPRESSED:
            inner = _decompressed(stream, budget)
        if inner.kind is Kind.TAR:
            yield from _tar_entries(inner, budget)
            for _ in inner.blocks():  # the checksum is at the end
                pass
        else:
            yield Entry(_SUFFIX.sub("", name), inner, is_whole=True)
    except FAULTS as problem:
        # A seek before the start is damage.
        if getattr(problem, "errno", None) not in (None, errno.EINVAL):
            raise
        raise Malformed(inner.take_fault() or damaged(problem)) from None
    if inner.fault:
        raise Malformed(inner.take_fault())
