"""What calls that need no card cost on each route, beside OpenSC, in one run. Prints Markdown."""

import statistics
import subprocess
import time
from functools import partial
from pathlib import Path
from types import SimpleNamespace

from harness import (
    heading,
    in_turn,
    opensc_settings,
    private_pcscd,
    row,
    service_of_its_own,
    settle,
)

from support import firefox
from support.link_model import LinkedCard, full_size_card
from support.tools import MODULE, PIN, ROOT, compile_c, opensc, run, wait_until

ROUNDS = 7
# As the certificate manager does it.
LIST_CERTIFICATES = """
const database = Cc["@mozilla.org/security/x509certdb;1"].getService(Ci.nsIX509CertDB);
return (async () => (await database.getCerts()).map(each => each.tokenName))();
"""


def one_call(ways):
    host = compile_c(ROOT / "tests/c/host.c", Path("host").resolve())
    ways = ways | {"Embedded": (MODULE, {"PIVP11_ENGINE": "embedded"})}
    rounds = [
        [run(host, module, "costs", env=env).out.split() for module, env in ways.values()]
        for _ in range(ROUNDS)
    ]
    heading("One call", "Module", "Memory added to the host", "`C_GetAttributeValue`")
    for name, results in zip(ways, zip(*rounds, strict=True), strict=True):
        memory, call = (statistics.median(map(float, each)) for each in zip(*results, strict=True))
        row(name, f"{memory:.1f} MB", f"{call:.1f} µs")


def database_with(module):
    folder = Path(f"nss-{Path(module).stem}").resolve()
    if not folder.exists():
        folder.mkdir()
        run("certutil", "-N", "--empty-password", "-d", f"sql:{folder}")
        with open(folder / "pkcs11.txt", "a") as modules:
            modules.write(f"\nlibrary={module}\nname=card\n\n")
    return folder


def nss_lists(count, module, env):
    Path("pin").write_text(PIN)
    options = "-h", "all", "-f", "pin", "-d", f"sql:{database_with(module)}"
    done = run("certutil", "-L", *options, env=env)
    assert done.out.count("u,u,u") == count, done.out
    return done


def firefox_lists(count, module, env):
    profile, start = database_with(module), time.perf_counter()
    with (
        firefox.browsing(profile, output=subprocess.DEVNULL, **env) as browser,
        browser.using_context("chrome"),
    ):
        ask = partial(browser.execute_script, LIST_CERTIFICATES, sandbox="system")
        names = wait_until(ask, "the list")  # a PIN dialog makes it return early
        seconds = time.perf_counter() - start
    assert sum(name.startswith("Test Cardholder") for name in names) == count, names
    return SimpleNamespace(seconds=seconds)


def main(pcscd, served):
    ways = {
        "Alone": (MODULE, {}),
        "With the service": (MODULE, served),
        "OpenSC, cache on": (opensc(), opensc_settings(caches=True)),
    }
    heading("NSS and Firefox", "Job", "Certificates", *ways)
    for count in (4, 24):
        card = pcscd.insert(LinkedCard(full_size_card(retired=count - 4)))
        for name, job in (("`certutil -L`", nss_lists), ("Firefox", firefox_lists)):
            runs = [partial(job, count, *way) for way in ways.values()]
            for each in runs:
                settle(card, each)
            *ours, theirs = in_turn(card, runs, ROUNDS)
            cells = (f"{each.brief} (**{each / theirs:.2f}**)" for each in ours)
            row(name, count, *cells, theirs.brief)
        pcscd.remove()
    pcscd.insert(LinkedCard(full_size_card()))
    one_call(ways)


if __name__ == "__main__":
    with private_pcscd() as readers, service_of_its_own() as (variables, _):
        main(readers, variables)
