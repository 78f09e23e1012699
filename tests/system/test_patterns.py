"""Python before 3.11.5, Debian 12's among them, gets a possessive group wrong."""

import ast
import re

from pivp11.keys.files import pem
from pivp11.mail.mime import entities
from support.tools import ROOT

POSSESSIVE_GROUP = re.compile(r"(?<![\\(])\)(?:[*+?]|\{[\d,]*\})\+")


def test_no_pattern_has_a_possessive_group():
    assert all(map(POSSESSIVE_GROUP.search, ("(?:ab)*+", "(a|b)++c", "(?:ab){2,}+")))
    found = [
        f"{path}:{node.lineno}"
        for path in (ROOT / "src").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Constant) and POSSESSIVE_GROUP.search(repr(node.value))
    ]
    assert not found


def test_a_pem_block_ends_at_its_own_end():
    unended = b"-----BEGIN A-----\nQUFB\n"
    whole = b"-----BEGIN B-----\nProc-Type: 4\n\nQkJC\n-----END B-----\n"
    assert pem.blocks(unended + whole + whole + unended) == [("B", b"BBB")] * 2


def test_base64_ends_at_its_last_whole_line():
    lines = b"QUFB\r\n" * 1200
    part = entities.parse(
        b"Content-Transfer-Encoding:\r\n base64\r\n\r\n\r\n" + lines + b"Sent by us"
    )
    kept, trailer = part.split_trailer()
    assert (bytes(kept.body), bytes(trailer)) == (b"\r\n" + lines, b"Sent by us")
