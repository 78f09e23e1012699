"""Runs atheris on each parser in turn: fuzz.py SECONDS [TARGET...]. Findings go to build/fuzz/."""

import os
import subprocess
import sys
from pathlib import Path

TESTS = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(TESTS))


def fuzz_one(name, seconds):
    import atheris

    with atheris.instrument_imports(include=["pivp11"]):
        from support import parsers

    folder = TESTS.parent / "build/fuzz" / name
    (folder / "corpus").mkdir(parents=True, exist_ok=True)
    os.environ["XDG_DATA_HOME"] = str(folder)
    for number, seed in enumerate(parsers.TARGETS[name][1]()):
        (folder / f"corpus/seed-{number}").write_bytes(seed)
    limits = f"-max_total_time={seconds}", "-timeout=10", "-rss_limit_mb=1024", "-max_len=8192"
    arguments = [name, str(folder / "corpus"), f"-artifact_prefix={folder}/", *limits]
    atheris.Setup(arguments, lambda data: parsers.run(name, data))
    atheris.Fuzz()


def fuzz_all(seconds, names):
    from support import parsers

    failed = 0
    for name in names or parsers.TARGETS:
        done = subprocess.run(
            [sys.executable, __file__, "--one", name, seconds],
            capture_output=True,
            text=True,
            errors="replace",
        )
        print(
            f"{name}: {done.stderr.splitlines()[-1]}",
            done.stdout[-3000:] if done.returncode else "",
            flush=True,
        )
        failed += bool(done.returncode)
    return failed


if __name__ == "__main__":
    sys.exit(
        fuzz_one(*sys.argv[2:]) if sys.argv[1] == "--one" else fuzz_all(sys.argv[1], sys.argv[2:])
    )
