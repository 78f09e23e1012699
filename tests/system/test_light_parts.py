"""What stands in for dataclasses and for cryptography's hashes, against the real ones."""

import dataclasses
import hashlib
import os

import pytest

from pivp11.iso7816.apdu import Command, Reply
from pivp11.keys import digests
from pivp11.system.record import replace


def test_a_record_is_a_frozen_value():
    command = Command(0x20, p2=0x80, data=b"123456")
    assert {command} == {Command(0x20, 0, 0x80, b"123456", None, 0)}
    assert command != replace(command, p1=1) == dataclasses.replace(command, p1=1)
    assert dataclasses.astuple(command) == (0x20, 0, 0x80, b"123456", None, 0) != command
    assert repr(command) == "Command(ins=32, p1=0, p2=128, le=None, cla=0)"
    assert "secret" not in repr(Reply(b"secret", 0x9000))
    with pytest.raises(AttributeError):
        command.p1 = 1


@pytest.mark.parametrize(
    ("values", "named"), [((), {}), ((1,), {"ins": 1}), ((1,), {"p3": 1}), (range(7), {})]
)
def test_a_record_takes_each_field_once(values, named):
    with pytest.raises(TypeError):
        Command(*values, **named)


@pytest.mark.parametrize("name", digests.BY_NAME)
@pytest.mark.parametrize("has_built_in", [True, False])
def test_hashes_of_short_and_long_data(name, has_built_in, monkeypatch):
    if not has_built_in:
        monkeypatch.setattr(digests, "_built_in", lambda name: None)
    state = digests.BY_NAME[name].start()
    for sizes in ((), (1, 0, 70), (65535,), (65536,), (40000, 40000, 5), (3,)):
        parts = list(map(os.urandom, sizes))
        for part in parts:
            state.update(part)
        assert state.finalize() == hashlib.new(name, b"".join(parts)).digest()
