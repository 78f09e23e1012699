"""The CHUID: its signature, its signer and its expiry."""

from collections.abc import Iterator

from pivp11 import containers
from pivp11.containers import chuid, fascn, oids
from pivp11.containers.content import Content
from pivp11.verify import signed_data
from pivp11.verify.examined_card import Subject
from pivp11.verify.results import Failed, require


def _signed_forms(content: Content) -> Iterator[bytes]:
    elements = [each for each in content if each.tag not in (chuid.SIGNATURE, chuid.BUFFER_LENGTH)]
    yield b"".join(each.raw for each in elements)
    elements = [each for each in elements if each.tag != chuid.KEY_MAP]  # a door system's to change
    yield b"".join(each.raw for each in elements)
    if content.simple:  # the DoD guide, 5.1.5.7, lists the elements and leaves their form open
        yield b"".join(each.raw for each in elements if each.tag != chuid.ERROR_CODE)
        yield b"".join(each.value for each in elements if each.tag != chuid.ERROR_CODE)


def run(subject: Subject) -> None:
    checks = subject.checks
    with checks.check("CHUID") as passed:
        subject.chuid = chuid.parse(subject.required(containers.CHUID))
        passed.reason = f"FASC-N {fascn.parse(subject.chuid.ids.fascn)}"
    if subject.chuid is None:
        return
    with checks.check("CHUID signature") as passed:
        require(subject.chuid.signature, "the CHUID is not signed")
        signed = signed_data.parse(subject.chuid.signature)
        subject.signer = next(filter(signed.is_by, signed.certificates), None)
        if subject.signer is None:
            raise Failed("it lacks its signer's certificate")
        forms = _signed_forms(subject.required(containers.CHUID))
        signed_data.check(signed, subject.signer, forms, [oids.CHUID_CONTENT])
        passed.reason = "intact"
    if subject.signer:
        subject.check_signer("CHUID signer", subject.signer)
    with checks.check("CHUID expiry") as passed:
        expiry = subject.chuid.expiry
        if expiry is None:
            raise Failed("the CHUID has no expiry date")
        require(subject.trust.moment.date() <= expiry, f"the card expired on {expiry}")
        passed.reason = f"valid until {expiry}"
