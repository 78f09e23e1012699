"""The jobs of the fault sweep: everything that writes, sends a PIN, lists or signs."""

import ctypes
import hashlib
import os
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

from click.testing import CliRunner
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

from pivp11.cli.main import main
from pivp11.cryptoki import constants as ck
from pivp11.iso7816 import tlv
from pivp11.virtual.issuing import issuer
from pivp11.virtual.state import Secret
from support import cards, quirks
from support.checks import check_ecdsa, signs
from support.mail import export
from support.managing import ADMIN_KEY, certify, history_of
from support.p11 import Failure, Module, mechanism, template
from support.tools import PIN

NEW_PIN, PUK, NEW_PUK = "246813", "12345678", "97531864"
P256 = bytes.fromhex("06082A8648CE3D030107")
JOBS = {}


def nothing(*_):
    return set()


@dataclass
class Job:
    card: object
    action: object  # a command line, or a function of a session and the card
    check: object = nothing  # of the card's state before and after, when it reports success
    prepare: object = nothing
    may_lose: object = nothing
    bend: object = nothing
    is_refused: bool = False
    heals: bool = False  # the first run must succeed
    spends_tries: bool = False  # on purpose
    settings: str = ""
    said: str = field(default="", init=False)

    def run(self, card, again):
        for name, text in {"admin": ADMIN_KEY, "new": NEW_PIN, "puk": PUK, "puk2": NEW_PUK}.items():
            Path(name).write_text(text)
        Path("settings").write_text(self.settings)
        with mock.patch.dict(os.environ, PIVP11_PIN=PIN, PIVP11_CONFIG="settings"):
            if callable(self.action):
                return self._through_library(card)
            done = self._command(self.action)
            # A key whose making was cut short cannot be told from one that is somebody's.
            if again and not done and "generate" in self.action and "destroys" in self.said:
                return self._command(self.action + " --force")
            return done

    def _command(self, line):
        result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
        self.said = result.output
        return result.exit_code == 0

    def _through_library(self, card):
        module = Module().start()
        try:
            self.action(module.open(writable=True), card)
        except Failure as failure:
            self.said = failure.code
            assert failure.code != "GENERAL_ERROR"
            return False
        finally:
            module.code("Finalize", None)
        return True


def token(firmware="5.7.1", without=(), **choices):
    """`without` names slots to empty; with "cert 9D", only of the certificate."""

    def make():
        profile = "yubikey" if firmware else "piv"
        state = cards.issue(profile, **{"algorithm": "P-256"} | choices)
        state.firmware = bytes(map(int, firmware.split("."))) if firmware else b""
        state.admin_algorithm = 0x03
        state.objects.pop(0x5FC106, None)  # an owner's card has no issuer's signature
        for each in without:
            del state.objects[cards.tag_of(each[-2:])]
            if len(each) == 2:
                del state.keys[int(each, 16)]
        return state

    return make


def run_once(line):
    def prepare(card):
        assert Job(None, line).run(card, False)

    return prepare


def key_in(state, slot):
    stored = state.keys.get(int(slot, 16))
    return stored and stored.key.public_key


def shows(state, slot):
    """The slot's certificate, or placeholder, is for its key."""
    shown = x509.load_der_x509_certificate(cards.certificate_of(state, slot)).public_key()
    return shown == cards.public_of(state, slot)


def other_key(card=None):
    state = cards.issue(skip=30, algorithm="P-256")
    export(state, "9D", "other.pem")
    return state


def losing(slot):
    return lambda state: {state.keys[int(slot, 16)].pkcs8}


def has_new_key(slot):
    def check(before, after):
        assert key_in(after, slot) not in (None, key_in(before, slot)) and shows(after, slot)

    return check


def has_other_key(slot, counted=None):
    def check(before, after):
        assert key_in(after, slot) == cards.pooled_key("P-256", 33).public_key
        assert shows(after, slot) and counted in (None, counted and history_of(after).on_card)

    return check


