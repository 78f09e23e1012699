"""--trust: showing the roots, asking, and telling what became of them."""

import sys
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import click

from pivp11.cli.common import secrets
from pivp11.cli.common.output import say
from pivp11.errors import Cancelled
from pivp11.integrate.setup import trust
from pivp11.keys.certificates.certificate import Certificate
from pivp11.keys.certificates.chains import is_root, title
from pivp11.keys.digests import SHA256
from pivp11.system.places import Place
from pivp11.system.text import printable
from pivp11.token import chain_store


def agrees(question: str) -> bool | None:
    """None if there is nobody to ask."""
    return click.confirm(question, err=True) if sys.stdin and sys.stdin.isatty() else None


class Roots:
    def __init__(self, files: tuple[Path, ...], password_file: Path | None) -> None:
        read = [trust.roots_in(path) for path in files]
        self.roots = list(dict.fromkeys(each for roots, _ in read for each in roots))
        self._others = list(dict.fromkeys(each for _, others in read for each in others))
        self._password_file = password_file

    def _password(self, folder: Place) -> bytes:
        what = f"primary password of {printable(str(folder))}"
        return secrets.ask(what, self._password_file, "--password-file")

    def unstored(self) -> list[Certificate]:
        """The files' other certificates, but for those that the chain store has."""
        if not self._others:
            return []
        stored = {name for store in chain_store.BOTH for name in store.names()}
        return [each for each in self._others if chain_store.fingerprint(each) not in stored]

    def lacking(self, folder: Place) -> list[Certificate]:
        """The roots, and the stored CAs below them."""
        if not self.roots:
            return []
        problems: dict[str, str] = {}
        stored = chain_store.load(problems)
        for name, text in problems.items():
            say(f"Warning: Stored certificate {name[:16]}: {text}.", err=True)
        return trust.lacking(folder, [*self.roots, *trust.below(self.roots, stored)])

    def would_grant(self, lacking: Iterable[list[Certificate]]) -> bool:
        return any(root in new for new in lacking for root in self.roots)

    def show(self, whom: str) -> None:
        say(f"These roots can then vouch to {whom} for any web site or mail address:")
        for root in self.roots:
            say(f"  {title(root.subject)}, until {root.not_after}")
            say(f"    SHA-256 {SHA256(root.der).hex(':').upper()}")

    def confirm(self) -> None:
        if agrees("Trust them?") is False:
            raise Cancelled("Nothing was changed.")

    def add(self, folder: Place, new: list[Certificate], dry_run: bool) -> None:
        if new and not dry_run:
            trust.add(folder, new, partial(self._password, folder))
        for root in self.roots:
            done = "Would trust" if dry_run else "Trusted"
            say(f"{done if root in new else 'Already trusted:'} {title(root.subject)} in {folder}")
        if count := sum(each not in self.roots for each in new):
            done = "Would put" if dry_run else "Put"
            say(f"{done} {count} stored CAs that are below them in {folder}, with no trust")

    def undo(self, folder: Place, dry_run: bool) -> None:
        """With no root named, all that were added."""
        ours = trust.added(folder, self.roots)
        for root in self.roots:
            if root not in ours:
                say(f"Left alone, since setup did not add it: {title(root.subject)} in {folder}")
        if ours and not dry_run:
            trust.undo(folder, ours, partial(self._password, folder))
        names = [title(each.subject) for each in ours if is_root(each)]
        if others := len(ours) - len(names):
            names.append(f"{others} other CAs")
        for name in names:
            say(f"{'Would take' if dry_run else 'Took'} {name} out of {folder}")
