"""The administration key, 9B: proving it, replacing it, and where a token keeps it."""

import os
import time
from collections.abc import Callable
from contextlib import suppress

from pivp11 import containers
from pivp11.card import answers
from pivp11.card.answers import Answer
from pivp11.card.credential import TouchRule
from pivp11.errors import (
    Cancelled,
    CardError,
    ContactRequired,
    CouldNotTell,
    LoginRequired,
    Malformed,
    UnjudgedKey,
    Unsupported,
    WrongPin,
)
from pivp11.iso7816 import tlv
from pivp11.iso7816.apdu import Command, Reply, Status
from pivp11.piv.admin import ciphers
from pivp11.piv.admin.key_objects import AdminData, Protected
from pivp11.piv.standard import slots
from pivp11.piv.standard.commands import (
    AUTHENTICATION_TEMPLATE,
    CHALLENGE,
    RESPONSE,
    WITNESS,
    PivEdge,
    authentication,
    has_head,
    unwrap,
)
from pivp11.piv.tokens import yubikey
from pivp11.piv.tokens.extensions import Extensions
from pivp11.piv.tokens.kinds import names_yubikey
from pivp11.piv.tokens.yubikey import TOUCH_SECONDS, YubicoIns
from pivp11.system import log

ADMIN = "administration key"
_TOUCH_CODES = {TouchRule.NEVER: 0xFF, TouchRule.ALWAYS: 0xFE, TouchRule.CACHED: 0xFD}
_REFUSALS = (Status.SECURITY_NOT_SATISFIED, Status.CONDITIONS_NOT_SATISFIED)


def _content(tag: int, data: bytes) -> bytes:
    try:
        return unwrap(tag, data) if data else b""
    except Malformed:  # another maker's use of the tag
        return data


def _not_touched(or_wrong: bool = False) -> Cancelled:
    doubt = ", or else the key is wrong" if or_wrong else ""
    return Cancelled(
        f"The administration key waits for a touch, and the token was not touched in time{doubt}; "
        "try again, and touch it when it blinks."
    )


