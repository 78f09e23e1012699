"""An owner of two tokens, who does jobs in bad circumstances and believes every message."""

import os
import re
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

from pivp11.cryptoki import constants as ck
from pivp11.keys.operations.software_key import SoftwareKey
from pivp11.piv.admin import ciphers
from pivp11.piv.standard import slots
from pivp11.virtual.state import StoredKey
from support import cards, quirks
from support.desk import Reader, Terminal, command, plugged, read_only_disk
from support.owner_jobs import meddle, mislabelled
from support.owning import blank, keep_unmarked, protect
from support.p11 import Failure, Module

KINDS = ("5.7.1", "5.7.4", "5.4.3", "4.3.7", "CanoKey")
_SECRETS = {0x80: "PIN", 0x81: "PUK"}
_EVERYTHING = "all that is on the token"
_SLOT_OF = {cards.tag_of(slot.name): slot.name for slot in slots.ALL}


class Broken(AssertionError):
    """An invariant, by its name."""


def require(holds, invariant, detail=""):
    if not holds:
        raise Broken(invariant, detail)


@dataclass(frozen=True)
class Circumstances:
    faults: tuple = ()
    consent: str = "yes"  # or "no", or "force"
    choice: str = "reader"  # or "serial", "blank serial", or "held": none, and gpg has this token
    meddling: tuple | None = None  # at which prompt, how, and in which slot
    disk_fails: bool = False


def make_token(kind, contents, admin, number):
    firmware = "5.7.1" if kind == "CanoKey" else kind
    state = blank(firmware)
    if contents == "one bare key":
        state.keys[0x9A] = StoredKey(cards.pooled_key("P-256", 10 * number).pkcs8)
    elif contents != "blank":
        issued = cards.issue("yubikey", algorithm="P-256", retired=1, skip=10 * number)
        state.objects, state.keys = issued.objects, issued.keys
        state.secrets[0x80].value = b"864209"
    if contents == "bare keys":
        for slot in ("9A", "9D", "82"):
            del state.objects[cards.tag_of(slot)]
        state.objects.pop(0x5FC10C, None)
    if kind == "CanoKey":
        return quirks.canokey(cards.Card(state))
    keepers = {"protected": protect, "derived": quirks.derive_admin_key, "unmarked": keep_unmarked}
    return cards.Card(keepers[admin](state) if admin in keepers else state)


def things(state):
    """All that is on a token, under the names that messages use."""
    found = {f"the key in {each:X}": key.pkcs8 for each, key in state.keys.items()}
    for tag, data in state.objects.items():
        found[f"the certificate in {_SLOT_OF[tag]}" if tag in _SLOT_OF else f"object {tag:02X}"] = (
            data
        )
    for reference, name in _SECRETS.items():
        found[f"the {name}"] = state.secrets[reference].value
        found[f"the tries of the {name}"] = state.secrets[reference].tries
    return found | {"the administration key": (state.admin_key, state.admin_algorithm)}


def _named(start, said):
    """The things that a message lists after these words."""
    lists = re.findall(rf"{start} ([^.]*)", re.sub(r" \([^)]*\)", "", said))
    return {name for each in lists for name in re.split(", | and ", each)}


def _derive(pin):
    return quirks.derived_from(pin.encode())


