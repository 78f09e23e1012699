"""The folders of a .pst, and the messages in each (MS-PST 2.4.4).

Each node names its parent, which decides. A folder's table finds its messages without a search.
"""

from array import array
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice, pairwise

from pivp11.errors import Malformed
from pivp11.mail.boxes.outlook import code_pages
from pivp11.mail.boxes.outlook.mapi import Properties, Tag
from pivp11.mail.boxes.outlook.pst.heaps import PROPERTIES, TABLE, Heap
from pivp11.mail.boxes.outlook.pst.nodes import CONTENTS, FOLDER, KIND, MESSAGE, STORE, Database

ROOT = 0x122
_MAX_DEPTH = 64
_ALWAYS_SEEN = 20_000  # nodes, before the header is believed about the last folder
_MAX_PROPERTIES = 1 << 20
_OF_A_FOLDER = Tag.NAME, Tag.FOLDER_CLASS, Tag.CONTENT_COUNT
_SAMPLED = 50  # folders, for the language of the file


@dataclass(eq=False)
class Folder:
    number: int
    properties: Properties
    children: list["Folder"] = field(default_factory=list)

    @property
    def stated(self) -> int:
        return self.properties.number(Tag.CONTENT_COUNT)


class Folders:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._all: dict[int, Folder] = {}
        self.counts: dict[int, int] = {}  # of the messages that `messages` has found in a folder
        below: dict[int, list[Folder]] = {}
        highest = ROOT
        for seen, (number, _, _, parent) in enumerate(database.nodes()):
            if number & KIND == FOLDER and number not in self._all:
                self._all[number] = Folder(number, self._properties(number).only(_OF_A_FOLDER))
                below.setdefault(parent, []).append(self._all[number])
                highest = number
            # Outlook numbers its folders below its messages.
            elif seen > _ALWAYS_SEEN and number > database.last_folder >= highest:
                break
        database.is_damaged |= ROOT not in self._all
        if database.is_damaged and self._all and not any(each.properties.values for each in self):
            raise Malformed("its index is broken")
        self.root = self._all.get(ROOT) or Folder(ROOT, Properties())
        reached, level = {ROOT}, [self.root]
        for _ in range(_MAX_DEPTH):
            for folder in level:
                folder.children = [f for f in below.get(folder.number, ()) if f.number != ROOT]
            level = [each for folder in level for each in folder.children]
            reached.update(each.number for each in level)
        self.lost = [folder for number, folder in self._all.items() if number not in reached]

    def __iter__(self) -> Iterator[Folder]:
        return iter(self._all.values())

    def _properties(self, number: int) -> Properties:
        """A folder's messages are found without them."""
        with suppress(Malformed), self._database.reading_at_most(_MAX_PROPERTIES):
            if node := self._database.node(number):
                return Heap(self._database, node, PROPERTIES).properties()
        return Properties(unread=(Tag.NAME,))

    def top(self) -> Folder:
        """The one that holds the user's own folders. An .ost does not say which."""
        entry = self._properties(STORE).raw(Tag.TOP_FOLDER)
        named = (each for each in self if each.properties.text(Tag.NAME) == "IPM_SUBTREE")
        stated = self._all.get(int.from_bytes(entry[-4:], "little"))
        return stated or max(named, key=lambda each: len(each.children), default=self.root)

    def code_page(self) -> str:
        """An ANSI file does not state its own, so its messages decide."""
        votes = Counter[str]()
        is_ansi = self._database.format.word == "I"
        for folder in islice((each for each in self if is_ansi and each.stated), _SAMPLED):
            votes.update(self._properties(n).settle_code_page("") for n in self._listed(folder)[:5])
        del votes[""]
        return votes.most_common(1)[0][0] if votes else code_pages.WESTERN

    @cached_property
    def _by_parent(self) -> dict[int, "array[int]"]:
        """Only for a file whose tables are wrong."""
        found: dict[int, array[int]] = {}
        for number, _, _, parent in self._database.nodes():
            if number & KIND == MESSAGE:
                found.setdefault(parent, array("I")).append(number)
        return found

    def _listed(self, folder: Folder) -> Sequence[int]:
        with suppress(Malformed):
            if node := self._database.node(folder.number & ~KIND | CONTENTS):
                rows = Heap(self._database, node, TABLE).row_numbers()
                numbers = array("I", (each[0] for each in rows if each[0] & KIND == MESSAGE))
                if len(numbers) >= folder.stated and all(a < b for a, b in pairwise(numbers)):
                    return numbers
        return self._by_parent.get(folder.number, ())

    def has_items(self, folder: Folder) -> bool:
        return bool(folder.stated or self._listed(folder))

    def messages(self, folder: Folder) -> Iterator[int]:
        """In the order of their numbers."""
        count = 0
        for number in self._listed(folder):
            with suppress(Malformed):  # it is then named as one that cannot be read
                node = self._database.node(number)
                if node is None or node[3] != folder.number:
                    continue
            count += 1
            yield number
        self.counts[folder.number] = count

    def strays(self) -> list[int]:
        """The messages that no folder has given."""
        counts = Counter(node[3] for node in self._database.nodes() if node[0] & KIND == MESSAGE)
        found: list[int] = []
        for parent, count in counts.items():
            if parent in self._all and parent not in self.counts:  # an earlier run has read it
                deque(self.messages(self._all[parent]), 0)
            if self.counts.get(parent) != count or self._database.is_damaged:
                given = set(self._listed(self._all[parent]) if parent in self._all else ())
                found += (each for each in self._by_parent[parent] if each not in given)
        return sorted(found)
