"""Fingerprints and the symmetric card key on the command line: their files, and their lines."""

from pathlib import Path
from typing import Any

from pivp11 import containers
from pivp11.card.problems import Problems, noting
from pivp11.cli.common import secrets
from pivp11.containers import minutiae
from pivp11.containers.minutiae import View
from pivp11.errors import BadInput, BadPinFormat, Malformed
from pivp11.piv.admin import ciphers
from pivp11.system import files
from pivp11.token import fingerprint_match
from pivp11.token.token import Token


def read_minutiae(path: Path) -> list[View]:
    try:
        return minutiae.parse(files.read(path, minutiae.MAX_FILE, pipes=True))
    except Malformed as problem:
        raise BadInput(f"{path} holds no minutiae ({problem}), so nothing was tried.") from None


def read_card_key(path: Path) -> bytes:
    try:
        return ciphers.from_hex(secrets.from_file(path))
    except BadPinFormat:
        raise BadInput(f"{path} holds no card key; write it as 32, 48 or 64 hex digits.") from None


def describe(token: Token, problems: Problems) -> dict[str, Any]:
    """For `status`."""
    found: dict[str, Any] = {"sensor": None, "fingers": []}
    with noting(problems, "Fingerprint sensor"):
        if (tries := token.login.sensor.tries_left()) is not None:
            found["sensor"] = {"tries_left": tries}
    with noting(problems, containers.BIT_GROUP.label):
        found["fingers"] = [
            {
                "reference": f"{each.reference:X}",
                "finger": minutiae.finger_name(each.position),
                "fewest_minutiae": each.fewest,
                "most_minutiae": each.most,
                "tries_left": fingerprint_match.tries_left(token, each),
            }
            for each in fingerprint_match.templates(token)
        ]
    return found


def _tries(left: int | None) -> str:
    return "tries left: " + {None: "not shown", 0: "0 (blocked)"}.get(left, str(left))


def facts(found: dict[str, Any]) -> dict[str, str]:
    lines = {"Fingerprint sensor": _tries(found["sensor"]["tries_left"])} if found["sensor"] else {}
    for each in found["fingers"]:
        counts = "{fewest_minutiae} to {most_minutiae} minutiae".format(**each)
        parts = each["finger"], counts, _tries(each["tries_left"])
        lines[f"Finger {each['reference']}"] = ", ".join(filter(None, parts))
    return lines
