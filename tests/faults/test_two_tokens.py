"""Random jobs on two tokens, in bad circumstances. `support/owner.py` has the invariants."""

import os
import shutil
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from support.desk import Fault
from support.owner import KINDS, Circumstances, Owner, make_token
from support.owner_jobs import JOBS, SLOTS, meddle

EXAMPLES = int(os.environ.get("STATEFUL_EXAMPLES", "0"))  # `make stateful` sets it

WRITES = ("24", "2C", "47", "DB", "F6", "FA", "FB", "FE", "FF")
# What keeps failing: metadata, Yubico's records, challenges, a certificate, keys, secrets.
LASTING = ["F7", "FD CB3FFF5FFF00", "87039B 870A9B", "CB3FFF5FC10A", "47 FE", "F6", "24 2C", "DB"]
ENDINGS = ["pulled", "pulled late", "interrupted", "interrupted late", "reset"]

lasting = st.sampled_from(LASTING).map(lambda names: tuple(names.split()))
statuses = st.sampled_from(["6A80", "6F00", "6A86", "6985", "6D00", "6982", "lost"])
endings = st.sampled_from(ENDINGS)
faults = st.one_of(
    st.builds(Fault, statuses, lasting),
    st.builds(Fault, statuses, lasting, st.integers(0, 4), st.sampled_from([2, 4, 999])),
    st.builds(Fault, statuses, st.just(WRITES), st.integers(0, 6), st.sampled_from([2, 999])),
    st.builds(Fault, endings, st.just(WRITES), st.integers(0, 6), st.just(1)),
    st.builds(Fault, endings, st.just(("",)), st.integers(0, 150), st.just(1)),
)
slots = st.sampled_from(SLOTS)
meddlings = st.tuples(st.sampled_from(["fills", "makes a bare key in", "empties"]), slots)
circumstances = st.builds(
    Circumstances,
    faults=st.lists(faults, min_size=1, max_size=2).map(tuple)
    | faults.map(lambda f: (f,))
    | st.just(()),
    consent=st.sampled_from(["force", "yes", "force", "yes", "no"]),
    choice=st.sampled_from([*["reader", "serial"] * 12, "blank serial", "held"]),
    meddling=st.none() | st.builds(lambda n, what: (n, *what), st.integers(1, 2), meddlings),
    disk_fails=st.sampled_from([False] * 7 + [True]),
)
tokens = st.tuples(
    st.sampled_from(KINDS),
    st.sampled_from(["in use", "bare keys", "blank", "one bare key"]),
    st.sampled_from(["derived", "factory's", "protected", "unmarked"]),
)
jobs = st.sampled_from(JOBS)


class Desk(RuleBasedStateMachine):
    @initialize(first=tokens, second=tokens)
    def buy(self, first, second):
        shutil.rmtree(Path.home())
        Path.home().mkdir()
        for path in Path().glob("admin-*"):
            path.unlink()
        cards = make_token(*first, 1), make_token(*second, 2)
        self.owners = Owner(*cards), Owner(*reversed(cards))

    @rule(which=st.sampled_from([0, 0, 1]), job=jobs, slot=slots, how=circumstances)
    def do(self, which, job, slot, how):
        self.owners[which].do(job, slot, how)

    @rule(
        job=jobs,
        slots=st.tuples(slots, slots),
        how=circumstances,
        what=meddlings,
        force=st.booleans(),
    )
    def give_up_use_another_tool_and_come_back(self, job, slots, how, what, force):
        self.owners[0].do(job, slots[0], how, follows_advice=False)
        meddle(*what, self.owners[0].state)
        self.owners[0].do(job, slots[1], Circumstances(consent="force" if force else "no"))


@pytest.mark.timeout(0 if EXAMPLES else None)
@pytest.mark.parametrize("number", range(2))
def test_no_circumstance_loses_a_key_or_makes_a_message_untrue(in_memory, number):
    chosen = settings(
        max_examples=EXAMPLES or 120,
        stateful_step_count=10,
        deadline=None,
        database=None,
        phases=[Phase.generate, *[Phase.shrink] * bool(EXAMPLES)],
        suppress_health_check=list(HealthCheck),
    )
    machine = Desk if EXAMPLES else seed(number)(type("Desk", (Desk,), {}))
    run_state_machine_as_test(machine, settings=chosen)
