"""PKCS#11 objects, and those that a credential or a container becomes."""

from collections.abc import Callable
from itertools import count

from pivp11.card.credential import Credential, PinRule
from pivp11.containers import Container
from pivp11.cryptoki import attributes, mechanisms
from pivp11.cryptoki import constants as ck
from pivp11.cryptoki.attributes import Attributes, Values
from pivp11.cryptoki.return_codes import Refused
from pivp11.iso7816 import tlv
from pivp11.keys.digests import SHA1
from pivp11.keys.public import KeyKind, PublicKey
from pivp11.piv.standard.slots import ALL as PIV_SLOTS
from pivp11.system.settings import Settings

# One count for the process: a stale handle must never name another card's key.
_handles = count(1)

AUTHORITY_LABEL = "CA certificate "  # then the CA's name


def new_handle() -> int:
    return next(_handles)


class Object:
    def __init__(
        self,
        attributes: Attributes,
        on_request: dict[int, Callable[[], bytes]] | None = None,
        secret: tuple[int, ...] = (),
        credential: Credential | None = None,
        public_key: PublicKey | None = None,
    ) -> None:
        self.attributes, self.on_request, self.secret = attributes, on_request or {}, secret
        self.credential, self.public_key = credential, public_key
        self.session: int | None = None  # the owner of a session object
        self.exists = 1  # 0 for a stand-in: see C_UnwrapKey
        self.handle = new_handle()

    @property
    def object_class(self) -> int:
        return attributes.number(self.attributes, ck.CKA_CLASS)

    def flag(self, kind: int) -> bool:
        return attributes.flag(self.attributes, kind)

    def allows(self, mechanism: mechanisms.Mechanism) -> bool:
        codes = attributes.numbers(self.attributes, ck.CKA_ALLOWED_MECHANISMS)
        return not codes or mechanism in map(mechanisms.MECHANISMS.get, codes)

    def get(self, kind: int) -> bytes:
        if kind in self.secret:
            raise Refused(ck.CKR_ATTRIBUTE_SENSITIVE)
        if kind in self.attributes:
            return self.attributes[kind]
        if kind == ck.CKA_UNIQUE_ID:
            return b"%d" % self.handle
        if kind not in self.on_request:
            raise Refused(ck.CKR_ATTRIBUTE_TYPE_INVALID)
        return self.attributes.setdefault(kind, self.on_request[kind]())

    def matches(self, template: Attributes) -> bool:
        # What is at hand first, so that a miss reads nothing from the card.
        for kind in sorted(template, key=self.on_request.__contains__):
            try:
                value = self.get(kind)
            except Refused:
                return False
            if not _is_same(kind, value, template[kind]):
                return False
        return True


def _is_same(kind: int, value: bytes, wanted: bytes) -> bool:
    if kind == ck.CKA_EC_PARAMS:
        names = attributes.CURVES_BY_NAME
        return names.get(value, value) == names.get(wanted, wanted)
    # Some programs, NSS among them, also search by the bare serial number.
    return value == wanted or (kind == ck.CKA_SERIAL_NUMBER and value == tlv.encode(0x02, wanted))


def spends_login(credential: Credential, settings: Settings) -> bool:
    """Whether a login is the consent for one use of this key, and ends with it."""
    # Without a kept PIN, whatever the host reads between the two would spoil the VERIFY.
    wanted = settings.login_per_signature and settings.keep_pin
    return wanted and credential.pin is PinRule.ALWAYS and not settings.reuse_pin_for_signatures


def always_authenticates(credential: Credential, settings: Settings) -> bool:
    waived = settings.reuse_pin_for_signatures or spends_login(credential, settings)
    return credential.pin is PinRule.ALWAYS and not waived


