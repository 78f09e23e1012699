"""Which CA certificates stand above a certificate. Nothing here decides what is trusted."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import lru_cache
from typing import Any

from asn1crypto import x509

from pivp11.errors import BadSignature, Malformed, Unsupported
from pivp11.iso7816 import tlv
from pivp11.keys.asn1_guard import reading
from pivp11.keys.certificates.certificate import Certificate, common_name
from pivp11.keys.operations import signatures

MAX_AUTHORITIES = 256  # above one card
Named = Callable[[bytes], Iterable[Certificate]]  # the known CAs with this DER name


def _extension(found: Certificate, name: str) -> Any:
    """Only that one is parsed: a fault in another must not break the chain."""
    with reading("the certificate"):
        for extension in x509.Certificate.load(found.der)["tbs_certificate"]["extensions"]:
            if extension["extn_id"].native == name:
                return extension["extn_value"].native
    return None


@lru_cache(4096)
def name_key(name: bytes) -> str:
    """Equal for names that RFC 5280, section 7.1, counts as equal."""
    with suppress(Malformed), reading("the name"):
        return str(x509.Name.load(name).hashable)
    return name.hex()


def title(name: bytes) -> str:
    """The common name, or for a CA that has none, as some agencies' do, the last part."""
    if common := common_name(name):
        return common
    with suppress(Malformed), reading("the name"):
        return str(x509.Name.load(name).chosen[-1][0]["value"].native)
    return "(no name)"


def is_authority(found: Certificate) -> bool:
    with suppress(Malformed):
        if constraints := _extension(found, "basic_constraints"):
            return bool(constraints["ca"])
        # A version 1 root has no extensions with which to say so.
        return tlv.find(found.der, 0x30, 0x30)[0] == 0x02 and is_root(found)
    return False


def is_root(found: Certificate) -> bool:
    return issued(found, found)


def check_signature(issuer: Certificate, child: Certificate) -> None:
    """Raises BadSignature, or for an algorithm that we lack Malformed or Unsupported."""
    with reading("the certificate"):
        signed, _, signature = tlv.each(tlv.find(child.der, 0x30))
        scheme = signatures.scheme_of(x509.Certificate.load(child.der)["signature_algorithm"])
        signatures.check(issuer.public_key, scheme, signed.raw, signature.value[1:])


@lru_cache(4096)
def issued(issuer: Certificate, child: Certificate) -> bool:
    """By the signature, since a CA keeps its name when it changes its key."""
    if name_key(issuer.subject) != name_key(child.issuer):
        return False
    try:
        check_signature(issuer, child)
    except BadSignature:
        return False
    except (Malformed, Unsupported):  # an algorithm that no card has: the host will check it
        with suppress(Malformed):
            wanted = (_extension(child, "authority_key_identifier") or {}).get("key_identifier")
            return not (wanted and issuer.key_id) or wanted == issuer.key_id
    return True


def issuer_urls(found: Certificate) -> list[str]:
    """The web addresses among its caIssuers links. Raises Malformed."""
    links = _extension(found, "authority_information_access") or ()
    places = (link["access_location"] for link in links if link["access_method"] == "ca_issuers")
    web = ("http://", "https://")
    return [url for url in places if isinstance(url, str) and url.lower().startswith(web)]


def index(authorities: Iterable[Certificate]) -> Named:
    by_name: dict[str, list[Certificate]] = {}
    for each in authorities:
        by_name.setdefault(name_key(each.subject), []).append(each)
    return lambda name: by_name.get(name_key(name), ())


def above(leaves: Iterable[Certificate], named: Named) -> list[Certificate]:
    """Their issuers and the issuers of those, the nearest first."""
    queue = list(leaves)
    seen, start = {each.der for each in queue}, len(queue)
    for child in queue:
        for candidate in named(child.issuer):
            room = len(queue) - start < MAX_AUTHORITIES
            if room and candidate.der not in seen and issued(candidate, child):
                seen.add(candidate.der)
                queue.append(candidate)
    return queue[start:]


def without_loops(authorities: Iterable[Certificate]) -> list[Certificate]:
    """Bridge CAs certify each other, and Java follows issuers' names until they end."""
    issuers: dict[str, set[str]] = {}
    kept = []
    for each in authorities:
        subject, issuer = name_key(each.subject), name_key(each.issuer)
        reached = [issuer]
        for name in reached:
            reached += issuers.get(name, set()).difference(reached)
        if subject not in reached[1:]:
            issuers.setdefault(subject, set()).add(issuer)
            kept.append(each)
    return kept


def path(leaf: Certificate, named: Named) -> list[Certificate]:
    """The shortest way up from the leaf to a root, or with none the longest."""
    ways = [[leaf]]
    seen = {leaf.der}
    for way in ways:
        if is_root(way[-1]):
            return way
        for candidate in named(way[-1].issuer):
            room = len(ways) <= MAX_AUTHORITIES
            if room and candidate.der not in seen and issued(candidate, way[-1]):
                seen.add(candidate.der)
                ways.append([*way, candidate])
    return ways[-1]
