"""Fingerprints, facial image and iris images: header, period, signature and identifiers."""

from pivp11 import containers
from pivp11.containers import Container, cbeff, oids
from pivp11.containers.cbeff import Cbeff
from pivp11.verify import signed_data
from pivp11.verify.examined_card import Subject
from pivp11.verify.results import Skipped, require, require_period

# With the biometric type that the header must have.
_KINDS = {
    containers.FINGERPRINTS: ("Fingerprints", 0x08),
    containers.FACE: ("Facial image", 0x02),
    containers.IRIS: ("Iris images", 0x10),
}
_VERSION, _SIGNED_AND_CLEAR = 0x03, 0x0D


def _header(subject: Subject, container: Container) -> Cbeff:
    if container != containers.FINGERPRINTS and subject.read(container) is None:
        raise Skipped("the card has none, and need not")
    found = cbeff.parse(subject.required(container))
    require(found.version == _VERSION, f"its CBEFF version is {found.version}, not {_VERSION}")
    require(found.security_options == _SIGNED_AND_CLEAR, "it is not marked as signed and clear")
    require(found.biometric_type == _KINDS[container][1], "it is another kind of biometric")
    return found


def _signature(subject: Subject, name: str, found: Cbeff) -> None:
    fascns, own = {found.fascn}, None
    uuids: set[bytes] = set()
    with subject.checks.check(f"{name} signature") as passed:
        signed = signed_data.parse(found.signature)
        own = next(filter(signed.is_by, signed.certificates), None)
        fascns.update(filter(None, [signed.octets(oids.FASCN)]))
        uuids.update(filter(None, [signed.octets(oids.ENTRY_UUID)]))
        signer = own or subject.known_signer()
        signed_data.check(signed, signer, [found.header + found.record], [oids.BIOMETRIC_CONTENT])
        passed.reason = "intact"
    if own and own != subject.signer:
        subject.check_signer(f"{name} signer", own)
    with subject.checks.check(f"{name} identifiers") as passed:
        passed.reason = subject.check_same_card(fascns, uuids)


def run(subject: Subject) -> None:
    for container, (name, _) in _KINDS.items():
        found = None
        with subject.checks.check(f"{name} header") as passed:
            found = _header(subject, container)
            passed.reason = "well formed"
        if found is None:
            continue
        with subject.checks.check(f"{name} validity") as passed:
            require_period("it", found.not_before, found.not_after, subject.trust.moment)
            passed.reason = f"valid until {found.not_after:%Y-%m-%d}"
        expiry = subject.chuid and subject.chuid.expiry
        if expiry and subject.trust.moment <= found.not_after and found.not_after.date() < expiry:
            subject.checks.warn(f"{name} lifetime", f"it expires before the card does on {expiry}")
        _signature(subject, name, found)
