"""A token's whole life: init, its administration key, retries, reset, attestation and objects."""

import json
import os
import stat
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner
from cryptography import x509
from cryptography.hazmat.primitives import serialization

from pivp11.cli.main import main
from pivp11.cryptoki import constants as ck
from pivp11.iso7816 import tlv
from pivp11.iso7816.apdu import Reply
from pivp11.keys.files import pem
from pivp11.manage.retired import rotation_plan
from pivp11.piv.admin import ciphers
from pivp11.virtual.applets import attestation
from pivp11.virtual.issuing import authority
from support import cards, quirks
from support.faults import FaultyReader, inserted
from support.managing import ADMIN_KEY, history_of
from support.owning import NEW_KEY, blank, is_protected, protect, stored_key
from support.p11 import fails
from support.tools import PIN, cli, converse, openssl, pkcs11_tool, run
from support.ykman import plug_in, ykman

NEW_PIN, NEW_PUK = "246813", "97531864"
INIT = "token init --new-pin-file new --new-puk-file puk"
PRINTED, ADMIN_DATA, SET_KEY = 0x5FC109, 0x5FFF00, 0xFF


@pytest.fixture(autouse=True)
def secret_files(home, monkeypatch):
    monkeypatch.setattr("pivp11.cli.common.secrets.has_terminal", lambda: False)
    files = {"pin": PIN, "new": NEW_PIN, "puk": NEW_PUK, "admin": ADMIN_KEY, "key": NEW_KEY}
    for name, text in files.items():
        Path(name).write_text(text + "\n")


def yubikey(**choices):
    return cards.Card(cards.issue("yubikey", algorithm="P-256", **choices))


def on(card, line, code=0):
    """The command, in this process."""
    card.reset()
    with inserted(FaultyReader(card)):
        result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def is_untouched(card):
    """No secret was presented, and nothing was written."""
    return not card.pins and not any(map(card.sent, (0x24, 0x2C, 0xDB, 0xFA, 0xFB, SET_KEY)))


def set_pin(session, old, new):
    session.SetPIN(old.encode(), len(old), new.encode(), len(new))


def test_ykman_uses_what_we_set_up_and_we_use_what_it_does(stopped_pcscd):
    state = plug_in(stopped_pcscd, blank()).state
    line = cli(*INIT.split(), "--subject", "CN=Owner").out
    info = ykman("piv", "info").out
    assert "stored on the YubiKey, protected by PIN" in info and "CN=Owner" in info
    assert "WARNING" not in info and "No data" not in info
    ykman("piv", "keys", "generate", "9c", "-a", "ECCP256", "-P", NEW_PIN, "made.pem")
    ours = state.admin_key
    ykman("piv", "access", "change-management-key", "-p", "-a", "AES256", "-P", NEW_PIN, "-f")
    assert state.admin_key != ours
    cli("object", "write", "5FC301", "pin", "--pin-file", "new")
    assert ykman("piv", "objects", "export", "5FC301", "-").stdout == Path("pin").read_bytes()
    cli("token", "admin-key", "--new-key-file", "key", "--pin-file", "new")
    ykman("piv", "objects", "import", "5FC302", "puk", "-m", NEW_KEY)
    assert cli("object", "read", "5FC302").stdout == Path("puk").read_bytes()
    assert serialization.load_ssh_public_key(line.encode()) == cards.public_of(state, "9A")


def test_init_is_one_dialogue(embed):
    embed(blank())
    answers = [("New PIN", NEW_PIN), ("Repeat", NEW_PIN), ("New PUK", NEW_PUK), ("Repeat", NEW_PUK)]
    code, seen = converse("token", "init", answers=[*answers, ("Subject", "Doe, Jane")])
    assert code == 0 and "ecdsa-sha2-nistp256 " in seen and NEW_PIN not in seen
    assert "Doe, Jane" in pkcs11_tool("--login", "--pin", NEW_PIN, "-L").out


@pytest.mark.parametrize("algorithm", ["RSA-2048", "P-384", "Ed25519"])
def test_init_signs_its_certificate_with_the_key(algorithm):
    card = cards.Card(blank())
    line = on(card, f"{INIT} --algorithm {algorithm} --pin-policy always").stdout
    shown = x509.load_der_x509_certificate(cards.certificate_of(card.state, "9A"))
    shown.verify_directly_issued_by(shown)
    assert serialization.load_ssh_public_key(line.encode()) == shown.public_key()
    assert not json.loads(on(card, "status --json").stdout)["problems"]
    card.clear()
    assert "not blank" in on(card, INIT + " --force", 1).output and is_untouched(card)


