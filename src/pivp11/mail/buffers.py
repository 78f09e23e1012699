"""Large data without copies: views of it, changes in place, and output made as it is written."""

from collections.abc import Callable, Iterable, Iterator

Buffer = bytes | bytearray | memoryview
WINDOW = 1 << 18


class Rope:
    """Bytes in pieces. A function among them makes its pieces each time that they are wanted."""

    def __init__(self, *parts: "Buffer | Rope | Callable[[], Iterable[Buffer]]") -> None:
        self._parts = parts

    def __iter__(self) -> Iterator[Buffer]:
        for part in self._parts:
            if isinstance(part, Rope):
                yield from part
            elif callable(part):
                yield from part()
            elif part:
                yield part

    def __bytes__(self) -> bytes:
        return b"".join(self)

    def size(self) -> int:
        return sum(map(len, self))


def windows(data: Buffer | Iterable[Buffer], size: int = WINDOW) -> Iterator[bytes]:
    """Copies of the data, a little at a time."""
    for chunk in [data] if isinstance(data, Buffer) else data:
        for start in range(0, len(chunk), size):
            yield bytes(chunk[start : start + size])


def in_multiples(chunks: Iterable[bytes], unit: int) -> Iterator[bytes]:
    """The same bytes, cut so that only the last piece can end inside a unit."""
    held = b""
    for chunk in chunks:
        held += chunk
        whole = len(held) // unit * unit
        yield held[:whole]
        held = held[whole:]
    yield held


def gather(pieces: Iterable[Buffer]) -> memoryview:
    """A new buffer. Being writable says that its holder may change it in place."""
    whole = bytearray()
    for piece in pieces:
        whole += piece
    return memoryview(whole)


def overwrite(buffer: memoryview, pieces: Iterable[Buffer]) -> memoryview:
    """Puts pieces that are made from a buffer at its start. They must never outrun their source."""
    size = 0
    for piece in pieces:
        buffer[size : size + len(piece)] = piece
        size += len(piece)
    return buffer[:size]


def with_line_ends(data: Buffer | Iterable[Buffer], newline: bytes) -> Iterator[bytes]:
    """LF and CRLF both become `newline`."""
    held = b""
    for window in windows(data):
        window = held + window
        window, held = (window[:-1], b"\r") if window.endswith(b"\r") else (window, b"")
        yield window.replace(b"\r\n", b"\n").replace(b"\n", newline)
    yield held
