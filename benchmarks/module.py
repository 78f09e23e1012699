"""The module beside OpenSC, on the same simulated cards in one run. Prints Markdown.

OTHER_OPENSC may name the module of another OpenSC version, which then gets a column too.
"""

import os
import re
import shutil
import statistics
import sys
from contextlib import closing
from functools import partial
from pathlib import Path

from harness import heading, measure, private_pcscd, row, timed

from support.checks import tool_decrypts, tool_signs
from support.link_model import (
    Linked,
    LinkedCard,
    as_state,
    full_size_card,
    full_size_libcacard,
    link_seconds,
)
from support.p11 import Module
from support.tools import MODULE, ROOT, compile_c, opensc, pkcs11_tool, run

OTHER = os.environ.get("OTHER_OPENSC") and os.path.abspath(os.environ["OTHER_OPENSC"])
PLAIN, CACHED = ({"OPENSC_CONF": f"{name}.conf"} for name in ("no", "public"))
EMBEDDED = {"PIVP11_ENGINE": "embedded"}


def forget_cards():
    shutil.rmtree(".cache", ignore_errors=True)


def named(module):
    version = re.search(r"\(ver (.*?)\)", pkcs11_tool("-I", module=module).out)[1]
    return f"OpenSC {version}"


def further_signature(card, path, key_id):
    module = Module(path).start()
    session = module.open(login=True)
    key = session.one(key_id)
    session.sign(key)
    cost = measure(card, lambda: session.sign(key), runs=11)
    module.Finalize(None)
    return cost


def show(name, peers, ours, is_one_process=True):
    cells = (f"{each.brief} (**{each.seconds / ours.seconds:.2f}**)" for each in peers)
    limit = link_seconds(ours.apdus, ours.moved)
    row(name, ours, f"{limit:.2f} s", f"{ours.processor:.2f} s" if is_one_process else "", *cells)


def compare(card, title, jobs, key_id):
    """The first two jobs are also timed at first use, and the first with the engine embedded."""
    cached = [opensc(), *([OTHER] if OTHER else [])]
    titles = named(opensc()), *(f"{named(each)}, cache on" for each in cached)
    heading(title, "Job", "pivp11", "The link's limit", "Processor", *titles)
    for number, (name, job) in enumerate(jobs.items()):
        plain = measure(card, partial(job, module=opensc(), env=PLAIN), runs=1)
        first, seen = [], []
        for each in [*(partial(job, module=path, env=CACHED) for path in cached), job]:
            first.append(measure(card, each, forget_cards, runs=1))
            seen.append(measure(card, each, runs=5 if each is job else 3))
        if number < 2:
            show(f"{name}, first use", [plain, *first[:-1]], first[-1])
        show(f"{name}, seen before", [plain, *seen[:-1]], seen[-1])
        if number == 0:
            embedded = measure(card, partial(job, env=EMBEDDED), runs=5)
            show("the same, embedded", [plain, *seen[:-1]], embedded)
    *peers, ours = (further_signature(card, path, key_id) for path in (*cached, MODULE))
    show("each further signature", [peers[0], *peers], ours, False)


def piv(pcscd, retired):
    card = pcscd.insert(LinkedCard(full_size_card(retired=retired)))
    jobs = {"sign": partial(tool_signs, card.state, "9A", "01"), "list": partial(pkcs11_tool, "-O")}
    if not retired:
        jobs["sign with 9C"] = partial(tool_signs, card.state, "9C", "02")
        jobs["decrypt"] = partial(tool_decrypts, card.state, "9D", "03")
    compare(card, f"PIV card with {4 + retired} certificates", jobs, "01")
    pcscd.remove()


def cac(pcscd):
    with closing(full_size_libcacard()) as theirs:
        state = as_state(theirs.keys)
        jobs = {
            "sign": partial(tool_signs, state, "100", "0001"),
            "list": partial(pkcs11_tool, "-O"),
            "sign with the second key": partial(tool_signs, state, "101", "0002"),
        }
        compare(pcscd.insert(Linked(theirs)), "libcacard's CAC, with 3 certificates", jobs, "0001")
        pcscd.remove()


def in_the_host(pcscd):
    pcscd.insert(LinkedCard(full_size_card()))
    host = compile_c(ROOT / "tests/c/host.c", Path("host").resolve())
    heading("In the host", "Measure", "Peer", "pivp11", "Ratio")
    commands = (sys.executable, "-I", "-c", "pass"), (host, MODULE, "count_slots")
    rounds = [[timed(partial(run, *command)) for command in commands] for _ in range(21)]
    bare, ours = (statistics.median(each) * 1000 for each in zip(*rounds, strict=True))
    row(
        "load to `C_GetSlotList`",
        f"`python -I -c pass`: {bare:.0f} ms",
        f"{ours:.0f} ms",
        f"{ours / bare:.1f}",
    )


if __name__ == "__main__":
    with private_pcscd() as service:
        for choice in ("no", "public"):
            setting = f"app default {{ framework pkcs15 {{ use_file_caching = {choice}; }} }}"
            Path(f"{choice}.conf").write_text(setting)
        piv(service, retired=0)
        piv(service, retired=20)
        cac(service)
        in_the_host(service)
