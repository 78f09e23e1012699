"""Runs every check on a card."""

from pivp11.token.token import Token
from pivp11.verify import (
    check_biometrics,
    check_card_key,
    check_chuid,
    check_fingerprint,
    check_keys,
    check_secure_messaging,
    check_security_object,
)
from pivp11.verify.examined_card import Subject
from pivp11.verify.results import Checks, Undecided
from pivp11.verify.trust import Trust


def examine(
    token: Token,
    trust: Trust,
    card_key: bytes | None = None,
    sample: check_fingerprint.Sample | None = None,
) -> Checks:
    """What needs the PIN is checked only if the token is logged in."""
    subject = Subject(token, trust)
    for part in (
        check_chuid,
        check_security_object,
        check_biometrics,
        check_keys,
        check_secure_messaging,
    ):
        part.run(subject)
    if card_key:
        check_card_key.run(subject, card_key)
    if sample:
        check_fingerprint.run(subject, sample)
    if not subject.proved_a_key and subject.checks.verdict != "invalid":
        with subject.checks.check("Possession"):
            raise Undecided("no key was challenged, so this could be a copy; give --ask-pin")
    return subject.checks
