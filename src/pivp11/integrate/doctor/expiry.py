"""Whether the certificates that are in use are still valid, and will be for a while."""

from collections.abc import Iterator
from datetime import date, timedelta

from pivp11.cac import identifiers
from pivp11.card.credential import Credential
from pivp11.integrate.doctor.finding import Finding, Level
from pivp11.keys.private import Usage
from pivp11.piv.standard.slots import RETIRED

_SOON = timedelta(days=31)
_FIX = (
    "Ask the issuer for new ones. This may be the last chance to open old mail: before you hand "
    "the card in, run `pivp11 decrypt` on it."
)


def _is_retired(key: Credential) -> bool:
    """A CAC has its old encryption keys after its first three."""
    return key.slot in RETIRED or (
        key.slot in identifiers.SLOTS[3:] and Usage.SIGN not in key.usage
    )


def findings(keys: list[Credential], today: date) -> Iterator[Finding]:
    in_use = {k.slot.name: k.certificate for k in keys if k.certificate and not _is_retired(k)}
    troubles: dict[tuple[str, str], list[str]] = {}
    for slot, found in in_use.items():
        if found.not_after < today.isoformat():
            trouble = f"expired on {found.not_after}, so sites and mail programs refuse them", _FIX
        elif found.not_before > today.isoformat():
            trouble = f"not valid before {found.not_before}", "Check this machine's clock."
        elif found.not_after <= (today + _SOON).isoformat():
            trouble = f"will expire on {found.not_after}, and then stop working", _FIX
        else:
            continue
        troubles.setdefault(trouble, []).append(slot)
    for (detail, fix), slots in troubles.items():
        yield Finding("certificates", Level.WARNING, f"{', '.join(slots)}: {detail}", fix)
    if in_use and not troubles:
        yield Finding("certificates", Level.OK, "valid for more than a month")
