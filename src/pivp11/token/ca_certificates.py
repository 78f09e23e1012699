"""The CA certificates that go with a card: from the stores, and from the token itself."""

from pivp11.errors import Error, Malformed, ReaderError
from pivp11.keys.certificates import certificate
from pivp11.keys.certificates.certificate import Certificate
from pivp11.piv.tokens import msroots
from pivp11.system import log
from pivp11.token import chain_store
from pivp11.token.token import Token

ON_TOKEN = "The token's CA certificates (msroots)"
STORE = "The chain store"


class Authorities:
    """What was read is kept for the insertion. What could not be read is asked for again."""

    def __init__(self, token: Token) -> None:
        self.problems: dict[str, str] = {}
        self._token = token
        self._on_token: list[Certificate] | None = None
        self._stored: dict[str, tuple[bytes, bytes]] = {}  # subject and certificate, by hash
        self._parsed: dict[str, Certificate | None] = {}  # by hash
        self._offered: tuple[object, list[Certificate]] = None, []

    def _note(self, name: str, problem: Exception) -> None:
        self.problems[name] = str(problem).partition("; ")[0].rstrip(".")
        log.trace(f"{name}: {self.problems[name]}")

    def on_token(self) -> list[Certificate]:
        piv = self._token.piv
        if self._on_token is not None or piv is None or piv.version is None:
            return self._on_token or []
        try:
            objects = self._token.on(piv, lambda: msroots.read(piv.edge))
        except ReaderError:
            raise
        except Error as problem:
            self._note(ON_TOKEN, problem)
            return []
        self.problems.pop(ON_TOKEN, None)
        found = []
        try:
            if listed := msroots.parse(objects):
                from pivp11.keys.certificates import chains

                found = list(filter(chains.is_authority, listed))
        except Malformed as problem:
            self._note(ON_TOKEN, problem)
        self._on_token = found
        return found

    def _read_store(self) -> dict[str, tuple[bytes, bytes]]:
        stored: dict[str, tuple[bytes, bytes]] = {}
        for store in chain_store.BOTH:
            try:
                names = store.names()
            except OSError as problem:
                self._note(STORE, problem)
                stored |= self._stored
                continue
            for name in names:
                try:
                    stored[name] = self._stored.get(name) or _with_subject(store.read(name))
                except Malformed as problem:
                    self._note(f"Stored certificate {name[:16]}", problem)
        self._stored = stored
        return stored

    def offered(self, leaves: list[Certificate]) -> list[Certificate]:
        """The stored ones that are above these, and all that are on the token."""
        on_token, stored = self.on_token(), self._read_store()
        if not on_token and not stored:
            return []
        sources = leaves, on_token, list(stored)
        known, found = self._offered
        if sources != known:
            found = _select(leaves, on_token, list(stored.values()))
            self._offered = sources, found
        return found

    def stored(self) -> list[Certificate]:
        """All that the store had when `offered` last read it."""
        stored = self._stored
        for name in stored.keys() - self._parsed.keys():
            self._parsed[name] = _parse(stored[name][1])
        return list(filter(None, map(self._parsed.get, stored)))


def _parse(der: bytes) -> Certificate | None:
    try:
        return certificate.parse(der)
    except Malformed as problem:
        log.trace(f"{STORE}: {problem}")
        return None


def _with_subject(der: bytes) -> tuple[bytes, bytes]:
    subject = certificate.subject_in(der)
    if subject is None:
        raise Malformed("it is not a certificate")
    return subject, der


def _select(
    leaves: list[Certificate], on_token: list[Certificate], stored: list[tuple[bytes, bytes]]
) -> list[Certificate]:
    from pivp11.keys.certificates import chains

    by_name: dict[str, list[bytes]] = {}
    for subject, der in stored:
        by_name.setdefault(chains.name_key(subject), []).append(der)
    parsed: dict[bytes, list[Certificate]] = {}
    from_token = chains.index(on_token)

    def named(name: bytes) -> list[Certificate]:
        # An agency's bundle has many CAs, and only a few need to be parsed.
        if name not in parsed:
            in_store = map(_parse, by_name.get(chains.name_key(name), ()))
            parsed[name] = [*from_token(name), *filter(None, in_store)]
        return parsed[name]

    found = dict.fromkeys([*chains.above(leaves, named), *on_token])
    return chains.without_loops(each for each in found if each not in leaves)
