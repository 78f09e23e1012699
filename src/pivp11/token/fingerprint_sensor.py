"""A token's own fingerprint sensor, as on a YubiKey Bio."""

from pivp11.card import pin
from pivp11.card.credential import KeySlot
from pivp11.errors import NoMatch
from pivp11.iso7816 import tlv
from pivp11.piv.application import PivApplication
from pivp11.piv.standard import fingerprint
from pivp11.piv.tokens import yubikey
from pivp11.system import log
from pivp11.token.transactions import Link


class Sensor:
    def __init__(self, link: Link) -> None:
        self.has_failed_a_key = False  # one that takes only the PIN
        self._link = link
        self._tries: list[int | None] = []  # empty until it has been asked for

    def _piv(self) -> PivApplication:
        piv = self._link.use(self._link.applications[0])
        assert isinstance(piv, PivApplication)
        return piv

    def tries_left(self) -> int | None:
        """None if there is no sensor, or it knows no finger. Raises CouldNotTell."""
        main = self._link.applications[0]
        if not (isinstance(main, PivApplication) and main.kind.may_have_sensor):
            return None
        known = self._tries
        if not known:
            facts = self._link.run(lambda: self._piv().extensions.describe(yubikey.SENSOR))
            tries = facts.get(yubikey.TRIES)
            is_ready = facts.get(fingerprint.IS_ENROLLED) == b"\1"
            known = self._tries = [tries[0] if tries and is_ready else None]
        return known[0]

    def pin_was_proved(self) -> None:
        """That unblocks it. Otherwise nothing is asked again: it could use up a VERIFY."""
        if self._tries == [0]:
            self._tries = []

    def match(self) -> None:
        """This and the rest are called within a transaction."""
        piv = self._piv()
        self._tries = []  # another program may have sent the PIN
        before = self.tries_left()
        if not before:
            raise NoMatch(0)
        piv.edge.ensure_selected()
        self._tries = []
        log.notice("Put your finger on the key's sensor.", terminal_only=True)
        fingerprint.present(piv.edge.channel, fingerprint.PRIMARY, fingerprint.USE_SENSOR, False)
        self._tries = [before]  # at least

    def has_matched(self) -> bool:
        return pin.state_in(self._piv().edge.ask_pin(fingerprint.PRIMARY).reply).verified

    def opens(self, slot: KeySlot) -> bool:
        listed = self._piv().extensions.listing(slot).data
        policy = tlv.fields(listed).get(yubikey.POLICY, b"")
        opens = int.from_bytes(policy[:1]) in yubikey.FINGER_RULES
        self.has_failed_a_key |= not opens
        return opens
