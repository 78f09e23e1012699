"""An open token with its objects and sessions. A search reads only what could match."""

from _thread import RLock
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

from pivp11.card.credential import Credential, KeySlot, PinRule
from pivp11.card.pin import Pin
from pivp11.containers import Container
from pivp11.cryptoki import attributes, objects
from pivp11.cryptoki import constants as ck
from pivp11.cryptoki.attributes import Attributes
from pivp11.cryptoki.login_refusals import Refusals
from pivp11.cryptoki.objects import Object
from pivp11.cryptoki.return_codes import Refused, require
from pivp11.errors import LoginRequired
from pivp11.iso7816 import tlv
from pivp11.keys.private import Usage
from pivp11.keys.public import PublicKey
from pivp11.piv.standard.commands import wrapper_of
from pivp11.system import machine, places
from pivp11.token.token import Token

if TYPE_CHECKING:
    from pivp11.cryptoki.ca_objects import AuthorityObjects

_CREDENTIAL_CLASSES = (ck.CKO_PRIVATE_KEY, ck.CKO_PUBLIC_KEY, ck.CKO_CERTIFICATE)
_MACHINES_CHAINS = machine.FOLDER / "chains"


def _could_be(template: Attributes, kind: int, *values: bytes | str | int) -> bool:
    return kind not in template or any(
        attributes.encode({kind: value})[kind] == template[kind] for value in values
    )


def _may_have_chains() -> bool:
    try:
        return any(each and each.is_there() for each in (places.data("chains"), _MACHINES_CHAINS))
    except OSError:
        return True  # reading it will tell why


