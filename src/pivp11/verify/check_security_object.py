"""The Security Object: its signature, and the hash of each container that it maps."""

from pivp11 import containers
from pivp11.containers import oids, security_object
from pivp11.containers.content import Content
from pivp11.piv.standard import slots
from pivp11.verify import signed_data
from pivp11.verify.examined_card import Subject
from pivp11.verify.results import Check, Failed, Result, Undecided, require

_BY_ID = {each.id: each for each in (*containers.PIV, *slots.CERTIFICATES.values())}
_KINDS = (oids.SECURITY_OBJECT_CONTENT, oids.ICAO_SECURITY_OBJECT_CONTENT)


def _hashed_forms(content: Content) -> list[bytes]:
    if content.simple:  # the DoD guide does not say whether a CAC's hash covers its T buffer
        return [content.data, b"".join(each.value for each in content)]
    return [content.data]


def _check_unmapped(subject: Subject, mapped: set[int]) -> None:
    """These two carry no signature of their own, so only the Security Object vouches for them."""
    reason = "the Security Object does not cover it, so nothing shows that it is the issuer's"
    unmapped = (
        each for each in (containers.PRINTED, containers.KEY_HISTORY) if each.id not in mapped
    )
    for container in subject.token.containers(unmapped):
        if container == containers.KEY_HISTORY:  # GSA's golden cards leave it out
            subject.checks.warn(container.label, reason)
        else:
            subject.checks.append(Check(container.label, Result.FAILED, reason))


def run(subject: Subject) -> None:
    mapping: dict[int, int] = {}
    with subject.checks.check("Security Object") as passed:
        content = subject.required(containers.SECURITY_OBJECT)
        signed = signed_data.parse(content.require(security_object.SIGNATURE, "its signature"))
        if signed.content is None:
            raise Failed("it lists no hashes")
        signed_data.check(signed, subject.known_signer(), [signed.content], _KINDS)
        hashes = security_object.parse_hashes(signed.content)
        mapping = security_object.parse_mapping(content)
        # The mapping is not signed: a container could be hidden by dropping its entry.
        unmapped = {n for n, value in hashes.by_group.items() if any(value)} - set(mapping)
        require(mapping and not unmapped, "it has hashes that its mapping leaves out")
        passed.reason = "signed by the CHUID's signer"
    for group, identifier in mapping.items():
        container = _BY_ID.get(identifier)
        name = container.label if container else f"container {identifier:04X}"
        with subject.checks.check(f"Hash of {name}") as passed:
            if container is None:
                raise Undecided("this is not a PIV container, so it cannot be read")
            forms = _hashed_forms(subject.required(container))
            matches = hashes.by_group.get(group, b"") in map(hashes.digest, forms)
            require(matches, "it differs from what the issuer signed")
            passed.reason = "matches"
    if mapping:
        _check_unmapped(subject, set(mapping.values()))