def test_init_checks_its_input_before_it_writes():
    card = cards.Card(blank())
    Path("short").write_text("123")
    for extra in ("--new-pin-file short", "--new-puk-file short", "--subject CN=a,,"):
        on(card, f"{INIT} {extra}", 1)
    card.state.secrets[0x80].value = b"888888"
    assert "--pin-file" in on(card, INIT, 1).output
    assert is_untouched(card)


@pytest.mark.parametrize("name", ciphers.NAMES.values())
def test_a_generated_key_is_in_its_file_before_the_card_has_it(name):
    card, seen = yubikey(), []

    def watch(command, normal):
        if command.ins == SET_KEY:
            seen.append(Path("made").read_text().strip())
        return normal(command)

    card.on_command = watch
    on(card, f"token admin-key --generate -o made --algorithm {name}")
    assert seen == [card.state.admin_key.hex()]
    assert ciphers.NAMES[card.state.admin_algorithm] == name
    assert stat.S_IMODE(os.stat("made").st_mode) == 0o600
    card.clear()
    on(card, "token admin-key --generate -o made --force --admin-key-file made", 1)
    on(card, "token admin-key --generate -o pin/x --admin-key-file made", 1)
    assert is_untouched(card) and seen == [Path("made").read_text().strip()]


def test_a_generated_key_is_printed_but_not_to_nowhere(embed):
    embed(yubikey().state)
    with open(os.devnull) as nowhere:
        script = f"exec >{nowhere.name}; exec $0 token admin-key --generate"
        assert (
            "nowhere"
            in run("sh", "-c", script, Path(sys.executable).with_name("pivp11"), code=1).err
        )
    printed = cli("token", "admin-key", "--generate").out.strip()
    assert json.loads(Path("card.json").read_text())["admin_key"]["value"] == printed


def test_protecting_asks_before_it_destroys_printed_information():
    card = yubikey()
    card.state.objects[PRINTED] = tlv.encode(0x53, tlv.encode(0x01, b"Holder"))
    line = "token admin-key --protect --pin-file pin"
    assert "Printed Information" in on(card, line, 1).output and not card.sent(0xDB)
    on(card, "token admin-key --new-key-file key --pin-file pin")
    assert b"Holder" in card.state.objects[PRINTED]
    on(card, line + " --force --admin-key-file key")
    assert stored_key(card.state) == card.state.admin_key != bytes.fromhex(NEW_KEY)


def test_a_refused_key_leaves_the_token_as_it_was():
    card = cards.Card(protect(blank("5.3.0")))
    before = dict(card.state.objects)
    said = on(card, "token admin-key --protect --algorithm AES-128 --pin-file pin", 1).output
    assert "takes no AES-128" in said and "keeps its old key" in said
    assert card.state.objects == before


@pytest.mark.parametrize("start", [protect, quirks.derive_admin_key, lambda state: state])
def test_a_token_pulled_at_any_write_can_still_be_administered(start):
    for writes in range(5):
        card = cards.Card(start(blank()))

        def pulled(command, normal, card=card, writes=writes):
            done = sum(each.ins in (0xDB, SET_KEY) for each in card.commands[:-1])
            return Reply(b"", 0x6F00) if done > writes else normal(command)

        card.on_command = pulled
        with inserted(FaultyReader(card)):
            CliRunner().invoke(main, ["token", "admin-key", "--protect", "--pin-file", "pin"])
        card.on_command = lambda command, normal: normal(command)
        on(card, "object write 5FC301 pin --pin-file pin")


