"""Opening the PIV application: that it is one, which card this is, and which PIN it takes."""

from collections.abc import Callable
from contextlib import suppress

from pivp11.errors import ContactRequired, CouldNotTell, Malformed, UnknownCard
from pivp11.iso7816 import tlv
from pivp11.model import ccc, chuid, containers
from pivp11.model.answers import Answer
from pivp11.model.cache import HEAD, CardCache
from pivp11.model.ccc import Ccc
from pivp11.model.containers import CCC, CHUID, DISCOVERY
from pivp11.model.content import Content
from pivp11.model.problems import Problems, noting
from pivp11.piv import properties, slots
from pivp11.piv.data import DataObjects
from pivp11.piv.edge import PivEdge, has_head, wrapper_of
from pivp11.piv.extensions import Extensions
from pivp11.piv.properties import GLOBAL_PIN, PIV_PIN
from pivp11.settings import Settings

EXTENSIONS = "Version and serial number"
QUESTIONS = (DISCOVERY.label, CHUID.label, EXTENSIONS, CCC.label)
_STANDARD_ONLY = "standard-only"  # 0.1.0's entry, "no-extensions", may record a failed read
_PLAIN_CCC = "plain-ccc"


class Identity:
    def __init__(
        self, edge: PivEdge, data: DataObjects, problems: Problems, settings: Settings
    ) -> None:
        """Selects the application. Raises UnknownCard."""
        self._edge, self._data, self._problems, self._settings = edge, data, problems, settings
        self._select_reply = edge.select(for_properties=True)
        self.properties = properties.parse_select(self._select_reply)
        if not (properties.names_piv(self._select_reply) or self._has_piv_objects()):
            raise UnknownCard  # some cards answer 9000 to every SELECT
        self.looks_like_token = properties.looks_like_token(self._select_reply)
        self.discovery = properties.Discovery()
        self._read_discovery()
        self.ids = chuid.CardIds()
        self.extensions = Extensions(edge, self.properties.label.startswith(b"PivApplet"))
        self.card_id: str | None = None
        self._chuid_head = b""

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
            self._chuid_head = self._read_chuid_head()
            if self._chuid_head:
                start = tlv.header(self._chuid_head)[1]
                self.ids = chuid.ids_in(Content(self._chuid_head[start:]))
        cache = CardCache(self.ids.unique, self._settings)
        check = self._edge.plain.connection.atr + self._select_reply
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
        return (self._data.head(CHUID) or b"")[:HEAD]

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
        with noting(self._problems, containers.CCC.label):
            content = self._data.read(CCC)
            if content and wanted(found := ccc.parse(content)):
                return found
            if self._edge.prove_noes():
                cache.put(_PLAIN_CCC, self._chuid_head, True)
        return None
