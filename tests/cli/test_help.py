"""What --help says."""

import re
import shlex

import click
import pytest
from click.testing import CliRunner

from pivp11.cli.main import main


def paths(command, path=()):
    yield path
    for name in command.list_commands(None) if isinstance(command, click.Group) else ():
        yield from paths(command.get_command(None, name), (*path, name))


def help_of(*path):
    return CliRunner().invoke(main, [*path, "--help"], terminal_width=78).output


def test_commands_are_grouped_by_task_and_each_summary_has_one_line():
    listing = help_of().partition("Use a card:")[2].partition("Example:")[0]
    assert re.findall(r"^(\S.*):$", listing, re.M) == ["Old mail", "Own a token", "Test"]
    assert re.findall(r"^  +(\S+)  ", listing, re.M) == main.list_commands(None)
    assert not re.search(r"^   +\S", listing, re.M)


@pytest.mark.parametrize("path", list(paths(main)), ids=" ".join)
def test_help_cuts_no_summary_and_ends_with_an_example_that_parses(path):
    text, _, examples = help_of(*path).partition("Example")
    assert not re.search(r"[a-z,]\.\.\.$", text, re.M)
    line = " ".join(re.findall(r"pivp11 ([^)]*?)(?=\)|\n *pivp11|\Z)", examples, re.S)[0].split())
    command, words = main, shlex.split(line, comments=True)
    assert words[: len(path)] == list(path)
    while isinstance(command, click.Group):
        command = command.get_command(None, words.pop(0))
    flags = {name for parameter in command.params for name in parameter.opts}
    assert {word for word in words if re.match(r"--?\w", word)} <= flags
