"""The examples that stand for the DoD guide's uses of the Basic Services Interface."""

import re
import sys

import pytest
from cryptography import x509

from pivp11.containers import chuid
from support import cards, libcacard
from support.tools import PIN, ROOT, run


def example(name, *arguments):
    return run(sys.executable, ROOT / f"examples/{name}.py", *arguments, env={"PIVP11_PIN": PIN})


def containers():
    """The elements of the CHUID and of the CCC."""
    parts = example("read_containers").out.split("Card Capability Container\n")
    found = (re.findall(r"^  (\w\w) (\w*)$", part, re.M) for part in parts)
    return [{int(tag, 16): bytes.fromhex(value) for tag, value in each} for each in found]


def certified_keys(*key_id):
    listed = x509.load_pem_x509_certificates(example("read_certificates", *key_id).stdout)
    return [each.public_key() for each in listed]


def test_on_libcacard(pcscd):
    with libcacard.inserted() as keys:
        holder, capabilities = containers()
        assert not holder and capabilities[0xF0].startswith(bytes.fromhex("A000000079"))
        assert certified_keys() == [each.key.public_key() for each in keys]
        assert "Soldier 1" in example("authenticate").out


@pytest.mark.parametrize(
    ("profile", "algorithm", "slot", "key_id"),
    [("cac-transitional", "RSA-2048", "101", "0002"), ("piv", "P-256", "9A", "01")],
)
def test_on_a_virtual_card(embed, profile, algorithm, slot, key_id):
    issuer = cards.new_issuer(profile, algorithm=algorithm)
    state = embed(issuer.issue())
    holder, capabilities = containers()
    assert (holder[chuid.FASCN], holder[chuid.GUID]) == (issuer.ids.fascn, issuer.ids.guid)
    assert len(holder[0x3E]) > 255 and holder[0xFE] == b"" and capabilities[0xF5] == b"\x10"
    assert certified_keys(key_id) == [cards.public_of(state, slot)]
    assert "Test Cardholder" in example("authenticate").out


def test_the_manual_has_each_call_that_the_guide_names():
    guide = cards.shared_file("specs/dod-cac-piv-transitional-guide.txt").read_text()
    misread = {"gscBsiUtiIEndTransaction": "gscBsiUtilEndTransaction"}  # in that scan
    misread["gscBsiGcReadTaglList"] = "gscBsiGcReadTagList"
    named = {misread.get(name, name) for name in re.findall(r"gscBsi\w+", guide)}
    assert named == set(re.findall(r"gscBsi\w+", (ROOT / "docs/bsi.md").read_text()))
