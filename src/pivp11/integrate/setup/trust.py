"""Roots that the user has a program trust, and the stored CAs below them.

Those CAs get no trust. With them in its database, a program can check a site that sends no chain,
even while the card is out.
"""

from collections.abc import Callable, Iterable
from pathlib import Path

from pivp11.errors import BadInput
from pivp11.integrate.programs import trust_record
from pivp11.integrate.programs.profiles import Profile
from pivp11.integrate.programs.trust_record import Record, Trust
from pivp11.integrate.setup import nss
from pivp11.keys.certificates import chains
from pivp11.keys.certificates.certificate import Certificate
from pivp11.keys.digests import SHA256
from pivp11.keys.files import ca_bundles
from pivp11.system.places import Place
from pivp11.system.text import printable

Password = Callable[[], bytes]


def roots_in(path: Path) -> tuple[list[Certificate], list[Certificate]]:
    """The file's roots, and its other certificates."""
    bundle = ca_bundles.read(path)
    if bundle.problems:
        raise BadInput(f"{bundle.problems[0]}; nothing is trusted from a damaged file.")
    found = list(dict.fromkeys(bundle.certificates))
    roots = [each for each in found if chains.is_authority(each) and chains.is_root(each)]
    if not roots:
        raise BadInput(f"{path} holds no root CA; give intermediates to `pivp11 chain add`.")
    return roots, [each for each in found if each not in roots]


def below(roots: list[Certificate], known: Iterable[Certificate]) -> list[Certificate]:
    others = [each for each in known if not chains.is_root(each)]
    named = chains.index([*roots, *others])
    return [each for each in others if chains.path(each, named)[-1] in roots]


def _save(folder: Place, record: Record) -> None:
    if record:
        (folder / trust_record.NAME).write(trust_record.encode(record), 0o644)
    else:
        (folder / trust_record.NAME).remove()


def _nickname(ca: Certificate) -> str:
    """NSS wants one for each subject, and takes a colon for the end of a token's name."""
    name = printable(chains.title(ca.subject)).replace(":", " ")
    return f"{name} ({SHA256(ca.subject)[:4].hex()})".strip()


def _is_enough(ca: Certificate, trust: Trust | None) -> bool:
    if trust is None:
        return False
    return not chains.is_root(ca) or all(flags & nss.TRUSTED_CA for flags in trust[:2])


def lacking(folder: Place, cas: list[Certificate]) -> list[Certificate]:
    """The roots that are not trusted there, and the other CAs that are not there at all."""
    trust_record.read(folder)  # so that a record that cannot be used stops us before any change
    if not Profile(folder).has_database:
        return cas
    with nss.copied(folder) as database:
        found = database.trusts([each.der for each in cas])
    return [ca for ca, trust in zip(cas, found, strict=True) if not _is_enough(ca, trust)]


def add(folder: Place, cas: list[Certificate], password: Password) -> None:
    record, changes = trust_record.read(folder), list[nss.Change]()
    with nss.copied(folder) as database:
        for ca, before in zip(cas, database.trusts([each.der for each in cas]), strict=True):
            if not _is_enough(ca, before):
                record.setdefault(ca, before)
                full = *nss.ROOT[:2], (before or nss.ROOT)[2]
                trust = full if chains.is_root(ca) else nss.NO_TRUST
                changes.append((ca.der, _nickname(ca), trust))
        database.change(changes, password)
        _save(folder, record)  # first, so that no root is ever trusted and unrecorded
        database.put_back()


def added(folder: Place, roots: list[Certificate]) -> list[Certificate]:
    """What `add` put there for these roots; with none, for all."""
    record = trust_record.read(folder)
    if not roots:
        return list(record)
    kept = [each for each in record if chains.is_root(each) and each not in roots]
    going = set(below(roots, record)) - set(below(kept, record))
    return [each for each in record if each in roots or each in going]


def _restored(ca: Certificate, now: Trust, before: Trust | None) -> Trust | None:
    """A record is only data, so it changes nothing but what `add` gave."""
    if not chains.is_root(ca):
        return None if now == nss.NO_TRUST else now
    if before is None and nss.DISTRUSTED not in now:
        return None
    pairs = zip((before or nss.NO_TRUST)[:2], now[:2], strict=True)
    return *(old if new & nss.TRUSTED_CA else new for old, new in pairs), now[2]


def undo(folder: Place, cas: list[Certificate], password: Password) -> None:
    """Gives each of these recorded CAs the state that it had."""
    record, changes = trust_record.read(folder), list[nss.Change]()
    with nss.copied(folder) as database:
        for ca, now in zip(cas, database.trusts([each.der for each in cas]), strict=True):
            before = record.pop(ca, now)
            if now is not None:
                changes.append((ca.der, _nickname(ca), _restored(ca, now, before)))
        if changes:
            database.change(changes, password)
            database.put_back()
    _save(folder, record)
