"""The long run: soak.py OPERATIONS [ROUTE]. Two processes of four threads each share one card
through pcscd, while another program resets it, selects other applets, and pulls it out."""

import json
import os
import random
import subprocess
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from harness import heading, private_pcscd, row

from pivp11.piv.standard import slots
from pivp11.virtual import state as card_state
from support import cards
from support.checks import check_ecdsa, encrypted, point_of
from support.p11 import Failure, Module, ecdh, mechanism
from support.pcscd import OtherProgram
from support.tools import PIN

PROCESSES, THREADS = 2, 4
MOST_SECONDS, MOST_GROWTH = 60, 2.0  # for one operation; in megabytes
# What a host may be told while the card is out, or just back.
GONE = {"DEVICE_REMOVED", "SESSION_HANDLE_INVALID", "TOKEN_NOT_PRESENT"}


def sign(session, state):
    data = os.urandom(32)
    signature = session.sign(session.one("01"), data, "ECDSA_SHA256")
    check_ecdsa(cards.public_of(state, "9A"), signature, data, hashes.SHA256())


def sign_with_consent(session, state):
    data = os.urandom(32)
    session.SignInit(mechanism("ECDSA_SHA256"), session.one("02"))
    session.consent()
    check_ecdsa(
        cards.public_of(state, "9C"), session.output("Sign", data, 32), data, hashes.SHA256()
    )


def derive(session, state):
    peer = ec.generate_private_key(ec.SECP256R1())
    made = session.make("DeriveKey", ecdh(point_of(peer)), session.one("03"))
    assert session.get(made, "VALUE") == peer.exchange(ec.ECDH(), cards.public_of(state, "9D"))
    session.DestroyObject(made)


def decrypt(session, state):
    data = os.urandom(32)
    assert session.decrypt(session.one("05"), encrypted(state, "82", data)) == data


def footprint():
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGESIZE") / 1e6, len(os.listdir("/proc/self/fd"))


def work(module, state, count):
    """The codes that it met, and the longest that an operation took."""
    codes, longest, session = Counter(), 0, None
    for _ in range(count):
        operation, start = (
            random.choice([sign, sign_with_consent, derive, decrypt]),
            time.monotonic(),
        )
        while True:
            assert time.monotonic() - start < MOST_SECONDS, codes
            try:
                session = session or module.open()
                if not session.logged_in:
                    assert module.code("Login", session.handle, 1, PIN.encode(), 6) in {
                        "OK",
                        "USER_ALREADY_LOGGED_IN",
                        *GONE,
                    }
                operation(session, state)
                break
            except Failure as failure:
                codes[failure.code] += 1
                if session:
                    module.code("CloseSession", session.handle)
                session = None
                time.sleep(0.05)
        longest = max(longest, time.monotonic() - start)
    module.code("CloseSession", session.handle)
    return codes, longest


def host(operations):
    module, state, samples, results = Module().start(), card_state.load("card.json"), [], []
    with ThreadPoolExecutor(THREADS) as pool:
        for _ in range(10):
            results += pool.map(
                lambda _: work(module, state, operations // THREADS // 10), range(THREADS)
            )
            samples.append(footprint())
    codes, longest = zip(*results, strict=True)
    print(json.dumps({"codes": sum(codes, Counter()), "longest": max(longest), "samples": samples}))


def disturb(service, card, stop, done):
    while not stop.wait(random.uniform(0.05, 0.4)):
        kind = random.choices(["applet switches", "resets", "removals"], [20, 20, 1])[0]
        if kind == "removals":
            service.remove()
            service.insert(card)
        else:
            with OtherProgram() as other, suppress(AssertionError):  # it may itself be reset
                other.reset() if kind == "resets" else other.send(cards.SELECT_OTHER)
        done[kind] += 1


def main(operations, route="embedded"):
    issuer = cards.new_issuer(algorithm="P-256")
    state, lost = issuer.issue(), []
    issuer.add_key(state, slots.RETIRED[0], "RSA-1024")
    card = cards.Card(state)

    def watch(command, normal):
        card.clear()
        reply = normal(command)
        if state.secrets[0x80].tries < 3:
            lost.append(command)
        return reply

    card.on_command, stop, done, start = watch, threading.Event(), Counter(), time.monotonic()
    command = [sys.executable, Path(__file__).resolve(), "--host", str(operations // PROCESSES)]
    with private_pcscd() as service, ThreadPoolExecutor(1) as pool:
        card_state.save(state, "card.json")
        service.insert(card)
        os.environ["PIVP11_ENGINE"] = route
        hosts = [subprocess.Popen(command, stdout=subprocess.PIPE) for _ in range(PROCESSES)]
        disturbing = pool.submit(disturb, service, card, stop, done)
        outputs = [each.communicate()[0] for each in hosts]
        stop.set()
        disturbing.result()
    assert not any(each.returncode for each in hosts), "a host met a wrong result, or hung"
    reports = [json.loads(each) for each in outputs]
    codes = sum((Counter(each["codes"]) for each in reports), Counter())
    growth = max(each["samples"][-1][0] - each["samples"][1][0] for each in reports)
    descriptors = [count for each in reports for _, count in each["samples"]]
    heading(f"Long run, {route}", "Measure", "Result")
    row("operations, each checked", f"{operations:,} in {time.monotonic() - start:.0f} s")
    row("disturbances", ", ".join(f"{count} {kind}" for kind, count in sorted(done.items())))
    row(
        "codes met, each followed by a retry",
        ", ".join(f"{n} `{c}`" for c, n in codes.most_common()),
    )
    row("PIN tries lost", len(lost))
    row("longest operation, with its retries", f"{max(each['longest'] for each in reports):.1f} s")
    row("memory growth after the first fifth", f"{growth:.1f} MB")
    row("open files, over 10 samples a process", f"{min(descriptors)} to {max(descriptors)}")
    assert not lost and growth < MOST_GROWTH and max(descriptors) - min(descriptors) <= 1
    assert set(codes) <= GONE, "a reset or an applet switch reached a host"


if __name__ == "__main__":
    host(int(sys.argv[2])) if sys.argv[1] == "--host" else main(int(sys.argv[1]), *sys.argv[2:])
