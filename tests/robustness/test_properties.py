"""Seeded property tests: whatever the bytes, the outcome is a value or one of our errors."""

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from pivp11.containers import fascn
from pivp11.iso7816 import simple_tlv, tlv
from pivp11.piv.standard import history
from support import parsers

seeded = settings(
    derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
EDGES = st.sampled_from([b"\0", b"\xff", b"\x80", b"\x84\xff\xff\xff\xff", b"\x30\x80", b"\x7f"])
EDITS = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 3), st.binary(max_size=3) | EDGES), max_size=4
)


@pytest.mark.parametrize("name", parsers.TARGETS)
def test_any_bytes(name):
    target, make_seeds = parsers.TARGETS[name]
    seeds = make_seeds()
    if name != "any-card":
        target(seeds[-1])  # a seed that was refused would leave most of the parser unreached

    @settings(seeded, max_examples=150)
    @given(st.sampled_from(range(len(seeds))), EDITS, st.binary(max_size=40))
    def check(which, edits, noise):
        data = seeds[which]
        for place, removed, inserted in edits:
            at = int(place * len(data))
            data = data[:at] + inserted + data[at + removed :]
        parsers.run(name, data)
        parsers.run(name, noise)

    check()


@seeded
@given(st.sampled_from([0x53, 0x7F21, 0x5FC102]), st.integers(0, 70_000))
def test_ber_tlv_round_trip(tag, size):
    assert tlv.fields(tlv.encode(tag, b"x" * size)) == {tag: b"x" * size}


@seeded
@given(st.lists(st.tuples(st.integers(1, 254), st.integers(0, 600))))
def test_simple_tlv_round_trip(elements):
    data = b"".join(simple_tlv.encode(tag, bytes(size)) for tag, size in elements)
    assert [(each.tag, len(each.value)) for each in simple_tlv.each(data)] == elements
    assert simple_tlv.join(*simple_tlv.split(data)) == data


@seeded
@given(
    st.tuples(
        *(st.text("0123456789", min_size=n, max_size=n) for n in (4, 4, 6, 1, 1, 10, 1, 4, 1))
    )
)
def test_fascn_round_trip(fields):
    data = fascn.encode(fascn.Fascn(*fields))
    assert fascn.parse(data) == fascn.Fascn(*fields)
    assert fascn.is_federal(data) == (fields[0] != "9999")


@seeded
@given(st.integers(0, 10), st.integers(0, 10))
def test_key_history_round_trip(on_card, off_card):
    known = history.KeyHistory(on_card, off_card)
    assert history.parse(history.encode(known)) == known
    assert (
        not set(known.on_card_slots) & set(known.off_card_slots)
        and len(known.off_card_slots) == off_card
    )
