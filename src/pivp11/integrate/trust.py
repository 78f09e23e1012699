"""Roots that the user has a program trust, and the record by which that is undone.

The record is pivp11-trust.json in the profile, so that it moves with the profile:
{"version": 1, "roots": [{"certificate": DER in hex, "before": NSS's three flags, or null}]}
"""

import json
from collections.abc import Callable, Iterator
from pathlib import Path

from pivp11.errors import BadInput, Malformed
from pivp11.integrate import edits, nss
from pivp11.integrate.edits import Edit
from pivp11.keys import bundles, certificate, chains
from pivp11.keys.certificate import Certificate
from pivp11.keys.digests import SHA256
from pivp11.system import files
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


def recorded(folder: Path) -> Record:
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
    except (ValueError, TypeError, KeyError, RecursionError, Malformed):
        raise BadInput(
            f"{folder / _RECORD} is damaged; delete it, and remove its roots in the program."
        ) from None


def _flags(value: list[int] | None) -> nss.Trust | None:
    if value is None:
        return None
    tls, mail, code = map(int, value)
    return tls, mail, code


def _save(folder: Path, record: Record) -> None:
    roots = [{"certificate": root.der.hex(), "before": old} for root, old in record.items()]
    data = json.dumps({"version": VERSION, "roots": roots}).encode() if roots else b""
    Edit(folder / _RECORD, b"", data).apply()


def _nickname(root: Certificate) -> str:
    """NSS wants one for each subject, and takes a colon for the end of a token's name."""
    name = printable(chains.title(root.subject)).replace(":", " ")
    return f"{name} ({SHA256(root.subject)[:4].hex()})".strip()


def _is_trusted(trust: nss.Trust | None) -> bool:
    return trust is not None and all(flags & nss.TRUSTED_CA for flags in trust[:2])


def lacking(folder: Path, roots: list[Certificate]) -> list[Certificate]:
    if not (folder / "cert9.db").exists():
        return roots
    with nss.opened(folder, writable=False) as database:
        return [root for root in roots if not _is_trusted(database.trust(root.der))]


def add(folder: Path, roots: list[Certificate], password: Password) -> None:
    record = recorded(folder)
    files.make_private_dirs(str(folder.absolute()))
    with nss.opened(folder, writable=True) as database:
        database.unlock(password)
        for root in roots:
            before = database.trust(root.der)
            record.setdefault(root, before)
            _save(folder, record)  # first, so that no root is ever trusted and unrecorded
            database.put(root.der, _nickname(root), (*nss.ROOT[:2], (before or nss.ROOT)[2]))


def undo(folder: Path, roots: list[Certificate], password: Password) -> Iterator[Certificate]:
    """Gives each of these recorded roots the state that it had, and yields it when done."""
    record = recorded(folder)
    with nss.opened(folder, writable=True) as database:
        database.unlock(password)
        for root in roots:
            before = record.pop(root)
            if database.trust(root.der) is not None:
                database.put(root.der, _nickname(root), before)
            _save(folder, record)
            yield root
