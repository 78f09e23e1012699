"""The current keys: their certificates, that these are this card's, and possession."""

from pivp11.cac import identifiers
from pivp11.card import answers
from pivp11.card.credential import Credential, KeySlot, PinRule
from pivp11.errors import CardError, CouldNotTell, KeyMismatch
from pivp11.keys.operations.key_proof import prove
from pivp11.piv.standard import slots
from pivp11.verify import certificates
from pivp11.verify.examined_card import Subject
from pivp11.verify.results import Failed, Skipped, Undecided


def _certificate(subject: Subject, credential: Credential, names_card: bool) -> None:
    found, name = credential.certificate, f"Certificate {credential.slot.name}"
    assert found is not None
    with subject.checks.check(name) as passed:
        certificates.check_period(found, "it", subject.trust.moment)
        passed.reason = f"valid until {found.not_after}"
    expiry = subject.chuid and subject.chuid.expiry
    if expiry and found.not_after > expiry.isoformat():
        subject.checks.warn(f"{name} lifetime", f"it outlives the card, which expires on {expiry}")
    if not certificates.key_id_fits(found):
        subject.checks.warn(f"{name} key identifier", "it was not computed from this key")
    if names_card:
        with subject.checks.check(f"{name} identifiers") as passed:
            names = certificates.card_names(found)
            if credential.slot in identifiers.SLOTS and not (names.fascns or names.uuids):
                raise Skipped("a CAC's certificate need not name its card")
            passed.reason = subject.check_same_card(names.fascns, names.uuids)
    subject.check_path(name, found)


def _possession(subject: Subject, credential: Credential) -> None:
    with subject.checks.check(f"Key {credential.slot.name}") as passed:
        if credential.pin is not PinRule.NEVER and not subject.token.login.active:
            raise Skipped("it needs the PIN")
        try:
            prove(subject.token.key(credential))
        except KeyMismatch:
            raise Failed("the key on the card does not match its certificate") from None
        except CardError as problem:
            if problem.status not in (*answers.KEY.no, *answers.KEY.no_if_repeated):
                raise
            raise Failed("the card has no such key") from None
        subject.proved_a_key = True
        passed.reason = "the card holds it, and answered a fresh challenge"


def _missing(subject: Subject, slot: KeySlot, mandatory: bool) -> None:
    problems = subject.token.problems
    problem = problems.get(slot.problem)
    if problem or mandatory or slot == slots.CARD_AUTHENTICATION:
        with subject.checks.check(f"Certificate {slot.name}"):
            if subject.token.login.pin.remedy and not problem:
                raise Undecided("it cannot be read over contactless")
            if isinstance(problems.unread.get(slot.problem), CouldNotTell):
                raise Undecided(problems[slot.problem])
            if problem or mandatory:
                raise Failed(problem or "the card has none")
            raise Skipped("the card has none, and cards before FIPS 201-2 need not")


def run(subject: Subject) -> None:
    token = subject.token
    # On a transitional card the e-mail signature key is the PIV authentication key.
    main = slots.AUTHENTICATION if token.piv else identifiers.SLOTS[1]
    current = [slot for slot in token.slots if slot not in slots.RETIRED]
    found = {
        each.slot: each
        for each in token.credentials(current)
        if each.certificate and not each.off_card
    }
    for slot in dict.fromkeys([*current, main]):
        authenticates = slot in (main, slots.CARD_AUTHENTICATION)
        if slot not in found:
            _missing(subject, slot, mandatory=slot == main)
            continue
        _certificate(subject, found[slot], authenticates)
        if authenticates:
            _possession(subject, found[slot])
