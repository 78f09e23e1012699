"""SYM-CAK: the symmetric card authentication key encrypts a fresh challenge."""

import os
from functools import partial

from cryptography.hazmat.primitives import constant_time

from pivp11.card import answers
from pivp11.errors import LoginRequired
from pivp11.iso7816 import tlv
from pivp11.piv.admin import ciphers
from pivp11.piv.standard import slots
from pivp11.piv.standard.commands import (
    AUTHENTICATION_TEMPLATE,
    CHALLENGE,
    RESPONSE,
    authentication,
)
from pivp11.verify.examined_card import Subject
from pivp11.verify.results import Failed, Undecided, require

_TDES_LAST = sorted(ciphers.NAMES, key=lambda cipher: cipher == ciphers.TDES)


def run(subject: Subject, key: bytes) -> None:
    """A card does not say which cipher it has, but asking for another costs nothing."""
    with subject.checks.check("Symmetric key 9E") as passed:
        token, piv = subject.token, subject.token.require_piv()
        fitting = [each for each in _TDES_LAST if ciphers.KEY_SIZES[each] == len(key)]
        for algorithm in fitting:
            challenge = os.urandom(ciphers.block_size(algorithm))
            parts = tlv.encode(RESPONSE), tlv.encode(CHALLENGE, challenge)
            command = authentication(algorithm, slots.reference(slots.CARD_AUTHENTICATION), *parts)
            question = partial(piv.edge.ask, answers.KEY, command, None, tlv.starts_whole)
            try:
                answer = token.on(piv, question).data("use its symmetric key")
            except LoginRequired:
                raise Undecided("the card refused, though this key needs no PIN") from None
            if answer is not None:
                response = tlv.find(answer, AUTHENTICATION_TEMPLATE, RESPONSE)
                expected = ciphers.encrypt(algorithm, key, challenge)
                require(constant_time.bytes_eq(response, expected), "the card holds another key")
                subject.proved_a_key = True
                name = ciphers.NAMES[algorithm]
                passed.reason = f"the card holds it ({name}), and answered a challenge"
                return
        names = " or ".join(ciphers.NAMES[each] for each in fitting)
        raise Failed(f"the card has no {names} key there")
