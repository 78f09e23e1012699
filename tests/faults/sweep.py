"""Every fault at every APDU of every job, or of those whose name contains an argument."""

import os
import sys
import tempfile
from multiprocessing import Pool
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from support import fault_jobs_channels, fault_jobs_owning  # noqa: F401  # which add their jobs
from support.fault_jobs import JOBS
from support.faults import Sweep


def sweep(name):
    with tempfile.TemporaryDirectory(
        dir="/dev/shm" if os.path.isdir("/dev/shm") else None
    ) as folder:
        os.chdir(folder)
        os.mkdir("home")
        for variable in list(os.environ):
            if variable.startswith(("PIVP11_", "XDG_")):
                del os.environ[variable]
        os.environ["HOME"] = os.path.abspath("home")
        try:
            job = Sweep(JOBS[name])
        except AssertionError as problem:
            return name, 0, [f"with no fault: {problem}"]
        return name, len(job.cases), job.failures(job.cases)


if __name__ == "__main__":
    names = [name for name in JOBS if any(part in name for part in sys.argv[1:] or [""])]
    total = failed = 0
    with Pool(maxtasksperchild=1) as pool:
        for name, count, failures in pool.imap_unordered(sweep, names):
            total, failed = total + count, failed + len(failures)
            print(f"{name}: {count} cases", *(f"  {name} {each}" for each in failures), sep="\n")
            sys.stdout.flush()
    print(f"{len(names)} jobs, {total} cases, {failed} failed")
    sys.exit(bool(failed))
