"""One message of a .pst, with its recipients and attachments (MS-PST 2.4.5 and 2.4.6)."""

from contextlib import suppress

from pivp11.errors import Malformed
from pivp11.mail.boxes.outlook import mapi
from pivp11.mail.boxes.outlook.mapi import Attachment, Item, Tag
from pivp11.mail.boxes.outlook.pst.heaps import PROPERTIES, TABLE, Heap
from pivp11.mail.boxes.outlook.pst.nodes import ATTACHMENT, KIND, Database, Node
from pivp11.mail.mime.entities import MAX_PARTS

_ATTACHMENTS, _RECIPIENTS = 0x671, 0x692
_HAS_ATTACHMENTS = 0x10  # of its flags
_LARGEST = 1 << 30
# Attachments can share their blocks, and compressed ones grow.
_ALLOWED, _RATIO = 64 << 20, 8


class _Reading:
    def __init__(self, database: Database) -> None:
        self._database, self._parts = database, 0

    def _attachment(self, node: Node, above: tuple[Node, ...]) -> Attachment:
        """What it lacks is named when the message is made."""
        heap = Heap(self._database, node, PROPERTIES)
        found = Attachment(given := heap.properties())
        kind, data = given.values.pop(Tag.DATA, (0, None))
        if data is None or kind != mapi.OBJECT:
            found.data = data
            return found
        try:
            inner = heap.subnode(int.from_bytes(data[:4], "little"))
            if given.number(Tag.METHOD) not in (0, mapi.EMBEDDED_MESSAGE):
                found.data, found.is_object = self._database.data(inner), True
            else:
                found.item = self.item(inner, above)
        except Malformed:
            given.unread += (Tag.DATA,)
        return found

    def _attached(self, subnodes: dict[int, Node]) -> list[int]:
        """Its table also names those that are lost. Without it, the rest are still found."""
        numbers = {number for number in subnodes if number & KIND == ATTACHMENT}
        with suppress(Malformed):
            if table := subnodes.get(_ATTACHMENTS):
                numbers.update(row[0] for row in Heap(self._database, table, TABLE).row_numbers())
        return sorted(numbers)

    def item(self, node: Node, above: tuple[Node, ...] = ()) -> Item:
        if len(above) > mapi.MAX_DEPTH or node[1:3] in above:
            raise Malformed("its attached messages are nested too deeply")
        heap = Heap(self._database, node, PROPERTIES)
        item = Item(heap.properties())
        try:
            subnodes = heap.subnodes
        except Malformed:
            item.faults.append("its recipients and attachments cannot be read")
            return item
        if not subnodes and item.properties.number(Tag.FLAGS) & _HAS_ATTACHMENTS:
            item.faults.append("its attachments are not in the file")
        try:
            if table := subnodes.get(_RECIPIENTS):
                item.recipients += Heap(self._database, table, TABLE).rows()
        except Malformed:
            item.faults.append("its recipients cannot be read")
        for place, number in enumerate(self._attached(subnodes), 1):
            self._parts += 1
            if self._parts > MAX_PARTS:
                item.faults.append(f"it has more than {MAX_PARTS} attachments")
                break
            try:
                item.attachments.append(self._attachment(heap.subnode(number), (*above, node[1:3])))
            except Malformed:
                item.faults.append(f"attachment {place} cannot be read")
        return item


def read(database: Database, node: Node) -> tuple[Item, int]:
    """With its size in the file."""
    mismatches = database.mismatches
    with database.reading_at_most(allowed := min(_ALLOWED + _RATIO * database.size, _LARGEST)):
        item = _Reading(database).item(node)
        if database.mismatches > mismatches:
            item.faults.append("a part of it does not match its checksum")
        return item, allowed - int(database.left)
