"""Which tokens are their owner's to set up or reset, and what the factory left on them."""

from pivp11 import containers
from pivp11.errors import Prohibited, Unsupported
from pivp11.manage.steps.change import Change
from pivp11.piv.tokens import yubikey


def secrets(change: Change) -> str:
    """In words."""
    known = change.piv.kind.factory_secrets
    return b" and ".join(known).decode() if known else "the factory's, as its maker gives them"


def has_secret(change: Change, reference: int) -> bool | None:
    """Whether the PIN or PUK is the factory's. None if the token has no way to say."""
    said = change.on(lambda: change.piv.extensions.describe(reference)).get(yubikey.IS_DEFAULT)
    return None if said is None else any(said)


def refuse_shared_pin(change: Change, consequence: str) -> None:
    if change.on(change.piv.extensions.has_sensor):
        raise Unsupported(
            f"This token has a fingerprint sensor and shares its PIN with FIDO, so {consequence}."
        )


def refuse_agency_card(change: Change, verb: str) -> None:
    token = change.token
    token.problems.require_read(containers.CHUID.label, containers.CCC.label)
    if change.piv.ids.is_federal or len(token.link.applications) > 1:
        sign = "has a federal number"
    elif change.on(lambda: change.writer.card.get(containers.SECURITY_OBJECT.tag)):
        sign = "has its issuer's Security Object"
    else:
        return
    raise Prohibited(f"This card {sign}, and only its agency may {verb} it.")
