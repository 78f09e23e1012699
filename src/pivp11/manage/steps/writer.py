"""Each write to a PIV card: recorded before it is sent, read back, and mended if it fails.

All of these are called within a transaction, and may be called again.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

from pivp11 import containers
from pivp11.card.answers import Answer
from pivp11.card.cache import CardCache
from pivp11.card.credential import KeySlot
from pivp11.containers import KEY_HISTORY, stored_certificate
from pivp11.errors import CardFull, CouldNotTell, Malformed, NoPlace, NotDone, Overtaken
from pivp11.keys.certificates.certificate import Certificate
from pivp11.keys.operations.software_key import SoftwareKey
from pivp11.keys.public import PublicKey
from pivp11.manage.steps import key_history
from pivp11.manage.steps.key_trials import holds
from pivp11.manage.steps.slot_evidence import Occupancy, is_as_before
from pivp11.manage.steps.stored_admin_key import WithPin, administration_of, as_user
from pivp11.manage.steps.write_record import Record
from pivp11.piv import offcard_store, placeholder_certificate
from pivp11.piv.admin import write_commands
from pivp11.piv.admin.admin_key import ADMIN
from pivp11.piv.admin.write_commands import Management
from pivp11.piv.standard import history, slots
from pivp11.piv.standard.history import KeyHistory
from pivp11.token.token import Token

Mends = dict[str, Callable[[], None]]  # run after a failure, the latest first
ADMIN_KEY = f"the {ADMIN}"
NO_HISTORY = "This card's Key History cannot be written, so other software may not see the key."
_CERTIFICATE_ROOM = 2048  # a little over SP 800-73-4's least capacity
SLOT_OF = {container.tag: slot for slot, container in slots.CERTIFICATES.items()}
CONTAINERS = {each.tag: each for each in (*containers.PIV, *slots.CERTIFICATES.values())}


def key_in(slot: KeySlot) -> str:
    return f"the key in {slot.name}"


def title(tag: int) -> str:
    known = CONTAINERS.get(tag)
    return f"{tag:02X} ({known.label})" if known else f"{tag:02X}"


def _object(tag: int) -> str:
    return f"the certificate in {SLOT_OF[tag].name}" if tag in SLOT_OF else f"object {title(tag)}"


class Writer:
    def __init__(self, token: Token, record: Record, mends: Mends) -> None:
        self.token, self.record, self.piv = token, record, token.require_piv()
        self.card, self.administration = Management(self.piv.edge), administration_of(token)
        self.with_pin: WithPin = as_user(token)
        self.admin_key: bytes | None = None
        self.made: dict[KeySlot, PublicKey | None] = {}  # None where the result is not known
        self.mends = mends
        self._authorised_at = -1
        self._first: dict[int, bytes | None] = {}  # each object before this run; None if damaged
        self._whole: dict[int, bytes] = {}  # and as it last was, undamaged
        self._first_key: tuple[bytes, int] | None = None  # with its cipher
        self._next_key: tuple[bytes, int] | None = None  # sent, and not yet seen to be taken

    def authorise(self) -> None:
        """Gets the administrator's rights, and so learns which key the card has."""
        card, sent = self.administration, self._next_key
        if sent and card.takes(sent[0]) and card.proved_algorithm == sent[1]:
            self.admin_key = sent[0]
        else:
            assert self.admin_key is not None
            card.authenticate(self.admin_key)
        now = self.admin_key, card.proved_algorithm
        self._first_key, self._next_key = self._first_key or now, None
        self.record.settle(ADMIN_KEY, now != self._first_key)
        self._authorised_at = self.piv.edge.selections

    def _keep_rights(self) -> None:
        """A read that failed since may have had the application selected again."""
        if self._authorised_at != self.piv.edge.selections:
            self.authorise()

    def replace_admin_key(self, key: bytes, cipher: int | None = None, until: str = "") -> None:
        """With `until`, the old one is put back unless that thing has changed too."""
        card, record = self.administration, self.record
        wanted = key, cipher or card.proved_algorithm

        def mend() -> None:
            if record[ADMIN_KEY] is Answer.UNKNOWN or (until and until not in record):
                self.authorise()
            if until and until not in record and self._first_key:
                self.replace_admin_key(*self._first_key)

        if (self.admin_key, card.proved_algorithm) == wanted:
            return
        self._keep_rights()
        self.mends.setdefault(ADMIN_KEY, mend)
        if wanted == self._first_key:
            record.mark(ADMIN_KEY, Answer.UNKNOWN)
        self._next_key = wanted
        with record.sending(ADMIN_KEY):
            card.replace_key(*wanted)
        self.authorise()
        if (self.admin_key, card.proved_algorithm) != wanted:
            raise NotDone(f"take the new {ADMIN}")

    def get(self, tag: int) -> bytes | None:
        """An object's content. Empty if there is none, and None if it is damaged."""
        with suppress(Malformed):
            return self.with_pin(partial(self.card.get, tag))
        return None

    def put(self, tag: int, content: bytes, until: str = "") -> None:
        """Empty content deletes. With `until`, it is undone unless that thing has changed too."""
        thing, record, now = _object(tag), self.record, self.get(tag)
        first = self._first.setdefault(tag, now)
        if now != content:
            self._keep_rights()
            if now is not None and (now or thing not in self.mends):
                self._whole[tag] = now
            self.mends.pop(thing, None)
            self.mends[thing] = partial(self._mend_object, tag, content, until)
            if content == first:
                record.mark(thing, Answer.UNKNOWN)
            record.doubt(thing)
            if tag in SLOT_OF:
                self.piv.will_store(SLOT_OF[tag], content)
            try:
                self.with_pin(partial(self.card.put, tag, content))
            except NoPlace:
                record.settle(thing, now != first)
                raise
            finally:
                self._forget(tag)
        record.settle(thing, content != first)
        if not until:
            self.mends.pop(thing, None)

    def _mend_object(self, tag: int, content: bytes, until: str) -> None:
        """CanoKey writes block by block, so a write that failed can have destroyed the old."""
        now, first = self.get(tag), self._first[tag]
        if now in (first, content, self._whole.get(tag)):
            self.record.settle(_object(tag), now != first)
        elif now:  # another program's
            return
        is_undone = until and until not in self.record
        wanted = first if is_undone else content if now == content else self._whole.get(tag)
        if wanted is not None and wanted != now:
            self.authorise()
            self.put(tag, wanted)

    def _forget(self, tag: int) -> None:
        if tag in SLOT_OF:
            self.token.reload(SLOT_OF[tag])
            return
        self.token.reload_objects()
        if tag == containers.CCC.tag:
            self.forget_cache()
        if tag == containers.CHUID.tag:
            self.piv.identity.learn_chuid()

    def forget_cache(self) -> None:
        """What is remembered of the card as a whole, such as its CCC and its PUK's count."""
        CardCache(self.piv.card_id, self.token.settings).clear()

    def certificate(self, slot: KeySlot) -> Certificate | None:
        """The one on the card, which may be a placeholder."""
        with suppress(Malformed):
            return self.piv.certificates.get(slot)
        return None

    def keep_certificate(self, slot: KeySlot, unless: bytes | None = None) -> None:
        """On this machine, before it leaves the card."""
        old = self.certificate(slot)
        if old and old.der != unless and not placeholder_certificate.is_placeholder(old):
            try:
                offcard_store.keep_replaced(old)
            except OSError as problem:
                why = "and the old certificate must be kept there; XDG_DATA_HOME moves that folder"
                raise OSError(
                    problem.errno, f"{problem.strerror}, {why}", problem.filename
                ) from None

    def put_certificate(self, slot: KeySlot, der: bytes | None, until: str = "") -> None:
        old, tag = self.certificate(slot), slots.CERTIFICATES[slot].tag
        if der is None:
            self.put(tag, b"", until)
            return
        content = stored_certificate.encode(der)
        if old and old.der == der and _object(tag) not in self.record:
            return
        if not old and self.piv.kind.objects_never_grow:
            # On a chip that frees no memory, an object never outgrows its first content.
            with suppress(CardFull):
                self.put(tag, content.ljust(_CERTIFICATE_ROOM, b"\0"), until)
        try:
            self.put(tag, content, until)
        except CardFull:  # a YubiKey holds 3,052 bytes in one object
            try:
                self.put(tag, stored_certificate.encode(der, compressed=True), until)
            except CardFull:
                raise CardFull(
                    f"The certificate, of {len(der)} bytes, does not fit on the card; "
                    "once its key is there, `pivp11 history import` keeps it on this machine."
                ) from None

    def check_room(self, slot: KeySlot, der: bytes) -> None:
        """Before the slot's key goes, a certificate that may be too large is tried there."""
        tag = slots.CERTIFICATES[slot].tag
        if len(der) > _CERTIFICATE_ROOM and not self.made.get(slot):
            self.put_certificate(slot, der, until=key_in(slot))
            if (first := self._first.get(tag)) is not None:
                self.put(tag, first)

    def show(self, slot: KeySlot, key: PublicKey) -> None:
        """Gives the key a placeholder, unless the slot's certificate is its own."""
        old = self.certificate(slot)
        if not (old and old.certifies(key)):
            self.put_certificate(slot, placeholder_certificate.make(key, self.token.name))

    def unlink(self, slot: KeySlot) -> None:
        """From the certificate that this machine keeps for the key that the slot had."""
        try:
            if self.piv.card_id:
                offcard_store.drop_certificate(self.piv.card_id, slot)
        except OSError as problem:
            self.record.note(f"{problem.filename} is out of date, and could not be removed.")
        self.token.reload(slot)

    def put_history(self, true: KeyHistory) -> None:
        try:
            if key_history.differs(self.token, true):
                if self.piv.kind.counts_retired_keys:  # and would ignore the write
                    raise NoPlace("This card makes up its own Key History, which names no server.")
                self.put(KEY_HISTORY.tag, history.encode(true))
        except NoPlace:
            if true.url or true.off_card:
                raise
            self.record.note(NO_HISTORY)

    def generate(
        self, slot: KeySlot, before: Occupancy, algorithm: str, policy: bytes
    ) -> PublicKey:
        made = self.made.get(slot)
        send = partial(self.card.generate, slot, algorithm, policy)
        return made or self._put_key(slot, before, None, send)

    def import_key(self, slot: KeySlot, before: Occupancy, key: SoftwareKey, policy: bytes) -> None:
        def send() -> PublicKey:
            self.card.import_key(slot, key, policy)
            return key.public_key

        if not self.made.get(slot):
            may_try = not write_commands.asks_for_touch(policy)
            self._put_key(slot, before, key.public_key, send, may_try and self.token.login.active)

    def _put_key(
        self,
        slot: KeySlot,
        before: Occupancy,
        wanted: PublicKey | None,
        send: Callable[[], PublicKey],
        may_try: bool = False,
    ) -> PublicKey:
        """`may_try` says that the key can be proved by using it, with no PIN or touch unasked."""
        thing, token = key_in(slot), self.token
        mend = partial(self._mend_key, slot, before, wanted, self.record[thing])
        self._keep_rights()
        self.mends.setdefault(f"new {thing}", mend)
        self.made[slot] = None
        try:
            with self.record.sending(thing):
                key = send()
        finally:
            token.reload(slot)
        is_listed = self.piv.extensions.listing(slot).answer is not Answer.UNKNOWN
        if (is_listed or may_try) and not holds(token, slot, key):
            raise NotDone("take the key")
        self.made[slot] = key
        self.record.settle(thing, not (before.is_listed and before.key == key))
        self.unlink(slot)
        return key

    def _mend_key(
        self, slot: KeySlot, before: Occupancy, wanted: PublicKey | None, was: Answer
    ) -> None:
        """Finds out what became of the key. A new one is not left under the old one's name."""
        thing, record, key = key_in(slot), self.record, self.made.get(slot)
        if key is None:
            is_kept = is_as_before(self.token, slot, before) if thing in record else Answer.YES
            if is_kept is Answer.YES:
                record.mark(thing, was)
                self.made.pop(slot, None)
            if is_kept is not Answer.NO:
                return
            key = wanted if wanted and holds(self.token, slot, wanted) else None
            if key or before.is_listed or before.has_key is Answer.NO:
                record.settle(thing)
        old = self.certificate(slot)
        if key and old and old.certifies(key):
            return
        self.authorise()
        if old and self.piv.certificates.seen_head(slot) == before.certificate:
            self.put_certificate(slot, None)
        if key and not self.certificate(slot):
            self.show(slot, key)

    def lists(self, slot: KeySlot, key: PublicKey | None) -> bool:
        """Whether the slot has this key. None stands for one of a kind that we do not know."""
        listing = self.piv.extensions.listing(slot)
        if listing.answer is Answer.UNKNOWN:
            raise CouldNotTell(f"The card did not say what slot {slot.name} holds; try again.")
        return listing.answer is Answer.YES and listing.public_key == key

    def has_moved(self, key: PublicKey | None, source: KeySlot, target: KeySlot | None) -> bool:
        return self.lists(target, key) if target else not self.lists(source, key)

    def move(self, key: PublicKey | None, source: KeySlot, target: KeySlot | None) -> None:
        """With no target, the key is destroyed."""
        ends = [slot for slot in (source, target) if slot]
        name, was = f"move from {source.name}", {slot: self.record[key_in(slot)] for slot in ends}

        def settle() -> None:
            has_moved = self.has_moved(key, source, target)
            for slot in ends:
                self.record.mark(key_in(slot), Answer.YES if has_moved else was[slot])
                self.token.reload(slot)

        if not self.has_moved(key, source, target):
            is_taken = target and self.piv.extensions.listing(target).answer is not Answer.NO
            if is_taken or not self.lists(source, key):
                raise Overtaken
            self._keep_rights()
            self.mends.setdefault(name, settle)
            for slot in ends:
                self.record.doubt(key_in(slot))
            self.card.move_key(source, target)
            if not self.has_moved(key, source, target):
                raise NotDone("move the key" if target else "delete the key")
        if name in self.mends:
            self.mends[name]()
            del self.mends[name]
