"""Opening the PIV application: that it is one, which card this is, and which PIN it takes."""

from collections.abc import Callable
from contextlib import suppress

from pivp11.card.answers import Answer
from pivp11.card.cache import HEAD, CardCache
from pivp11.card.problems import Problems, noting
from pivp11.containers import CCC, CHUID, DISCOVERY, ccc, chuid
from pivp11.containers.ccc import Ccc
from pivp11.containers.content import Content
from pivp11.errors import ContactRequired, CouldNotTell, Malformed, UnreadCard
from pivp11.iso7816 import tlv
from pivp11.piv import known_cards
from pivp11.piv.known_cards import Acquaintance
from pivp11.piv.standard import properties, slots
from pivp11.piv.standard.commands import Glance, PivEdge, has_head, wrapper_of
from pivp11.piv.standard.data_objects import DataObjects
from pivp11.piv.standard.properties import GLOBAL_PIN, PIV_PIN
from pivp11.piv.tokens.extensions import Extensions
from pivp11.system.settings import Settings

EXTENSIONS = "Version and serial number"
QUESTIONS = (DISCOVERY.label, CHUID.label, EXTENSIONS, CCC.label)
_STANDARD_ONLY = "standard-only"  # 0.1.0's entry, "no-extensions", may record a failed read
_PLAIN_CCC = "plain-ccc"
_IDS_SIZE = 80  # of a CHUID with every optional field, up to the end of its expiry date


def _ids_in(head: bytes) -> chuid.CardIds:
    return chuid.ids_in(Content(head[tlv.header(head)[1] :]))


def _has_ids(head: bytes) -> bool:
    with suppress(Malformed):
        ids = _ids_in(head[:_IDS_SIZE])
        return bool(ids.fascn and ids.guid and ids.unique)
    return False


