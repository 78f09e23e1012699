"""pivp11 verify"""

import sys
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import click
from asn1crypto import crl

from pivp11.cli.common import fingerprints, secrets
from pivp11.cli.common.card import open_card, reader_option
from pivp11.cli.common.login import fingerprint_option, guard_last_try, unlocker, wants_fingerprint
from pivp11.cli.common.output import json_option, offline_option, say, say_json, table
from pivp11.errors import BadInput, Malformed
from pivp11.keys.asn1_guard import reading
from pivp11.keys.files import formats
from pivp11.system import files
from pivp11.verify.all_checks import examine
from pivp11.verify.check_fingerprint import Sample
from pivp11.verify.results import Checks, Result
from pivp11.verify.trust import Trust

_EXIT_STATUS = {"valid": 0, "invalid": 1, "could not tell": 3}


def _files_option(name: str, what: str) -> Callable[[secrets.Handler], secrets.Handler]:
    text = f"{what}, in PEM, DER or PKCS#7. Can be repeated."
    return click.option(name, multiple=True, type=click.Path(path_type=Path), help=text)


def _read_crls(path: Path) -> list[bytes]:
    try:
        found = formats.members(files.read(path, formats.MAX_CRL_FILE, pipes=True), "CRL", "crls")
        with reading("the CRL"):
            found = [der for der in found if crl.CertificateList.load(der).issuer.hashable]
    except Malformed:
        found = []
    if not found:
        raise BadInput(f"{path} holds no CRL; give PEM, DER or PKCS#7.")
    return found


def _moment(_: click.Context, __: click.Parameter, value: str | None) -> datetime | None:
    if value is None:
        return None
    try:
        moment = datetime.fromisoformat(value)
        return moment.replace(tzinfo=moment.tzinfo or UTC).astimezone(UTC)
    except (ValueError, OverflowError):
        raise click.BadParameter("write it as 2024-05-31, or 2024-05-31T12:00Z.") from None


def conclusion(checks: Checks) -> str:
    if checks.verdict == "could not tell":
        first = next(each for each in checks if each.undecided)
        return f"Could not tell. Nothing failed, but for {first.name}: {first.reason}."
    if checks.verdict == "invalid":
        failed = [each.name for each in checks if each.result is Result.FAILED]
        return f"The card is NOT valid. Failed: {', '.join(failed)}."
    passed = sum(each.result is Result.PASSED for each in checks)
    skipped = sum(each.result is Result.NOT_CHECKED for each in checks)
    return f"The card is valid: {passed} checks passed; {skipped} did not apply or need the PIN."


@click.command(epilog="Example: pivp11 verify --trust agency-root.crt")
@_files_option("--trust", "Trusted root certificates")
@_files_option("--chain", "Intermediate certificates")
@_files_option("--crl", "Revocation lists")
@click.option("--at", metavar="DATE", callback=_moment, help="Check as of this time, in UTC.")
@offline_option
@click.option("--no-revocation", is_flag=True, help="Do not check for revocation.")
@click.option("--ask-pin", is_flag=True, help="Ask for the PIN, to check what needs it.")
@secrets.pin_file_option
@fingerprint_option
@click.option(
    "--minutiae",
    type=click.Path(path_type=Path, dir_okay=False),
    help="Have the card compare this fingerprint (OCC-AUTH). A mismatch costs a try.",
)
@click.option("--finger", type=click.Choice(["96", "97"]), help="With which of the card's fingers.")
@secrets.secret_file_option("--card-key-file", "the symmetric card authentication key, in hex,")
@reader_option
@json_option
def verify(
    trust: tuple[Path, ...],
    chain: tuple[Path, ...],
    crl: tuple[Path, ...],
    at: datetime | None,
    offline: bool,
    no_revocation: bool,
    ask_pin: bool,
    pin_file: Path | None,
    minutiae: Path | None,
    finger: str | None,
    card_key_file: Path | None,
    reader: str | None,
    as_json: bool,
) -> None:
    """Check that the card is genuine, intact and still valid.

    Biometrics, Printed Information and key 9A are checked only with the PIN. Exit status: 0 if
    all that was asked for passed, 1 if anything failed, 3 if it could not tell.

    \b
      pivp11 verify --trust agency-root.crt --ask-pin
    """
    roots, others = (
        [c for path in each for c in formats.read_certificates(path)] for each in (trust, chain)
    )
    lists = [der for path in crl for der in _read_crls(path)]
    if finger and not minutiae:
        raise click.UsageError("--finger needs --minutiae.")
    card_key = fingerprints.read_card_key(card_key_file) if card_key_file else None
    sample = None
    if minutiae:
        guard = partial(guard_last_try, secret="fingerprint")
        sample = Sample(
            fingerprints.read_minutiae(minutiae), int(finger, 16) if finger else None, guard
        )
    with open_card(reader, trust_cache=False) as card:
        if ask_pin or wants_fingerprint() or secrets.has_pin(pin_file):
            unlocker(card.token, pin_file)()
        trusted = Trust(roots, others, lists, at, offline, not no_revocation)
        checks = examine(card.token, trusted, card_key, sample)
    if as_json:
        listed = [{"check": c.name, "result": c.result.value, "reason": c.reason} for c in checks]
        say_json({"verdict": checks.verdict, "checks": listed})
    else:
        table((each.result.value, each.name, each.reason) for each in checks)
        say()
        say(conclusion(checks))
    sys.exit(_EXIT_STATUS[checks.verdict])
