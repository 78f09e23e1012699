"""The PIV data objects other than certificates. What the card answered is not asked again."""

from pivp11 import containers
from pivp11.card.problems import Problems, noting
from pivp11.containers import KEY_HISTORY, Container
from pivp11.containers.content import Content
from pivp11.errors import Malformed
from pivp11.iso7816 import tlv
from pivp11.piv.standard import history
from pivp11.piv.standard.commands import PRESENCE, Glance, PivEdge, has_head, unwrap
from pivp11.piv.standard.history import KeyHistory
from pivp11.piv.tokens import yubikey


def _has_admin_key(printed: bytes) -> bool:
    """ykman stores nothing else there, and pivy puts it among the standard's fields."""
    is_first = printed[:1] == bytes([yubikey.PROTECTED_DATA])
    return is_first or (tlv.is_run(printed) and yubikey.PROTECTED_DATA in tlv.fields(printed))


class DataObjects:
    def __init__(self, edge: PivEdge, problems: Problems) -> None:
        self._edge, self._problems = edge, problems
        self._has: dict[Container, bool] = {}
        self._history: list[KeyHistory | None] = []  # empty until it has been asked for

    def has(self, container: Container) -> bool:
        if container not in self._has and container == containers.PRINTED:
            self.read(container)
        elif container not in self._has:
            self.head(container, PRESENCE)
        return self._has[container]

    def head(self, container: Container, glance: Glance) -> bytes | None:
        """At least the first bytes, with the wrapper."""
        data = self._edge.get_data(container.tag, has_head, glance)
        self._has[container] = data is not None
        return data

    def saw(self, container: Container) -> None:
        self._has[container] = True

    def read(self, container: Container) -> Content | None:
        data = self._edge.get_data(container.tag)
        content = unwrap(container.tag, data) if data else b""
        if container == containers.PRINTED and _has_admin_key(content):
            content = b""
        self._has[container] = bool(content)
        return Content(content) if content else None

    def key_history(self) -> KeyHistory | None:
        """Only a hint: slots are read whatever it says."""
        if not self._history:
            found = None
            with noting(self._problems, KEY_HISTORY.label):
                content = self.read(KEY_HISTORY)
                found = history.parse(content.data) if content else None
                if found and found.url and not found.file_hash:
                    raise Malformed("its URL is not http://HOST/ followed by a SHA-256 hash")
            self._history.append(found)
        return self._history[0]

    def forget_history(self) -> None:
        self._history.clear()
        self._has.pop(KEY_HISTORY, None)
        self._problems.forget(KEY_HISTORY.label)

    def forget(self) -> None:
        self._has.clear()
        self.forget_history()
