"""CA certificates through the built library."""

import sys
import zlib
from pathlib import Path

import pytest

from pivp11.cryptoki import constants as ck
from pivp11.iso7816 import tlv
from pivp11.keys.certificates import certificate
from pivp11.token import chain_store
from pivp11.virtual.issuing.authority import Authority, der
from support import cards, pki
from support.checks import signs
from support.tools import MODULE, PIN, cli, openssl, python, run, system_file

MSROOTS = 0x5FFF11
LISTING = """
import ctypes, sys
library, session = ctypes.CDLL(sys.argv[1]), ctypes.c_ulong()
assert not library.C_Initialize(None) and not library.C_GetSlotList(1, None, ctypes.byref(session))
assert not library.C_OpenSession(0, 4, None, None, ctypes.byref(session))
assert not library.C_FindObjectsInit(session, None, 0)
print(*sys.modules)
"""
WRITING_MSROOTS = """
import ctypes as c, sys
yubico, state, data = c.CDLL(sys.argv[1]), c.c_void_p(), sys.stdin.buffer.read()
assert not yubico.ykpiv_init(c.byref(state), 0) and not yubico.ykpiv_connect(state, b"")
assert not yubico.ykpiv_authenticate(state, bytes(range(1, 9)) * 3)
assert not yubico.ykpiv_util_write_msroots(state, data, c.c_size_t(len(data)))
"""


@pytest.fixture
def agency():
    return pki.Agency()


def store(*certificates):
    for each in certificates:
        chain_store.USERS.add(certificate.parse(der(each)))


def authorities(session):
    found = session.find(CLASS=ck.CKO_CERTIFICATE)
    return [session.get(each, "VALUE") for each in found if len(session.get(each, "ID")) > 2]


def put_msroots(state, data, size=3000):
    parts = [data[start : start + size] for start in range(0, len(data), size)]
    for number, part in enumerate(parts, 1):
        tag = 0x82 if number == len(parts) else 0x83
        state.objects[MSROOTS + number - 1] = tlv.encode(0x53, tlv.encode(tag, part))
    return state


@pytest.mark.parametrize("profile", ["piv", "cac"])
def test_only_the_cards_own_are_offered_with_no_trust_and_no_key(agency, embed, p11, profile):
    embed(agency.card(profile))
    session = p11.start().open(login=True)
    keys = session.ids(), session.ids(ck.CKO_PRIVATE_KEY)
    assert not authorities(session)
    store(agency.root, agency.policy, agency.issuing, Authority().root, Authority("Policy CA").root)
    assert authorities(session) == agency.ders
    assert (session.ids(), session.ids(ck.CKO_PRIVATE_KEY)) == keys

    (found,) = session.find(CLASS=ck.CKO_CERTIFICATE, SUBJECT=agency.policy.subject.public_bytes())
    assert session.get(found, "LABEL") == b"CA certificate Policy CA"
    assert not session.flag(found, "TRUSTED") and not session.flag(found, "PRIVATE")
    for name in ("ID", "LABEL", "VALUE", "SERIAL_NUMBER", "PUBLIC_KEY_INFO", "CHECK_VALUE"):
        assert session.find(**{name: session.get(found, name)}) == [found]
    assert len(session.find(CERTIFICATE_CATEGORY=2)) == 3
    assert p11.code("DestroyObject", session.handle, found) == "ACTION_PROHIBITED"
    cli("chain", "remove", "Policy CA")
    assert authorities(session) == agency.ders[:1]


def test_cas_that_certify_each_other_make_no_loop(agency, embed, p11):
    embed(agency.card())
    bridge = Authority("Bridge")
    up, back = pki.certify(bridge, agency.policy_ca), pki.certify(agency.policy_ca, bridge)
    store(agency.issuing, agency.policy, up, back)
    assert set(authorities(p11.start().open())) == {*agency.ders[:2], der(up)}


def test_ssh_is_not_shown_the_keys_of_cas(agency, embed):
    embed(agency.card())
    before = run("ssh-keygen", "-D", MODULE).out
    store(agency.issuing)
    assert run("ssh-keygen", "-D", MODULE).out == before and before.count("ssh-rsa") == 4


def test_an_empty_store_costs_no_import_and_no_apdu(agency, insert):
    card = insert(agency.card())

    def listing():
        card.clear()
        return run(sys.executable, "-I", "-c", LISTING, MODULE).out, list(card.apdus)

    listing()
    modules, apdus = listing()
    assert "chain" not in modules and "authorit" not in modules and "asn1crypto" not in modules
    assert MSROOTS not in card.objects_read
    store(agency.issuing)
    modules, with_store = listing()
    assert "chain" in modules and with_store == apdus


