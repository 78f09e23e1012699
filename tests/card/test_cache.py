"""The cache never shows what the card no longer holds."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from pivp11.cryptoki import constants as ck
from pivp11.piv.standard import slots
from pivp11.virtual.issuing import cac_issuer
from pivp11.virtual.state import StoredKey
from support import cards
from support.cards import certificate_of, tag_of
from support.checks import signs
from support.p11 import fails
from support.retired import MAIN_IDS
from support.tools import cli, pkcs11_tool, run


def shown(p11):
    session = p11.start().open()
    return {each: session.certificate(each) for each in session.ids(ck.CKO_CERTIFICATE)}


def entries(home):
    return [path for path in (home / ".cache").rglob("*") if path.is_file()]


@pytest.mark.parametrize("profile", ["piv", "yubikey"])
def test_replaced_added_and_removed_certificates_show_at_once(embed, p11, profile):
    issuer = cards.new_issuer(profile, retired=1)
    state = embed(issuer.issue())
    before = shown(p11)
    key = cards.pooled_key("RSA-2048", 40)
    while len(new := issuer.certify(slots.AUTHENTICATION, key.public_key)) != len(before["01"]):
        pass
    state.keys[0x9A] = StoredKey(key.pkcs8)
    cards.put_certificate(state, "9A", new)
    issuer.add_key(state, slots.BY_NAME["90"])
    del state.objects[tag_of("82")], before["05"]
    embed(state)
    assert shown(p11) == before | {"01": new, "19": certificate_of(state, "90")}
    assert signs(p11.open(login=True), state)


def test_a_cacs_changes_show_at_once(insert, p11):
    issuer = cards.new_issuer("cac-v2")
    card = insert(issuer.issue())
    before, first = shown(p11), len(card.apdus)
    card.clear()
    assert shown(p11) == before and len(card.apdus) < first
    key = cards.pooled_key("RSA-2048", 40)
    new = issuer.certify(slots.SIGNATURE, key.public_key)
    cac_issuer.add_key(card.state, 1, StoredKey(key.pkcs8), new)
    assert shown(p11) == before | {"0002": new}


def test_two_cards_with_no_chuid_are_not_confused(embed, p11, home):
    first = cards.issue()
    del first.objects[0x5FC102]
    embed(first)
    original = shown(p11)["01"]
    twin = original[:-1] + bytes([original[-1] ^ 1])  # the same start, and the same length
    cards.put_certificate(first, "9A", twin)
    embed(first)
    assert shown(p11)["01"] == twin and not entries(home)


def test_what_the_check_misses_fails_once_and_heals(embed, p11):
    state = embed()
    old = shown(p11)["01"]
    key = cards.pooled_key("RSA-2048", 40)
    new = old.replace(state.keys[0x9A].key.public_key.value, key.public_key.value)
    assert new[:240] == old[:240]
    state.keys[0x9A] = StoredKey(key.pkcs8)
    cards.put_certificate(state, "9A", new)
    embed(state)
    session = p11.start().open(login=True)
    with fails("DEVICE_ERROR"):
        session.sign(session.one("01"))
    assert session.certificate("01") == new and signs(session, state) and shown(p11)["01"] == new


@pytest.mark.parametrize(
    "damage", [lambda d: b"", lambda d: d[:-9], lambda d: d.replace(b"30", b"31")]
)
def test_a_damaged_cache_is_rebuilt(insert, p11, home, damage):
    card = insert()
    expected = shown(p11)
    whole = {path: path.read_bytes() for path in entries(home)}
    for path, data in whole.items():
        path.write_bytes(damage(data))
    assert shown(p11) == expected and {path: path.read_bytes() for path in entries(home)} == whole
    assert all(path.stat().st_mode & 0o077 == 0 for path in (home / ".cache").rglob("*"))
    assert not card.pins


def test_a_read_only_home(embed, p11, home, capfd, isolated):
    assert isolated
    embed()
    run("mount", "-t", "tmpfs", "-o", "ro", "none", home)
    try:
        assert list(shown(p11)) == MAIN_IDS and capfd.readouterr().err == ""
    finally:
        run("umount", home)


def test_many_processes_at_once(embed):
    embed(cards.issue(retired=5))
    with ThreadPoolExecutor(6) as pool:
        listings = set(pool.map(lambda _: pkcs11_tool("-O", "-y", "cert").out, range(12)))
    assert len(listings) == 1 and listings.pop().count("Certificate Object") == 9


def test_show_and_clear(embed, p11, home, configure):
    embed()
    shown(p11)
    (card,) = json.loads(cli("cache", "show", "--json").out)["cards"]
    assert (card["holder"], card["certificates"]) == ("Test Cardholder", ["9A", "9C", "9D", "9E"])
    assert "Test Cardholder" in cli("cache", "show").out
    cli("cache", "clear")
    configure("cache = false")
    shown(p11)
    assert not entries(home) and "empty" in cli("cache", "show").out
