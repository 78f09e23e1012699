"""Does the time of an RSA decryption tell anything about the plaintext? Prints Markdown.

    python benchmarks/timing.py [child|served|embedded [PAIRS [BITS]]]

It measures through the library, from the virtual card's answer to the return of the call. All that
comes before depends on the ciphertext alone, and would only add noise.
Each round tries every kind of plaintext once, in a new order. A sign
test on the paired differences gives z, and the exit status is 1 if one reaches 4.5.
The smallest key is the default: its arithmetic is quickest, and hides the least.
"""

import ctypes as c
import gc
import hashlib
import os
import random
import statistics
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import fast_key
from harness import heading, row

from pivp11.keys.operations.software_key import SoftwareKey
from pivp11.virtual import state
from support.engines import forks_of, serving
from support.installation import Installation
from support.tools import MODULE, cli

ROUTE = sys.argv[1] if sys.argv[1:] else "child"
PAIRS = int(sys.argv[2]) if sys.argv[2:] else 101_000
BITS = int(sys.argv[3]) if sys.argv[3:] else 1024
SIZE, POOL, LIMIT = BITS // 8, 2048, 4.5
CKR_OK, CKR_ENCRYPTED_DATA_INVALID, CKR_WRAPPED_KEY_INVALID = 0, 0x40, 0x110


def filler(size):
    return bytes(random.choices(range(1, 256), k=size))


def masked(data, seed):
    mask = b"".join(hashlib.sha256(seed + n.to_bytes(4)).digest() for n in range(16))
    return bytes(a ^ b for a, b in zip(data, mask, strict=False))


def oaep(first=b"\0", label=b""):
    seed = os.urandom(32)
    body = masked(hashlib.sha256(label).digest() + bytes(SIZE - 98) + b"\1" + os.urandom(32), seed)
    return first + masked(seed, body) + body


def pkcs1(start=b"\0\2"):
    return start + filler(SIZE - 33 - len(start)) + b"\0" + os.urandom(32)


def low_byte():
    return bytes([random.randrange(1, 128)])


# The call, the kind of plaintext, how one is made, and the answer.
KINDS = [
    ("v1.5", "good", pkcs1, CKR_OK),
    ("v1.5", "random", lambda: low_byte() + filler(SIZE - 1), CKR_ENCRYPTED_DATA_INVALID),
    ("v1.5", "40 leading zeros", lambda: pkcs1(bytes(40)), CKR_ENCRYPTED_DATA_INVALID),
    ("OAEP", "good", oaep, CKR_OK),
    ("OAEP", "first byte not 0", lambda: oaep(low_byte()), CKR_ENCRYPTED_DATA_INVALID),
    ("OAEP", "wrong label", lambda: oaep(label=b"other"), CKR_ENCRYPTED_DATA_INVALID),
    ("unwrap", "good", pkcs1, CKR_OK),
    ("unwrap", "wrong block type", lambda: pkcs1(b"\0\1"), CKR_WRAPPED_KEY_INVALID),
]
COMPARED = [(0, 1), (0, 2), (1, 2), (3, 4), (5, 4), (6, 7)]


def words(*values):
    return (c.c_ulong * len(values))(*values)


class Code(c.c_ulong):
    """ctypes leaves it as it is. To make an int would take longer for some codes."""


