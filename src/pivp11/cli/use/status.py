"""pivp11 status"""

from dataclasses import asdict
from datetime import date
from typing import Any
from uuid import UUID

import click

from pivp11.card.credential import Credential
from pivp11.cli.common import fingerprints
from pivp11.cli.common.card import OpenCard, open_card, reader_option
from pivp11.cli.common.output import json_option, say, say_json, table
from pivp11.containers import agencies
from pivp11.iso7816 import tlv
from pivp11.keys.private import Usage
from pivp11.piv.tokens.kinds import STANDARD
from pivp11.token.survey import Survey, survey

# A CAC with no PIV side logs in with its ID key.
_USES = {"web_sites": ("9A", "CAC1"), "signing": ("9C", "CAC2")}
_USE_TITLES = {"web_sites": "Web sites", "signing": "Signing PDFs and mail"}


def describe_key(credential: Credential) -> dict[str, Any]:
    certificate, key = credential.certificate, credential.public_key
    return {
        "slot": credential.slot.name,
        "title": credential.slot.title,
        "id": credential.slot.id.hex(),
        "algorithm": key and key.algorithm,
        "usage": [str(usage.name).lower() for usage in credential.usage],
        "pin": credential.pin.value,
        "touch": credential.touch.value,
        "certificate": certificate
        and {
            "location": "off-card" if credential.off_card else "card",
            "subject": certificate.common_name,
            "issuer": certificate.issuer_name,
            "serial": f"{certificate.serial_number:X}",
            "not_before": certificate.not_before,
            "not_after": certificate.not_after,
        },
    }


def _choices(found: Survey) -> dict[str, dict[str, str]]:
    """The certificate for each use. Chromium shows the bytes of its serial number, zeros too."""
    keys = found.credentials
    signers = {k.slot.name: k.certificate for k in keys if k.certificate and Usage.SIGN in k.usage}
    choices = {}
    for use, slots in _USES.items():
        # No other key stands in for one that could not be read.
        slot = next((n for n in slots if n in signers or f"Key {n}" in found.problems), None)
        if slot in signers:
            serial = tlv.find(signers[slot].serial, 0x02).hex().upper()
            choices[use] = {"slot": slot, "issuer": signers[slot].issuer_name, "serial": serial}
    return choices


def _uuid(value: bytes | None) -> str | None:
    return str(UUID(bytes=value)) if value and len(value) == 16 and any(value) else None


def _describe(card: OpenCard) -> dict[str, Any]:
    token = card.token
    found, state = survey(token), token.login.pin
    hidden = {"Contactless": f"most keys are hidden; {state.remedy}"} if state.remedy else {}
    fingers = fingerprints.describe(token, found.problems)
    version = token.piv.version if token.piv else None
    hardware = token.piv.extensions.printed_serial if token.piv else None
    return {
        "reader": card.reader,
        "data_model": token.main.data_model,
        "kind": token.piv.kind.name if token.piv and token.piv.kind != STANDARD else None,
        "holder": token.main.holder or None,
        "serial": token.main.serial,
        "hardware_serial": hardware,
        "firmware": version and ".".join(map(str, version)),
        "expires": str(found.chuid.expiry) if found.chuid and found.chuid.expiry else None,
        "fascn": found.fascn and str(found.fascn),
        "fascn_fields": found.fascn and asdict(found.fascn),
        "agency": found.fascn and agencies.name_of(found.fascn.agency),
        "card_uuid": _uuid(found.chuid.ids.guid if found.chuid else None),
        "holder_uuid": _uuid(found.chuid.holder_uuid if found.chuid else None),
        "pin": {"tries_left": state.tries_left, "verified": state.verified},
        "fingerprints": fingers,
        "keys": [describe_key(credential) for credential in found.credentials],
        "choose": _choices(found),
        "keys_without_certificate": [slot.name for slot in found.missing],
        "problems": found.problems | hidden,
    }


def _expiry(day: str | None) -> str | None:
    return f"{day} (expired)" if day and day < date.today().isoformat() else day


def _key_row(key: dict[str, Any]) -> list[object]:
    certificate = key["certificate"] or {}
    place = " (off-card)" if certificate.get("location") == "off-card" else ""
    touch = "" if key["touch"] == "never" else ", touch"
    return [
        key["slot"],
        key["id"],
        key["title"] + place,
        key["algorithm"],
        ", ".join(key["usage"]) or None,
        key["pin"] + touch,
        _expiry(certificate.get("not_after")) or "no certificate",
    ]


def _issuer(report: dict[str, Any]) -> str | None:
    fields = report["fascn_fields"]
    if fields is None:
        return None
    name = f" ({report['agency']})" if report["agency"] else ""
    return "agency {agency}{name}, system {system}, credential {credential}".format(
        name=name, **fields
    )


def _tries(pin: dict[str, Any]) -> object:
    if pin["verified"]:
        return "not shown while another program is logged in"
    return "0 (blocked)" if pin["tries_left"] == 0 else pin["tries_left"]


@click.command(epilog="Example: pivp11 status --json")
@reader_option
@json_option
def status(reader: str | None, as_json: bool) -> None:
    """Show the card, its holder and its keys. Needs no PIN."""
    with open_card(reader, only_reads=True) as card:
        report = _describe(card)
    if as_json:
        say_json(report)
        return
    facts = {
        "Reader": report["reader"],
        "Card": report["data_model"],
        "Kind": report["kind"],
        "Firmware": report["firmware"],
        "Holder": report["holder"],
        "Serial": report["serial"],
        "Hardware serial": report["hardware_serial"],
        "Expires": _expiry(report["expires"]),
        "FASC-N": report["fascn"],
        "Issued by": _issuer(report),
        "Card UUID": report["card_uuid"],
        "Holder UUID": report["holder_uuid"],
        "PIN tries": _tries(report["pin"]),
        **fingerprints.facts(report["fingerprints"]),
    }
    table((name, value) for name, value in facts.items() if value is not None)
    say()
    header = "Slot", "ID", "Key", "Algorithm", "Use", "PIN", "Valid until"
    table(map(_key_row, report["keys"]), header)
    if report["firmware"] and not (report["keys"] or report["problems"]):
        say()
        say("No key was found. `pivp11 token init` sets up a new token.")
    if report["choose"]:
        say()
        certificates = {key["slot"]: key["certificate"] for key in report["keys"]}
        rows = (
            [_USE_TITLES[use], *each.values(), _expiry(certificates[each["slot"]]["not_after"])]
            for use, each in report["choose"].items()
        )
        table(rows, ("Choose for", "Slot", "Issuer", "Serial number", "Valid until"))
    if missing := report["keys_without_certificate"]:
        say()
        say(f"Retired keys whose off-card certificate is missing: {', '.join(missing)}.")
    for name, problem in report["problems"].items():
        say(f"Warning: {name}: {problem}.")
