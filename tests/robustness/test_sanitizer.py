"""Both libraries, built with AddressSanitizer and UndefinedBehaviorSanitizer, in a C host."""

import os
import shutil
import sys
from pathlib import Path

from pivp11.system import log
from support.engines import serving
from support.installation import NOW, Installation
from support.tools import ROOT, compile_c, run

SANITIZE = "-fsanitize=address,undefined"


def test_the_shim_under_the_sanitizers(insert):
    insert()
    flags = {"CFLAGS": f"{SANITIZE} -fno-sanitize-recover=all -g -O1", "LDFLAGS": SANITIZE}
    folders = "--build-lib", Path("built").resolve(), "--build-temp", Path("temporary").resolve()
    run(sys.executable, "setup.py", "build_ext", *folders, env=flags, cwd=ROOT)
    installed = Installation(Path("env").resolve())
    module = installed.library
    for library in Path("built/pivp11").glob("libpivp11*.so"):
        shutil.copy(library, module.parent)
    for library in (module, module.with_name("libpivp11-engine.so")):
        assert "__asan_" in run("nm", "-D", library).out
    host = compile_c(ROOT / "tests/c/host.c", "./host", SANITIZE)
    # Python is never finalised, so all that it holds would count as leaked.
    env = {"ASAN_OPTIONS": "detect_leaks=0", "PIVP11_ENGINE": "embedded"}
    for scenario in ("reload", "at_exit", "interfaces", "costs", "fork_at_rest"):
        assert run(host, module, scenario, env=env).err == ""
    # An engine's Python must load the sanitizer first. The engine ends without a leak check.
    runtime = run("gcc", "-print-file-name=libasan.so").out.strip()
    program, env = installed.prefix / "bin" / NOW, {}
    real = program.resolve()
    program.unlink()
    program.write_text(f'#!/bin/bash\nLD_PRELOAD={runtime} exec -a "$0" {real} "$@"')
    program.chmod(0o755)
    for scenario in (
        "reload",
        "at_exit",
        "interfaces",
        "costs",
        "closes_all_files",
        "offers_too_much",
    ):
        assert run(host, module, scenario, env=env).err == ""
    copy = shutil.copy(module, "./copy.so")
    Path("installation").write_text(f"{module.parent}/*11.so\n")
    assert run(host, copy, "reload", env=env).err == ""
    Path("installation").unlink()
    with serving("socket"):
        assert run(host, copy, "reload").err == ""
    runtime_folder = {"XDG_RUNTIME_DIR": os.getcwd()}
    with serving(command=installed.command, env=os.environ | runtime_folder) as server:
        for scenario in ("reload", "closes_all_files", "at_exit"):
            traced = runtime_folder | {"PIVP11_LOG": scenario}
            assert run(host, module, scenario, env=traced).err == ""
            assert log.SERVED in Path(scenario).read_text() and server.poll() is None
