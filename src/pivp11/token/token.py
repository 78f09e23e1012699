"""One insertion of one card, as a set of credentials. What has been read is not read again."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

from pivp11 import log
from pivp11.errors import Error, LoginRequired, Unsupported
from pivp11.iso7816.connection import Connection
from pivp11.keys.private import Usage
from pivp11.keys.public import PublicKey
from pivp11.model.application import Application
from pivp11.model.containers import Container
from pivp11.model.content import Content
from pivp11.model.credential import Credential, KeySlot, PinRule, TouchRule
from pivp11.model.pin import Pin, PinState
from pivp11.piv.application import PivApplication
from pivp11.piv.slots import SIGNATURE
from pivp11.settings import Settings
from pivp11.token.discovery import discover
from pivp11.token.link import Link
from pivp11.token.login import Login, explain_refusal
from pivp11.token.secret import KeptPin

T = TypeVar("T")


class Token:
    def __init__(self, connection: Connection, settings: Settings) -> None:
        """Takes over the connection. Raises UnknownCard."""
        self.settings = settings
        self.link = Link(connection, settings)
        try:
            self.login = Login(self.link, settings, self.link.run(self._open))
        except BaseException:
            self.link.drop()
            raise
        self.link.on_removal = self.login.forget
        self.main = self.link.applications[0]
        self.piv = self.main if isinstance(self.main, PivApplication) else None
        self._cac = next(iter(self.link.applications[1:]), None)
        self._routes: dict[KeySlot, Credential] = {}  # keys that are used through their twin
        self._homes = {slot: app for app in self.link.applications for slot in app.slots}
        self.slots = tuple(self._homes)
        self._credentials: dict[KeySlot, Credential | None] = {}
        self._present: dict[Container, bool] = {}

    def _open(self) -> PinState:
        self.link.applications = []
        applications = discover(self.link, self.settings)
        self.link.applications = applications
        return self.link.use(applications[0]).pin_state()

    @property
    def label(self) -> str:
        return self.main.holder or ("PIV_II" if self.piv else self.main.data_model)

    @property
    def problems(self) -> dict[str, str]:
        return {name: text for app in self.link.applications for name, text in app.problems.items()}

    def on(self, application: Application, action: Callable[[], T]) -> T:
        """Do the action in one transaction, with that application active."""

        def selected() -> T:
            self.link.use(application)
            return action()

        return self.link.run(selected)

    def credentials(self, slots: Iterable[KeySlot] | None = None) -> list[Credential]:
        """What those slots hold, by default all."""
        wanted = self.slots if slots is None else tuple(slots)
        known = dict(self._credentials)
        if any(slot not in known for slot in wanted):
            known = self.link.run(lambda: {slot: self._load(slot) for slot in wanted})
        return [credential for slot in wanted if (credential := known[slot])]

    def credential(self, slot: KeySlot) -> Credential | None:
        return next(iter(self.credentials([slot])), None)

    def _load(self, slot: KeySlot) -> Credential | None:
        if slot not in self._credentials:
            found = self.link.use(self._homes[slot]).credential(slot)
            self._credentials[slot] = self._on_dual_card(found) if found and self._cac else found
        return self._credentials[slot]

    def _on_dual_card(self, found: Credential) -> Credential | None:
        """A key on both sides is shown once, under its PIV name. Only its public key tells."""
        assert self._cac is not None
        if found.public_key is None:
            return found
        if found.slot in self._cac.slots:
            for twin in map(self._load, self.main.slots):
                if twin and twin.public_key == found.public_key:
                    same = twin.certificate == found.certificate
                    return None if same else replace(found, public_key=None, usage=Usage(0))
        elif found.slot == SIGNATURE and self.settings.prefer_cac_signature:
            for twin in map(self.link.use(self._cac).credential, self._cac.slots):
                if twin and twin.public_key == found.public_key:
                    self._routes[found.slot] = twin
                    return replace(found, pin=twin.pin)
        return found

    def require_piv(self) -> PivApplication:
        if self.piv is None:
            raise Unsupported(
                f"This needs a PIV application, and a {self.main.data_model} has none."
            )
        return self.piv

    def reload(self, slot: KeySlot) -> None:
        """Have the slot read again, because the card or the off-card store has changed."""
        self._homes[slot].forget(slot)
        self._credentials.pop(slot, None)
        self._routes.pop(slot, None)
        self._present.clear()

    def reload_history(self) -> None:
        self.require_piv().forget_history()
        self._present.clear()

    def _holder_of(self, container: Container) -> Application:
        return next((a for a in self.link.applications if container in a.containers), self.main)

    @property
    def possible_containers(self) -> list[Container]:
        return list(dict.fromkeys(c for app in self.link.applications for c in app.containers))

    def containers(self, candidates: Iterable[Container]) -> list[Container]:
        """Those that the card has. Private ones count only after login."""
        wanted = [c for c in candidates if self.login.active or not c.private]
        known = dict(self._present)
        if any(container not in known for container in wanted):
            known = self.link.run(lambda: {c: self._has(c) for c in wanted})
        return [container for container in wanted if known[container]]

    def _has(self, container: Container) -> bool:
        if container not in self._present:
            home = self._holder_of(container)
            self._present[container] = self._guarded(home, container, partial(home.has, container))
        return self._present[container]

    def read(self, container: Container) -> Content | None:
        home = self._holder_of(container)
        return self.link.run(lambda: self._guarded(home, container, partial(home.read, container)))

    def _guarded(self, home: Application, container: Container, action: Callable[[], T]) -> T:
        self.link.use(home)
        return self.login.with_pin(home, action) if container.private else action()

    def log_in(self, pin: Pin | None) -> None:
        if self._cac and (pin is None or not self.settings.keep_pin):
            self.credentials()  # reading the other side later would end a login we cannot restore
        self.login.begin(pin)

    def change_pin(self, old: Pin, new: Pin) -> None:
        self.on(self.main, lambda: self.login.change(self.main, old, new))

    def consent(self, credential: Credential, pin: Pin | None) -> KeptPin:
        route = self._routes.get(credential.slot, credential)
        return self.login.consent(self._homes[route.slot], pin)

    def key(self, credential: Credential, consent: KeptPin | None = None) -> "CardKey":
        if credential.public_key is None:
            raise Unsupported(f"Slot {credential.slot.name} has no key that can be used.")
        return CardKey(self, credential, credential.public_key, consent)

    def compute(
        self, credential: Credential, usage: Usage, data: bytes, consent: KeptPin | None
    ) -> bytes:
        credential = self._routes.get(credential.slot, credential)
        home = self._homes[credential.slot]
        action = partial(home.compute, credential, usage, data)

        def authorised() -> bytes:
            if credential.pin is PinRule.ALWAYS or consent is not None:
                return self.login.with_consent(home, action, credential, consent)
            if credential.pin is PinRule.ONCE:
                return self.login.with_pin(home, action, credential)
            self.link.use(home)
            try:
                return action()
            except LoginRequired:
                explain_refusal(credential)
                return self.login.with_pin(home, action, credential)

        if credential.touch is not TouchRule.NEVER:
            log.notice("Touch your key if it blinks.", terminal_only=True)
        return self.link.run(authorised)

    def close(self) -> None:
        try:
            self.login.end()
        except Error as problem:
            log.trace(f"the card could not be logged out: {problem}")
        finally:
            self.link.drop()


@dataclass(frozen=True, slots=True)
class CardKey:
    """A PrivateKey on the card."""

    token: Token
    credential: Credential
    public_key: PublicKey
    consent: KeptPin | None

    def compute(self, usage: Usage, data: bytes) -> bytes:
        return self.token.compute(self.credential, usage, data, self.consent)

    def mismatched(self) -> None:
        self.token.reload(self.credential.slot)
