"""poppler's pdfsig, which signs as Okular does."""

import itertools
import sys
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature

from pivp11.keys.operations.software_key import SoftwareKey
from support import cards
from support.tools import MODULE, PIN, cli, run

SIGNER = "Test Cardholder:Certificate for Digital Signature"


def blank_pdf():
    pages = b"/Type/Pages/Kids[3 0 R]/Count 1", b"/Type/Page/Parent 2 0 R/MediaBox[0 0 99 99]"
    data, index = b"%PDF-1.7\n", b"xref\n0 4\n0000000000 65535 f \n"
    for number, body in enumerate((b"/Type/Catalog/Pages 2 0 R", *pages), 1):
        index += b"%010d 00000 n \n" % len(data)
        data += b"%d 0 obj\n<<%b>>\nendobj\n" % (number, body)
    return data + index + b"trailer\n<</Size 4/Root 1 0 R>>\nstartxref\n%d\n%%%%EOF\n" % len(data)


@pytest.fixture
def pdfsig():
    Path("db").mkdir()
    run("certutil", "-N", "--empty-password", "-d", "sql:db")
    cli("setup", "firefox", "--profile", "db")
    Path("in.pdf").write_bytes(blank_pdf())
    return lambda *words, code=0: run("pdfsig", "-nssdir", "sql:db", *words, code=code, timeout=20)


def signs(pdfsig, *options):
    pdfsig("-add-signature", "-nick", SIGNER, *options, "in.pdf", "out.pdf", code=None)
    return "Signature is Valid" in pdfsig("-nocert", "out.pdf", code=None).out


def test_pdfsig_signs_with_the_key_that_wants_the_pin_each_time(insert, pdfsig):
    card = insert()
    assert SIGNER in pdfsig("-nss-pwd", PIN, "-list-nicks").out
    assert signs(pdfsig, "-nss-pwd", PIN, "-kpw", PIN) and set(card.pins) == {PIN}


@pytest.mark.parametrize(("algorithm", "shortest"), [("P-256", 70), ("P-384", 102)])
def test_pdfsig_signs_although_the_cards_signatures_differ_in_length(
    insert, pdfsig, monkeypatch, algorithm, shortest
):
    insert(cards.issue(algorithm=algorithm))
    lengths, normal = itertools.cycle([shortest, shortest + 2]), SoftwareKey.compute

    def compute(key, usage, data):
        wanted, size = next(lengths), key.public_key.size
        while True:  # nor one of the few that has a zero byte in front, in either of its forms
            numbers = decode_dss_signature(der := normal(key, usage, data))
            if len(der) == wanted and all(0 < n >> 8 * size - 8 < 255 for n in numbers):
                return der

    monkeypatch.setattr(SoftwareKey, "compute", compute)
    assert signs(pdfsig, "-nss-pwd", PIN, "-kpw", PIN)


@pytest.mark.parametrize(
    ("login", "typed", "sent"),
    [(PIN, "", []), (PIN, "12", []), (PIN, "999999", ["999999"]), ("999999", "999999", ["999999"])],
)
def test_pdfsig_ends_without_the_pin_and_spends_one_try_at_most(insert, pdfsig, login, typed, sent):
    card = insert()
    assert not signs(pdfsig, "-nss-pwd", login, *(("-kpw", typed) if typed else ()))
    assert [each for each in card.pins if each != PIN] == sent
    assert cards.AUTHENTICATE not in [each.ins for each in card.commands]


def test_pyhanko_signs_as_the_manual_says(insert, pdfsig):
    card = insert()
    labels = "--cert-label", "Certificate for Digital Signature", "--key-label", "SIGN key"
    signing = "sign", "addsig", "--field", "Signature", "pkcs11", "--lib", MODULE, *labels
    pyhanko = Path(sys.executable).with_name("pyhanko")
    run(pyhanko, *signing, "in.pdf", "out.pdf", env={"PYHANKO_PKCS11_PIN": PIN})
    assert "Signature is Valid" in pdfsig("-nocert", "out.pdf").out
    assert [each.p2 for each in card.sent(cards.AUTHENTICATE)] == [0x9C]
