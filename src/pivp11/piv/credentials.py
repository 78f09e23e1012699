"""What a PIV slot holds: its certificate, on or off the card, and its key with the key's rules."""

from pivp11.card.answers import Answer
from pivp11.card.credential import Credential, KeySlot, TouchRule, certified_usage
from pivp11.card.problems import Problems, noting
from pivp11.containers import KEY_HISTORY
from pivp11.errors import LoginRequired
from pivp11.keys.certificates.certificate import Certificate, Start, common_name
from pivp11.keys.private import CAPABILITIES, Usage
from pivp11.keys.public import PublicKey
from pivp11.piv import offcard_store, placeholder_certificate
from pivp11.piv.identity import Identity
from pivp11.piv.standard import key_probes, slots
from pivp11.piv.standard.certificates import Certificates
from pivp11.piv.standard.commands import PivEdge
from pivp11.piv.standard.data_objects import DataObjects
from pivp11.piv.tokens.extensions import Listing

OFF_CARD_FILE = "Off-card certificates"


class Credentials:
    def __init__(
        self,
        edge: PivEdge,
        identity: Identity,
        data: DataObjects,
        certificates: Certificates,
        problems: Problems,
    ) -> None:
        self.until_login: set[KeySlot] = set()  # only then does the card say if these have a key
        self._edge, self._identity, self._data = edge, identity, data
        self._certificates, self._problems = certificates, problems
        self._off_card: dict[KeySlot, Certificate] | None = None
        self._imported: list[str] | None = None
        self._listed: dict[KeySlot, Listing] = {}

    def listing(self, slot: KeySlot) -> Listing:
        found = self._listed.get(slot) or self._identity.extensions.listing(slot)
        if found.answer is Answer.YES:
            self._listed[slot] = found
        return found

    def forget_listings(self) -> None:
        self._listed.clear()

    def _off_card_certificate(self, slot: KeySlot) -> Certificate | None:
        card_id = self._identity.card_id
        if card_id and self._imported is None:
            self._imported = offcard_store.imported_slots(card_id)
        is_imported = slot.name in (self._imported or ())
        if card_id and is_imported and (single := offcard_store.load_certificate(card_id, slot)):
            return single
        known = self._data.key_history() if slot in slots.RETIRED else None
        if known is None or known.file_hash is None:
            return None
        if self._off_card is None or OFF_CARD_FILE in self._problems.unread:
            self._off_card = {}
            self._problems.forget(OFF_CARD_FILE)
            with noting(self._problems, OFF_CARD_FILE):
                self._off_card = offcard_store.load_file(known.file_hash)
        return self._off_card.get(slot)

    def forget_off_card(self) -> None:
        self._off_card = self._imported = None
        self._problems.forget(OFF_CARD_FILE)

    def is_settled(self, slot: KeySlot, found: Credential | None) -> bool:
        unread = self._problems.unread
        needs_history = slot in slots.RETIRED and not (found and found.certificate)
        if needs_history and (KEY_HISTORY.label in unread or OFF_CARD_FILE in unread):
            return False
        return slot.problem not in unread

    def _is_own(self, slot: KeySlot, certificate: Certificate) -> bool:
        """Whether its key is surely or nearly surely there. To try a key can take a touch."""
        extensions = self._identity.extensions
        if not (extensions.version and extensions.kind.has_policies):
            return False
        # yubico-piv-tool marks what it self-signs as a CA's. A real CA also states its key's usage.
        is_bare = certificate.issuer == certificate.subject and certificate.key_usage is None
        return is_bare and (
            slot in slots.MAIN or extensions.attested_key(slot) == certificate.public_key
        )

    def _has_key(self, slot: KeySlot, key: PublicKey) -> bool:
        """Costs no PIN try. A key that wants the PIN is taken to be there."""
        self.until_login.discard(slot)
        if slot in slots.MAIN:  # `openssl req -x509` marks a key's own certificate as a CA's
            return not key_probes.is_denied(self._edge, slot, key)
        try:
            return any(
                key_probes.works(self._edge, each) for each in key_probes.probes_for(slot, key)
            )
        except LoginRequired:
            pass
        try:  # PivApplet asks for the PIN before it looks, and then does so for any algorithm
            other = "P-256" if key.kind.value != "P-256" else "P-384"
            key_probes.works(self._edge, next(key_probes.probes(slot, other)))
        except LoginRequired:
            self.until_login.add(slot)
        return True

    def get(self, slot: KeySlot) -> Credential | None:
        name = slot.problem
        self._problems.forget(name)
        certificate = record = metadata = key = None
        with noting(self._problems, name):
            certificate = self._certificates.get(slot)
        if certificate and placeholder_certificate.is_placeholder(certificate):
            record, certificate = certificate, None
        off_card = certificate is None
        if off_card and name not in self._problems.unread:  # or it would hide the card's own
            with noting(self._problems, name):
                certificate = self._off_card_certificate(slot)
        listed = Answer.UNKNOWN
        with noting(self._problems, name):
            listing = self.listing(slot)
            listed = listing.answer
            metadata = listing.metadata
        with noting(self._problems, name):
            if metadata:
                key = metadata.public_key
            elif (source := record or certificate) and listed is Answer.UNKNOWN:
                key = source.public_key
                if not off_card and key_probes.may_be_keyless(source):
                    key = key if self._is_own(slot, source) or self._has_key(slot, key) else None
        if record and key and certificate and not certificate.certifies(key):
            certificate = None  # stored for the key that was here before
        if metadata and certificate and not certificate.certifies(metadata.public_key):
            self._problems[name] = "its certificate is for another key, and is not shown"
            certificate = None
        if key is None and certificate is None:
            return None
        is_token = self._identity.extensions.version is not None
        told = metadata and metadata.pin
        return Credential(
            slot=slot,
            public_key=key,
            certificate=certificate,
            usage=self._usage(slot, key, certificate) if key else Usage(0),
            pin=told or slots.default_pin_rule(slot),
            touch=metadata.touch if metadata else TouchRule.NEVER,
            off_card=off_card and certificate is not None,
            has_placeholder=record is not None,
            generated=metadata.generated if metadata else None,
            any_policy=is_token and not told,
        )

    def sketch(self, slot: KeySlot) -> tuple[Start, Credential] | None:
        """A retired key as the start of its certificate shows it: enough to find it and use it."""
        if self._identity.extensions.version is not None or slot not in slots.RETIRED:
            return None  # a token is quick, and its keys have rules of their own
        start = self._certificates.start(slot)
        if (
            not (start and start.has_usable_key)
            or common_name(start.issuer) == placeholder_certificate.ISSUER
        ):
            return None
        key = start.public_key
        usage = self._usage(slot, key, None)
        return start, Credential(slot, key, None, usage, slots.default_pin_rule(slot))

    def _usage(self, slot: KeySlot, key: PublicKey, certificate: Certificate | None) -> Usage:
        role = slots.federal_role(slot) & CAPABILITIES[key.kind]
        return role if self._identity.ids.is_federal and role else certified_usage(key, certificate)
