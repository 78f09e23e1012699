"""Print the elements of the card's CHUID and capability container (CCC), using python-pkcs11.

    python examples/read_containers.py

It needs no PIN. An older CAC has no CHUID.
"""

import pkcs11
from pkcs11 import Attribute, ObjectClass

import pivp11


def elements(data: bytes, simple: bool):
    """Each tag and value. A CAC's are in SIMPLE-TLV, and the PIV application's in BER-TLV."""
    while len(data) >= 2:
        tag, length, data = data[0], data[1], data[2:]
        if simple and length == 0xFF:
            length, data = int.from_bytes(data[:2], "little"), data[2:]
        elif not simple and length > 0x80:
            size = length - 0x80
            length, data = int.from_bytes(data[:size], "big"), data[size:]
        yield tag, data[:length]
        data = data[length:]


token = next(iter(pkcs11.lib(pivp11.module_path()).get_tokens()))

with token.open() as session:
    for label in ("Card Holder Unique Identifier", "Card Capability Container"):
        found = list(
            session.get_objects({Attribute.CLASS: ObjectClass.DATA, Attribute.LABEL: label})
        )
        print(label if found else f"{label}: none")
        content = found[0][Attribute.VALUE] if found else b""
        is_piv = content.startswith(b"\x53")  # which wraps each of its containers
        if is_piv:
            _, content = next(elements(content, simple=False))
        for tag, value in elements(content, simple=not is_piv):
            print(f"  {tag:02X} {value.hex().upper()}")