class Owner:
    """Of one token, with the other beside it."""

    def __init__(self, card, other):
        self.card, self.other, self.state = card, other, card.state
        self.pin, self.puk = (self.state.secrets[each].value.decode() for each in _SECRETS)
        self._stranded = None  # an administration key that was given up, or whose PIN was told

    def do(self, make, slot, circumstances, follows_advice=True):
        self.new_key = SoftwareKey.generate("P-256")
        self.new_secret = f"{int.from_bytes(os.urandom(3)) % 10**6:06}77"
        self._job, self._slot, self._lost, self.is_again = make(self, slot), slot, set(), False
        self._name, self._first = make.__name__, {key.pkcs8 for key in self.state.keys.values()}
        self._attempt(circumstances)
        if (
            follows_advice
            and not self.succeeded
            and re.search(r"(try|run this) again", self.said, re.I)
        ):
            self._follow_advice(circumstances)

    def _follow_advice(self, circumstances):
        if "same two" in self.said and self.pin == self.new_secret:
            return
        if "before you" in self.said or "--new-key-file" in self.said:  # they look first
            return
        said, self.is_again = self.said, True
        self._attempt(Circumstances(consent=circumstances.consent))
        require(len(self._lost) < 2 or "reset" in self._name, "advice is safe", said)
        if "to finish" in said and circumstances.consent != "no":
            is_asking = re.search("This (destroys|re)|no certificate yet", self.said)
            require(
                self.succeeded or is_asking or self._cannot(), "advice helps", (said, self.said)
            )

    def _cannot(self):
        """The fault had hidden that the job is beyond this token."""
        return re.search("no place|room for|cannot|not blank|history repair", self.said)

    def meanwhile(self):
        self._prompts += 1
        if self._meddling and self._meddling[0] == self._prompts:
            meddle(*self._meddling[1:], self.state, self._before)

    def _agree(self, loss):
        """To the loss of the keys that are in the slots which it names."""
        named = re.findall(r"\b(9[0-9A-E]|8[2-9A-F])\b", loss) if "destroys" in loss else []
        self._agreed |= {key.pkcs8 for s, key in self.state.keys.items() if f"{s:X}" in named}
        self._named |= set(named)
        if "derived from the old PIN" in loss:
            self._stranded = self.state.admin_key

    def _admin_key(self):
        """As the owner would type it."""
        known = [path.read_text().strip() for path in Path().glob("admin-*")]
        return next(
            (key for key in known if key == self.state.admin_key.hex()), ciphers.DEFAULT.hex()
        )

    def _command(self, readers, how):
        answers = dict.fromkeys(("New P",), self.new_secret) | {"Subject": "Owner"}
        answers |= {"PIN": self.pin, "Old PIN": self.pin, "PUK": self.puk}
        answers["Administration key"] = self._admin_key()
        choice = {
            "serial": ["--serial", str(self.state.serial)]
            if self.state.firmware >= b"\5"
            else None,
            "blank serial": ["--serial", ""],
            "held": [],
        }.get(how.choice)
        words = self._job.action.split() + ["--force"] * (how.consent == "force")
        words += ["--reader", "Reader 0"] if choice is None else choice
        terminal = Terminal(answers, how.consent == "yes", self.meanwhile, self._agree)
        result = command(words, *readers, terminal=terminal)
        return result.exit_code == 0, result.stderr

    def _call(self, readers, how):
        """A host would hand the engine an interrupt only in the Python that pivp11 is in."""
        if how.consent != "no" and self._job.needs_officer:
            self._agree(f"destroys {self._slot}")
        notices, module = [], Module()
        with (
            plugged(*readers),
            mock.patch("pivp11.system.log.notice", lambda text, **_: notices.append(text)),
        ):
            try:
                session = module.start().open(writable=True)
                if self._job.needs_officer:
                    is_typed = self._admin_key() == self.state.admin_key.hex()
                    session.login(self._admin_key() if is_typed else self.pin, ck.CKU_SO)
                self._job.action(session)
                done = True
            except Failure as failure:
                require(failure.code != "GENERAL_ERROR", "nothing crashes")
                done = False
                notices = notices or ["Nothing was changed."]  # as a bare error code implies
            finally:
                self._has_rights = self.card.piv.is_admin
                module.code("Finalize", None)
        return done, " ".join(notices)

    def _attempt(self, how):
        is_call = callable(self._job.action)
        self._before, other = cards.snapshot(self.state), things(self.other.state)
        self._agreed, self._named = set(), set()
        self._prompts, self._meddling = 0, how.meddling
        self.other.clear()
        faults = [f for f in how.faults if not (is_call and f.kind.startswith("interrupted"))]
        reader = Reader(self.card, *faults, is_held=how.choice == "held")
        readers = reader, Reader(self.other)
        Path("pin").write_text(self.pin)
        Path("puk").write_text(self.puk)
        Path("settings").write_text("allow_overwrite = true" * (how.consent != "no"))
        with ExitStack() as stack:
            stack.enter_context(mock.patch.dict(os.environ, PIVP11_CONFIG="settings"))
            if how.disk_fails:
                stack.enter_context(read_only_disk())
            self.succeeded, self.said = (self._call if is_call else self._command)(readers, how)
        has_rights = self._has_rights if is_call else self.card.piv.is_admin
        self.card.reset()
        is_untouched = things(self.other.state) == other and not self.other.pins
        require(is_untouched and not self.other.sent(0x24), "the other token is untouched")
        self._check_keys()
        for reference, each in self._before.secrets.items():
            is_kept = reader.fewest_tries[reference] >= each.tries
            require(is_kept or "reset" in self._name, "the right secret costs no try", self.said)
        if self.succeeded:
            try:
                self._job.check(self._before, self.state)
            except (AssertionError, KeyError, ValueError) as problem:
                raise Broken("exit 0 means that it happened", repr(problem)) from problem
        else:
            self._check_message()
        # Only a card that has gone, or that will not listen, can be left halfway.
        if all(fault.names in (("47", "FE"), ("F6",)) and fault.kind != "lost" for fault in faults):
            wrong = mislabelled(self.state) - mislabelled(self._before)
            is_told = self._name in ("C_DestroyObject", "key_delete", "history_rotate")
            require(not wrong or is_told, "a certificate stays with its key", (wrong, self.said))
        self._learn_secrets()
        require(self._can_find_admin_key(), "the administration key can be found", self.said)
        require(not has_rights, "the administrator's rights end", self.said)

    def _check_keys(self):
        before = {key.pkcs8: f"{slot:X}" for slot, key in self._before.keys.items()}
        lost = set(before) - {key.pkcs8 for key in self.state.keys.values()}
        self._lost |= lost & self._first
        # A reset names the slots, and destroys whatever they hold.
        unasked = [before[key] for key in lost - self._agreed]
        unasked = [slot for slot in unasked if not ("reset" in self._name and slot in self._named)]
        require(not unasked, "no key goes without consent", (unasked, self.said))

    def _check_message(self):
        before, now, said = things(self._before), things(self.state), self.said
        changed = {name for name in before | now if before.get(name) != now.get(name)}
        if "nothing was changed" in said.lower():
            require(not changed, "the message agrees with the card", (changed, said))
        told, surely = _named("[Tt]his changed", said), _named("This changed", said)
        unsaid = [name for name in changed - told if not self._is_implied(name, before, now, told)]
        require(not unsaid, "every change is told", (unsaid, said))
        untrue = [name for name in surely - changed if not self._was_rewritten(name, now, changed)]
        require(not untrue, "the message agrees with the card", (untrue, said))

    def _is_implied(self, name, before, now, told):
        """A right secret, and a new one, get their tries back."""
        is_back = "tries" in name and (now[name] > before[name] or name[13:] in told)
        return is_back or _EVERYTHING in told

    def _was_rewritten(self, name, now, changed):
        """With what it had: a secret can be set to itself, and a key imported over itself."""
        if name.startswith("the key in "):
            slot = int(name[-2:], 16)
            return self.state.keys.get(slot) is not self._before.keys.get(slot)
        if name in ("the PIN", "the PUK") and self._name != "token_retries":
            return now[name] == self.new_secret.encode()
        is_factory = (now["the PIN"], now["the PUK"]) == (b"123456", b"12345678")
        return is_factory and (name == _EVERYTHING or name.endswith(("the PIN", "the PUK")))

    def _learn_secrets(self):
        """The owner has the old ones, and those of which success or a message has told."""
        said, done = self.said, self.succeeded
        is_factory = "123456" in said or (done and self._name in ("token_reset", "token_retries"))
        for reference, name in _SECRETS.items():
            known = {getattr(self, name.lower())}
            if done or re.search(f"changed [^.]*the {name}|[Kk]eep both", said):
                known.add(self.new_secret)
            if is_factory:
                known |= {"123456", "12345678"}
            value = self.state.secrets[reference].value.decode()
            require(value in known, "advice is safe", f"nothing tells of the new {name}: {said}")
            setattr(self, name.lower(), value)
        if "follows the new PIN" in said and self.state.admin_key == _derive(self.new_secret):
            self._stranded = self.state.admin_key

    def _can_find_admin_key(self):
        key, objects = self.state.admin_key, self.state.objects
        is_marked = quirks.SALT in objects.get(0x5FFF00, b"")
        return (
            key.hex() == self._admin_key()
            or key in objects.get(0x5FC109, b"")
            or (is_marked and key in (_derive(self.pin), _derive("123456")))
            or key == self._stranded
        )
