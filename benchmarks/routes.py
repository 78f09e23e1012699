"""What each route costs a C host, beside OpenSC, in one run. Prints Markdown."""

import statistics
from functools import partial
from pathlib import Path

from harness import heading, private_pcscd, row, timed

from support.engines import serving
from support.link_model import LinkedCard, full_size_card
from support.tools import MODULE, ROOT, compile_c, opensc, run

ROUNDS = 7


def costs(host, module, env):
    start = timed(partial(run, host, module, "count_slots", env=env)) * 1000
    return (*map(float, run(host, module, "costs", env=env).out.split()), start)


def compare(host):
    ways = {
        "OpenSC": (opensc(), {}),
        "embedded": (MODULE, {"PIVP11_ENGINE": "embedded"}),
        "separate, a child": (MODULE, {"PIVP11_ENGINE": "separate"}),
        "separate, the user's socket": (MODULE, {"PIVP11_SOCKET": "socket"}),
    }
    rounds = [{name: costs(host, *way) for name, way in ways.items()} for _ in range(ROUNDS)]
    medians = {
        name: [statistics.median(each) for each in zip(*(r[name] for r in rounds), strict=True)]
        for name in ways
    }
    columns = "Memory added to the host", "`C_GetAttributeValue`", "Times OpenSC's"
    heading("The two routes", "Module", *columns, "Load to `C_GetSlotList`")
    for name, (memory, call, start) in medians.items():
        ratio = call / medians["OpenSC"][1]
        row(name, f"{memory:.1f} MB", f"{call:.1f} µs", f"{ratio:.1f}", f"{start:.0f} ms")


if __name__ == "__main__":
    with private_pcscd() as service, serving("socket"):
        service.insert(LinkedCard(full_size_card()))
        compare(compile_c(ROOT / "tests/c/host.c", Path("host").resolve()))
