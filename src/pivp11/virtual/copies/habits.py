"""How a card that was made from a report departs from our own: its rules, and its habits."""

import zlib
from collections.abc import Callable

from pivp11.iso7816.apdu import SHORT, Command, Ins, Reply, Status
from pivp11.piv.standard import slots
from pivp11.piv.tokens.yubikey import YubicoIns
from pivp11.report import command_names
from pivp11.report.report_file import Exchange
from pivp11.system.record import replace
from pivp11.virtual.applets.base import Refusal
from pivp11.virtual.state import CardState, Likeness, has_piv


def _mark(state: CardState, ask: str) -> int:
    """Of the object, key or secret that the command is about. A rule ends when that changes."""
    _, ins, *rest = ask.split()
    subject: object = None
    if int(ins, 16) == Ins.GET_DATA:
        subject = state.objects.get(int("0" + "".join(rest[2:])[4:], 16))
    elif int(ins, 16) in (Ins.GENERAL_AUTHENTICATE, YubicoIns.GET_METADATA):
        reference = int(rest[1], 16)
        key, secret = state.keys.get(reference), state.secrets.get(reference)
        subject = (key and key.pkcs8) or (secret and secret.value)
        subject = state.admin_key if reference == slots.ADMIN_KEY else subject
    return zlib.crc32(repr(subject).encode())


def _name(place: str, ask: str, after_pin: bool) -> str:
    return f"{place}: {ask}, after the PIN" if after_pin else f"{place}: {ask}"


def add_rule(state: CardState, exchange: Exchange, answer: bytes) -> None:
    """With no answer, the card's own stands."""
    assert state.like is not None
    name = _name(exchange.place, exchange.ask, exchange.after_pin)
    state.like.rules[name] = _mark(state, exchange.ask).to_bytes(4) + answer


class Playing:
    def __init__(self, state: CardState) -> None:
        """From a reset."""
        self._state, self._place = state, command_names.PIV if has_piv(state.profile) else ""

    @property
    def _like(self) -> Likeness:
        return self._state.like or Likeness()

    def _rule(self, command: Command, after_pin: bool) -> bytes | None:
        if command.ins == Ins.GENERAL_AUTHENTICATE and command.p2 not in self._state.keys:
            command = replace(command, data=command_names.PROBE)
        ask, place = command_names.ask_of(command), command_names.place_for(command, self._place)
        rule = self._like.rules.get(_name(place, ask, after_pin))
        return rule[4:] if rule and int.from_bytes(rule[:4]) == _mark(self._state, ask) else None

    def ends_login(self, command: Command) -> bool:
        is_in_piv = self._place == command_names.PIV
        return self._like.select_ends_login and is_in_piv and command.ins == Ins.SELECT

    def answer(self, command: Command, is_verified: bool, own: Callable[[], Reply]) -> Reply:
        rule = self._rule(command, False)
        if is_verified:
            is_lifted = rule and int.from_bytes(rule[-2:]) in command_names.NEEDS_PIN
            later = self._rule(command, True)
            if later is not None or is_lifted or command.ins in command_names.KEY_USES:
                rule = later
        reply = Reply(rule[:-2], int.from_bytes(rule[-2:])) if rule else None
        if reply is None or reply.ok:  # it must select, and log out, all the same
            said = own()
            reply = reply or said
        if reply.ok:
            self._place = command_names.place_after(command, self._place)
        return reply

    def sized(self, command: Command, reply: Reply) -> tuple[Reply, int]:
        """The reply, and how much of it goes in one short APDU. Raises Refusal."""
        habit, le = self._like.short_le, command.le or SHORT
        if command.ins == Ins.GET_DATA and le < min(len(reply.data), SHORT):
            if habit == "cut":
                reply = Reply(reply.data[:le], reply.status)
            elif habit == "ignored":
                le = SHORT
            elif habit not in ("obeyed", "not tried"):
                status = int(habit, 16)
                if status == Status.WRONG_LE:
                    status |= min(len(reply.data), SHORT) % SHORT
                raise Refusal(status)
        return reply, min(le, self._like.block)