class Identity:
    def __init__(
        self,
        edge: PivEdge,
        data: DataObjects,
        problems: Problems,
        settings: Settings,
        may_recall: bool,
    ) -> None:
        """Selects the application, unless a card seen before answers. Raises UnknownCard."""
        self._edge, self._data, self._problems, self._settings = edge, data, problems, settings
        self._atr = edge.plain.connection.atr
        self.known = self._recognise() if may_recall else None
        self._select_reply = (
            self.known.select_reply if self.known else edge.select(for_properties=True)
        )
        self.properties = properties.parse_select(self._select_reply)
        if not (self.known or properties.names_piv(self._select_reply) or self._has_piv_objects()):
            raise UnreadCard
        self.looks_like_token = properties.looks_like_token(self._select_reply)
        self.discovery = properties.Discovery()
        self.is_pin_recalled = self.known is not None
        if self.known:
            self.discovery = properties.Discovery(self.known.pin_reference)
        else:
            self._read_discovery()
        self.ids = chuid.CardIds()
        self.extensions = Extensions(edge, self.properties.label)
        self.card_id: str | None = None
        self._chuid_head = b""

    @property
    def _is_in_clear(self) -> bool:
        """Whether no secure channel is, or may be, set up."""
        edge = self._edge
        return not (edge.contactless or edge.tunnel or self._settings.secure_messaging_on_contact)

    def _recognise(self) -> Acquaintance | None:
        known = known_cards.recall(self._atr, self._settings) if self._is_in_clear else None
        if known and known.chuid_head and self._edge.shows(CHUID.tag, known.chuid_head):
            self._data.saw(CHUID)
            return known
        return None

    def remember(self, certificate_head: bytes) -> None:
        """Of a card with no other side, whose opening left nothing in doubt."""
        reference = self.discovery.pin_reference
        is_token = self.extensions.version or self.looks_like_token
        is_plain = self.discovery == properties.Discovery(reference) and not is_token
        if is_plain and self.ids.unique and self._is_in_clear and not self.known:
            known = Acquaintance(self._chuid_head, self._select_reply, certificate_head, reference)
            if known != known_cards.recall(self._atr, self._settings):
                known_cards.remember(self._atr, self._settings, known)

    def forget(self) -> None:
        known_cards.forget(self._atr, self._settings)

    def confirm_discovery(self) -> None:
        """Read what was only recalled. Its reply also shows that PIV is selected."""
        if self.is_pin_recalled:
            recalled, self.discovery = self.discovery, properties.Discovery()
            try:
                self._read_discovery()
            except BaseException:
                self.discovery = recalled
                raise
            self.is_pin_recalled = False
            if self.discovery != recalled:
                self.forget()

    def _has_piv_objects(self) -> bool:
        for container in (CHUID, DISCOVERY, CCC, slots.CERTIFICATES[slots.AUTHENTICATION]):
            with suppress(CouldNotTell, Malformed, ContactRequired):
                head = self._edge.get_data(container.tag, has_head)
                if head and head[0] == wrapper_of(container.tag):
                    return True
        return False

    def _read_discovery(self) -> None:
        self._problems.forget(DISCOVERY.label)
        with noting(self._problems, DISCOVERY.label):
            if content := self._data.read(DISCOVERY):
                self.discovery = properties.parse_discovery(content.data)

    def identify(self) -> None:
        """The second half, which goes over secure messaging where that is in use."""
        with noting(self._problems, CHUID.label):
            self._chuid_head = self.known.chuid_head if self.known else self._read_chuid_head()
            if self._chuid_head:
                self.ids = _ids_in(self._chuid_head)
        cache = CardCache(self.ids.unique, self._settings)
        check = self._atr + self._select_reply
        if not self._edge.secure and not cache.get(_STANDARD_ONLY, check):
            with noting(self._problems, EXTENSIONS):
                self.extensions.probe()
                # To remember that wrongly would hide keys for good, so a token is always asked.
                is_plain = not (self.extensions.version or self.looks_like_token)
                if is_plain and self._edge.prove_noes():
                    cache.put(_STANDARD_ONLY, check, True)
        serial = self.extensions.serial
        self.card_id = f"serial-{serial}" if serial else self.ids.unique

    def _read_chuid_head(self) -> bytes:
        glance = Glance(_IDS_SIZE, lambda data: data if _has_ids(data) else None)
        head = self._data.head(CHUID, glance) or b""
        return head[: _IDS_SIZE if _has_ids(head) else HEAD]

    def learn_chuid(self) -> None:
        """We have written it, and must still know the card."""
        self._problems.note(CHUID.label, CouldNotTell("it was not read after it was written"))
        with suppress(Malformed):
            self._chuid_head = b""
            self._chuid_head = self._read_chuid_head()
        self._problems.forget(CHUID.label)

    def is_same(self) -> bool | None:
        """None if the card has nothing unique here. Raises CouldNotTell."""
        if self.extensions.serial:
            return self.extensions.ask_serial() == self.extensions.serial
        if CHUID.label in self._problems.unread:
            return None
        head = b""
        with suppress(Malformed, ContactRequired):
            head = self._read_chuid_head()
        if head != self._chuid_head:
            return False
        return True if self.ids.unique else None

    def pin_reference(self) -> int:
        """Known, never guessed: the right PIN under the wrong reference costs a try."""
        self.confirm_discovery()
        if DISCOVERY.label not in self._problems.unread:
            return self.discovery.pin_reference
        self._read_discovery()
        unread = DISCOVERY.label in self._problems.unread
        # Over contactless the same object says whether the PIN may go in the clear.
        exposed = self._edge.contactless and not self._edge.secure and not self.extensions.version
        if not unread and not (exposed and self.discovery.has_vci):
            return self.discovery.pin_reference
        if not exposed and self._edge.ask_pin(GLOBAL_PIN).answer is Answer.NO:
            return PIV_PIN
        problem = CouldNotTell("The card did not say which PIN it takes, so none was sent.")
        if not unread:
            self._problems.note(DISCOVERY.label, problem)
        raise problem

    def capabilities(self, wanted: Callable[[Ccc], bool]) -> Ccc | None:
        """The CCC, if it is `wanted`. Only an issuer writes it, so a no is remembered."""
        cache = CardCache(self.card_id, self._settings)
        if cache.get(_PLAIN_CCC, self._chuid_head):
            return None
        with noting(self._problems, CCC.label):
            content = self._data.read(CCC)
            if content and wanted(found := ccc.parse(content)):
                return found
            if self._edge.prove_noes():
                cache.put(_PLAIN_CCC, self._chuid_head, True)
        return None
