"""Whether a slot holds a key, on a card that cannot list them: only using the key shows it."""

import os
import re
from collections.abc import Iterator

from pivp11.card import answers
from pivp11.card.answers import Answer
from pivp11.card.credential import KeySlot
from pivp11.iso7816 import tlv
from pivp11.iso7816.apdu import Command
from pivp11.keys.certificates.certificate import Certificate
from pivp11.keys.private import CAPABILITIES, Usage
from pivp11.keys.public import KeyKind, PublicKey
from pivp11.piv.standard import slots
from pivp11.piv.standard.commands import CHALLENGE, PEER_POINT, RESPONSE, PivEdge, authentication
from pivp11.system.record import replace

_LARGE = 300  # bytes of a probe
# basicConstraints with cA set (RFC 5280, 4.2.1.9). A false match would cost only a probe.
_CA_TRUE = rb"(?s)\x06\x03\x55\x1d\x13(?:\x01\x01.)?\x04.\x30.\x01\x01[^\0]"


def may_be_keyless(certificate: Certificate) -> bool:
    """People keep their CA's certificates in spare slots."""
    return re.search(_CA_TRUE, certificate.der) is not None


def probes(slot: KeySlot, algorithm: str, point: bytes = b"") -> Iterator[Command]:
    """Each use of such a key: OpenFIPS201 answers a use that it forbids as it does no key."""

    def probe(tag: int, data: bytes) -> Command:
        parts = tlv.encode(RESPONSE), tlv.encode(tag, data)
        return authentication(slots.ALGORITHM_IDS[algorithm], slots.reference(slot), *parts)

    if algorithm.startswith("RSA"):
        yield probe(CHALLENGE, (2).to_bytes(int(algorithm[4:]) // 8))
        return
    able = CAPABILITIES[KeyKind(algorithm)]
    if Usage.SIGN in able:
        yield probe(CHALLENGE, os.urandom(48 if algorithm == "P-384" else 32))
    if Usage.DERIVE in able:
        from pivp11.keys.operations.software_key import SoftwareKey

        yield probe(PEER_POINT, point or SoftwareKey.generate(algorithm).public_key.value)


def probes_for(slot: KeySlot, key: PublicKey) -> Iterator[Command]:
    return probes(slot, slots.ALGORITHM_NAMES[slots.algorithm_id(key)], key.value)


def works(edge: PivEdge, probe: Command) -> bool:
    """Raises LoginRequired if the card wants the PIN first, or CouldNotTell."""
    question = answers.LARGE_KEY if len(probe.data) > _LARGE else answers.KEY
    question = replace(question, no_if_repeated=(*question.no_if_repeated, *edge.no_key))
    return edge.ask(question, probe).data(f"try key {probe.p2:02X}") is not None


def is_denied(edge: PivEdge, slot: KeySlot, key: PublicKey) -> bool:
    """Whether the card says that it has no such key. It needs no touch, and signs nothing."""
    probe = authentication(slots.algorithm_id(key), slots.reference(slot), tlv.encode(RESPONSE))
    return edge.ask(answers.UNUSED_KEY, probe).answer is Answer.NO