class Administration:
    def __init__(self, edge: PivEdge, extensions: Extensions, on_shown: Callable[[], None]) -> None:
        """`on_shown` is told before the card may grant the rights, which must then be ended."""
        self._edge, self._extensions, self._on_shown = edge, extensions, on_shown
        self._algorithm = ciphers.TDES
        self.touch: TouchRule | None = None  # after `authenticate`; None if the token cannot say

    def admin_data(self) -> AdminData:
        """Raises CouldNotTell."""
        edge, extensions = self._edge, self._extensions
        if not extensions.kind.has_admin_data:
            return AdminData(has_place=False)
        try:
            data = edge.get_data(yubikey.ADMIN_DATA, public=answers.KNOWN_OBJECT)
        except CouldNotTell:
            if self._knows_yubicos_tags():
                raise
            data = edge.get_data(yubikey.ADMIN_DATA)
        # A CanoKey whose ATR we do not see says that it is 5.7, and cannot move a key.
        is_canokey = not data and (extensions.version or ()) >= (5, 7) and not extensions.can_move()
        return AdminData(_content(yubikey.ADMIN_DATA, data or b""), not is_canokey)

    def _knows_yubicos_tags(self) -> bool:
        """If it does, to call one of them wrong is a fault, and no word for "absent"."""
        if self._extensions.version is None or names_yubikey(self._edge.plain.connection.atr):
            return True
        with suppress(CouldNotTell):
            tag = yubikey.ATTESTATION_CERTIFICATE
            self._edge.get_data(tag, has_head, public=answers.KNOWN_OBJECT)
            return True
        return False

    def protected(self) -> Protected:
        """Needs the PIN."""
        data = self._edge.get_data(containers.PRINTED.tag) or b""
        return Protected(_content(containers.PRINTED.tag, data))

    def may_keep_key(self, kept: AdminData) -> bool:
        """With no mark in `kept`: pivy and yubikey-agent set none. It takes no PIN to ask.

        Raises CouldNotTell.
        """
        try:
            return not kept.has_place or bool(self.protected().content)
        except LoginRequired:  # a token says that only of an object that it has
            return True

    def algorithm(self) -> int:
        """A token from before metadata has only TDES."""
        named = self._extensions.describe(slots.ADMIN_KEY).get(yubikey.ALGORITHM, b"")
        return next((each for each in named if each in ciphers.KEY_SIZES), ciphers.TDES)

    @property
    def proved_algorithm(self) -> int:
        """After `authenticate`."""
        return self._algorithm

    def is_default(self) -> bool:
        """Yubico's key. Trying it costs nothing, where a token cannot say or means its own."""
        said = self._extensions.describe(slots.ADMIN_KEY).get(yubikey.IS_DEFAULT)
        if said is None or not self._extensions.kind.factory_secrets:
            return self.takes(ciphers.DEFAULT)
        return said == b"\1"

    @property
    def _needs_touch(self) -> bool:
        return self.touch not in (None, TouchRule.NEVER)

    def _witness(self, algorithms: list[int]) -> bytes:
        """Asking for one costs nothing, and so tells TDES from AES-192."""
        for algorithm in algorithms:
            self._algorithm, started = algorithm, time.monotonic()
            request = authentication(algorithm, slots.ADMIN_KEY, tlv.encode(WITNESS))
            outcome = self._edge.ask(answers.WITNESS, request, None, tlv.starts_whole)
            status = outcome.reply.status
            waited = time.monotonic() - started > TOUCH_SECONDS
            if status in _REFUSALS and (waited or self._extensions.version):
                raise _not_touched()  # no key has been judged yet
            if status == Status.NOT_SUPPORTED and self._edge.contactless:
                raise ContactRequired
            if outcome.answer is Answer.UNKNOWN:
                raise CardError(f"check the {ADMIN}", status)
            if outcome.answer is Answer.YES:
                return tlv.find(outcome.reply.data, AUTHENTICATION_TEMPLATE, WITNESS)
        raise UnjudgedKey(status)

    def shows_cipher(self, cipher: int) -> bool:
        """By a witness in it, which takes no key. False proves nothing."""
        with suppress(UnjudgedKey):
            return bool(self._witness([cipher]))
        return False

    def _respond(self, key: bytes, witness: bytes, challenge: bytes) -> Reply:
        if len(witness) != len(challenge):
            raise Malformed("the card's witness has the wrong length")
        clear = ciphers.decrypt(self._algorithm, key, witness)
        parts = tlv.encode(WITNESS, clear), tlv.encode(CHALLENGE, challenge)
        self._on_shown()
        return self._edge.channel.exchange(authentication(self._algorithm, slots.ADMIN_KEY, *parts))

    def _offer(self, key: bytes, algorithms: list[int]) -> int | None:
        """The status of a refusal that is worth a second offer. None if both sides have the key."""
        witness = self._witness(algorithms)
        if ciphers.KEY_SIZES[self._algorithm] != len(key):
            raise WrongPin(None, ADMIN)
        ours, started = os.urandom(ciphers.block_size(self._algorithm)), time.monotonic()
        reply = self._respond(key, witness, ours)
        if reply.status >> 8 == 0x63 or reply.status == Status.BLOCKED:  # it counts tries
            raise WrongPin(None, ADMIN)
        waited = time.monotonic() - started > TOUCH_SECONDS
        if reply.status in _REFUSALS and (waited or self._needs_touch):
            raise _not_touched(or_wrong=not waited)
        if reply.status in (*_REFUSALS, Status.WRONG_DATA):
            return reply.status
        if not reply.ok:
            raise CardError(f"check the {ADMIN}", reply.status)
        if reply.data or self._extensions.version:
            fields = tlv.fields(tlv.find(reply.data, AUTHENTICATION_TEMPLATE))
            proof = fields.get(RESPONSE, fields.get(WITNESS))
            is_proved = proof == ciphers.encrypt(self._algorithm, key, ours)
        else:  # uTrust proves nothing. It is sent no key, and must at least refuse a wrong one.
            offers = os.urandom(len(key)), key
            taken = [self._respond(k, self._witness([self._algorithm]), ours).ok for k in offers]
            is_proved = taken == [False, True]
        if not is_proved:
            raise Malformed("the card did not prove that it has the administration key")
        return None

    def authenticate(self, key: bytes) -> None:
        """Mutual: the card must prove that it has the key too, before it is sent a private one."""
        self._edge.ensure_selected()
        facts = self._extensions.describe(slots.ADMIN_KEY)
        self.touch = yubikey.TOUCH_RULES.get(int.from_bytes(facts.get(yubikey.POLICY, b"")[1:]))
        if self._needs_touch:
            log.ask_for_touch()
        named = facts.get(yubikey.ALGORITHM) or ciphers.KEY_SIZES
        algorithms = [each for each in named if ciphers.KEY_SIZES.get(each) == len(key)]
        if not algorithms:
            raise WrongPin(None, ADMIN)
        # Where the token names none, a witness in another cipher shows that the key is wrong.
        algorithms += [each for each in named if each in ciphers.NAMES and each not in algorithms]
        if self._offer(key, algorithms) and (status := self._offer(key, [self._algorithm])):
            is_judged = status in (*_REFUSALS, *self._extensions.kind.wrong_key)
            raise WrongPin(None, ADMIN) if is_judged else UnjudgedKey(status)

    def is_key(self, key: bytes) -> bool:
        """If so, we have the administrator's rights. Raises CouldNotTell, and costs no PIN try."""
        try:
            self.authenticate(key)
        except UnjudgedKey:
            raise CouldNotTell(f"The card would not check its {ADMIN}; try again.") from None
        except WrongPin:
            return False
        return True

    def takes(self, key: bytes) -> bool:
        """False proves nothing: only for a caller that then tries another key."""
        with suppress(WrongPin):
            self.authenticate(key)
            return True
        return False

    def replace_key(self, key: bytes, algorithm: int | None = None) -> None:
        """After `authenticate`. The touch rule stays as it is, and by default the cipher."""
        cipher = algorithm or self._algorithm
        data = bytes([cipher]) + tlv.encode(slots.ADMIN_KEY, key)
        touch = _TOUCH_CODES[self.touch or TouchRule.NEVER]
        reply = self._edge.channel.exchange(
            Command(YubicoIns.SET_MANAGEMENT_KEY, 0xFF, touch, data)
        )
        if reply.status in (Status.WRONG_DATA, Status.WRONG_LENGTH) and cipher != self._algorithm:
            raise Unsupported(
                f"This token takes no {ciphers.NAMES[cipher]} {ADMIN}; choose another algorithm."
            )
        if not reply.ok:
            raise CardError(f"take a new {ADMIN}", reply.status)