class Host:
    """Calls the library with nothing between its return and the clock."""

    def __init__(self, path):
        self.library = library = c.CDLL(path)
        library.C_Decrypt.restype = library.C_UnwrapKey.restype = Code
        self.session, self.key, self.made = c.c_ulong(), c.c_ulong(), c.c_ulong()
        self.kept = words(3), c.c_byte(3), words(0x1F), words(0x250, 2, 1, 0, 0)
        private, key_id, aes, parameters = map(c.addressof, self.kept)
        self.mechanisms = {"v1.5": words(1, 0, 0), "OAEP": words(9, parameters, 40)}
        self.template, self.out = words(0x100, aes, 8), c.create_string_buffer(SIZE)
        one, search = c.c_ulong(1), words(0, private, 8, 0x102, key_id, 1)
        assert not library.C_Initialize(None)
        assert not library.C_OpenSession(
            c.c_ulong(), c.c_ulong(4), None, None, c.byref(self.session)
        )
        assert not library.C_Login(self.session, one, b"123456", c.c_ulong(6))
        assert not library.C_FindObjectsInit(self.session, search, c.c_ulong(2))
        assert not library.C_FindObjects(self.session, c.byref(self.key), one, words(0))

    def open(self, call, block):
        """The return code, and when it came."""
        library, session, data = self.library, self.session, (block, c.c_ulong(SIZE))
        if call == "unwrap":
            function, made = library.C_UnwrapKey, c.byref(self.made)
            arguments = self.mechanisms["v1.5"], self.key, *data, self.template, c.c_ulong(1), made
        else:
            assert not library.C_DecryptInit(session, self.mechanisms[call], self.key)
            function, arguments = library.C_Decrypt, (*data, self.out, words(SIZE))
        code, now = function(session, *arguments), time.perf_counter_ns()
        if call == "unwrap" and code.value == CKR_OK:
            library.C_DestroyObject(session, self.made)
        return code.value, now


def sample(host, key, answered):
    pools = [[key.encrypt(make()) for _ in range(POOL)] for _, _, make, _ in KINDS]
    times, order = [[] for _ in KINDS], list(range(len(KINDS)))
    gc.disable()
    for _ in range(PAIRS):
        random.shuffle(order)
        for index in order:
            # It frees the last unwrapped key, which in a round is mostly of the other verdict.
            if KINDS[index][0] == "unwrap":
                host.open("unwrap", random.choice(random.choice(pools[-2:])))
            code, now = host.open(KINDS[index][0], random.choice(pools[index]))
            assert code == KINDS[index][3]
            times[index].append(now - answered[0])
    return times


def sign_test(differences):
    signs = [1 if each > 0 else -1 for each in differences if each]
    return sum(signs) / len(signs) ** 0.5


def prepare(folder):
    """A copy of the package whose virtual card is quick. Returns it, and the card's key."""
    card, clock = folder / "card.json", folder / "clock"
    for name in list(os.environ):
        if name.startswith(("PIVP11_", "XDG_")):
            del os.environ[name]
    os.environ.update(HOME=str(folder), XDG_RUNTIME_DIR=str(folder), PIVP11_VIRTUAL_CARD=str(card))
    cli("virtual", "create", card, f"--algorithm=RSA-{BITS}")
    clock.write_bytes(bytes(8))
    copy = Installation(folder / "env")
    with open(copy.packages / "pivp11/keys/software.py", "a") as source:
        source.write(Path(fast_key.__file__).read_text())
        source.write(f"take_the_place_of(SoftwareKey, {str(clock)!r})")
    fast_key.take_the_place_of(SoftwareKey, clock)
    return copy, fast_key.FastKey(state.load(card).keys[0x9D].pkcs8), fast_key.shared_clock(clock)


def main():
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        copy, key, answered = prepare(Path(folder))
        if ROUTE == "served":
            server = stack.enter_context(serving(command=copy.command))
        host = Host(MODULE if ROUTE == "embedded" else copy.library)
        assert ROUTE != "served" or forks_of(server)
        times = sample(host, key, answered)
    columns = "Call", "Plaintexts", "Median time", "Median difference", "z"
    heading(f"Timing of RSA-{BITS} decryption, {ROUTE}, {PAIRS:,} pairs", *columns)
    worst = 0
    for first, second in COMPARED:
        differences = [b - a for a, b in zip(times[first], times[second], strict=True)]
        z, usual = sign_test(differences), statistics.median(times[first]) / 1000
        worst = max(worst, abs(z))
        cells = f"{usual:.0f} µs", f"{statistics.median(differences):.0f} ns", f"{z:.1f}"
        row(KINDS[first][0], f"{KINDS[first][1]}; {KINDS[second][1]}", *cells)
    return int(worst >= LIMIT)


if __name__ == "__main__":
    sys.exit(main())
