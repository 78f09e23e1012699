"""The manual against the product."""

import re
import shlex

import click
import pytest

from pivp11 import __version__
from pivp11.cli.main import main
from pivp11.system.settings import DEFAULTS
from support.tools import ROOT

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text()):
        headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.M)
        assert not anchor or anchor in [
            re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings
        ]


def test_commands_and_flags_exist():
    blocks = [block for page in PAGES for block in page.read_text().split("```")[1::2]]
    lines = [line for block in blocks for line in re.findall(r"^pivp11 (.*)", block, re.M)]
    assert len(lines) > 40
    for line in lines:
        command, words = main, shlex.split(line, comments=True)
        while isinstance(command, click.Group):
            command = command.get_command(None, words.pop(0))
        flags = {name for parameter in command.params for name in parameter.opts}
        assert {word for word in words if re.match(r"--?\w", word)} <= flags, line


def test_every_setting_is_described():
    described = re.findall(
        r"^\| `([a-z0-9_]+)` \|", (ROOT / "docs/configuration.md").read_text(), re.M
    )
    assert set(described) == set(DEFAULTS)


def test_the_readme_leads_to_every_page_and_the_changelog_has_this_version():
    readme = PAGES[0].read_text()
    assert [page for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in readme] == []
    assert f"\n## {__version__}\n" in (ROOT / "CHANGELOG.md").read_text()


def test_the_tests_mirror_the_source():
    across = {"c", "clients", "faults", "released", "robustness", "services", "speed", "support"}
    folders = {
        each.parent.relative_to(ROOT / "tests") for each in ROOT.glob("tests/*/**/test_*.py")
    }
    mirrored = [each for each in folders if each.parts[0] not in across]
    assert mirrored and [e for e in mirrored if not (ROOT / "src/pivp11" / e).is_dir()] == []
