"""The module beside OpenSC, on the same simulated cards in one run. Prints Markdown."""

import shutil
import statistics
import sys
from functools import partial
from pathlib import Path

from harness import heading, measure, private_pcscd, row, timed

from support.checks import tool_decrypts, tool_signs
from support.link_model import LinkedCard, full_size_card
from support.p11 import Module
from support.tools import MODULE, ROOT, compile_c, opensc, pkcs11_tool, run

CARDS = {
    "PIV card with 24 certificates": ("piv", 20, ("9A", "01"), ("95", "24")),
    "PIV card with 4 certificates": ("piv", 0, ("9A", "01"), ("9D", "03")),
    "CACv2 with 3 certificates": ("cac-v2", 0, ("101", "0002"), ("102", "0003")),
}


def forget_cards():
    shutil.rmtree(".cache", ignore_errors=True)


def further_signature(card, path, key_id):
    module = Module(path).start()
    session = module.open(login=True)
    key = session.one(key_id)
    session.sign(key)
    cost = measure(card, lambda: session.sign(key), runs=21)
    module.Finalize(None)
    return cost


def compare(pcscd, title, profile, retired, signing, decrypting):
    card = pcscd.insert(LinkedCard(full_size_card(profile, retired)))
    heading(title, "Job", "OpenSC", "pivp11", "Times faster")
    jobs = {
        "sign": partial(tool_signs, card.state, *signing),
        "decrypt": partial(tool_decrypts, card.state, *decrypting),
        "list all": partial(pkcs11_tool, "-O"),
    }
    for name, job in jobs.items():
        theirs = measure(card, partial(job, module=opensc()), forget_cards)
        for state, before in (("first use", forget_cards), ("card seen before", int)):
            ours = measure(card, job, before)
            row(f"{name}, {state}", theirs, ours, f"{theirs.seconds / ours.seconds:.1f}")
    theirs, ours = (further_signature(card, path, signing[1]) for path in (opensc(), MODULE))
    row("each further signature", theirs, ours, f"{theirs.seconds / ours.seconds:.1f}")
    pcscd.remove()


def in_the_host(pcscd):
    pcscd.insert(LinkedCard(full_size_card(retired=20)))
    host = compile_c(ROOT / "tests/c/host.c", Path("host").resolve())
    heading("In the host", "Measure", "Peer", "pivp11", "Ratio")
    commands = (sys.executable, "-I", "-c", "pass"), (host, MODULE, "count_slots")
    rounds = [[timed(partial(run, *command)) for command in commands] for _ in range(41)]
    bare, ours = (statistics.median(each) * 1000 for each in zip(*rounds, strict=True))
    row(
        "load to `C_GetSlotList`",
        f"`python -I -c pass`: {bare:.0f} ms",
        f"{ours:.0f} ms",
        f"{ours / bare:.1f}",
    )


if __name__ == "__main__":
    with private_pcscd() as service:
        print(run("opensc-tool", "--info").out.splitlines()[0])
        for name, description in CARDS.items():
            compare(service, name, *description)
        in_the_host(service)