def for_credential(credential: Credential, settings: Settings) -> list[Object]:
    slot, key, certificate = credential.slot, credential.public_key, credential.certificate
    found = []

    def add(object_class: int, label: str, values: Values, private: bool = False) -> Object:
        values = {
            **attributes.storage(object_class, label, private),
            **values,
            ck.CKA_ID: slot.id,
            ck.CKA_DESTROYABLE: object_class != ck.CKO_PUBLIC_KEY and slot in PIV_SLOTS,
            ck.CKA_SUBJECT: certificate.subject if certificate else b"",
        }
        found.append(Object(attributes.encode(values), credential=credential, public_key=key))
        return found[-1]

    if key is not None:
        allowed = mechanisms.allowed(key.kind, credential.usage)
        local = {ck.CKA_LOCAL: bool(credential.generated)}
        values = {
            **attributes.private_key(key, credential.usage, allowed),
            **local,
            ck.CKA_ALWAYS_SENSITIVE: credential.generated is not False,
            ck.CKA_NEVER_EXTRACTABLE: credential.generated is not False,
            ck.CKA_ALWAYS_AUTHENTICATE: always_authenticates(credential, settings),
        }
        needs_pin = credential.pin is not PinRule.NEVER
        private = add(ck.CKO_PRIVATE_KEY, slot.private_label, values, needs_pin)
        private.secret = attributes.RSA_SECRETS if key.kind is KeyKind.RSA else (ck.CKA_VALUE,)
        values = {**attributes.public_key(key, credential.usage, allowed), **local}
        add(ck.CKO_PUBLIC_KEY, slot.public_label, values)
    if certificate is not None:
        shown = add(ck.CKO_CERTIFICATE, slot.certificate_label, attributes.certificate(certificate))
        shown.on_request[ck.CKA_CHECK_VALUE] = lambda: SHA1(certificate.der)[:3]
    return found


def could_be_authority(template: Attributes) -> bool:
    """Whether a CA's certificate could match. A search for a key, or for one slot, cannot."""
    fixed = attributes.encode(
        {
            **attributes.storage(ck.CKO_CERTIFICATE),
            ck.CKA_TRUSTED: False,
            ck.CKA_CERTIFICATE_CATEGORY: ck.CK_CERTIFICATE_CATEGORY_AUTHORITY,
        }
    )

    def possible(kind: int, value: bytes) -> bool:
        if kind == ck.CKA_LABEL:
            return value.startswith(AUTHORITY_LABEL.encode())
        if kind == ck.CKA_ID:
            return len(value) == SHA1.size
        # Keys have the attributes from CKA_KEY_TYPE on, and certificates share these few.
        shared = ck.CKA_SUBJECT, ck.CKA_START_DATE, ck.CKA_END_DATE, ck.CKA_PUBLIC_KEY_INFO
        return fixed[kind] == value if kind in fixed else kind < ck.CKA_KEY_TYPE or kind in shared

    return all(map(possible, template, template.values()))


def seeks_the_holders(template: Attributes, certificates: int, is_logged_in: bool) -> bool:
    """Whether a search is of the kind that would take a CA's certificate for the holder's.

    systemd 252 asks for X.509 certificates. After their login, kinit does too, and systemd 257 asks
    for every object. Each wants exactly one. NSS and Java, which build chains, ask in neither way.
    """
    if not template.keys() <= {ck.CKA_TOKEN, ck.CKA_CLASS, ck.CKA_CERTIFICATE_TYPE}:
        return False
    if ck.CKA_CERTIFICATE_TYPE in template:
        return certificates == 1 or is_logged_in
    return certificates == 1 and is_logged_in and ck.CKA_CLASS not in template


def for_container(container: Container, read: Callable[[], bytes]) -> Object:
    values = {
        **attributes.storage(ck.CKO_DATA, container.label, container.private),
        ck.CKA_APPLICATION: container.label,
        ck.CKA_OBJECT_ID: _encode_oid(container.oid) if container.oid else b"",
    }
    return Object(attributes.encode(values), {ck.CKA_VALUE: read})


def _encode_oid(dotted: str) -> bytes:
    first, second, *rest = map(int, dotted.split("."))
    content = bytearray()
    for arc in (40 * first + second, *rest):  # no arc of ours needs more than two bytes
        content += bytes([0x80 | arc >> 7, arc & 0x7F] if arc > 0x7F else [arc])
    return tlv.encode(0x06, bytes(content))


def profile() -> Object:
    """Tells NSS that certificates can be read without a login."""
    values = {
        **attributes.storage(ck.CKO_PROFILE),
        ck.CKA_PROFILE_ID: ck.CKP_PUBLIC_CERTIFICATES_TOKEN,
    }
    return Object(attributes.encode(values))
