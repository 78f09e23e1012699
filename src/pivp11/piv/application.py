"""The PIV application as a set of credentials and containers."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from pivp11.errors import BadPinFormat, Malformed
from pivp11.iso7816 import tlv
from pivp11.iso7816.apdu import Ins
from pivp11.iso7816.channel import PlainChannel
from pivp11.keys.certificate import Certificate
from pivp11.keys.private import CAPABILITIES, Usage
from pivp11.keys.public import PublicKey
from pivp11.model import ccc, chuid, containers, pin
from pivp11.model.cache import HEAD, CardCache
from pivp11.model.ccc import Ccc
from pivp11.model.containers import Container
from pivp11.model.content import Content
from pivp11.model.credential import Credential, KeySlot, TouchRule, certified_usage
from pivp11.model.pin import Pin, PinState
from pivp11.model.problems import noting
from pivp11.piv import history, offcard, placeholder, properties, slots, yubikey
from pivp11.piv.certificates import Certificates
from pivp11.piv.edge import CHALLENGE, PEER_POINT, PivEdge, has_head, unwrap
from pivp11.piv.extensions import Extensions
from pivp11.piv.history import KeyHistory
from pivp11.settings import Settings

if TYPE_CHECKING:
    from pivp11.piv.secure.channel import SecureChannel

OFF_CARD_FILE = "Off-card certificates"
_NO_EXTENSIONS = "no-extensions"
_PLAIN_CCC = "plain-ccc"
_SM_SUITES = {0x27, 0x2E}


class PivApplication:
    data_model = "PIV end-point"
    shortest_pin = pin.SHORTEST

    def __init__(self, channel: PlainChannel, settings: Settings) -> None:
        """Selects the application and learns which card this is. Raises UnknownCard."""
        self.edge = PivEdge(channel)
        self.slots: tuple[KeySlot, ...] = slots.ALL
        self.problems: dict[str, str] = {}
        self._settings = settings
        self._history: list[KeyHistory | None] = []  # empty until it has been read
        self._off_card: dict[KeySlot, Certificate] | None = None
        self._select_reply = self.edge.select()
        self.properties = properties.parse_select(self._select_reply)

        self.discovery = properties.Discovery()
        self._has: dict[Container, bool] = {containers.DISCOVERY: False}
        with noting(self.problems, containers.DISCOVERY.label):
            if content := self.read(containers.DISCOVERY):
                self._has[containers.DISCOVERY] = True
                self.discovery = properties.parse_discovery(content.data)
        self.containers = tuple(filter(self._may_have, containers.PIV))

        self.offers_secure_messaging = bool(self.properties.algorithms & _SM_SUITES)
        # Either sign is enough over contactless: losing one must not put the PIN in the clear.
        required = self.edge.contactless and (
            self.offers_secure_messaging or self.discovery.has_vci
        )
        if required or (self.offers_secure_messaging and settings.secure_messaging_on_contact):
            self.edge.secure = self.new_secure_channel()
            channel.connection.has_pin_pad = False  # it would send the PIN in the clear

        self._chuid_head = self._read_chuid_head()
        self._has[containers.CHUID] = bool(self._chuid_head)
        self.ids = chuid.CardIds()
        if self._chuid_head:
            with noting(self.problems, containers.CHUID.label):
                start = tlv.header(self._chuid_head)[1]
                self.ids = chuid.ids_in(Content(self._chuid_head[start:]))

        self.extensions = self._probe_extensions()
        self.version, serial = self.extensions.version, self.extensions.serial
        self.card_id = f"serial-{serial}" if serial else self.ids.unique
        self.serial = str(serial) if serial and settings.hardware_serial else self.ids.serial
        self.certificates = Certificates(self.edge, self._cache(self.card_id))
        self.find_holder()

    def new_secure_channel(self) -> "SecureChannel":
        from pivp11.piv.secure.channel import SecureChannel

        return SecureChannel(self.edge, self.properties, self.discovery, self._settings)

    def _cache(self, card_id: str | None) -> CardCache:
        return CardCache(card_id, self._settings)

    def _may_have(self, container: Container) -> bool:
        return {
            containers.BIT_GROUP: self.discovery.has_fingerprint_match,
            containers.SM_SIGNER: bool(self.properties.algorithms & _SM_SUITES),
            containers.PAIRING_CODE: self.discovery.needs_pairing_code,
        }.get(container, True)

    def _read_chuid_head(self) -> bytes:
        with noting(self.problems, containers.CHUID.label):
            return (self.edge.get_data(containers.CHUID.tag, has_head) or b"")[:HEAD]
        return b""

    def _probe_extensions(self) -> Extensions:
        cache = self._cache(self.ids.unique)
        check = self.edge.plain.connection.atr + self._select_reply
        probe = not self.edge.secure and not cache.get(_NO_EXTENSIONS, check)
        found = Extensions(self.edge, probe)
        if probe and found.version is None:
            cache.put(_NO_EXTENSIONS, check, True)
        return found

    def capabilities(self, wanted: Callable[[Ccc], bool]) -> Ccc | None:
        """The CCC, if it is `wanted`. Only an issuer writes it, so a no is remembered."""
        cache = self._cache(self.card_id)
        if cache.get(_PLAIN_CCC, self._chuid_head):
            return None
        with noting(self.problems, containers.CCC.label):
            content = self.read(containers.CCC)
            self._has[containers.CCC] = content is not None
            if content and wanted(found := ccc.parse(content)):
                return found
            cache.put(_PLAIN_CCC, self._chuid_head, True)
        return None

    def find_holder(self) -> None:
        """The name in the first certificate, which also helps to know the card again."""
        self.holder = ""
        self._first: tuple[KeySlot, bytes | None] | None = None
        for slot in self.slots:
            with noting(self.problems, f"Key {slot.name}"):
                name = self.certificates.holder(slot)
                if name is not None:
                    self.holder, self._first = name, (slot, self.certificates.seen_head(slot))
                    return

    def disturbed(self, reset: bool) -> None:
        self.edge.disturbed(reset)

    def select(self) -> None:
        self.edge.ensure_selected()

    def is_same_card(self) -> bool:
        self.select()
        if self.extensions.serial:
            return self.extensions.ask_serial() == self.extensions.serial
        if self._read_chuid_head() != self._chuid_head:
            return False
        if self.ids.unique or self._first is None:
            return True
        return self.certificates.head(self._first[0]) == self._first[1]

    def check_pin(self, secret: Pin, new: bool = False) -> None:
        pin.check_length(secret, secret="new PIN" if new else "PIN")
        # Tokens take letters too. On a federal card they could only cost a try.
        if self.ids.is_federal and self.version is None and not secret.isdigit():
            raise BadPinFormat("This card's PIN is digits only, so this one was not tried.")

    def pin_state(self) -> PinState:
        return self.edge.pin_state(self.discovery.pin_reference)

    def verify(self, secret: Pin | None, credential: Credential | None = None) -> None:
        self.edge.verify(self.discovery.pin_reference, secret)

    def change_pin(self, old: Pin, new: Pin) -> None:
        self.edge.change_secret(Ins.CHANGE_REFERENCE_DATA, self.discovery.pin_reference, old, new)

    def logout(self) -> bool:
        return self.edge.logout(self.discovery.pin_reference)

    def has(self, container: Container) -> bool:
        if container not in self._has:
            found = False
            with noting(self.problems, container.label, needs_pin=container.private):
                if container == containers.PRINTED:
                    found = self.read(container) is not None
                else:
                    found = self.edge.get_data(container.tag, has_head) is not None
            self._has[container] = found
        return self._has[container]

    def read(self, container: Container) -> Content | None:
        data = self.edge.get_data(container.tag)
        content = unwrap(container.tag, data) if data else b""
        if container == containers.PRINTED and content[:1] == bytes([yubikey.PROTECTED_DATA]):
            return None  # a YubiKey's management key
        return Content(content) if content else None

    def key_history(self) -> KeyHistory | None:
        """Only a hint: slots are read whatever it says."""
        if not self._history:
            found = None
            with noting(self.problems, containers.KEY_HISTORY.label):
                content = self.read(containers.KEY_HISTORY)
                self._has[containers.KEY_HISTORY] = content is not None
                found = history.parse(content.data) if content else None
                if found and found.url and not found.file_hash:
                    raise Malformed("its URL is not http://HOST/ followed by a SHA-256 hash")
            self._history.append(found)
        return self._history[0]

    def _off_card_certificate(self, slot: KeySlot) -> Certificate | None:
        if self.card_id and (single := offcard.load_certificate(self.card_id, slot)):
            return single
        known = self.key_history() if slot in slots.RETIRED else None
        if known is None or known.file_hash is None:
            return None
        if self._off_card is None:
            self._off_card = {}
            with noting(self.problems, OFF_CARD_FILE):
                self._off_card = offcard.load_file(known.file_hash)
        return self._off_card.get(slot)

    def credential(self, slot: KeySlot) -> Credential | None:
        name = f"Key {slot.name}"
        certificate = metadata = key = None
        with noting(self.problems, name):
            certificate = self.certificates.get(slot)
        record = certificate if certificate and placeholder.is_placeholder(certificate) else None
        off_card = certificate is None or record is not None
        if off_card:
            certificate = None
            with noting(self.problems, name):
                certificate = self._off_card_certificate(slot)
        with noting(self.problems, name):
            metadata = self.extensions.metadata(slot)
            if metadata:
                key = metadata.public_key
            elif (source := record or certificate) and not self.extensions.lists_keys:
                key = source.public_key
        if record and key and certificate and not certificate.certifies(key):
            certificate = None  # stored for the key that was here before
        if metadata and certificate and not certificate.certifies(metadata.public_key):
            self.problems[name] = "its certificate is for another key, and is not shown"
            certificate = None
        if key is None and certificate is None:
            return None
        return Credential(
            slot=slot,
            public_key=key,
            certificate=certificate,
            usage=self._usage(slot, key, certificate) if key else Usage(0),
            pin=(metadata and metadata.pin) or slots.default_pin_rule(slot),
            touch=metadata.touch if metadata else TouchRule.NEVER,
            off_card=off_card and certificate is not None,
            has_placeholder=record is not None,
            generated=metadata.generated if metadata else None,
        )

    def _usage(self, slot: KeySlot, key: PublicKey, certificate: Certificate | None) -> Usage:
        role = slots.federal_role(slot) & CAPABILITIES[key.kind]
        return role if self.ids.is_federal and role else certified_usage(key, certificate)

    def forget(self, slot: KeySlot) -> None:
        self.certificates.forget(slot)
        self.problems.pop(f"Key {slot.name}", None)
        self.forget_history()

    def forget_history(self) -> None:
        self._history.clear()
        self._off_card = None
        self._has.pop(containers.KEY_HISTORY, None)
        for name in (containers.KEY_HISTORY.label, OFF_CARD_FILE):
            self.problems.pop(name, None)

    def compute(self, credential: Credential, usage: Usage, data: bytes) -> bytes:
        assert credential.public_key is not None
        algorithm = slots.algorithm_id(credential.public_key)
        tag = PEER_POINT if usage is Usage.DERIVE else CHALLENGE
        return self.edge.compute(algorithm, slots.reference(credential.slot), tag, data)
