"""A sample of `make sweep`: one fault at one APDU loses no key and no try, and tells no lie."""

import random

import pytest

from support import fault_jobs_channels, fault_jobs_owning  # noqa: F401  # which add their jobs
from support.fault_jobs import JOBS
from support.faults import Sweep

SAMPLE = 6


@pytest.mark.parametrize("name", JOBS)
def test_one_fault_at_one_apdu(name):
    sweep = Sweep(JOBS[name])
    print(len(sweep.positions))
    assert not sweep.failures(random.Random(name).sample(sweep.cases, SAMPLE))
