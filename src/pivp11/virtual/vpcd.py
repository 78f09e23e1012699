"""Puts a card in a reader of vsmartcard's vpcd, where every PC/SC program can use it."""

import socket
from collections.abc import Callable

from pivp11.errors import ReaderError

PORT = 35963  # the second reader's is the next
_GET_ATR = b"\4"


def connect(port: int = PORT) -> socket.socket:
    try:
        link = socket.create_connection(("127.0.0.1", port), timeout=5)
    except OSError:
        raise ReaderError(
            f"No virtual reader listens on port {port}; install vsmartcard-vpcd and start pcscd."
        ) from None
    link.settimeout(None)
    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return link


def _receive(link: socket.socket, size: int) -> bytes:
    # vpcd writes length and body apart, and a delayed ACK would hold the body back for 40 ms.
    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
    data = link.recv(size, socket.MSG_WAITALL)
    if len(data) < size:
        raise ConnectionResetError
    return data


def serve(
    link: socket.socket, atr: bytes, transmit: Callable[[bytes], bytes], reset: Callable[[], None]
) -> None:
    """Answer the reader until it goes away."""
    try:
        while True:
            message = _receive(link, int.from_bytes(_receive(link, 2)))
            if len(message) == 1 and message != _GET_ATR:  # power off, power on or reset
                reset()
                continue
            answer = atr if message == _GET_ATR else transmit(message)
            link.sendall(len(answer).to_bytes(2) + answer)
    except ConnectionError:
        return
