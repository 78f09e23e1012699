"""What the benchmarks share. They borrow the tests' sandbox, pcscd and cards."""

import ctypes
import os
import resource
import statistics
import sys
import tempfile
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from support import sandbox
from support.pcscd import Pcscd


@dataclass
class Cost:
    seconds: float
    apdus: int
    moved: int
    processor: float  # seconds, of child processes and their engines

    @property
    def brief(self):
        return f"{self.seconds:.2f} s, {self.apdus}"

    def __str__(self):
        return f"{self.brief} APDUs, {self.moved / 1000:.1f} kB"


@contextmanager
def private_pcscd():
    sandbox.gain_rights()
    sandbox.enter()
    ctypes.CDLL(None).prctl(36, 1, 0, 0, 0)  # PR_SET_CHILD_SUBREAPER, to count engines' time
    with tempfile.TemporaryDirectory() as folder:
        for name in list(os.environ):
            if name.startswith(("PIVP11_", "XDG_", "PCSCLITE_", "OPENSC_")):
                del os.environ[name]
        os.environ["HOME"] = folder
        os.chdir(folder)
        service = Pcscd(folder).start()
        try:
            yield service
        finally:
            service.stop()


def timed(job):
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def _processor_time():
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return used.ru_utime + used.ru_stime


def _children():
    lists = Path("/proc/self/task").glob("*/children")
    return {int(each) for path in lists for each in path.read_text().split()}


def measure(card, job, before=lambda: None, runs=3):
    """The median time, and the last run's traffic."""
    times, start, others = [], _processor_time(), _children()
    for _ in range(runs):
        before()
        card.clear()
        times.append(timed(job))
        for engine in _children() - others:
            os.waitpid(engine, 0)
    processor = (_processor_time() - start) / runs
    return Cost(statistics.median(times), len(card.apdus), card.bytes_moved, processor)


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(title, *columns):
    print(f"\n### {title}\n")
    row(*columns)
    row(*["---"] * len(columns))
