"""Has a token attest a key, and checks what it says."""

from dataclasses import dataclass
from datetime import UTC, datetime

from pivp11.card.answers import Answer
from pivp11.card.credential import KeySlot
from pivp11.containers import stored_certificate
from pivp11.containers.content import Content
from pivp11.errors import BadInput, BadSignature, Error, Malformed, Unsupported
from pivp11.keys.certificates import certificate, chains
from pivp11.keys.certificates.certificate import Certificate
from pivp11.piv.admin.write_commands import Management
from pivp11.piv.identity import EXTENSIONS
from pivp11.piv.tokens import attestation, yubikey
from pivp11.piv.tokens.attestation import Statement
from pivp11.token.token import Token


class NotAttested(Error):
    """The certificates do not prove that this token made this key."""


@dataclass(frozen=True, slots=True)
class Attestation:
    of_key: Certificate
    of_token: Certificate
    statement: Statement


def _signed(issuer: Certificate, child: Certificate) -> bool:
    """Unlike `chains.issued`, this gives an unknown algorithm no benefit of the doubt."""
    if chains.name_key(issuer.subject) != chains.name_key(child.issuer):
        return False
    try:
        chains.check_signature(issuer, child)
    except (BadSignature, Malformed, Unsupported):
        return False
    return True


def decode(of_key: Certificate, of_token: Certificate) -> Attestation:
    """Early tokens' own certificates do not say that they may sign, so that is not asked."""
    if not _signed(of_token, of_key):
        raise NotAttested(
            "The attestation is not signed by the key of the token's attestation certificate; "
            "one of the two has been replaced."
        )
    return Attestation(of_key, of_token, attestation.parse(of_key))


def _why_not(slot: KeySlot, listed: Answer, is_imported: bool) -> Error:
    if listed is Answer.NO:
        return BadInput(f"Slot {slot.name} has no key; make one with `pivp11 key generate`.")
    if is_imported:
        return BadInput(
            f"The key in {slot.name} was imported, and only a generated one is attested."
        )
    return Unsupported(
        f"The token does not attest slot {slot.name}. That takes a key generated on it, "
        "and an attestation key, as a YubiKey has from 4.3."
    )


def attest(token: Token, slot: KeySlot) -> Attestation:
    token.look_again()
    piv = token.require_piv()
    token.problems.require_read(EXTENSIONS)
    if piv.version is None:
        raise Unsupported("This card cannot attest a key, which is a YubiKey extension.")
    card = Management(piv.edge)

    def action() -> Attestation:
        listing, der = piv.extensions.listing(slot), card.attest(slot)
        if der is None:
            facts = listing.metadata
            raise _why_not(slot, listing.answer, facts is not None and not facts.generated)
        own = Content(card.get(yubikey.ATTESTATION_CERTIFICATE))
        stored = own.get(stored_certificate.CERTIFICATE_TAG)
        if not stored:
            raise Unsupported("The token's attestation certificate has been deleted.")
        found = decode(certificate.parse(der), stored_certificate.parse(stored))
        is_other_key = listing.public_key and not found.of_key.certifies(listing.public_key)
        if is_other_key or found.statement.slot not in (None, slot.name):
            raise NotAttested(f"The token attested another key than the one in {slot.name}.")
        return found

    return token.on(piv, action)


def verify(found: Attestation, roots: list[Certificate], others: list[Certificate]) -> Certificate:
    """The trusted certificate that the token's own leads to. Raises NotAttested."""
    today = datetime.now(UTC).date().isoformat()
    named = chains.index(filter(chains.is_authority, [*roots, *others]))
    reached, lapsed = [found.of_token], None
    for child in reached:
        if not child.not_before <= today <= child.not_after:
            lapsed = child
        elif child in roots:
            return child
        elif len(reached) <= chains.MAX_AUTHORITIES:
            reached += (c for c in named(child.issuer) if c not in reached and _signed(c, child))
    if lapsed:
        raise NotAttested(
            f"The attestation does not verify: {lapsed.common_name} is valid only from "
            f"{lapsed.not_before} to {lapsed.not_after}."
        )
    raise NotAttested(
        f"The attestation does not verify: no trusted certificate signed {reached[-1].common_name} "
        f"as {reached[-1].issuer_name}; give the root with --trust, and other CAs with --chain."
    )
