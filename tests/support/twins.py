"""One key and certificate in two slots, as many YubiKey guides advise."""

from dataclasses import replace

from support import cards


def with_twin(state, source, target):
    """The target slot keeps its own PIN rule."""
    old = state.keys[int(target, 16)]
    state.keys[int(target, 16)] = replace(old, pkcs8=state.keys[int(source, 16)].pkcs8)
    cards.put_certificate(state, target, cards.certificate_of(state, source))
    return state