def test_the_officer_changes_the_key_and_logs_in_with_the_pin(insert, p11):
    card = insert(yubikey())
    state, session = card.state, p11.start().open(writable=True)
    for wrong in (PIN, "ab" * 32):
        with fails("PIN_INCORRECT"):
            session.login(wrong, ck.CKU_SO)
    assert not card.pins
    session.login(ADMIN_KEY, ck.CKU_SO)
    with fails("PIN_INVALID"):
        set_pin(session, ADMIN_KEY, NEW_PIN)
    with fails("PIN_INCORRECT"):
        set_pin(session, "00" * 24, NEW_KEY)
    set_pin(session, ADMIN_KEY, "ab" * 32)
    assert (state.admin_algorithm, state.admin_key) == (ciphers.AES256, b"\xab" * 32)
    session.DestroyObject(session.find(CLASS=ck.CKO_CERTIFICATE, ID=b"\4")[0])
    session.Logout()
    session.login("ab" * 32, ck.CKU_SO)
    p11.code("Finalize", None)

    protect(state, bytes(range(32)))
    officer = "--login", "--login-type", "so", "--so-pin", PIN
    pkcs11_tool(*officer, "--change-pin", "--new-pin", NEW_KEY)
    assert stored_key(state) == state.admin_key == bytes.fromhex(NEW_KEY) and is_protected(state)
    assert state.secrets[0x80].value == PIN.encode()
    session = p11.start().open(writable=True).login(PIN, ck.CKU_SO)
    with fails("USER_NOT_LOGGED_IN"):
        session.sign(session.one("01"), b"data", "ECDSA_SHA256")
    session.Logout()
    assert not card.piv.verified and not card.piv.is_admin


def test_retries_warns_before_it_takes_a_pin_and_clears_the_blocked_flag():
    card = yubikey()
    card.state.objects[ADMIN_DATA] = bytes.fromhex("53058003810101")
    card.state.secrets[0x80].value = NEW_PIN.encode()
    said = on(card, "token retries 20 4 --pin-file new", 1).output
    assert "resets the PIN and the PUK" in said and is_untouched(card)
    on(card, "token retries 20 4 --pin-file new --force")
    assert [(each.value, each.limit) for each in card.state.secrets.values()] == [
        (b"123456", 20),
        (b"12345678", 4),
    ]
    assert ADMIN_DATA not in card.state.objects and len(card.state.keys) == 4


def test_refused_retries_leave_a_derived_key_with_its_pin():
    state = blank("4.3.7")
    state.secrets[0x80].value = NEW_PIN.encode()
    card = cards.Card(quirks.derive_admin_key(state))
    before = state.admin_key
    del card.piv.handlers[0xFA]
    on(card, "token retries 5 5 --pin-file new --force", 1)
    assert state.admin_key == before and state.secrets[0x80].value == NEW_PIN.encode()


def test_a_protected_key_is_found_beside_other_printed_fields():
    card = cards.Card(protect(blank()))
    both = tlv.find(card.state.objects[PRINTED], 0x53) + tlv.encode(0x01, b"Holder")
    card.state.objects[PRINTED] = tlv.encode(0x53, both)
    on(card, "object write 5FC301 key --pin-file pin")
    assert "Printed Information" in on(card, "token admin-key --protect --pin-file pin", 1).output


@pytest.mark.parametrize("firmware", [b"\5\7\1", b"\4\3\7"])
def test_reset_lists_every_key_and_spends_no_try_without_consent(firmware):
    card = yubikey(retired=2)
    card.state.firmware = firmware
    card = cards.Card(card.state)
    del card.state.objects[cards.tag_of("83")]
    said = on(card, "token reset", 1).output
    assert all(f"slot {slot}" in said for slot in ("9A", "9C", "9D", "9E", "82", "83"))
    assert "84" not in said.partition("\n")[2] and "--force" in said and is_untouched(card)
    card.state.secrets[0x80].limit = card.state.secrets[0x80].tries = 255
    card_id = f"serial-{card.state.serial}"
    rotation_plan.save(card_id, rotation_plan.Plan([], "84", "", "", "", ""))
    on(card, "token reset --force")
    assert firmware < b"\5" or not list(Path.home().rglob("rotations/*/*"))
    assert not card.state.keys and card.state.secrets[0x80].tries == 3
    on(card, INIT)


@pytest.mark.parametrize("sign", [0x5FC102, 0x5FC106, None])
def test_an_agencys_card_is_never_reset(sign):
    card = agency = cards.Card(cards.issue(algorithm="P-256"))
    if sign:
        card = yubikey()
        card.state.objects[sign] = agency.state.objects[sign]
    assert "only its agency" in on(card, "token reset --force", 1).output and is_untouched(card)


def test_reset_stops_if_a_key_appears_after_the_list(monkeypatch):
    card = yubikey()

    def agree(force, loss):
        card.state.keys[0x82] = card.state.keys[0x9D]

    monkeypatch.setattr("pivp11.cli.common.editing.confirm", agree)
    assert "no longer as it was" in on(card, "token reset", 1).output and is_untouched(card)


def _save(name, certificate):
    Path(name).write_bytes(pem.encode("CERTIFICATE", authority.der(certificate)))


