"""A card's credentials and containers. An answer is kept, and a failed read is asked again."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import TypeVar

from pivp11.card.application import Application
from pivp11.card.credential import Credential, KeySlot
from pivp11.containers import CCC, CHUID, DISCOVERY, KEY_HISTORY, Container
from pivp11.containers.content import Content
from pivp11.errors import ContactRequired, CouldNotTell, Malformed, RefusedAfterPin
from pivp11.keys.private import Usage
from pivp11.piv.standard.slots import RETIRED, SIGNATURE
from pivp11.system.record import replace
from pivp11.system.settings import Settings
from pivp11.token.login import Login
from pivp11.token.transactions import Link

T = TypeVar("T")
K = TypeVar("K")
# These are read for their content too, and a look at their start does not mend a failure of that.
_DECIDING = (DISCOVERY, CHUID, CCC, KEY_HISTORY)


class Contents:
    def __init__(self, link: Link, login: Login, settings: Settings) -> None:
        self._link, self._login, self._settings = link, login, settings
        self._applications = link.applications
        self._main, self._cac = link.applications[0], next(iter(link.applications[1:]), None)
        self.homes = {slot: app for app in link.applications for slot in app.slots}
        self.routes: dict[KeySlot, Credential] = {}  # keys that are used through their twin
        self._credentials: dict[KeySlot, Credential | None] = {}
        self._unsettled: set[KeySlot] = set()
        self._present: dict[Container, bool] = {}

    def _fill(
        self,
        known: dict[K, T],
        wanted: Iterable[K],
        home_of: Callable[[K], Application],
        load: Callable[[K], object],
    ) -> None:
        """Each application is asked its questions together."""

        def forget(each: K) -> None:
            known.pop(each, None)

        for home in self._applications:
            missing = [each for each in wanted if each not in known and home_of(each) is home]
            if missing:
                self._link.use(home)
                home.together(partial(_each, load, missing), partial(_each, forget, missing))

    def credentials(self, wanted: tuple[KeySlot, ...]) -> list[Credential]:
        def read() -> dict[KeySlot, Credential | None]:
            for slot in self._unsettled.intersection(wanted):
                self.forget(slot)
            # The slots most often empty come first: a certificate after them proves their noes.
            ordered = sorted(wanted, key=lambda slot: slot not in RETIRED)
            self._fill(self._credentials, ordered, self.homes.__getitem__, self._load)
            return dict(self._credentials)

        known = dict(self._credentials)
        if any(slot not in known or not self.is_settled(slot) for slot in wanted):
            known = self._link.run(read)
        return [credential for slot in wanted if (credential := known[slot])]

    def is_settled(self, slot: KeySlot) -> bool:
        return slot not in self._unsettled

    def _load(self, slot: KeySlot) -> Credential | None:
        if slot not in self._credentials:
            home = self._link.use(self.homes[slot])
            found = home.credential(slot)
            if not home.is_settled(slot, found):
                self._unsettled.add(slot)
            self._credentials[slot] = self._on_dual_card(found) if found and self._cac else found
        return self._credentials[slot]

    def _on_dual_card(self, found: Credential) -> Credential | None:
        """A key on both sides is shown once, under its PIV name. Only its public key tells."""
        assert self._cac is not None
        if found.public_key is None:
            return found
        if found.slot in self._cac.slots:
            for twin in map(self._load, self._main.slots):
                if twin and twin.public_key == found.public_key:
                    same = twin.certificate == found.certificate
                    return None if same else replace(found, public_key=None, usage=Usage(0))
            if self._unsettled.intersection(self._main.slots):
                self._unsettled.add(found.slot)
        elif found.slot == SIGNATURE and self._settings.prefer_cac_signature:
            for twin in map(self._link.use(self._cac).credential, self._cac.slots):
                if twin and twin.public_key == found.public_key:
                    self.routes[found.slot] = twin
                    return replace(found, pin=twin.pin)
        return found

    def forget(self, slot: KeySlot) -> None:
        self._credentials.pop(slot, None)
        self._unsettled.discard(slot)
        self.routes.pop(slot, None)

    def forget_containers(self) -> None:
        self._present.clear()

    def _holder_of(self, container: Container) -> Application:
        return next((a for a in self._applications if container in a.containers), self._main)

    def containers(self, candidates: Iterable[Container]) -> list[Container]:
        """Those that the card has. Private ones count only after login."""
        wanted = [c for c in candidates if self._login.active or not c.private]

        def read() -> dict[Container, bool]:
            self._fill(self._present, wanted, self._holder_of, self._look_for)
            return dict(self._present)

        known = dict(self._present)
        if any(container not in known for container in wanted):
            known = self._link.run(read)
        return [container for container in wanted if known.get(container)]

    def _look_for(self, container: Container) -> None:
        home = self._holder_of(container)
        if container.label in home.problems.unread and container not in _DECIDING:
            home.problems.forget(container.label)
        try:
            found = self._guarded(home, container, partial(home.has, container))
        except ContactRequired:
            found = False
        except (CouldNotTell, Malformed, RefusedAfterPin) as problem:
            home.problems.note(container.label, problem)
            if container.label in home.problems.unread:
                return
            found = False
        self._present[container] = found

    def read(self, container: Container) -> Content | None:
        home = self._holder_of(container)
        action = partial(home.read, container)
        return self._link.run(lambda: self._guarded(home, container, action))

    def _guarded(self, home: Application, container: Container, action: Callable[[], T]) -> T:
        self._link.use(home)
        return self._login.with_pin(home, action) if container.private else action()


def _each(action: Callable[[K], object], items: list[K]) -> None:
    for item in items:
        action(item)
