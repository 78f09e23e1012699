import json
from pathlib import Path

import pytest

from support import cards
from support.tools import PIN, cli, openssl
from support.verdicts import having, verify


def gsa_trust():
    folder = cards.shared_file("cards/gsa-pki")
    lists = [word for path in (folder / "crls").iterdir() for word in ("--crl", path)]
    files = "--trust", folder / "roots.pem", "--chain", folder / "intermediates.pem", *lists
    return *files, "--at", "2026-06-01"


@pytest.mark.parametrize("name", ["gsa-01", "gsa-27", "gsa-37", "gsa-46"])
def test_valid_gsa_cards(insert, name):
    insert(cards.shared_card(name))
    checks = verify(*gsa_trust(), code=0)
    assert list(having("not checked", checks)) == ["Iris images header"]
    assert "is not revoked" in having("passed", checks)["Certificate 9A path"]
    assert not any("Certificate 8" in each["check"] for each in checks)


@pytest.mark.parametrize(
    ("name", "check", "reason"),
    [
        ("gsa-04", "CHUID signature", "altered"),
        ("gsa-06", "Facial image signature", "altered"),
        ("gsa-08", "Security Object", "signature is not the signer's"),
        ("gsa-09", "CHUID signer", "expired on 2014-03-25"),
        ("gsa-13", "Certificate 9A", "expired on 2014-03-25"),
        ("gsa-14", "CHUID expiry", "expired on 2017-12-31"),
        ("gsa-15", "Certificate 9A identifiers", "FASC-N differs"),
        ("gsa-23", "Key 9A", "does not match"),
        ("gsa-23", "Key 9E", "does not match"),
        ("gsa-55", "Security Object", "has none"),
    ],
)
def test_invalid_gsa_cards(embed, name, check, reason):
    embed(cards.shared_card(name))
    assert reason in having("failed", verify(*gsa_trust(), code=1))[check]


def test_an_expired_card_was_valid_once_and_its_certificates_outlive_it(embed):
    embed(cards.shared_card("gsa-14"))
    checks = verify("--at", "2017-12-31", code=1)
    assert "CHUID expiry" in having("passed", checks)
    assert "outlives" in having("warning", checks)["Certificate 9A lifetime"]


@pytest.mark.parametrize("name", ["nist-02", "nist-04", "nist-05"])
def test_nist_cards_pass_every_signature_and_hash(embed, name):
    embed(cards.shared_card(name))
    checks = verify("--at", "2026-03-05", code=1)
    assert set(having("failed", checks)) == {"Key 9A", "Key 9E"}  # the recordings have no keys
    signed = [c for c in checks if "signature" in c["check"] or c["check"].startswith("Hash of")]
    assert len(signed) >= 7 and {each["result"] for each in signed} == {"passed"}


def test_the_face_and_the_agency(embed):
    embed(cards.shared_card("gsa-46"))
    cli("export", "face", "-o", "photo", env={"PIVP11_PIN": PIN})
    image = Path("photo").read_bytes()
    assert image.startswith((b"\xff\xd8", b"\0\0\0\x0cjP")) and image.endswith(b"\xff\xd9")
    report = json.loads(cli("status", "--json").out)
    assert report["fascn_fields"]["agency"] == "4700" and report["agency"] in cli("status").out
    assert report["agency"] == "General Services Administration"


def test_trust_files_in_each_form(embed):
    embed(cards.shared_card("gsa-46"))
    folder = cards.shared_file("cards/gsa-pki")
    Path("roots").write_text("Roots:\r\n" + (folder / "roots.pem").read_text(), "utf-16")
    lists = []
    for path in (folder / "crls").iterdir():
        lists.append(openssl("crl", "-inform", "DER", "-in", path).stdout)
    Path("lists").write_bytes(b"".join(lists))
    for form in ("DER", "PEM"):
        bundle = "-nocrl", "-certfile", folder / "intermediates.pem", "-outform", form
        openssl("crl2pkcs7", *bundle, "-out", "chain")
        verify(
            "--trust", "roots", "--chain", "chain", "--crl", "lists", "--at", "2026-06-01", code=0
        )
    assert "holds no certificate" in cli("verify", "--offline", "--trust", "lists", code=1).err
    assert "holds no CRL" in cli("verify", "--offline", "--crl", "chain", code=1).err
    cli("verify", "--at", "01/02/2024", code=2)
