"""A .pst or .ost as a tree of mboxes, laid out as Thunderbird's Local Folders are."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial

from pivp11.errors import Malformed
from pivp11.mail.boxes import safe_names
from pivp11.mail.boxes.outlook import code_pages
from pivp11.mail.boxes.outlook.mapi import Tag
from pivp11.mail.boxes.outlook.pst import items
from pivp11.mail.boxes.outlook.pst.folders import Folder, Folders
from pivp11.mail.boxes.outlook.pst.nodes import Database
from pivp11.mail.boxes.pieces import Form, Member, Piece, only_fault

# A position is this plus the number of the last item done. Version 2 of the journal has a smaller
# one, which counts all the nodes in the folder.
_NUMBERED = 1 << 32
_END = 2 * _NUMBERED
_MAIL_FOLDERS = ("", "IPF.Imap", "IPF.Note")
_UNREADABLE = "the Outlook file cannot be opened ({}); repair a copy with Outlook's scanpst"
_BROKEN_INDEX = "It is damaged: its index is broken, so items may be missing; try scanpst."
_NAMELESS = 'It is damaged: the name of a folder cannot be read, so its mail is in "Unnamed".'
Path = tuple[str, ...]


def _way_to(top: Folder, folder: Folder) -> set[Folder]:
    ways = ({folder, *way} for each in folder.children if (way := _way_to(top, each)))
    return {folder} if folder is top else next(ways, set())


class _Store:
    def __init__(self, database: Database, label: str, western_names: bool) -> None:
        self._database, self._label, self._folders = database, label, Folders(database)
        self._code_page, self._top = self._folders.code_page(), self._folders.top()
        self._of_names = code_pages.WESTERN if western_names else self._code_page
        self._above = _way_to(self._top, self._folders.root) or {self._folders.root}
        self._has_items = cache(self._folders.has_items)
        self._has_lost_a_name = False
        self._done, self._total = 0, sum(each.stated for each in self._folders)

    def _piece(self, number: int, share: float) -> Piece:
        piece = Piece(b"", Form.COPY, _NUMBERED + number, share=min(share, 1))
        try:
            node = self._database.node(number)
            if node is None:
                raise Malformed("its index is broken")
            piece.item, piece.item_size = items.read(self._database, node)
            piece.item.code_page = self._code_page
        except Malformed as problem:
            piece.fault = f"It is damaged: {problem}."
        except MemoryError:
            piece.fault = "There is not enough memory to read it."
        return piece

    def _pieces(self, numbers: Iterable[int], before: int, position: int) -> Iterator[Piece]:
        for done, number in enumerate(numbers, before + 1):
            if _NUMBERED + number > position:
                yield self._piece(number, done / (self._total or done))

    def _read(self, folder: Folder, before: int, position: int) -> Iterator[Piece]:
        if 0 < position < _NUMBERED:
            inside = [n[0] for n in self._database.nodes() if n[3] == folder.number != n[0]]
            position = _NUMBERED + inside[position - 1] if position <= len(inside) else _END
        yield from self._pieces(self._folders.messages(folder), before, position)
        missing = folder.stated - self._folders.counts[folder.number]
        if missing > 0 and position < _END:
            fault = f"It is damaged: {missing} of its {folder.stated} items are not in the file."
            yield Piece(b"", Form.COPY, _END, fault=fault)

    def _member(self, path: Path, read: Callable[[int], Iterator[Piece]], kept: bool) -> Member:
        inside = "/".join(part.removesuffix(".sbd") for part in path)
        return Member(path, f"{self._label}/{inside}", read, is_mbox=True, even_if_empty=kept)

    def _holds(self, folders: list[Folder]) -> bool:
        return any(self._has_items(each) or self._holds(each.children) for each in folders)

    def _level(self, folders: list[Folder], is_users: bool) -> Iterator[tuple[Folder, bool]]:
        """The user's own folders come out at the top, without those that Outlook keeps above."""
        for folder in sorted(folders, key=lambda each: each not in self._above):
            if folder in self._above:
                yield from self._level(folder.children, folder is self._top)
            yield folder, is_users

    def _walk(
        self, folders: list[Folder], path: Path, is_users: bool, taken: safe_names.Siblings
    ) -> Iterator[Member]:
        for folder, is_own in self._level(folders, is_users):
            given, below = folder.properties, [] if folder in self._above else folder.children
            is_shown = is_own and given.text(Tag.FOLDER_CLASS) in _MAIL_FOLDERS
            is_kept = is_shown or self._holds(below)
            if is_kept or self._has_items(folder):
                self._has_lost_a_name |= Tag.NAME in given.unread
                given.encodings = (self._of_names,)
                stated = given.text(Tag.NAME)[:300] or "Unnamed"
                name = taken.add(safe_names.for_thunderbird(stated))
                yield self._member((*path, name), partial(self._read, folder, self._done), is_kept)
                self._done += folder.stated
                yield from self._walk(
                    below, (*path, f"{name}.sbd"), is_shown, safe_names.Siblings()
                )

    def members(self) -> Iterator[Member]:
        taken, lost = safe_names.Siblings(), self._folders.lost
        yield from self._walk([self._folders.root], (), False, taken)
        strays, is_kept = self._folders.strays(), self._holds(lost)
        if strays or is_kept:
            name = taken.add("Recovered")
            yield self._member((name,), partial(self._pieces, strays, self._done), is_kept)
            yield from self._walk(lost, (f"{name}.sbd",), False, safe_names.Siblings())
        if self._database.is_damaged:
            yield only_fault(self._label, _BROKEN_INDEX)
        elif self._has_lost_a_name:
            yield only_fault(self._label, _NAMELESS)


def members(
    read: Callable[[int, int], bytes], size: int, label: str, western_names: bool = False
) -> Iterator[Member]:
    """Raises Malformed if the file cannot be opened. `read` takes a size and an offset."""
    try:
        return _Store(Database(read, size), label, western_names).members()
    except Malformed as problem:
        raise Malformed(_UNREADABLE.format(problem)) from None
