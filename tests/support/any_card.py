"""A card that gives arbitrary replies: a virtual card, until a script says otherwise.

The script's first byte picks the card. Each step is then: exchanges to let pass, what to do to
the next, a position, a length, and that many bytes.
"""

import copy
from contextlib import suppress
from functools import cache

from pivp11.cryptoki.open_token import Card
from pivp11.errors import Error
from pivp11.keys.operations.key_proof import prove
from pivp11.system.settings import Settings
from pivp11.token.survey import survey
from pivp11.token.token import Token
from pivp11.verify.all_checks import examine
from pivp11.verify.trust import Trust
from pivp11.virtual.card import VirtualCard
from support import cards

PROFILES = ("piv", "yubikey", "contactless", "cac", "cac-v1", "cac-transitional", "alt")
MOST_APDUS = 60_000
_REPLACE, _OVERWRITE, _FOR_EVER = range(3)


@cache
def _state(profile):
    algorithm = "P-256" if profile in PROFILES[:3] else "RSA-1024"
    return cards.issue(profile, algorithm=algorithm)


class ScriptedConnection:
    uses_t0, max_data, has_pin_pad = False, 256, False

    def __init__(self, state, script):
        state = copy.copy(state)
        state.secrets = copy.deepcopy(state.secrets)
        self.card, self.atr, self.count = VirtualCard(state), state.atr, 0
        self._script, self._passed = script, 0

    def transmit(self, apdu):
        self.count += 1
        assert self.count < MOST_APDUS
        answer = self.card.transmit(apdu)
        if len(self._script) < 4 or self._passed < self._script[0]:
            self._passed += 1
            return answer
        _, action, position, length = self._script[:4]
        data = self._script[4 : 4 + length]
        if action % 3 != _FOR_EVER:
            self._script, self._passed = self._script[4 + length :], 0
        if action % 3 != _OVERWRITE:
            return data
        position %= len(answer)
        return answer[:position] + data + answer[position + len(data) :]

    def reset(self):
        self.card.reset()

    def begin(self):
        """There is nobody to share the card with, and nothing to let go of."""

    end = reconnect = close = begin


def use(script):
    """All that the module and the command read from a card."""
    settings = Settings()
    settings.cache, settings.pairing_code = False, "13572468"
    state = _state(PROFILES[script[0] % len(PROFILES)] if script else "piv")
    token = Token(ScriptedConnection(state, script[1:]), settings)

    def read_objects():
        card = Card(token)
        for handle in card.find({}):
            for read in card.object(handle).on_request.values():
                read()

    def use_keys():
        for credential in token.credentials():
            with suppress(Error):
                prove(token.key(credential))

    steps = lambda: survey(token), lambda: token.log_in(b"123456"), use_keys, read_objects
    for step in (*steps, lambda: examine(token, Trust(offline=True)), token.close):
        with suppress(Error):
            step()


def scripts():
    return [
        bytes([number, start, _OVERWRITE, 3, 1, 0x81, 9, _REPLACE, 0, 2, 0x61, 0x00])
        for number in range(len(PROFILES))
        for start in (1, 12, 60)
    ]
