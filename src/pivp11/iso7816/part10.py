"""Reader features and the PIN pad request (PC/SC Part 10)."""

GET_FEATURES = 0x42000000 + 3400
VERIFY_PIN_DIRECT = 0x06
GET_PROPERTIES = 0x12
_MAX_APDU_DATA_SIZE = 0x0A


def _fields(data: bytes) -> dict[int, bytes]:
    found = {}
    while len(data) >= 2 and len(data) >= 2 + data[1]:
        found[data[0]], data = data[2 : 2 + data[1]], data[2 + data[1] :]
    return found


def parse_features(data: bytes) -> dict[int, int]:
    """The control code of each feature."""
    return {tag: int.from_bytes(code) for tag, code in _fields(data).items() if len(code) == 4}


def parse_max_data(properties: bytes) -> int:
    size = int.from_bytes(_fields(properties).get(_MAX_APDU_DATA_SIZE, b""), "little")
    return size if 256 < size <= 65536 else 256


def verify_request(apdu: bytes, shortest: int) -> bytes:
    """A PIN_VERIFY_STRUCTURE for an ASCII PIN, written over the start of eight pad bytes."""
    return (
        bytes([0, 0])  # the reader's own time limits
        + bytes([0x82, 0x08, 0x00])  # ASCII, left-justified, in a block of 8 with no length
        + bytes([8, shortest])  # the most and the fewest digits
        + bytes([0x02, 0x01])  # end with the OK key; show one prompt
        + (0x0409).to_bytes(2, "little")  # in English
        + bytes(4)  # the first prompt; no T=1 prologue
        + len(apdu).to_bytes(4, "little")
        + apdu
    )
