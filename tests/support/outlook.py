"""Writes Outlook's files: .msg (MS-OXMSG, MS-CFB), winmail.dat (MS-OXTNEF) and .olm."""

import struct
from dataclasses import dataclass, field
from datetime import UTC, datetime
from xml.sax.saxutils import escape

from pivp11.mail.boxes.outlook.mapi import Tag

SENT = datetime(2014, 3, 4, 9, 15, tzinfo=UTC)


@dataclass
class Item:
    properties: dict
    recipients: list = field(default_factory=list)
    attachments: list = field(default_factory=list)  # properties, whose data may be an Item


def note(subject, *attachments, kind="IPM.Note", **more):
    given = {Tag.CLASS: kind, Tag.SUBJECT: subject, Tag.SENT: SENT, Tag.FLAGS: 1}
    given |= {Tag.SENDER_NAME: "Ann", Tag.SENDER_ADDRESS: "ann@pivp11.example"}
    to = {Tag.RECIPIENT_TYPE: 1, Tag.NAME: "Bo, Zoë", Tag.ADDRESS: "zoe@pivp11.example"}
    return Item(given | {Tag[name]: value for name, value in more.items()}, [to], [*attachments])


def attachment(name, data, **more):
    given = {Tag.METHOD: 5 if isinstance(data, Item) else 1, Tag.FILENAME: name, Tag.DATA: data}
    return given | {Tag[name]: value for name, value in more.items()}


def smime(subject, content, kind="IPM.Note.SMIME"):
    return note(subject, attachment("smime.p7m", content), kind=kind)


def embedded(name, streams):
    """An OLE object, as the streams of its storage."""
    return {Tag.METHOD: 6, Tag.NAME: name, Tag.DATA: streams}


def packaged(name, data, wide_name=None):
    """As Windows' Packager keeps a file, beside the icon that stands for it."""
    path = b"C:\\Users\\a\\" + name + b"\0"
    sized = (struct.pack("<I", len(each)) + each for each in (path, data))
    native = b"\2\0%b\0%b\0\0\3\0%b%b" % (name, path, *sized)
    if wide_name:
        native += (struct.pack("<I", len(wide_name)) + wide_name.encode("utf-16-le")) * 3
    native = struct.pack("<I", len(native)) + native
    return embedded("Package", {"\1Ole10Native": native, "\2OlePres000": bytes(9000)})


def typed(value, wide=True):
    if isinstance(value, tuple):  # with its type
        return value
    if isinstance(value, datetime):
        return 0x40, struct.pack("<Q", (int(value.timestamp()) + 11644473600) * 10**7)
    if isinstance(value, str):
        return (0x1F, value.encode("utf-16-le")) if wide else (0x1E, value.encode("cp1252"))
    return (3, struct.pack("<I", value)) if isinstance(value, int) else (0x102, value)


def padded(data, size):
    return data + bytes(-len(data) % size)


def tnef(item):
    def listed(properties):
        rows = [struct.pack("<I", len(properties))]
        for tag, value in properties.items():
            pack = {Item: tnef, dict: compound_file}.get(type(value))
            kind, data = (13, bytes(16) + pack(value)) if pack else typed(value)
            sized = b"" if kind in (3, 0x40) else struct.pack("<II", 1, len(data))
            rows.append(struct.pack("<HH", kind, tag) + sized + padded(data, 4))
        return b"".join(rows)

    parts = [(1, 0x00069003, listed(item.properties))]
    for each in item.attachments:
        parts += [(2, 0x00069002, bytes(14)), (2, 0x00069005, listed(each))]
    return b"\x78\x9f\x3e\x22\1\0" + b"".join(
        struct.pack("<BII", level, name, len(data)) + data + struct.pack("<H", sum(data) & 0xFFFF)
        for level, name, data in parts
    )


def compound_file(tree):
    """A storage is a dict, and a stream is bytes."""
    end, none, entries = 0xFFFFFFFE, 0xFFFFFFFF, []
    large, small = (bytearray(), [], 4096), (bytearray(), [], 64)

    def store(area, data):
        space, table, size = area
        first, number = len(table), -(-len(data) // size)
        space += padded(data, size)
        table += [*range(first + 1, first + number), end][:number]
        return first if data else end

    def add(name, value, right=none):
        entries.append(entry := [name, 1, right, none, 0, 0])
        place = len(entries) - 1
        if isinstance(value, dict):
            for child in sorted(value, key=lambda each: (len(each), each.upper()), reverse=True):
                entry[3] = add(child, value[child], entry[3])
        else:
            entry[1], entry[4:] = (
                2,
                (store(small if len(value) < 4096 else large, value), len(value)),
            )
        return place

    def words(values, size=1024):
        return struct.pack(f"<{len(values)}I", *values) + b"\xff" * (-len(values) % size * 4)

    add("Root Entry", tree)
    entries[0][1], entries[0][4:] = 5, (store(large, bytes(small[0])), len(small[0]))
    mini_table = store(large, words(small[1]))
    directory = b"".join(
        struct.pack(
            "<64sHBBIII36xIQ", name.encode("utf-16-le"), 2 * len(name) + 2, kind, 1, none, *rest
        )
        for name, kind, *rest in entries
    )
    first, used = store(large, directory), len(large[1])
    tables = used // 1023 + 1
    header = struct.pack("<8s16x5H6x", bytes.fromhex("D0CF11E0A1B11AE1"), 0x3E, 4, 0xFFFE, 12, 6)
    counts = (
        -(-len(directory) // 4096),
        tables,
        first,
        0,
        4096,
        mini_table,
        -(-len(small[1]) // 1024),
    )
    header += words([*counts, end, 0], 1) + words(range(used, used + tables), 109)
    return padded(header, 4096) + large[0] + words(large[1] + [0xFFFFFFFD] * tables)


def msg(item, wide=True):
    def storage(properties, header):
        found, fixed = {}, bytes(header)
        for tag, value in properties.items():
            value = message(value, 24) if isinstance(value, Item) else value
            kind, data = (13, value) if isinstance(value, dict) else typed(value, wide)
            if kind in (3, 0x40):
                fixed += struct.pack("<HHI8s", kind, tag, 6, data)
            else:
                found[f"__substg1.0_{tag:04X}{kind:04X}"] = data
        return found | {"__properties_version1.0": fixed}

    def message(item, header):
        found = storage(item.properties, header)
        for name, rows in (("recip", item.recipients), ("attach", item.attachments)):
            found |= {
                f"__{name}_version1.0_#{n:08X}": storage(each, 8) for n, each in enumerate(rows)
            }
        return found

    return compound_file(message(item, 32))


def mac_message(*files, **values):
    """One message of an .olm. Each of `files` is an attachment's name and its place in the zip."""
    person = '<emailAddress OPFContactEmailAddressAddress="{}@pivp11.example"/>'
    inside = {name: escape(value) for name, value in values.items()}
    for name in ("FromAddresses", "ToAddresses", "CCAddresses", "ReplyToAddresses"):
        inside[name] = person.format(name[:2].lower())
    inside["AttachmentList"] = "".join(
        f'<messageAttachment OPFAttachmentName="{name}" OPFAttachmentURL="{place}"/>'
        for name, place in files
    )
    parts = (f"<OPFMessageCopy{n}>{value}</OPFMessageCopy{n}>" for n, value in inside.items())
    return f"<emails><email>{''.join(parts)}</email></emails>"
