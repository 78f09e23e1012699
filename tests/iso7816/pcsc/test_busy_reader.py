from contextlib import closing

import pytest

from pivp11.iso7816.pcsc import binding
from pivp11.iso7816.pcsc.monitor import Monitor


@pytest.mark.parametrize("result", [binding.UNKNOWN_READER, binding.UNSUPPORTED_FEATURE])
def test_a_garbled_answer_about_the_readers_hides_no_card(insert, monkeypatch, result):
    """In pcsc-lite 2.5 an event can land inside the answer. That context is then out of step."""
    insert()
    ask, garbled = binding.status_change, []

    def status_change(context, *arguments):
        garbled[:] = garbled or [context]
        return (result, 0, b"") if context in garbled else ask(context, *arguments)

    with closing(Monitor(10, lambda name: False)) as monitor:
        before = monitor.poll()
        monkeypatch.setattr(binding, "status_change", status_change)
        assert any(before.values()) and monitor.poll() == before
