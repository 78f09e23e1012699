"""One insertion of one card: its applications, its login, and what it holds."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import TypeVar

from pivp11.card.application import Application
from pivp11.card.credential import Credential, KeySlot
from pivp11.card.pin import Pin, PinState
from pivp11.card.problems import Problems
from pivp11.containers import Container
from pivp11.containers.content import Content
from pivp11.errors import CouldNotTell, Error, UnknownCard, Unsupported
from pivp11.iso7816.connection import Connection
from pivp11.keys.private import Usage
from pivp11.keys.public import PublicKey
from pivp11.piv.application import PivApplication
from pivp11.system import log
from pivp11.system.record import Record
from pivp11.system.settings import Settings
from pivp11.token import labels
from pivp11.token.contents import Contents
from pivp11.token.discovery import discover, is_time_to_look
from pivp11.token.key_use import Job, KeyUse
from pivp11.token.login import Login
from pivp11.token.pin_memory import KeptPin
from pivp11.token.transactions import Link

T = TypeVar("T")


class Token:
    def __init__(self, connection: Connection, settings: Settings) -> None:
        """Takes over the connection. Raises UnknownCard, or CouldNotTell."""
        self.settings = settings
        self.link = Link(connection, settings)
        try:
            self.login = Login(self.link, settings, self.link.run(self._open))
            labels.check_wanted(self.link.applications[0], settings)
        except BaseException:
            self.link.drop()
            raise
        self.link.on_removal = self.login.forget
        self.key_use = KeyUse(self.link, self.login, settings)
        self._looks = 0
        self._adopt()

    def _open(self) -> PinState:
        self.link.applications = []
        applications = discover(self.link, self.settings)
        self.link.applications = applications
        return self.link.use(applications[0]).pin_state()

    def _adopt(self) -> None:
        self.main = self.link.applications[0]
        self.piv = self.main if isinstance(self.main, PivApplication) else None
        self._contents = Contents(self.link, self.login, self.settings)
        self.slots = tuple(self._contents.homes)
        self._has_key = False

    @property
    def is_provisional(self) -> bool:
        """The card left open a question that decides what it is."""
        return any(application.is_provisional for application in self.link.applications)

    def look_again(self) -> None:
        """Open a provisional card anew, unless that could end a login that we cannot restore."""
        if not self.is_provisional or (self.login.active and self.login.kept_pin is None):
            return
        self._looks += 1
        if not is_time_to_look(self._looks):
            return

        def action() -> None:
            self.link.confirm_card()
            self.link.applications = discover(self.link, self.settings)
            if type(self.link.applications[0]) is not type(self.main):
                self.login.forget()  # its PIN may be another
            self._adopt()

        try:
            self.link.run(action)
        except (CouldNotTell, UnknownCard) as problem:
            log.trace(str(problem))

    @property
    def name(self) -> str:
        return self.main.holder or ("PIV_II" if self.piv else self.main.data_model)

    @property
    def problems(self) -> Problems:
        merged = Problems()
        for application in self.link.applications:
            merged.update(application.problems)
            merged.unread.update(application.problems.unread)
        return merged

    def on(self, application: Application, action: Callable[[], T]) -> T:
        """Do the action in one transaction, with that application active."""

        def selected() -> T:
            self.link.use(application)
            return action()

        return self.link.run(selected)

    def credentials(self, slots: Iterable[KeySlot] | None = None) -> list[Credential]:
        """What those slots hold, by default all. One that could not be read is in `problems`."""
        return self._contents.credentials(self.slots if slots is None else tuple(slots))

    def credential(self, slot: KeySlot) -> Credential | None:
        return next(iter(self.credentials([slot])), None)

    def is_settled(self, slot: KeySlot) -> bool:
        """Whether the last look at it left nothing in doubt."""
        return self._contents.is_settled(slot)

    def has_key(self) -> bool:
        """Whether a login could be of any use."""
        if not self._has_key:
            if piv := self.piv:
                first = piv.likely_key(partial(self.on, piv))
            else:  # a CAC has few slots and no empty one, so its first will do
                first = any(each.public_key for each in self.credentials(self.slots[:1]))
            self._has_key = first or any(each.public_key for each in self.credentials())
        return self._has_key

    def require_piv(self) -> PivApplication:
        if self.piv is None:
            raise Unsupported(
                f"This needs a PIV application, and this {self.main.data_model} has none."
            )
        return self.piv

    def reload(self, slot: KeySlot) -> None:
        """Have the slot read again, because the card or the off-card store has changed."""
        self._contents.homes[slot].forget(slot)
        self._contents.forget(slot)
        self._contents.forget_containers()
        self.key_use.forget(slot)
        self._has_key = False

    def doubt(self) -> None:
        """Another program may have written to the card."""
        if self.piv:
            self.piv.doubt()
            self.piv.forget_history()
        for slot in self.slots:
            self._contents.forget(slot)
        self._contents.forget_containers()
        self._has_key = False

    def reload_objects(self) -> None:
        """After a write to an object that is no certificate."""
        self.require_piv().data.forget()
        self.require_piv().forget_history()
        self._contents.forget_containers()

    @property
    def possible_containers(self) -> list[Container]:
        return list(dict.fromkeys(c for app in self.link.applications for c in app.containers))

    def containers(self, candidates: Iterable[Container]) -> list[Container]:
        return self._contents.containers(candidates)

    def read(self, container: Container) -> Content | None:
        return self._contents.read(container)

    def log_in(self, pin: Pin | None) -> None:
        if len(self.link.applications) > 1 and (pin is None or not self.settings.keep_pin):
            self.credentials()  # reading the other side later would end a login we cannot restore
        self.login.begin(pin)
        for slot in list(self.piv.until_login if self.piv else ()):
            self._contents.forget(slot)

    def consent(self, credential: Credential, pin: Pin | None) -> KeptPin:
        route = self._contents.routes.get(credential.slot, credential)
        return self.login.consent(self._contents.homes[route.slot], pin)

    def key(self, credential: Credential, consent: KeptPin | None = None) -> "CardKey":
        if credential.public_key is None:
            raise Unsupported(f"Slot {credential.slot.name} has no key that can be used.")
        return CardKey(self, credential, credential.public_key, consent)

    def compute(
        self, credential: Credential, usage: Usage, data: bytes, consent: KeptPin | None
    ) -> bytes:
        credential = self._contents.routes.get(credential.slot, credential)
        home = self._contents.homes[credential.slot]
        job = Job(home, credential, partial(home.compute, credential, usage, data))
        return self.key_use.run(job, consent)

    def close(self) -> None:
        try:
            self.login.end()
        except Error as problem:
            log.trace(f"the card could not be logged out: {problem}")
        finally:
            self.link.drop()


class CardKey(Record):
    """A PrivateKey on the card."""

    token: Token
    credential: Credential
    public_key: PublicKey
    consent: KeptPin | None

    def compute(self, usage: Usage, data: bytes) -> bytes:
        return self.token.compute(self.credential, usage, data, self.consent)

    def mismatched(self) -> None:
        self.token.reload(self.credential.slot)
