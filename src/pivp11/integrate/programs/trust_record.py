"""The CA certificates that `setup --trust` gave a profile, by which that is undone.

The record is pivp11-trust.json in the profile, so that it moves with the profile:
{"version": 1, "roots": [{"certificate": DER in hex, "before": NSS's three flags, or null}]}
"""

import json

from pivp11.errors import BadInput, Malformed
from pivp11.integrate.programs import texts
from pivp11.keys.certificates import certificate
from pivp11.keys.certificates.certificate import Certificate
from pivp11.system.places import Place

VERSION = 1
NAME = "pivp11-trust.json"
Trust = tuple[int, ...]  # certdb.h's flags for TLS, mail and code
Record = dict[Certificate, Trust | None]  # what the database said of each before


def read(folder: Place) -> Record:
    data = texts.read(folder / NAME)
    if not data:
        return {}
    try:
        content = json.loads(data)
        if content["version"] != VERSION:
            raise BadInput(f"{folder / NAME} is from a later pivp11; upgrade this one.")
        return {
            certificate.parse(bytes.fromhex(each["certificate"])): _flags(each["before"])
            for each in content["roots"]
        }
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError, Malformed):
        raise BadInput(
            f"{folder / NAME} is damaged; delete it, and remove its roots in the program."
        ) from None


def _flags(value: list[int] | None) -> Trust | None:
    if value is None:
        return None
    tls, mail, code = map(int, value)
    return tls, mail, code


def encode(record: Record) -> bytes:
    roots = [{"certificate": each.der.hex(), "before": old} for each, old in record.items()]
    return json.dumps({"version": VERSION, "roots": roots}).encode()