def test_an_attestation_states_the_policies_and_verifies():
    issuer = cards.new_issuer("yubikey", algorithm="P-256")
    card = cards.Card(issuer.issue())
    _save("root.pem", issuer.ca.root)
    _save("other.pem", authority.Authority().root)  # with the same name
    assert "imported" in on(card, "key attest 9A", 1).output
    assert "no key" in on(card, "key attest 82", 1).output
    on(card, "key generate 82 --algorithm P-256 --pin-policy never --touch-policy cached")
    said = on(card, "key attest 82 -o made.pem --trust root.pem").stdout.split()
    assert {str(card.state.serial), "5.7.1", "never", "cached", "verified,"} <= set(said)
    openssl("verify", "-CAfile", "root.pem", "-untrusted", "made.pem", "made.pem")
    assert "does not verify" in on(card, "key attest 82 -o no.pem --trust other.pem", 1).output
    assert not Path("no.pem").exists() and "F9" not in on(card, "status").output.split()
    on(card, "key attest F9", 2)
    card.state.attestation_key = cards.pooled_key("P-256", 1).pkcs8
    assert "not signed" in on(card, "key attest 82", 1).output


def test_status_offers_init_only_for_a_token_that_it_saw_to_be_blank():
    card = cards.Card(blank())
    assert "token init" in on(card, "status").output
    assert "token init" not in on(cards.Card(cards.issue("yubikey")), "status").output
    unread = cards.tag_of("9A").to_bytes(3)
    card = cards.Card(blank("4.3.7"))
    card.on_command = lambda c, normal: cards.refuse(0x6F00) if unread in c.data else normal(c)
    said = on(card, "status").output
    assert "Warning: Key 9A" in said and "token init" not in said


@pytest.mark.parametrize(
    ("is_ca", "years", "code"), [(True, 3, 0), (False, 3, 1), (True, 0.001, 1)]
)
def test_an_attestations_chain_goes_through_current_cas_only(is_ca, years, code):
    card, root, middle = yubikey(generated=True), authority.Authority(), authority.Authority("Mid")
    attestation.add_key(card.state, middle)
    spki = middle.key.public_key().public_bytes(
        serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
    )
    _save("root.pem", root.root)
    _save("mid.pem", root.certify(spki, "Mid", [x509.BasicConstraints(is_ca, None)], years=years))
    on(card, "key attest 9A --trust root.pem", 1)
    on(card, "key attest 9A --trust root.pem --chain mid.pem", code)


@pytest.mark.parametrize("tag", ["5FC301", "0x5fff10", "DF01", "iris", "discovery"])
def test_an_object_is_written_read_and_deleted(tag):
    card = yubikey()
    content = card.state.objects.pop(0x7E)[2:] if tag == "discovery" else os.urandom(700)
    Path("content").write_bytes(content)
    before, pin = dict(card.state.objects), " --pin-file pin"
    on(card, f"object write {tag} content" + pin)
    assert on(card, f"object read {tag}" + pin).stdout_bytes == content
    assert bool(card.pins) == (tag == "iris")
    assert "--force" in on(card, f"object write {tag} key" + pin, 1).output
    assert "--force" in on(card, f"object delete {tag}" + pin, 1).output
    on(card, f"object delete {tag} --force" + pin)
    assert card.state.objects == before
    assert "has no object" in on(card, f"object read {tag}" + pin, 1).output


def test_an_issuers_own_object_may_need_the_pin():
    card = yubikey()

    def guarded(command, normal):
        is_read = command.ins == 0xCB and command.data.endswith(b"\x5f\xc3\x01")
        return Reply(b"", 0x6982) if is_read and not card.piv.verified else normal(command)

    card.on_command = guarded
    on(card, "object write 5FC301 key --pin-file pin")
    on(card, "object read 5FC301 -o out --pin-file pin")
    assert Path("out").read_text().strip() == NEW_KEY and not os.stat("out").st_mode & 0o77


def test_objects_keep_the_signature_and_key_history_true():
    card = cards.Card(cards.issue(algorithm="P-256"))
    for name in ("chuid", "security-object"):
        said = on(card, f"object delete {name} --force --admin-key-file admin", 1).output
        assert "--break-security-object" in said
    for bad in ("5FC", "005FC1", "5FC10101", "nothing"):
        on(card, f"object read {bad}", 2)
    assert is_untouched(card)
    card = yubikey(retired=2)
    on(card, "object delete cert-83 --force")
    assert history_of(card.state).on_card == 1 and 0x83 in card.state.keys
