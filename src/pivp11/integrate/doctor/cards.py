"""Diagnosis of pcscd, the readers and their cards. It spends no PIN try."""

from collections.abc import Iterator
from contextlib import closing, suppress
from datetime import UTC, datetime

from pivp11.containers import KEY_HISTORY
from pivp11.errors import AccessDenied, BadInput, CardBusy, Error, ReaderError, UnwantedCard
from pivp11.integrate.doctor import chains, expiry
from pivp11.integrate.doctor.finding import Finding, Level
from pivp11.readers import Readers, matches
from pivp11.report.reply_outline import of_reader
from pivp11.system.places import Place
from pivp11.system.settings import Settings
from pivp11.system.text import counted
from pivp11.token import labels
from pivp11.token.survey import Survey, survey
from pivp11.token.token import Token

_UNREAD = "It is asked for at each search. If this stays, try another reader, or ask the issuer."
_HOLDERS = {"scdaemon": "gpg's scdaemon", "yubikey-agent": "yubikey-agent"}


def _failure(check: str, problem: Error, place: str = "") -> Finding:
    cause, _, step = str(problem).partition("; ")
    fix = step[:1].upper() + step[1:] or "Reinsert the card, and try again."
    return Finding(check, Level.FAILED, f"{place}: {cause}" if place else cause, fix)


def _exclusive_holder(reader: str) -> Finding:
    running, processes = set(), Place("/proc")
    for number in filter(str.isdecimal, processes.names()):
        with suppress(OSError, BadInput):
            running.add((processes / number / "comm").read(256).decode(errors="replace").strip())
    suspects = [title for name, title in _HOLDERS.items() if name in running]
    detail = f"{reader}: {' or '.join(suspects) or 'another program'} holds the card exclusively"
    fix = (
        "Close it. For gpg, put `pcsc-shared` and `disable-ccid` in ~/.gnupg/scdaemon.conf, "
        "and run `gpgconf --kill scdaemon`."
    )
    return Finding("sharing", Level.FAILED, detail, fix)


def _pin(token: Token) -> Finding:
    state = token.login.pin
    if state.remedy:
        detail = "over contactless this card offers only its CHUID and key 9E"
        fix = f"{state.remedy[0].upper()}{state.remedy[1:]}."
        return Finding("PIN", Level.WARNING, detail, fix)
    if state.tries_left == 0:
        fix = "Run `pivp11 pin unblock`, or ask the issuer."
        return Finding("PIN", Level.FAILED, "blocked", fix)
    if state.tries_left == 1:
        return Finding("PIN", Level.WARNING, "one try is left", "Log in with care to restore them.")
    detail = "verified" if state.verified else f"tries left: {state.tries_left or 'not given'}"
    return Finding("PIN", Level.OK, detail)


def _key_history(found: Survey) -> Iterator[Finding]:
    if problem := found.problems.get(KEY_HISTORY.label):
        fix = "pivp11 shows the keys anyway. For other software, run `pivp11 history repair`."
        fix = _UNREAD if KEY_HISTORY.label in found.problems.unread else fix
        yield Finding("Key History", Level.WARNING, problem, fix)
    if found.missing:
        detail = f"{len(found.missing)} retired keys lack their off-card certificate"
        yield Finding("Key History", Level.WARNING, detail, "Run `pivp11 history fetch`.")
    if not problem and not found.missing:
        yield Finding("Key History", Level.OK, "agrees with the card")


def _card(reader: str, token: Token) -> Iterator[Finding]:
    found = survey(token)
    detail = f"{reader}: {token.main.data_model}, {counted(len(found.credentials), 'key')}"
    yield Finding("card", Level.OK, detail)
    yield Finding("sharing", Level.OK, "no program holds the card exclusively")
    if token.piv and token.piv.edge.secure:
        yield Finding("secure messaging", Level.OK, "in use")
    if token.piv and token.piv.edge.tunnel:
        yield Finding("secure channel", Level.OK, f"{token.piv.edge.tunnel.name} is in use")
    yield _pin(token)
    yield from expiry.findings(found.credentials, datetime.now(UTC).date())
    if not token.login.pin.remedy:
        yield from _key_history(found)
        yield from chains.findings(token)
    for name, problem in found.problems.items():
        if name != KEY_HISTORY.label:
            fix = "The rest of the card works. Ask its issuer to write this again."
            fix = _UNREAD if name in found.problems.unread else fix
            yield Finding("contents", Level.WARNING, f"{name}: {problem}", fix)


def _service(problem: ReaderError | None) -> Iterator[Finding]:
    if isinstance(problem, AccessDenied):
        yield _failure("permissions", problem)
    elif problem:
        yield _failure("pcscd", problem)
    else:
        yield Finding("pcscd", Level.OK, "running")
        yield Finding("permissions", Level.OK, "pcscd accepts this user")


def cards(settings: Settings, wanted: str | None) -> Iterator[Finding]:
    with closing(Readers(settings)) as readers:
        found = {
            name: card for name, card in readers.poll().items() if matches(name, (wanted or "",))
        }
        if readers.virtual_card:
            yield Finding("pcscd", Level.OK, "not used: PIVP11_VIRTUAL_CARD hides real readers")
        else:
            yield from _service(readers.service_problem)
        if readers.service_problem:
            return
        if not found:
            fix = "Plug it in, install its driver (libccid), and check ignored_readers."
            yield Finding("reader", Level.FAILED, "none was found", fix)
            return
        yield Finding("reader", Level.OK, ", ".join(map(of_reader, found)))
        if not any(found.values()):
            yield Finding("card", Level.FAILED, "no reader holds a card", "Insert one.")
        seen_labels, hidden = [], 0
        for reader in filter(found.get, found):
            model = of_reader(reader)
            try:
                with closing(Token(readers.connect(reader, found[reader]), settings)) as token:
                    seen_labels.append(labels.label(token.name, token.main, reader, settings))
                    yield from _card(model, token)
            except UnwantedCard:
                hidden += 1
            except CardBusy:
                yield _exclusive_holder(model)
            except Error as problem:
                yield _failure("card", problem, model)
        if hidden and not seen_labels:
            fix = "Check --serial, and the settings serials and ignored_serials."
            yield Finding("card", Level.FAILED, "no card has a serial number that is wanted", fix)
        if len({label.encode()[:32] for label in seen_labels}) < len(seen_labels):
            fix = "Set `serial_in_label = true`. Saved URIs that name the label must then change."
            yield Finding("labels", Level.WARNING, "two tokens have the same label", fix)
