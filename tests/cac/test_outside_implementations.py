"""Our driver against libcacard, and OpenSC's against our virtual CACs."""

import json

import pytest

from pivp11.virtual.state import CardState, StoredKey
from support import cards, libcacard
from support.checks import decrypts, listed_names, signs, tool_decrypts, tool_signs
from support.pcscd import OtherProgram
from support.ssh import sshd
from support.tools import MODULE, cli, engine_env, key_uri, opensc, openssl


@pytest.fixture
def their_cac(pcscd):
    with libcacard.inserted() as keys:
        stored = {0x100 + number: StoredKey(key.pkcs8) for number, key in enumerate(keys)}
        yield CardState("theirs", b"", keys=stored)


def test_libcacard(their_cac, p11):
    assert listed_names() == listed_names(module=opensc())
    tool_signs(their_cac, "100", "0001")
    assert tool_decrypts(their_cac, "102", "0003")
    session = p11.start().open(login=True)
    assert session.ids() == ["0001", "0002", "0003"]
    with OtherProgram() as other:
        other.reset()
    assert signs(session, their_cac, "101", "0002") and decrypts(session, their_cac, "102", "0003")
    assert json.loads(cli("status", "--json").out)["holder"] == "Soldier 0"


def test_ssh_and_openssl_cms_with_libcacard(their_cac):
    with sshd(cli("export", "ssh", "CAC2").out) as ssh:
        assert ssh("-I", MODULE).out == "welcome\n"
    cli("export", "certificate", "cac3", "-o", "me.pem")
    mail = openssl("cms", "-encrypt", "-aes256", "me.pem", stdin=b"orders").stdout
    key = "-engine", "pkcs11", "-keyform", "engine", "-inkey", key_uri("0003")
    opened = openssl("cms", "-decrypt", "-recip", "me.pem", *key, stdin=mail, env=engine_env())
    assert opened.out.strip() == "orders"


@pytest.mark.parametrize(
    "profile", ["cac-v1", "cac-v2", "cac-pilot", "cac-transitional", "alt", "alt-bare"]
)
def test_opensc_uses_our_virtual_cacs(insert, profile):
    state = insert(cards.issue(profile)).state
    for module in (opensc(), MODULE):
        tool_signs(state, "101", "0002", module=module)
        assert tool_decrypts(state, "102", "0003", module=module)
    (names, token), (their_names, their_token) = listed_names(), listed_names(module=opensc())
    assert names == their_names
    # OpenSC 0.26 gives this token no serial number. Ours stays that of 0.23, as URIs hold it.
    assert token == their_token or (profile, their_token) == ("alt-bare", [token[0], "00000000"])


def test_opensc_shows_only_one_side_of_our_dual_card(insert):
    insert(cards.issue("cac"))
    ours, theirs = listed_names(), listed_names(module=opensc())
    assert ours[1] == theirs[1]
    assert {name[1:] for name in ours[0] ^ theirs[0]} == {("CAC ID Certificate", "0001")}
