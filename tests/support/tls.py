"""A loopback TLS server that demands a client certificate."""

import socket
import ssl
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

from cryptography import x509

from pivp11.keys.files import pem
from pivp11.virtual.issuing import authority
from support import cards

_NAME = x509.SubjectAlternativeName([x509.DNSName("localhost")])


@contextmanager
def server(ca, version):
    """Yields its port, and the list of (version, DER) that clients have authenticated with."""
    key = cards.pooled_key("P-256", 77)
    certificate = authority.der(ca.certify(key.public_key, "localhost", [_NAME], years=1))
    Path("server.pem").write_bytes(
        pem.encode("CERTIFICATE", certificate) + pem.encode("PRIVATE KEY", key.pkcs8)
    )
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain("server.pem")
    context.load_verify_locations(cadata=authority.der(ca.root))
    context.verify_mode = ssl.CERT_REQUIRED
    context.minimum_version = context.maximum_version = ssl.TLSVersion[
        f"TLSv{version}".replace(".", "_")
    ]
    clients = []

    def answer(link):
        with suppress(OSError), context.wrap_socket(link, server_side=True) as secure:
            clients.append((secure.version(), secure.getpeercert(True)))
            secure.recv(4096)
            secure.sendall(b"HTTP/1.0 200 OK\r\nContent-Length: 7\r\n\r\nwelcome")
            secure.unwrap()

    def accept():
        with suppress(OSError):
            while True:
                threading.Thread(target=answer, args=[listener.accept()[0]], daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=accept, daemon=True).start()
        yield listener.getsockname()[1], clients
        listener.shutdown(socket.SHUT_RDWR)
