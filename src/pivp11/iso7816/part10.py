"""Reader features and the PIN pad requests (PC/SC Part 10)."""

GET_FEATURES = 0x42000000 + 3400
VERIFY_PIN_DIRECT, MODIFY_PIN_DIRECT = 0x06, 0x07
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


def _request(apdu: bytes, entry: list[int], prompts: int) -> bytes:
    """Each PIN is ASCII, written over the start of eight pad bytes."""
    return (
        bytes([0, 0])  # the reader's own time limits
        + bytes([0x82, 0x08, 0x00])  # ASCII, left-justified, in a block of 8 with no length
        + bytes(entry)
        + bytes([0x02, prompts])  # end with the OK key
        + (0x0409).to_bytes(2, "little")  # in English
        + bytes(range(prompts))  # the reader's own texts
        + bytes(3)  # no T=1 prologue
        + len(apdu).to_bytes(4, "little")
        + apdu
    )


def verify_request(apdu: bytes, shortest: int) -> bytes:
    """A PIN_VERIFY_STRUCTURE."""
    return _request(apdu, [8, shortest], prompts=1)  # the most and the fewest digits


def modify_request(apdu: bytes, shortest: int) -> bytes:
    """A PIN_MODIFY_STRUCTURE: the old PIN at 0, and the new one at 8, typed twice."""
    return _request(apdu, [0, 8, 8, shortest, 0x03], prompts=3)
