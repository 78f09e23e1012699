"""Real programs that may not start the engine's Python. The other tests have the usual route."""

from pathlib import Path

import pytest

from support import firefox, pki
from support.checks import check_signature
from support.engines import probe
from support.installation import NOW, Installation
from support.ssh import sshd
from support.tools import ROOT, cli, engine_env, key_uri, openssl, run


@pytest.fixture
def agency(insert):
    made = pki.Agency()
    made.state = insert(made.card()).state
    return made


@pytest.fixture
def library(agency, tmp_path):
    installed = Installation(tmp_path / "env")
    (installed.prefix / "bin" / NOW).unlink()
    (installed.prefix / "bin" / NOW).touch(0o644)
    assert probe(installed.library).out.startswith("route embedded")
    return installed.library


def test_firefox(agency, library, home, configure):
    configure('[program.firefox-esr]\nkeys = ["9A"]')
    profile = firefox.new_profile(home / ".mozilla/firefox")
    cli("chain", "add", pki.save("cas.pem", agency.issuing, agency.policy))
    cli("setup", "firefox", "--trust", pki.save("root.pem", agency.root))
    (profile / "pkcs11.txt").write_text(f"library={library}\nname=pivp11\n\n")
    with firefox.site(agency.root_ca) as address:
        assert "CN=Test Cardholder" in firefox.visit(profile, address)


def test_ssh(library):
    with sshd(cli("export", "ssh", "9A").out) as ssh:
        assert ssh("-I", library).out == "welcome\n"


def test_openssl(agency, library):
    key = "-engine", "pkcs11", "-keyform", "engine", "-sign", key_uri("01")
    openssl("dgst", "-sha256", *key, "-out", "signature", stdin=b"data", env=engine_env(library))
    check_signature(agency.state, "9A")


def test_java(library, configure):
    configure("[program.java]\nreuse_pin_for_signatures = true")
    Path("card.cfg").write_text(f'name = pivp11\nlibrary = "{library}"\n')
    done = run("java", ROOT / "tests/clients/Sign.java", "card.cfg", "SHA256withRSA")
    assert done.out.split() == ["4"] + ["true"] * 4
