"""The card verifiable certificate: its key, its chain to a root, and its card UUID."""

from pivp11.errors import ChannelFailure
from pivp11.verify.examined_card import Subject
from pivp11.verify.results import Failed


def run(subject: Subject) -> None:
    piv, secure = subject.token.piv, None
    if piv is None or not piv.offers_secure_messaging:
        return
    with subject.checks.check("Card verifiable certificate") as passed:
        try:
            secure = piv.secure or subject.token.on(piv, piv.new_secure_channel)
        except ChannelFailure as problem:
            raise Failed(problem.cause) from None
        passed.reason = "properly signed, and the card holds its key"
    if secure is None or secure.card is None:
        return
    with subject.checks.check("Card verifiable certificate identifiers") as passed:
        passed.reason = subject.check_same_card(set(), {secure.card.subject})
    subject.check_signer("Secure messaging signer", secure.signer.certificate)
