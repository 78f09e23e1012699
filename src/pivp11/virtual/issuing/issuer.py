"""Issues virtual cards: keys, certificates and containers for each profile."""

import os
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from functools import reduce
from operator import xor

from cryptography import x509

from pivp11 import containers
from pivp11.card.credential import KeySlot
from pivp11.containers import Container, ccc, chuid, fascn, oids
from pivp11.errors import BadInput
from pivp11.iso7816 import simple_tlv, tlv
from pivp11.keys.operations.software_key import SoftwareKey
from pivp11.keys.public import KeyKind, PublicKey
from pivp11.piv.admin import ciphers
from pivp11.piv.standard import history, slots
from pivp11.piv.standard.commands import wrapper_of
from pivp11.piv.standard.properties import FULL_AID, PIV_PIN, PUK
from pivp11.virtual.applets import attestation, security_domain
from pivp11.virtual.applets.piv import PivApplet
from pivp11.virtual.issuing import authority, cac_issuer, secure_issuer
from pivp11.virtual.issuing.authority import YEAR, Authority, key_usage, today
from pivp11.virtual.issuing.signed_objects import ContentSigner, Encode
from pivp11.virtual.state import CardState, Secret, StoredKey, has_piv

PROFILES = ("piv", "yubikey", "contactless", *cac_issuer.PROFILES)
HOLDER = "Test Cardholder"
_DOD = "9700"
TEST_AGENCY = "3201"  # as on NIST's test cards


def _atr(interface: str, historical: bytes) -> bytes:
    body = bytes.fromhex(interface) + historical
    return b"\x3b" + body + bytes([reduce(xor, body)])


CONTACT_ATR = _atr("8801", b"\x80\x56pivp11")
CONTACTLESS_ATR = _atr("888001", b"\x80\x56pivp11")
YUBIKEY_ATR = _atr("FD1300008131FE15", b"\x80\x73\xc0\x21\xc0\x57YubiKey")


def new_ids(agency: str) -> chuid.CardIds:
    digits = f"{int.from_bytes(os.urandom(8)) % 10**16:016}"
    system, number = ("9999", "999999") if agency == fascn.NON_FEDERAL else ("0001", digits[:6])
    fields = fascn.Fascn(agency, system, number, "0", "1", digits[6:], "1", agency, "1")
    return chuid.CardIds(fascn.encode(fields), uuid.uuid4().bytes)


def put(state: CardState, container: Container, *content: bytes) -> None:
    state.objects[container.tag] = tlv.encode(wrapper_of(container.tag), *content)


def put_certificate(state: CardState, slot: KeySlot, stored: bytes, info: int = 0) -> None:
    parts = tlv.encode(0x70, stored), tlv.encode(0x71, bytes([info])), tlv.encode(0xFE)
    put(state, slots.CERTIFICATES[slot], *parts)


def put_discovery(state: CardState, policy: bytes) -> None:
    put(state, containers.DISCOVERY, tlv.encode(0x4F, FULL_AID), tlv.encode(0x5F2F, policy))


