"""Roots that the user has a program trust, and the record by which that is undone.

The record is pivp11-trust.json in the profile, so that it moves with the profile:
{"version": 1, "roots": [{"certificate": DER in hex, "before": NSS's three flags, or null}]}
"""

import json
from collections.abc import Callable
from pathlib import Path

from pivp11.errors import BadInput, Malformed
from pivp11.integrate import edits, nss
from pivp11.keys import bundles, certificate, chains
from pivp11.keys.certificate import Certificate
from pivp11.keys.digests import SHA256
from pivp11.system.places import Place
from pivp11.system.text import printable

VERSION = 1
_RECORD = "pivp11-trust.json"
Record = dict[Certificate, nss.Trust | None]  # what the database said of each root before
Password = Callable[[], bytes]


def roots_in(path: Path) -> tuple[list[Certificate], int]:
    """The file's roots, and how many other certificates it has."""
    bundle = bundles.read(path)
    if bundle.problems:
        raise BadInput(f"{bundle.problems[0]}; nothing is trusted from a damaged file.")
    roots = [c for c in bundle.certificates if chains.is_authority(c) and chains.is_root(c)]
    if not roots:
        raise BadInput(f"{path} holds no root CA; give intermediates to `pivp11 chain add`.")
    return roots, len(bundle.certificates) - len(roots)


def recorded(folder: Place) -> Record:
    data = edits.read(folder / _RECORD)
    if not data:
        return {}
    try:
        content = json.loads(data)
        if content["version"] != VERSION:
            raise BadInput(f"{folder / _RECORD} is from a later pivp11; upgrade this one.")
        return {
            certificate.parse(bytes.fromhex(each["certificate"])): _flags(each["before"])
            for each in content["roots"]
        }
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError, Malformed):
        raise BadInput(
            f"{folder / _RECORD} is damaged; delete it, and remove its roots in the program."
        ) from None


def _flags(value: list[int] | None) -> nss.Trust | None:
    if value is None:
        return None
    tls, mail, code = map(int, value)
    return tls, mail, code


def _save(folder: Place, record: Record) -> None:
    roots = [{"certificate": root.der.hex(), "before": old} for root, old in record.items()]
    if roots:
        (folder / _RECORD).write(json.dumps({"version": VERSION, "roots": roots}).encode(), 0o644)
    else:
        (folder / _RECORD).remove()


def _nickname(root: Certificate) -> str:
    """NSS wants one for each subject, and takes a colon for the end of a token's name."""
    name = printable(chains.title(root.subject)).replace(":", " ")
    return f"{name} ({SHA256(root.subject)[:4].hex()})".strip()


def _is_trusted(trust: nss.Trust | None) -> bool:
    return trust is not None and all(flags & nss.TRUSTED_CA for flags in trust[:2])


def lacking(folder: Place, roots: list[Certificate]) -> list[Certificate]:
    recorded(folder)  # so that a record that cannot be used stops us before any change
    if not (folder / "cert9.db").is_there():
        return roots
    with nss.copied(folder) as database:
        found = database.trusts([root.der for root in roots])
    return [root for root, trust in zip(roots, found, strict=True) if not _is_trusted(trust)]


def add(folder: Place, roots: list[Certificate], password: Password) -> None:
    record, changes = recorded(folder), list[nss.Change]()
    with nss.copied(folder) as database:
        for root, before in zip(roots, database.trusts([r.der for r in roots]), strict=True):
            record.setdefault(root, before)
            changes.append((root.der, _nickname(root), (*nss.ROOT[:2], (before or nss.ROOT)[2])))
        database.change(changes, password)
        _save(folder, record)  # first, so that no root is ever trusted and unrecorded
        database.put_back()


def _restored(now: nss.Trust, before: nss.Trust | None) -> nss.Trust | None:
    """A record is only data, so it changes nothing but a CA's full trust, which `add` gave."""
    if before is None and nss.DISTRUSTED not in now:
        return None
    pairs = zip((before or nss.NO_TRUST)[:2], now[:2], strict=True)
    return *(old if new & nss.TRUSTED_CA else new for old, new in pairs), now[2]


def undo(folder: Place, roots: list[Certificate], password: Password) -> None:
    """Gives each of these recorded roots the state that it had."""
    record, changes = recorded(folder), list[nss.Change]()
    with nss.copied(folder) as database:
        for root, now in zip(roots, database.trusts([r.der for r in roots]), strict=True):
            before = record.pop(root, now)
            if now is not None:
                changes.append((root.der, _nickname(root), _restored(now, before)))
        if changes:
            database.change(changes, password)
            database.put_back()
    _save(folder, record)