@pytest.mark.parametrize("form", ["whole", "in parts", "compressed"])
def test_msroots_is_read_once_and_only_for_a_listing(agency, insert, p11, form):
    other = Authority("Domain Root").root
    data = pki.bundle(agency.issuing, other)
    if form == "compressed":
        data = b"\1\0" + len(data).to_bytes(2, "little") + zlib.compress(data)
    card = insert(put_msroots(agency.card("yubikey"), data, 250 if form == "in parts" else 3000))
    store(agency.issuing, agency.policy)
    session = p11.start().open(login=True)
    assert signs(session, card.state) and session.certificate("01") and session.ids()
    assert session.find(SIGN=True) and session.find(LABEL=b"Certificate for Key Management")
    assert MSROOTS not in card.objects_read
    for _ in range(2):
        assert authorities(session) == [*agency.ders[:2], der(other)]
    assert card.objects_read.count(MSROOTS) == 1


def test_msroots_as_yubicos_library_writes_it(insert, p11):
    roots = [Authority(f"Root {number}").root for number in range(12)]
    card = insert(cards.issue("yubikey"))
    card.state.admin_algorithm = 0x03  # 3DES, the only one that Debian 12's libykpiv has
    python(WRITING_MSROOTS, system_file("libykpiv.so.2"), stdin=pki.bundle(*roots))
    assert MSROOTS + 1 in card.state.objects
    assert sorted(authorities(p11.start().open())) == sorted(map(der, roots))


@pytest.mark.parametrize("failing", [MSROOTS, MSROOTS + 1])
def test_a_failed_read_of_msroots_is_not_taken_for_absence(agency, insert, p11, failing):
    card = insert(put_msroots(agency.card("yubikey"), pki.bundle(agency.issuing), 300))
    card.on_command = lambda command, normal: (
        cards.refuse(0x6F00) if command.data.endswith(failing.to_bytes(3)) else normal(command)
    )
    session = p11.start().open()
    assert len(session.find(CLASS=ck.CKO_CERTIFICATE)) == 4
    assert "(msroots)" in cli("doctor").out
    card.on_command = lambda command, normal: normal(command)
    assert authorities(session) == agency.ders[:1]


def test_damaged_msroots_hides_no_key(agency, embed, p11):
    state = put_msroots(agency.card("yubikey"), pki.bundle(agency.issuing), 300)
    del state.objects[MSROOTS + 1]
    embed(state)
    assert len(p11.start().open().find(CLASS=ck.CKO_CERTIFICATE)) == 4
    assert "last part is missing" in cli("doctor").out


def test_nss_signs_mail_only_once_the_chain_is_stored(agency, embed, home):
    embed(agency.card())
    cli("setup", "chromium")
    database = "-d", f"sql:{home}/.pki/nssdb"
    signer = "Test Cardholder:Certificate for Digital Signature"
    valid = "certutil", "-V", "-u", "S", "-n", signer, *database
    run("certutil", "-N", "--empty-password", *database)
    pki.save("root.pem", agency.root)

    cli("chain", "add", "root.pem", pki.save("cas.pem", agency.issuing, agency.policy))
    assert "not trusted" in run(*valid, code=255).out
    cli("chain", "remove", "--all")
    run("certutil", "-A", "-n", "root", "-t", "C,C,", "-i", "root.pem", *database)
    assert "not recognized" in run(*valid, code=255).out

    cli("chain", "add", "cas.pem")
    run(*valid)
    signed = run("cmsutil", "-S", "-N", signer, "-H", "SHA256", "-p", PIN, *database, stdin=b"mine")
    Path("signed").write_bytes(signed.stdout)
    checking = "cms", "-verify", "-inform", "DER", "-in", "signed", "-CAfile", "root.pem"
    assert openssl(*checking).out == "mine"


def test_nss_is_offered_every_stored_ca_and_other_programs_only_the_cards(agency, embed, home):
    embed(agency.card())
    cli("setup", "chromium")
    database = "-d", f"sql:{home}/.pki/nssdb"
    run("certutil", "-N", "--empty-password", *database)
    store(agency.issuing, agency.sites)
    listed = run("certutil", "-L", "-h", "Test Cardholder", *database).out
    assert "CA certificate Sites CA" in listed and listed.count("Issuing CA") == 1
    listed = run("p11tool", "--provider", MODULE, "--list-all-certs").out
    assert "Sites CA" not in listed and "Issuing CA" in listed


@pytest.mark.parametrize("is_only_one", [False, True])
@pytest.mark.parametrize("login", [False, True])
def test_a_search_for_the_holders_certificate_gets_no_ca(
    agency, embed, p11, configure, is_only_one, login
):
    embed(agency.card())
    configure('keys = ["9A"]' * is_only_one)
    store(agency.issuing)
    session = p11.start().open(login=login)
    (ca,) = session.find(SUBJECT=agency.issuing.subject.public_bytes(), CERTIFICATE_TYPE=0)
    assert ca in session.find(CLASS=ck.CKO_CERTIFICATE, TOKEN=True)
    as_kinit = session.find(CLASS=ck.CKO_CERTIFICATE, CERTIFICATE_TYPE=0)
    assert (ca in as_kinit) == (not is_only_one and not login)
    assert (ca in session.find()) == (not (is_only_one and login))