def rotated(slot, counted=True):
    def check(before, after):
        assert key_in(after, slot) == key_in(before, "9D") and shows(after, slot)
        has_new_key("9D")(before, after)
        assert not counted or history_of(after).on_card >= int(slot, 16) - 0x81
        assert not list(Path.home().glob(".local/share/pivp11/rotations/*/*"))

    return check


def _job(name, *arguments, **options):
    JOBS[name] = Job(*arguments, **options)


# Keys and certificates
ADMIN = " --admin-key-file admin"
GENERATE = "key generate 9D --algorithm P-256" + ADMIN
for kind, firmware in {"5.7": "5.7.1", "4.3": "4.3.7", "standard": ""}.items():
    _job(f"generate-{kind}", token(firmware, ["9D"]), GENERATE, has_new_key("9D"))
    _job(f"generate-refused-{kind}", token(firmware, ["cert 9D"]), GENERATE, is_refused=True)
_job("generate-forced", token(""), GENERATE + " --force", has_new_key("9D"), may_lose=losing("9D"))
_job("generate-refused-9C", token("", ["cert 9C"]), GENERATE.replace("9D", "9C"), is_refused=True)
for kind, firmware in {"5.7": "5.7.1", "4.3": "4.3.7"}.items():
    line = "key import 9D other.pem" + ADMIN
    _job(f"import-{kind}", token(firmware, ["9D"]), line, has_other_key("9D"), other_key)
    _job(
        f"import-refused-{kind}",
        token(firmware, ["cert 9D"]),
        line,
        prepare=other_key,
        is_refused=True,
    )
    line = "history add other.pem" + ADMIN
    _job(f"add-{kind}", token(firmware, retired=1), line, has_other_key("83", 2), other_key)
_job(
    "add-beside-a-bare-key",
    token("4.3.7", ["cert 82"], retired=1),
    "history add other.pem" + ADMIN,
    has_other_key("83", 2),
    other_key,
)


def _issue_for_9a(card):
    certify(cards.public_of(card.state, "9A"))


def _has_issued(before, after):
    issued = x509.load_pem_x509_certificate(Path("issued.pem").read_bytes())
    assert x509.load_der_x509_certificate(cards.certificate_of(after, "9A")) == issued


def _has_no_certificate(before, after):
    tag = cards.tag_of("9A")
    assert tag not in after.objects or b"pivp11 placeholder" in after.objects[tag]


for kind, firmware in {"5.7": "5.7.1", "standard": ""}.items():
    line = "cert import 9A issued.pem" + ADMIN
    _job(f"certificate-{kind}", token(firmware, ["cert 9A"]), line, _has_issued, _issue_for_9a)
    _job(
        f"uncertify-{kind}", token(firmware), "cert delete 9A --force" + ADMIN, _has_no_certificate
    )

# Retiring
ROTATE = "history rotate" + ADMIN


def _escrow(card):
    other_key()
    run_once(f"history add {export(card.state, '9D')}" + ADMIN)(card)


def _miscount(card):
    cards.put_history(card.state, b"\xc1\1\0\xc2\1\2" + tlv.encode(0xF3, URL) + b"\xfe\0")


def _repaired(before, after):
    known = history_of(after)
    assert (known.on_card, known.off_card, known.url) == (2, 2, URL.decode())


URL = b"http://history.invalid/" + b"A" * 64
_job("rotate", token(retired=1), ROTATE, rotated("83"))
_job("rotate-to-a-key", token(), ROTATE + " --key other.pem", rotated("82"), other_key)
_job(
    "rotate-dropping",
    token(retired=2),
    ROTATE + " --drop-oldest --force",
    rotated("83"),
    may_lose=losing("83"),
)
_job("rotate-off-card", token(retired=1), ROTATE + " --on-card 1 --host h.invalid", rotated("82"))
_job("rotate-4.3", token("4.3.7"), ROTATE, rotated("82"), _escrow)
_job("rotate-4.3-to-a-key", token("4.3.7"), ROTATE + " --key other.pem", rotated("82"), _escrow)
_job("rotate-refused-4.3", token("4.3.7"), ROTATE, is_refused=True)
_job("rotate-canokey", token(), ROTATE, rotated("82", False), _escrow, bend=quirks.canokey)
_job("repair", token(retired=2), "history repair" + ADMIN, _repaired, _miscount)


