"""The long run: soak.py OPERATIONS [embedded|child|served].

Two processes of four threads each share one card through pcscd, while another program resets it,
selects other applets, and pulls it out. The service also forks engine after engine.
"""

import json
import os
import random
import select
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from harness import heading, private_pcscd, row, service_of_its_own

from pivp11.piv.standard import slots
from pivp11.virtual import state as card_state
from support import cards
from support.checks import check_ecdsa, encrypted, point_of
from support.engines import engines, forks_of, probe, running
from support.installation import NOW
from support.p11 import Failure, Module, ecdh, mechanism
from support.pcscd import OtherProgram
from support.tools import PIN

PROCESSES, THREADS, SAMPLES = 2, 4, 10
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


def footprint(process):
    """Megabytes and open files."""
    pages = int(Path(f"/proc/{process}/statm").read_text().split()[1])
    files = os.listdir(f"/proc/{process}/fd")
    return pages * os.sysconf("SC_PAGESIZE") / 1e6, len(files)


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
    """It waits for a line after each tenth, so that it is measured at rest."""
    module, state, results = Module().start(), card_state.load("card.json"), []
    with ThreadPoolExecutor(THREADS) as pool:
        for _ in range(SAMPLES):
            print(flush=True)
            sys.stdin.readline()
            share = operations // THREADS // SAMPLES
            results += pool.map(partial(work, module, state), [share] * THREADS)
    codes, longest = zip(*results, strict=True)
    print(json.dumps({"codes": sum(codes, Counter()), "longest": max(longest)}), flush=True)
    sys.stdin.readline()


def watch_hosts(hosts, server):
    """Their reports, and for each kind of process the samples of each one."""
    for each in hosts:
        each.stdout.readline()
    watched = {"host": [each.pid for each in hosts], "engine": engines()}
    if server:
        assert sorted(forks_of(server)) == watched["engine"] != []
        watched["parent"] = [server.pid]
    samples = {kind: [[] for _ in processes] for kind, processes in watched.items() if processes}
    for _ in range(SAMPLES):
        for each in hosts:
            print(file=each.stdin, flush=True)
        while len(select.select([each.stdout for each in hosts], [], [], 0)[0]) < len(hosts):
            time.sleep(0.1)
            if server:
                probe()
        lines = [each.stdout.readline() for each in hosts]
        assert all(lines), "a host met a wrong result, or hung"
        time.sleep(0.5)
        for kind, series in samples.items():
            for process, own in zip(watched[kind], series, strict=True):
                own.append(footprint(process))
    return list(map(json.loads, lines)), samples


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
    if route != "embedded" and os.geteuid() != 0:
        sys.exit("Only root may count an engine's open files; run this route as root.")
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
    # Our own Python would have the engine embedded.
    python = Path(sys.base_prefix, "bin", NOW) if route == "served" else sys.executable
    command = [python, Path(__file__).resolve(), "--host", str(operations // PROCESSES)]
    with private_pcscd() as service, ThreadPoolExecutor(1) as pool, ExitStack() as stack:
        card_state.save(state, "card.json")
        service.insert(card)
        variables, server = {"PIVP11_ENGINE": route.replace("child", "separate")}, None
        if route == "served":
            variables, server = stack.enter_context(service_of_its_own())
        os.environ.update(variables, PYTHONPATH=os.pathsep.join(sys.path))
        hosts = [stack.enter_context(running(*command)) for _ in range(PROCESSES)]
        disturbing = pool.submit(disturb, service, card, stop, done)
        try:
            reports, samples = watch_hosts(hosts, server)
        finally:
            stop.set()
            disturbing.result()
    codes = sum((Counter(each["codes"]) for each in reports), Counter())
    heading(f"Long run, {route}", "Measure", "Result")
    row("operations, each checked", f"{operations:,} in {time.monotonic() - start:.0f} s")
    row("disturbances", ", ".join(f"{count} {kind}" for kind, count in sorted(done.items())))
    row(
        "codes met, each followed by a retry",
        ", ".join(f"{n} `{c}`" for c, n in codes.most_common()),
    )
    row("PIN tries lost", len(lost))
    row("longest operation, with its retries", f"{max(each['longest'] for each in reports):.1f} s")
    is_steady = True
    for kind, series in samples.items():
        growth = max(own[-1][0] - own[1][0] for own in series)
        files = [count for own in series for _, count in own]
        size = f"{series[0][-1][0]:.0f} MB, {growth:+.1f} after the first fifth"
        row(f"{kind}: memory; open files", f"{size}; {min(files)} to {max(files)}")
        is_steady &= growth < MOST_GROWTH and max(files) - min(files) <= 1
    assert not lost and is_steady
    assert set(codes) <= GONE, "a reset or an applet switch reached a host"


if __name__ == "__main__":
    host(int(sys.argv[2])) if sys.argv[1] == "--host" else main(int(sys.argv[1]), *sys.argv[2:])
