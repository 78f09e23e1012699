"""NSS by its tools, as Thunderbird and Chromium use it, and Firefox itself."""

import os
import re
from contextlib import suppress
from pathlib import Path

import pytest
from marionette_driver.errors import JavascriptException
from marionette_driver.marionette import Marionette

from pivp11.keys.files import pem
from pivp11.virtual.issuing import authority
from support import cards, tls
from support.cards import SELECT_OTHER
from support.mozilla import ANSWER_PROMPTS, new_profile
from support.pcscd import OtherProgram
from support.ssh import running
from support.tools import PIN, cli, openssl, run, wait_for_port, wait_until
from support.twins import with_twin


@pytest.mark.parametrize("algorithm", ["RSA-2048", "P-256"])
def test_certutil_and_cmsutil(insert, home, algorithm):
    issuer = cards.new_issuer(retired=3, algorithm=algorithm)
    card = insert(issuer.issue())
    cli("setup", "chromium")
    database = "-d", f"sql:{home}/.pki/nssdb"
    run("certutil", "-N", "--empty-password", *database)
    Path("ca.pem").write_bytes(pem.encode("CERTIFICATE", authority.der(issuer.ca.root)))
    run("certutil", "-A", "-n", "ca", "-t", "C,C,", "-i", "ca.pem", *database)
    listing = run("certutil", "-L", "-h", "Test Cardholder", *database).out
    assert listing.count("u,u,u") == 7 and not card.pins

    signer = "Test Cardholder:Certificate for Digital Signature"
    signed = run("cmsutil", "-S", "-N", signer, "-H", "SHA256", "-p", PIN, *database, stdin=b"mine")
    assert (
        openssl("cms", "-verify", "-inform", "DER", "-CAfile", "ca.pem", stdin=signed.stdout).out
        == "mine"
    )

    if algorithm == "RSA-2048":  # Debian 12's cmsutil has no ECDH
        cli("export", "certificate", "84", "-o", "old.pem")
        mail = openssl(
            "cms", "-encrypt", "-aes256", "-outform", "DER", "old.pem", stdin=b"old news"
        )
        assert run("cmsutil", "-D", "-p", PIN, *database, stdin=mail.stdout).out == "old news"


def shows_welcome(browser):
    """After a PIN prompt, `navigate` returns while the new document is empty or being replaced."""
    with suppress(JavascriptException):
        return browser.execute_script("return document.body?.textContent.includes('welcome')")


@pytest.mark.parametrize("algorithm", ["RSA-2048", "P-256"])
def test_firefox_asks_once_and_sends_only_signatures(insert, home, configure, algorithm):
    issuer = cards.new_issuer(retired=2, algorithm=algorithm)
    card = insert(issuer.issue())
    configure('[program.firefox-esr]\nkeys = ["9A"]')  # Firefox would otherwise pick for itself
    profile, port = new_profile(home / ".mozilla/firefox")
    cli("setup", "firefox")
    options = "--headless", "--marionette", "--remote-allow-system-access", "--profile", profile
    with running("firefox-esr", *options, env={**os.environ, "PIVP11_LOG": str(home / "trace")}):
        wait_for_port(port)
        browser = Marionette("127.0.0.1", port=port)
        browser.start_session({"acceptInsecureCerts": True, "unhandledPromptBehavior": "ignore"})
        with browser.using_context("chrome"):
            browser.execute_script(ANSWER_PROMPTS, [PIN], sandbox="system")
        for version in ("1.3", "1.2"):
            with tls.server(issuer.ca, version) as (server, clients):
                browser.navigate(f"https://127.0.0.1:{server}/")
                wait_until(lambda: clients and shows_welcome(browser), "the page")
            assert clients[0] == (f"TLSv{version}", cards.certificate_of(card.state, "9A"))
            with OtherProgram() as other:
                other.send(SELECT_OTHER)
        assert browser.get_pref("test.prompts") == 1
        browser.delete_session()
    calls = set(re.findall(r"C_(\w+):", (home / "trace").read_text()))
    symmetric = {"EncryptInit", "DecryptInit", "GenerateKey", "WrapKey", "UnwrapKey", "DeriveKey"}
    assert "Sign" in calls and not calls & symmetric


@pytest.mark.parametrize("profile", ["yubikey", "piv"])
def test_a_key_in_both_9c_and_9d_opens_many_messages_after_one_login(insert, home, profile):
    card = insert(with_twin(cards.issue(profile), "9D", "9C"))
    cli("setup", "chromium")
    database = "-d", f"sql:{home}/.pki/nssdb"
    run("certutil", "-N", "--empty-password", *database)
    cli("export", "certificate", "9D", "-o", "both.pem")
    ciphers = "aes256", "des3", "aes128"
    for name in ciphers:
        sealing = "cms", "-encrypt", f"-{name}", "-outform", "DER", "-out", name, "both.pem"
        openssl(*sealing, stdin=f"was in {name}.".encode())
    Path("batch").write_text("\n".join(ciphers) + "\n")
    done = run("cmsutil", "-D", "-b", "-i", "batch", "-p", PIN, *database)
    assert all(f"was in {name}." in done.out for name in ciphers)
    assert card.pins == [PIN]
    assert [each.p2 for each in card.sent(cards.AUTHENTICATE)] == [0x9D] * 3