# PINs
def _secret_is(reference, value):
    def check(before, after):
        assert after.secrets[reference].value == value.encode() and after.secrets[reference].tries

    return check


def _derive(state):
    pin = state.secrets[0x80].value
    return hashlib.pbkdf2_hmac("sha1", pin, quirks.SALT, 10_000, 24)


def _follows_the_pin(before, after):
    _secret_is(0x80, NEW_PIN)(before, after)
    assert after.admin_key == _derive(after)


def _block(card):
    card.state.secrets[0x80].tries = 0


def _derived(card):
    quirks.derive_admin_key(card.state)


def _derived_and_blocked(card):
    _derived(card)
    _block(card)


def _prefer_global_pin(card):
    issuer.put_discovery(card.state, b"\x60\x20")
    card.state.secrets |= {0x80: Secret(b"888888"), 0x00: Secret(PIN.encode())}


def _set_pin(old):
    return lambda session, card: session.SetPIN(old, len(old), NEW_PIN.encode(), len(NEW_PIN))


CHANGE, UNBLOCK = "pin change --new-pin-file new", "pin unblock --puk-file puk --new-pin-file new"
CHANGED = _secret_is(0x80, NEW_PIN)
for kind, card in {"5.7": token(), "standard": token("")}.items():
    _job(f"pin-change-{kind}", card, CHANGE, CHANGED)
    _job(f"pin-unblock-{kind}", card, UNBLOCK, CHANGED, _block)
    _job(f"C_SetPIN-{kind}", card, _set_pin(PIN.encode()), CHANGED)
_job("C_SetPIN-unblock", token(""), _set_pin(b"unblock:" + PUK.encode()), CHANGED, _block)
_job("pin-change-cac", lambda: cards.issue("cac-v2"), CHANGE, CHANGED)
_job("pin-change-global", token(""), CHANGE, _secret_is(0, NEW_PIN), _prefer_global_pin)
_job("pin-change-derived", token("4.3.7"), CHANGE, _follows_the_pin, _derived)
_job("pin-unblock-derived", token("4.3.7"), UNBLOCK, _follows_the_pin, _derived_and_blocked)
_job("C_SetPIN-derived", token(), _set_pin(PIN.encode()), _follows_the_pin, _derived)
_job(
    "puk-change",
    token(),
    "pin change-puk --puk-file puk --new-puk-file puk2",
    _secret_is(0x81, NEW_PUK),
)


# The security officer
def _officer(session):
    return session.login(ADMIN_KEY, ck.CKU_SO)


def _generate(session, card):
    public, private = template(EC_PARAMS=P256, ID=b"\3"), template(ID=b"\3")
    made = [ctypes.c_ulong() for _ in range(2)]
    _officer(session).GenerateKeyPair(mechanism("EC_KEY_PAIR_GEN"), *public, *private, *made)


def _create_key(session, card):
    secret = cards.pooled_key("P-256", 33).key.private_numbers().private_value.to_bytes(32)
    values = {"KEY_TYPE": ck.CKK_EC, "EC_PARAMS": P256, "VALUE": secret, "ID": b"\3"}
    _officer(session).make("CreateObject", CLASS=ck.CKO_PRIVATE_KEY, TOKEN=True, **values)


def _create_certificate(session, card):
    issued = x509.load_pem_x509_certificate(Path("issued.pem").read_bytes())
    der = issued.public_bytes(serialization.Encoding.DER)
    _officer(session).make(
        "CreateObject", CLASS=ck.CKO_CERTIFICATE, TOKEN=True, ID=b"\1", VALUE=der
    )


def _destroy(kind, key_id):
    def action(session, card):
        for each in _officer(session).find(CLASS=kind, ID=key_id):
            session.DestroyObject(each)

    return action


