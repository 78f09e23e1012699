"""Each end of the socket, against a peer that sends anything."""

import ctypes as c
import random
import socket
import threading
from contextlib import contextmanager, suppress

import pytest

from pivp11.cryptoki import constants as ck
from pivp11.cryptoki.mechanisms import MECHANISMS
from support.engines import (
    DESCRIBE_HOST,
    HEADER,
    INITIALIZE,
    Client,
    engines,
    message,
    probe,
    receive,
    serving,
)
from support.tools import ROOT, compile_c, run

FINALIZE, OPEN_SESSION, FIND_INIT, FIND = 1, 12, 26, 27
ENCRYPT_INIT, DECRYPT_INIT, DIGEST_INIT, SIGN_INIT, VERIFY_INIT = 29, 33, 37, 42, 48
GENERATE_KEY, WRAP_KEY, DERIVE_KEY = 58, 60, 62


def test_random_and_damaged_calls_under_the_sanitizers():
    shim = ROOT / "p11shim"
    flags = "-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-g", "-O1", f"-I{shim}"
    sources = shim / "wire.c", shim / "message.c"
    fuzzer = compile_c(
        ROOT / "tests/c/wire_fuzz.c", "./fuzz", *sources, *flags, "-DMAX_DATA=65536UL"
    )
    whole, bad_requests, bad_replies = map(int, run(fuzzer, 90_000).out.split())
    assert whole > 25_000 and bad_requests > 10_000 and bad_replies > 10_000


@pytest.fixture
def client(embed):
    """Connected to a real engine, with a session. The engine must live through the test."""
    embed()
    with serving("socket") as server:
        made = Client("socket")
        with made.control:
            assert made.call(INITIALIZE, 0) == [ck.CKR_OK]
            code, made.session = made.call(OPEN_SESSION, 0, 4, 0, 0, 1)
            before = engines()
            yield made
            assert code == ck.CKR_OK and made.call(FINALIZE, 0) == [ck.CKR_OK]
            assert engines() == before
        server.terminate()
        assert server.stderr.read() == ""


def test_the_engine_survives_random_requests(client):
    chance, answered = random.Random(1), 0
    numbers = [0, 0, 0, 1, 1, 1, 2, 8, 16, 40, 1025, 2**31, 2**64 - 1, *list(MECHANISMS)[:4]]
    for _ in range(6000):
        words = [client.session, *chance.choices(numbers, k=chance.randrange(9))]
        function = chance.choice([*range(2, 13), *range(15, 67), *range(68, 95)])  # none that ends
        request = bytearray(message(function, *words))
        if chance.random() < 0.1:
            request[chance.choice([0, 4, 8, 9, 12, 15])] ^= 1 << chance.randrange(8)
        answered += len(client.ask(request)) > HEADER.size
    assert 300 < answered < 5000


def test_no_parameter_is_taken_for_an_address(client):
    """A mechanism that has a pointer in its parameter, and no row in wire.c, would crash here."""
    client.call(FIND_INIT, client.session, 0, 0)
    key, refused = client.call(FIND, client.session, 1, 1, 1)[2], set()
    uses = dict.fromkeys((ENCRYPT_INIT, DECRYPT_INIT, SIGN_INIT, VERIFY_INIT), (key,))
    uses |= {DIGEST_INIT: (), GENERATE_KEY: (0, 0, 1), DERIVE_KEY: (key, 0, 0, 1)}
    uses |= {WRAP_KEY: (key, key, 0, 0, 1)}
    for code in MECHANISMS:
        for words in range(1, 9):
            parameter = 1, code, 1, 8 * words, *[16] * words
            for function, rest in uses.items():
                if client.call(function, client.session, *parameter, *rest) is None:
                    refused.add(code)
    assert {ck.CKM_RSA_PKCS_OAEP, ck.CKM_ECDH1_DERIVE} <= refused < set(MECHANISMS)


def test_another_version_is_told_ours(client):
    assert client.ask(message(INITIALIZE, 0, version=2)) == message(DESCRIBE_HOST)


@contextmanager
def pretend_engine(reply_to):
    """Serves the file `socket` with a function from a request's number to the bytes of a reply."""

    def answer(lane):
        with lane:
            while request := receive(lane):
                reply = reply_to(HEADER.unpack_from(request)[2])
                lane.sendall(reply)
                if len(reply) < HEADER.size + HEADER.unpack_from(reply)[3]:
                    return  # the host would wait for the rest

    def serve():
        with suppress(OSError):
            while True:
                with listener.accept()[0] as control, suppress(OSError):
                    answer(socket.socket(fileno=socket.recv_fds(control, 1, 1)[1][0]))

    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind("socket")
        listener.listen()
        thread = threading.Thread(target=serve, daemon=True)
        thread.start()
        yield
        listener.shutdown(socket.SHUT_RDWR)


def test_a_copy_of_another_version_says_what_to_run():
    with pretend_engine(lambda _: message(DESCRIBE_HOST, version=2)):
        done = probe(env={"PIVP11_SOCKET": "socket"}, code=1)
    assert "different versions. Run `pivp11 setup`" in done.err


def test_the_library_survives_random_replies(p11, monkeypatch):
    chance, codes = random.Random(2), set()

    def reply_to(function):
        if function in (DESCRIBE_HOST, INITIALIZE, FINALIZE):
            return message(function, ck.CKR_OK)
        words = chance.choices([0, 1, 1, 2, 8, 9, 300, 2**64 - 1], k=chance.randrange(4))
        code = chance.choice([ck.CKR_OK, ck.CKR_OK, ck.CKR_BUFFER_TOO_SMALL])
        reply = bytearray(message(function, code, *words))
        if chance.random() < 0.2:
            reply[chance.randrange(HEADER.size)] ^= 1 << chance.randrange(8)
        return reply

    monkeypatch.setenv("PIVP11_SOCKET", "socket")
    with pretend_engine(reply_to):
        for _ in range(3000):
            room, size = c.create_string_buffer(b"\xee" * 24, 24), c.c_ulong(8)
            asked = (c.c_ulong * 3)(ck.CKA_ID, c.addressof(room), 8)
            call = chance.choice(
                [
                    ("Sign", 1, b"data", 4, room, size),
                    ("GetAttributeValue", 1, 1, asked, 1),
                    ("FindObjects", 1, room, 1, size),
                    ("GenerateRandom", 1, room, 8),
                    ("OpenSession", 0, 4, None, None, room),
                ]
            )
            codes.add(p11.start().code(*call))
            assert room.raw[8:] == b"\xee" * 16
    assert codes == {"OK", "BUFFER_TOO_SMALL", "DEVICE_ERROR"}
