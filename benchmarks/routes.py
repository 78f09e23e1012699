"""What each route costs a C host, beside OpenSC, in one run. Prints Markdown."""

import statistics
from pathlib import Path

from harness import heading, private_pcscd, row

from support.engines import serving
from support.link_model import LinkedCard, full_size_card
from support.tools import MODULE, ROOT, compile_c, opensc, run

ROUNDS = 5


def costs(host, module, env):
    return [float(each) for each in run(host, module, "costs", env=env).out.split()]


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
    heading("The two routes", "Module", *columns)
    for name, (memory, call) in medians.items():
        ratio = call / medians["OpenSC"][1]
        row(name, f"{memory:.1f} MB", f"{call:.1f} µs", f"{ratio:.1f}")


if __name__ == "__main__":
    with private_pcscd() as service, serving("socket"):
        service.insert(LinkedCard(full_size_card()))
        compare(compile_c(ROOT / "tests/c/host.c", Path("host").resolve()))
