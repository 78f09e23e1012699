"""A sample of `make sweep`: one fault at one APDU loses no key and no try, and tells no lie."""

import random
from pathlib import Path

import pytest

from support import fault_jobs_channels, fault_jobs_owning  # noqa: F401  # which add their jobs
from support.fault_jobs import JOBS
from support.faults import Sweep

SAMPLE = 6


def once_failed(name):
    for line in Path(__file__).with_name("once_failed.txt").read_text().splitlines():
        job, fault, *positions = line.split()
        yield from ((position, fault) for position in positions if job == name)


@pytest.mark.parametrize("name", JOBS)
def test_one_fault_at_one_apdu(in_memory, name):
    sweep = Sweep(JOBS[name])
    sample = random.Random(name).sample(sweep.cases, SAMPLE)
    assert not sweep.failures(
        [*sample, *(case for case in once_failed(name) if case in sweep.cases)]
    )
