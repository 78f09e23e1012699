"""Whether programs can build a chain above each of a card's certificates."""

from collections.abc import Iterator

from pivp11.integrate.doctor.finding import Finding, Level
from pivp11.integrate.programs import card_chains
from pivp11.token.ca_certificates import ON_TOKEN
from pivp11.token.token import Token


def findings(token: Token) -> Iterator[Finding]:
    """They name no CA, which would tell where the holder works."""
    found = card_chains.read(token)
    for name, problem in found.problems.items():
        fix = "Reinsert it, or store" if name == ON_TOKEN else "Store"
        fix += " the CA certificates again with `pivp11 chain add FILE`."
        yield Finding("chain", Level.WARNING, f"{name}: {problem}", fix)
    paths, incomplete = found.paths, found.incomplete
    fix = "Run `pivp11 chain fetch`, or `pivp11 chain add FILE` with your agency's CA certificates."
    if bare := [slot.name for slot in incomplete if len(paths[slot]) == 1]:
        detail = f"incomplete for {', '.join(bare)}: the issuer's certificate is missing"
        yield Finding("chain", Level.WARNING, f"{detail}, so programs may not offer the key", fix)
    if short := [slot.name for slot in incomplete if len(paths[slot]) > 1]:
        detail = f"incomplete for {', '.join(short)}, unless only the root is missing"
        yield Finding("chain", Level.WARNING, detail, f"`pivp11 chain show` names it. {fix}")
    if found.leaves and not incomplete:
        yield Finding("chain", Level.OK, "complete")
