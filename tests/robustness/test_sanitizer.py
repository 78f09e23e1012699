"""The shim, built with AddressSanitizer and UndefinedBehaviorSanitizer, in a C host."""

import shutil
import sys
from pathlib import Path

from support.tools import MODULE, ROOT, compile_c, run

SANITIZE = "-fsanitize=address,undefined"


def test_the_shim_under_the_sanitizers(insert):
    insert()
    flags = {"CFLAGS": f"{SANITIZE} -fno-sanitize-recover=all -g -O1", "LDFLAGS": SANITIZE}
    folders = "--build-lib", Path("built").resolve(), "--build-temp", Path("temporary").resolve()
    run(sys.executable, "setup.py", "build_ext", *folders, env=flags, cwd=ROOT)
    shutil.copytree(
        Path(MODULE).parent,
        "built/pivp11",
        ignore=shutil.ignore_patterns("libpivp11*.so"),
        dirs_exist_ok=True,
    )
    module = Path("built/pivp11/libpivp11.so").resolve()
    assert "__asan_" in run("nm", "-D", module).out
    host = compile_c(ROOT / "tests/c/host.c", "./host", SANITIZE)
    # Python is never finalised, so all that it holds would count as leaked.
    options = {"ASAN_OPTIONS": "detect_leaks=0"}
    for scenario in ("reload", "at_exit", "interfaces", "costs"):
        assert run(host, module, scenario, env=options).err == ""
