"""What a card's answer to reset says about it (ISO 7816-3, section 8). It is untrusted."""

_CARD_CAPABILITIES = 0x7
_EXTENDED_LENGTH = 0x40


def is_contactless(atr: bytes) -> bool:
    """Whether this is the ATR that a PC/SC reader makes up for a contactless card."""
    return len(atr) >= 5 and atr[0] == 0x3B and atr[1] >> 4 == 8 and atr[2:4] == b"\x80\x01"


def historical_bytes(atr: bytes) -> bytes:
    position = 1
    while position < len(atr):
        present = atr[position] >> 4
        position += present.bit_count()
        if not present & 0x8:
            return atr[position + 1 : position + 1 + (atr[1] & 0x0F)]
    return b""


def offers_extended_length(atr: bytes) -> bool:
    data = historical_bytes(atr)
    position = 1 if data[:1] == b"\x80" else len(data)
    while position < len(data):  # compact TLV: tag and length share a byte
        tag, length = divmod(data[position], 16)
        value = data[position + 1 : position + 1 + length]
        if tag == _CARD_CAPABILITIES and len(value) >= 3:
            return bool(value[2] & _EXTENDED_LENGTH)
        position += 1 + length
    return False
