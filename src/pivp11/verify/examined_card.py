"""The card under examination, and what the checks have established about it so far."""

from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import TYPE_CHECKING

from pivp11.containers import Container, fascn
from pivp11.containers.chuid import Chuid
from pivp11.containers.content import Content
from pivp11.keys.certificates.certificate import Certificate
from pivp11.token.token import Token
from pivp11.verify import certificates
from pivp11.verify.results import Checks, Failed, Skipped, Undecided, require
from pivp11.verify.trust import Trust

if TYPE_CHECKING:
    from pivp11.verify.paths import Paths


@dataclass
class Subject:
    token: Token
    trust: Trust
    checks: Checks = field(default_factory=Checks)
    chuid: Chuid | None = None
    signer: Certificate | None = None  # of the CHUID
    proved_a_key: bool = False
    _contents: dict[Container, Content | None] = field(default_factory=dict)
    _paths: "Paths | None" = None

    def read(self, container: Container) -> Content | None:
        login = self.token.login
        if container.private and (login.by_finger or not login.active):
            raise Skipped("it needs the PIN")
        if container not in self._contents:
            self._contents[container] = self.token.read(container)
        return self._contents[container]

    def required(self, container: Container) -> Content:
        content = self.read(container)
        if content is None:
            raise Failed("the card has none")
        return content

    def known_signer(self) -> Certificate:
        if self.signer is None:
            raise Undecided("the CHUID names no signer")
        return self.signer

    def check_same_card(self, fascns: set[bytes], uuids: set[bytes]) -> str:
        """That each identifier which an object has is the CHUID's."""
        if self.chuid is None:
            raise Undecided("the CHUID could not be read")
        ids = self.chuid.ids
        if uuids and not ids.is_federal:  # on a PIV-I card the FASC-N is filler, all nines
            fascns = set(filter(fascn.is_federal, fascns))
        require(not fascns or fascns == {ids.fascn}, "its FASC-N differs from the CHUID's")
        require(not uuids or ids.guid in uuids, "its card UUID differs from the CHUID's")
        require(fascns or uuids, "it names no FASC-N and no card UUID")
        same = [name for name, values in (("FASC-N", fascns), ("card UUID", uuids)) if values]
        return f"the CHUID's {' and '.join(same)}"

    def check_path(self, name: str, certificate: Certificate) -> None:
        with self.checks.check(f"{name} path") as passed:
            if not self.trust.roots:
                raise Undecided("there is no trust root; give --trust")
            if find_spec("pyhanko_certvalidator") is None:
                raise Undecided("install pivp11 with its extra, as in `pip install '.[verify]'`")
            from pivp11.verify.paths import Paths

            self._paths = self._paths or Paths(self.trust)
            passed.reason = self._paths.check(certificate)

    def check_signer(self, name: str, signer: Certificate) -> None:
        with self.checks.check(name) as passed:
            certificates.check_content_signer(signer, self.trust.moment)
            passed.reason = f"{signer.common_name} may sign card content until {signer.not_after}"
        self.check_path(name, signer)
