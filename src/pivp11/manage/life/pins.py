"""Changing the PIN, unblocking it with the PUK, and changing the PUK."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial

from pivp11.card import pin as pins
from pivp11.card.answers import Answer
from pivp11.card.cache import CardCache
from pivp11.card.pin import Pin
from pivp11.errors import (
    BadPinFormat,
    CardError,
    ContactRequired,
    Error,
    Prohibited,
    UnclearSecret,
    Unsupported,
    WrongPin,
)
from pivp11.iso7816.apdu import Ins
from pivp11.manage.life import derived_admin_key
from pivp11.manage.steps import stored_admin_key
from pivp11.manage.steps.change import Change
from pivp11.manage.steps.write_record import Record
from pivp11.manage.steps.writer import ADMIN_KEY
from pivp11.piv.standard.properties import PIV_PIN, PUK
from pivp11.piv.tokens import yubikey
from pivp11.token.pin_tries import unless_removed
from pivp11.token.token import Token

THE_PIN, THE_PUK = "the PIN", "the PUK"
_PUK_TRIES = "puk-tries"
_STRANDED = (
    "The administration key is derived from the old PIN. "
    "Without that PIN, no key or certificate could be written to this token again."
)


def was_likely_run(problem: BaseException) -> bool:
    """Of a command whose result is not known: no answer came, rather than an odd one."""
    if isinstance(problem, UnclearSecret):
        return problem.was_run
    return not isinstance(problem, CardError)


def advice(record: Record, secret: str, problem: BaseException) -> str:
    """Running it again with the old secret could cost a try."""
    if record[secret] is Answer.UNKNOWN and secret in record.last_tries:
        return "Keep both, and look at its tries first: only the old one has just one left."
    if record[secret] is Answer.UNKNOWN:
        likely = "new" if was_likely_run(problem) else "old"
        return f"Keep both the old and the new, and try the {likely} one first."
    return "Use the new one from now on." if secret in record else ""


def _advice_on_pin(record: Record, problem: BaseException) -> str:
    said = advice(record, THE_PIN, problem)
    if ADMIN_KEY in record and record[THE_PIN] is not Answer.YES:
        said += (
            " The administration key follows the new PIN: while the card has the old one, "
            "run this again with the same two."
        )
    return said.strip()


def _plan_pin(
    change: Change,
    new: Pin,
    find_key: Callable[[bytes], bytes | None],
    send: Callable[[bool], None],
) -> Callable[[], None]:
    """`find_key` is given the salt of a derived key, and `send` whether that key has followed."""
    change.token.login.check_available()
    change.token.main.check_pin(new, new=True)
    change.record.advise = partial(_advice_on_pin, change.record)
    salt = derived_admin_key.find_salt(change)
    key = find_key(salt) if salt else None
    if key:
        change.writer.admin_key = change.writer.admin_key or key
        change.will_write()

    def write() -> None:
        if key:
            derived_admin_key.follow(change, salt, new, THE_PIN)
        send(ADMIN_KEY in change.record)

    return write


def send_pin(change: Change, old: Pin | None, new: Pin | None, is_right: bool = False) -> None:
    """A step of a write. With no PINs, on the PIN pad."""
    token = change.token
    if change.record[THE_PIN] is not Answer.YES:
        token.main.select()
        if token.login.pin.tries_left == 1:
            change.record.last_tries.add(THE_PIN)
        with change.record.sending(THE_PIN):
            token.login.change(token.main, old, new, is_right)
        change.record.settle(THE_PIN)


def change_pin(change: Change, old: Pin, new: Pin) -> None:
    def find_key(salt: bytes) -> bytes | None:
        key = stored_admin_key.derived(change.token, salt, [old, new])
        if key is None:  # the old PIN is wrong, or another tool has left the salt behind
            change.record.note(stored_admin_key.NOT_DERIVED)
        return key

    change.token.main.check_pin(old)
    change.run(partial(_plan_pin, change, new, find_key, partial(send_pin, change, old, new)))


def check_pin_pad(change: Change) -> None:
    """Raises Unsupported or Prohibited if the PIN cannot be changed there."""
    connection = change.token.link.connection
    if not (connection.has_pin_pad and connection.pin_pad_changes):
        raise Unsupported("The reader's PIN pad cannot change a PIN.")
    if derived_admin_key.find_salt(change):
        raise Prohibited(
            "The administration key is derived from the PIN, "
            "and would be lost in a change on the PIN pad."
        )


def change_on_pin_pad(change: Change) -> None:
    def plan() -> Callable[[], None]:
        change.token.login.check_available()
        check_pin_pad(change)
        change.record.advise = partial(_advice_on_pin, change.record)
        return partial(send_pin, change, None, None)

    change.run(plan)


def _memory(token: Token) -> CardCache:
    return CardCache(token.main.card_id, token.settings)


def has_puk(token: Token) -> bool:
    """A YubiKey Bio has none, and shows it as blocked."""
    extensions = token.require_piv().extensions

    def lacks_one() -> bool:
        return extensions.has_sensor() and not any(
            extensions.describe(PUK).get(yubikey.TRIES, b"")[1:]
        )

    return not token.on(token.main, lacks_one)


def _require_way_for_puk(token: Token) -> None:
    token.login.check_available()
    edge = token.require_piv().edge
    if edge.contactless and edge.secure:  # SP 800-73-4 part 2, 3.2.2 and 3.2.3
        raise ContactRequired


def puk_tries(token: Token) -> int | None:
    """A standard card says only when it rejects a PUK, so that count is remembered."""
    piv = token.require_piv()
    _require_way_for_puk(token)
    counts = token.on(piv, lambda: piv.extensions.describe(PUK)).get(yubikey.TRIES, b"")
    if not any(counts[1:]) and not has_puk(token):
        raise Unsupported("This token has no PUK; only `ykman config reset` unblocks its PIN.")
    remembered = _memory(token).get(_PUK_TRIES, b"")
    if len(counts) == 2:
        return counts[1]
    # Never 0 from memory: an issuer may have restored the tries since.
    return int(remembered) if remembered in range(1, 16) else None


def check_puk(token: Token, puk: Pin, is_new: bool = False) -> None:
    # The standard's PUK is exactly 8 bytes. YubiKeys pad a shorter one.
    piv = token.require_piv()
    shortest = pins.LONGEST if not piv.version else pins.SHORTEST if is_new else piv.shortest_pin
    pins.check_length(puk, shortest, "new PUK" if is_new else "PUK")


def _present_puk(change: Change, puk: Pin, changing: str, send: Callable[[], None]) -> None:
    token = change.token
    token.main.select()
    with token.login.guarding("PUK", puk), change.record.sending(changing):
        try:
            send()
        except WrongPin as problem:
            _memory(token).put(_PUK_TRIES, b"", problem.tries_left)
            raise
    change.record.settle(changing)
    _memory(token).drop(_PUK_TRIES)


def unblock(
    change: Change, puk: Pin, new: Pin, old_pin: Callable[[], Pin | None] = lambda: None
) -> None:
    """`old_pin` is asked only if the administration key is derived from the PIN."""
    token, piv, old_pin = change.token, change.piv, cache(old_pin)

    def find_key(salt: bytes) -> bytes | None:
        key = stored_admin_key.derived(token, salt, [new, token.login.kept_pin])
        key = key or stored_admin_key.derived(token, salt, [old_pin()])
        if key is None:
            change.loses(_STRANDED, salt)
        return key

    def send(_: bool) -> None:
        command = partial(piv.edge.change_secret, Ins.RESET_RETRY_COUNTER, PIV_PIN, puk, new, "PUK")
        try:
            _present_puk(change, puk, THE_PIN, command)
        finally:
            if THE_PIN in change.record:
                token.login.pin_may_have_changed()
        token.login.pin_is_now(new)

    def plan() -> Callable[[], None]:
        _require_way_for_puk(token)
        if change.on(piv.identity.pin_reference) != PIV_PIN:
            raise BadPinFormat(
                "This card uses its Global PIN, which no PUK resets; ask its issuer."
            )
        check_puk(token, puk)
        return _plan_pin(change, new, find_key, send)

    change.run(plan)
    with suppress(Error):  # for a host that shows them
        change.on(partial(token.login.count_tries, piv))


def send_puk(change: Change, old: Pin, new: Pin) -> None:
    """A step of a write."""
    token, piv = change.token, change.piv
    before = puk_tries(token) if piv.version else None
    if before == 1:
        change.record.last_tries.add(THE_PUK)

    def change_from(current: Pin) -> None:
        piv.edge.change_secret(Ins.CHANGE_REFERENCE_DATA, PUK, current, new, "PUK")

    def send() -> None:
        try:
            change_from(old)
        except UnclearSecret as problem:
            now = None
            with suppress(Error):
                now = puk_tries(token)
            if not (problem.was_run and before and now and now >= before and now > 2):
                raise
            with unless_removed(problem):
                try:  # the reply was lost, and the count stands: nearly always, it has changed
                    change_from(new)
                except WrongPin:
                    change_from(old)  # which gives that try back

    _present_puk(change, old, THE_PUK, send)


def change_puk(change: Change, old: Pin, new: Pin) -> None:
    _require_way_for_puk(change.token)
    check_puk(change.token, old)
    check_puk(change.token, new, is_new=True)
    change.record.advise = partial(advice, change.record, THE_PUK)
    change.run(lambda: partial(send_puk, change, old, new))
