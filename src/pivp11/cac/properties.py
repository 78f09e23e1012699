"""What applets say of themselves: GET PROPERTIES, and the access control applet's table."""

from pivp11.errors import Malformed
from pivp11.iso7816 import simple_tlv
from pivp11.system.record import Record

APPLET_INFO, OBJECT_COUNT, PLAIN_OBJECT, PKI_OBJECT = 0x01, 0x40, 0x50, 0x51
OBJECT_ID, BUFFERS, KEY_INFO = 0x41, 0x42, 0x43
APPLET_COUNT, APPLET_ENTRY, APPLET_AID = 0x94, 0x93, 0x92


class AppletObject(Record):
    id: int
    has_private_key: bool


def parse_objects(data: bytes) -> tuple[AppletObject, ...]:
    found = []
    for entry in simple_tlv.each(data):
        if entry.tag in (PLAIN_OBJECT, PKI_OBJECT):
            fields = {field.tag: field.value for field in simple_tlv.each(entry.value)}
            if len(fields.get(OBJECT_ID, b"")) != 2:
                raise Malformed("an object in the applet's properties has no ID")
            has_key = any(fields.get(KEY_INFO, b"")[2:3])
            found.append(AppletObject(int.from_bytes(fields[OBJECT_ID]), has_key))
    return tuple(found)


def parse_applet_table(data: bytes) -> tuple[bytes, ...]:
    entries = (entry.value[1:] for entry in simple_tlv.each(data) if entry.tag == APPLET_ENTRY)
    fields = (field for entry in entries for field in simple_tlv.each(entry))
    return tuple(field.value for field in fields if field.tag == APPLET_AID)