def _is_gone(before, after):
    assert 0x9D not in after.keys


ALLOWED = "allow_overwrite = true"
_job("C_GenerateKeyPair", token(without=["9D"]), _generate, has_new_key("9D"), settings=ALLOWED)
for kind, firmware in {"5.7": "5.7.1", "standard": ""}.items():
    _job(
        f"C_GenerateKeyPair-refused-{kind}",
        token(firmware, ["cert 9D"]),
        _generate,
        is_refused=True,
    )
_job("C_CreateObject-key", token(without=["9D"]), _create_key, has_other_key("9D"))
_job("C_CreateObject-key-refused", token(without=["cert 9D"]), _create_key, is_refused=True)
_job(
    "C_CreateObject-certificate",
    token(without=["cert 9A"]),
    _create_certificate,
    _has_issued,
    _issue_for_9a,
)
_job(
    "C_DestroyObject-certificate", token(), _destroy(ck.CKO_CERTIFICATE, b"\1"), _has_no_certificate
)
_job(
    "C_DestroyObject-key",
    token(),
    _destroy(ck.CKO_PRIVATE_KEY, b"\3"),
    _is_gone,
    may_lose=losing("9D"),
    settings=ALLOWED,
)


# Listing and signing, which one fault must not even fail
class _Listing:
    """Every run, and a new process after it, must see what the first saw."""

    def __init__(self):
        self.expected = None

    def _see(self, session):
        about = session.module.token()
        found = [
            (session.get(each, "CLASS"), session.get(each, "LABEL")) for each in session.find()
        ]
        keys = [session.get(each, "ID") for each in session.find(CLASS=ck.CKO_PRIVATE_KEY)]
        values = [session.get(each, "VALUE") for each in session.find(CLASS=ck.CKO_CERTIFICATE)]
        return about.label, about.serial, about.flags, found, keys, values

    def reset(self, card):
        self.expected = None

    def __call__(self, session, card):
        seen = self._see(session.login())
        self.expected = self.expected or seen
        assert seen == self.expected, "the listing differs"
        assert self._see(session.module.start().open(login=True)) == seen, "the cache is wrong"


def _signing(slot, key_id, times=2):
    def action(session, card):
        key = session.login().one(key_id)
        for _ in range(times):
            if len(slot) == 3:
                assert signs(session, card.state, slot, key=key)
                continue
            signature = session.sign(key, b"data", "ECDSA_SHA256")
            check_ecdsa(cards.public_of(card.state, slot), signature, b"data", hashes.SHA256())

    return action


def _found(action):
    def checked(session, card):
        try:
            action(session, card)
        except ValueError:
            raise AssertionError("the key was not found") from None

    return checked


def _cac(profile):
    return lambda: cards.issue(profile, algorithm="RSA-1024")


LISTED = {
    "standard": token("", retired=1),
    "5.7": token(without=["cert 9C"], retired=1),
    "4.3": token("4.3.7"),
    "cac-v2": _cac("cac-v2"),
    "cac-v1": _cac("cac-v1"),
    "alt": _cac("alt"),
    "dual": _cac("cac"),
    "contactless": lambda: cards.issue("contactless", algorithm="P-256"),
}
PAIRED = 'pairing_code = "13572468"'
for kind, card in LISTED.items():
    listing = _Listing()
    _job(f"list-{kind}", card, listing, prepare=listing.reset, heals=True, settings=PAIRED)
for kind in ("standard", "5.7", "4.3", "contactless"):
    _job(f"sign-{kind}", LISTED[kind], _found(_signing("9A", "01")), settings=PAIRED)
_job("sign-9C", token(""), _found(_signing("9C", "02", 1)))
_job("sign-global-pin", token(""), _found(_signing("9A", "01")), prepare=_prefer_global_pin)
_job("sign-cac", _cac("cac-v2"), _found(_signing("100", "0001")))
for kind in ("standard", "cac"):
    first = JOBS[f"sign-{kind}"]
    _job(f"sign-{kind}-seen-before", first.card, first.action, prepare=run_once(first.action))