@dataclass
class Issuer:
    """The choices for one card. `issue` makes it."""

    profile: str = "piv"
    holder: str = HOLDER
    pin: bytes = field(default=b"123456", repr=False)
    algorithm: str = "RSA-2048"
    retired: int = 0
    extensions: tuple[x509.ExtensionType, ...] = ()  # added to each certificate
    intermediate_cvc: bool = False
    generated: bool = False  # the keys count as made on the card, and so can be attested
    ca: Authority = field(default_factory=Authority)
    new_key: Callable[[str], SoftwareKey] = SoftwareKey.generate

    def __post_init__(self) -> None:
        if self.profile in cac_issuer.PROFILES and not self.algorithm.startswith("RSA"):
            raise BadInput("A CAC has only RSA keys; choose another algorithm.")
        if self.profile != "yubikey" and self.algorithm not in PivApplet.algorithms:
            raise BadInput(f"{self.algorithm} is not a PIV algorithm; use the yubikey profile.")
        if self.retired and not has_piv(self.profile):
            raise BadInput(f"The {self.profile} profile has no retired keys; use piv or cac.")
        agency = _DOD if self.profile in cac_issuer.PROFILES else TEST_AGENCY
        self.ids = new_ids(fascn.NON_FEDERAL if self.profile == "yubikey" else agency)
        self.expiry = (today() + 3 * YEAR).date()
        self.signer = ContentSigner(self.ca, self.ids, self.expiry, self.extensions)

    def add_secure_messaging(self, state: CardState, suite: int) -> dict[Container, bytes]:
        """Returns the containers that go with it."""
        signer, curve = self.signer, "P-384" if suite == 7 else "P-256"
        if suite == 7:  # its card verifiable certificate must be signed with SHA-384
            signer = ContentSigner(self.ca, self.ids, self.expiry, self.extensions, curve)
        return secure_issuer.add(state, signer, self.ids.guid, curve, self.intermediate_cvc)

    def issue(self) -> CardState:
        state = CardState(self.profile, CONTACT_ATR)
        state.secrets = {PIV_PIN: Secret(self.pin), PUK: Secret(b"12345678")}
        if self.profile == "yubikey":
            state.atr, state.firmware = YUBIKEY_ATR, bytes([5, 7, 1])
            state.admin_algorithm = ciphers.AES192
            attestation.add_key(state, self.ca)
            security_domain.add_keys(state, self.ca)
        if has_piv(self.profile):
            self._issue_piv(state)
        if self.profile in cac_issuer.PROFILES:
            self._issue_cac(state)
        if has_piv(self.profile):
            put(state, containers.CCC, *(tlv.encode(*each) for each in self._ccc(state)))
        return state

    def _issue_piv(self, state: CardState) -> None:
        put_discovery(state, b"\x40\x00")
        for slot in slots.MAIN:
            self.add_key(state, slot)
        for age, slot in enumerate(slots.RETIRED[: self.retired], 1):
            self.add_key(state, slot, start=today() - (3 + age) * YEAR)
        if self.profile == "yubikey":  # Yubico's tools sign nothing, and write no Key History
            put(state, containers.CHUID, self._chuid(tlv.encode), b"\x3e\0\xfe\0")
            return
        known = history.encode(history.KeyHistory(self.retired, 0))
        signed = self._signed(tlv.encode, {containers.KEY_HISTORY: known} if self.retired else {})
        if self.profile == "contactless":
            state.atr = CONTACTLESS_ATR
            put_discovery(state, b"\x48\x00")
            signed |= self.add_secure_messaging(state, 7 if self.algorithm == "P-384" else 2)
        for container, content in signed.items():
            put(state, container, content)

    def _issue_cac(self, state: CardState) -> None:
        for number, role in enumerate(slots.MAIN[:3]):
            if number and has_piv(self.profile):  # the two e-mail keys are on both sides
                key = StoredKey(state.keys[slots.reference(role)].pkcs8)
                certificate = tlv.find(state.objects[slots.CERTIFICATES[role].tag], 0x53, 0x70)
            else:
                key = StoredKey(self.new_key(self.algorithm).pkcs8)
                certificate = self.certify(role, key.key.public_key)
            cac_issuer.add_key(state, number, key, certificate)
        cac_issuer.add_containers(state, self.holder, self._signed(simple_tlv.encode, {}))
        cac_issuer.put_ccc(state, self._ccc(state))

    def _ccc(self, state: CardState) -> list[tuple[int, bytes]]:
        model = cac_issuer.PROFILES.get(self.profile) or 0x10
        return [
            (ccc.CARD_IDENTIFIER, bytes.fromhex("A000000116FF02") + self.ids.guid[:14]),
            (0xF1, b"\x21"),
            (0xF2, b"\x21"),
            *((ccc.CARD_URL, url) for url in cac_issuer.card_urls(state) or [b""]),
            (0xF4, b"\0"),
            (ccc.DATA_MODEL, bytes([model])),
            *((tag, b"") for tag in (0xF6, 0xF7, 0xFA, 0xFB, 0xFC, 0xFE)),
        ]

    def _chuid(self, encode: Encode) -> bytes:
        expiry = encode(chuid.EXPIRY, f"{self.expiry:%Y%m%d}".encode())
        return encode(chuid.FASCN, self.ids.fascn) + encode(chuid.GUID, self.ids.guid) + expiry

    def _signed(self, encode: Encode, others: dict[Container, bytes]) -> dict[Container, bytes]:
        contents = {
            containers.CHUID: self.signer.chuid(encode, self._chuid(encode)),
            **self.signer.biometrics(encode),
            containers.PRINTED: encode(0x01, self.holder.encode()) + encode(0xFE, b""),
            **others,
        }
        mapped = self.signer.security_object(encode, contents, by_position=encode != tlv.encode)
        return contents | {containers.SECURITY_OBJECT: mapped}

    def add_key(
        self,
        state: CardState,
        slot: KeySlot,
        algorithm: str | None = None,
        start: datetime | None = None,
    ) -> None:
        algorithm = algorithm or self.algorithm
        if algorithm in ("Ed25519", "X25519"):  # the pair splits signing and agreement
            algorithm = "X25519" if _is_for_encryption(slot) else "Ed25519"
        key = self.new_key(algorithm)
        rule = slots.default_pin_rule(slot)
        state.keys[slots.reference(slot)] = StoredKey(key.pkcs8, rule, generated=self.generated)
        put_certificate(state, slot, self.certify(slot, key.public_key, start))

    def certify(self, slot: KeySlot, key: PublicKey, start: datetime | None = None) -> bytes:
        names: list[x509.GeneralName] = [x509.RFC822Name("cardholder@pivp11.example")]
        bits = ["digital_signature"]
        if _is_for_encryption(slot):
            bits = ["key_encipherment" if key.kind is KeyKind.RSA else "key_agreement"]
        elif slot == slots.SIGNATURE:
            bits.append("content_commitment")
        else:
            names = [
                x509.OtherName(x509.ObjectIdentifier(oids.FASCN), tlv.encode(0x04, self.ids.fascn)),
                x509.UniformResourceIdentifier(uuid.UUID(bytes=self.ids.guid).urn),
            ]
        extensions = key_usage(*bits), x509.SubjectAlternativeName(names), *self.extensions
        return authority.der(self.ca.certify(key, self.holder, extensions, start))


def _is_for_encryption(slot: KeySlot) -> bool:
    return slot == slots.KEY_MANAGEMENT or slot in slots.RETIRED