class Card:
    def __init__(self, token: Token) -> None:
        self.token = token
        self.sessions: dict[int, bool] = {}  # whether each is read-write
        self.refusals = Refusals(token.login)
        self._lock = RLock()  # for the tables below; never held while the card is asked
        self._logging_in = RLock()
        self._profile = objects.profile()
        self._by_handle: dict[int, Object] = {self._profile.handle: self._profile}
        self._by_slot: dict[KeySlot, tuple[Credential, list[Object]]] = {}
        self._by_container: dict[Container, Object] = {}
        self._authorities: AuthorityObjects | None = None

    @property
    def _slots(self) -> list[KeySlot]:
        shown = self.token.settings.keys
        if not shown:
            return list(self.token.slots)
        by_name = {slot.name: slot for slot in self.token.slots}
        return [by_name[name] for name in dict.fromkeys(shown) if name in by_name]

    def log_in(self, pin: Pin | None) -> None:
        with self._logging_in:
            require(not self.token.login.active, ck.CKR_USER_ALREADY_LOGGED_IN)
            require(not self.token.login.is_officer, ck.CKR_USER_ANOTHER_ALREADY_LOGGED_IN)
            self.token.log_in(pin)

    def log_in_officer(self, text: Pin) -> None:
        from pivp11.cryptoki import security_officer

        with self._logging_in:
            require(self.token.piv, ck.CKR_USER_TYPE_INVALID)
            require(not self.token.login.is_officer, ck.CKR_USER_ALREADY_LOGGED_IN)
            require(not self.token.login.active, ck.CKR_USER_ANOTHER_ALREADY_LOGGED_IN)
            require(all(self.sessions.values()), ck.CKR_SESSION_READ_ONLY_EXISTS)
            security_officer.log_in(self.token, text)

    def log_out(self) -> None:
        with self._lock:
            for each in list(self._by_handle.values()):
                if each.flag(ck.CKA_PRIVATE) and each.credential is None:
                    del self._by_handle[each.handle]
            self._by_container = {c: o for c, o in self._by_container.items() if not c.private}
        self.token.login.end()

    def _is_visible(self, candidate: Object) -> bool:
        login = self.token.login
        # The officer sees the keys that they manage. Using one still takes the PIN.
        manages = login.is_officer and candidate.credential is not None
        is_open = login.active or manages or not candidate.flag(ck.CKA_PRIVATE)
        return is_open and bool(candidate.exists)

    def object(self, handle: int) -> Object:
        found = self._by_handle.get(handle)
        if found is None or not self._is_visible(found):
            raise Refused(ck.CKR_OBJECT_HANDLE_INVALID)
        if found.secret and found.credential:  # the card may have shown another PIN rule since
            learned = self.token.key_use.as_learned(found.credential)
            always = objects.always_authenticates(learned, self.token.settings)
            found.attributes[ck.CKA_ALWAYS_AUTHENTICATE] = bytes([always])
        return found

    def key(self, handle: int) -> Object:
        found = self._by_handle.get(handle)
        if found is None or not found.exists or ck.CKA_KEY_TYPE not in found.attributes:
            raise Refused(ck.CKR_KEY_HANDLE_INVALID)
        if not self._is_visible(found):
            raise LoginRequired
        return found

    def twin(self, key: PublicKey, usage: Usage) -> Credential | None:
        """The same key in a slot where one login allows this use again and again."""
        for slot in sorted(self._slots, key=lambda slot: slot.name != "9D"):
            found = self.token.credential(slot)
            same = found and found.public_key == key
            if found and same and usage in found.usage and found.pin is not PinRule.ALWAYS:
                return found
        return None

    def add(self, made: Object, session: int) -> int:
        if not self._is_visible(made):
            raise LoginRequired
        made.session = session
        with self._lock:
            self._by_handle[made.handle] = made
        return made.handle

    def remove(self, handle: int) -> None:
        with self._lock:
            self._by_handle.pop(handle, None)

    def session_objects(self) -> list[Object]:
        with self._lock:
            return [each for each in self._by_handle.values() if each.session is not None]

    def find(self, template: Attributes) -> list[int]:
        self.token.look_again()
        candidates = list(self._on_card(template)) + self.session_objects()
        return [o.handle for o in candidates if self._is_visible(o) and o.matches(template)]

    def _on_card(self, template: Attributes) -> Iterator[Object]:
        if not _could_be(template, ck.CKA_TOKEN, True):
            return
        if _could_be(template, ck.CKA_CLASS, *_CREDENTIAL_CLASSES):
            wanted = [
                slot
                for slot in self._slots
                if _could_be(template, ck.CKA_ID, slot.id)
                and _could_be(
                    template,
                    ck.CKA_LABEL,
                    slot.private_label,
                    slot.public_label,
                    slot.certificate_label,
                )
            ]
            for credential in self.token.credentials(wanted):
                if Usage.SIGN in credential.usage or not self.token.settings.signing_keys_only:
                    yield from self.objects_of(credential)
        if self.token.settings.ca_certificates and objects.could_be_authority(template):
            yield from self._authority_objects(template)
        if _could_be(template, ck.CKA_CLASS, ck.CKO_DATA):
            possible = [
                container
                for container in self.token.possible_containers
                if objects.for_container(container, bytes).matches(
                    {kind: value for kind, value in template.items() if kind != ck.CKA_VALUE}
                )
            ]
            yield from map(self._data_object, self.token.containers(possible))
        yield self._profile

    def _authority_objects(self, template: Attributes) -> list[Object]:
        piv = self.token.piv
        if not (piv and piv.version) and not _may_have_chains():
            return []
        own = [each.certificate for each in self.token.credentials(self._slots) if each.certificate]
        if objects.seeks_the_holders(template, len(own), self.token.login.active):
            return []
        from pivp11.cryptoki.ca_objects import AuthorityObjects

        with self._lock:
            source = self._authorities = self._authorities or AuthorityObjects(self.token)
        found = source.beside(own)
        with self._lock:
            self._by_handle.update({each.handle: each for each in found})
        return found

    def objects_of(self, credential: Credential) -> list[Object]:
        with self._lock:
            known, made = self._by_slot.get(credential.slot, (None, []))
            if known != credential:
                same_key = known is not None and known.public_key == credential.public_key
                handles = {each.object_class: each.handle for each in made if same_key}
                self.drop(credential.slot)
                made = objects.for_credential(credential, self.token.settings)
                for each in made:  # a host may be using the key while its certificate turns up
                    if each.object_class != ck.CKO_CERTIFICATE:
                        each.handle = handles.get(each.object_class, each.handle)
                self._by_slot[credential.slot] = credential, made
                self._by_handle.update({each.handle: each for each in made})
            return made

    def drop(self, slot: KeySlot) -> None:
        with self._lock:
            for stale in self._by_slot.pop(slot, (None, []))[1]:
                self.remove(stale.handle)

    def _data_object(self, container: Container) -> Object:
        with self._lock:
            if container not in self._by_container:
                made = objects.for_container(container, partial(self._value_of, container))
                self._by_container[container] = self._by_handle[made.handle] = made
            return self._by_container[container]

    def _value_of(self, container: Container) -> bytes:
        """With its GET DATA wrapper, as OpenSC gives it."""
        content = self.token.read(container)
        if content is None or content.simple:
            return content.data if content else b""
        return tlv.encode(wrapper_of(container.tag), content.data)
