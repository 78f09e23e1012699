"""The fault sweep's jobs for a token's owner: administration key, retries, reset and objects."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

from cryptography import x509

from pivp11.cryptoki import constants as ck
from pivp11.iso7816 import tlv
from pivp11.piv.admin import ciphers
from support import cards, quirks
from support.fault_jobs import ADMIN, JOBS, NEW_PIN, NEW_PUK, Job, shows, token
from support.managing import ADMIN_KEY
from support.owning import NEW_KEY, blank, is_protected, protect, stored_key
from support.p11 import Failure
from support.tools import PIN

OWN_PIN = "864209"  # not the factory's, so that the wrong one of the two costs a try
NOTE = b"a note of the owner's"


@dataclass
class OwnersJob(Job):
    """A second run does what the first one's message says."""

    pin: str = PIN

    def run(self, card, again):
        Path("key").write_text(NEW_KEY)
        Path("note").write_bytes(NOTE)
        if not again:
            self.said = ""
            for made in ("made", "attested.pem"):
                Path(made).unlink(missing_ok=True)
        return super().run(card, again)

    def _command(self, line):
        said, pin = self.said, self.pin
        if "-o made" in line and Path("made").exists():
            line = line.replace("--generate -o", "--new-key-file")
        if "now 123456" in said:
            pin = PIN
        if "sets the PUK" in said:
            likely = "puk2" if "new one first" in said else "puk"
            line = f"pin change-puk --puk-file {likely} --new-puk-file puk2"
        elif "and --puk-file" in said:
            line += " --puk-file puk"
        if "init" in line and "destroys" in said:
            line += " --force"
        with mock.patch.dict(os.environ, PIVP11_PIN=pin):
            done = super()._command(line)
        is_cut_short = "init" in line and said and not done and "destroys" in self.said
        return self._command(line) if is_cut_short and "--force" not in line else done


def _job(name, *arguments, **options):
    JOBS[name] = OwnersJob(*arguments, **options)


def _protected(card):
    protect(card.state)


def _derived(card):
    quirks.derive_admin_key(card.state)


# The administration key
def _is_new_and_protected(before, after):
    assert after.admin_key != before.admin_key and is_protected(after)
    assert stored_key(after) == after.admin_key
    assert after.objects[0x5FFF00].hex() == "53058003810102"


def _is_in(name):
    def check(before, after):
        assert after.admin_key.hex() == Path(name).read_text().strip()
        assert not {0x5FFF00, 0x5FC109} & set(after.objects)

    return check


def _with_printed_information(card):
    card.state.objects[0x5FC109] = tlv.encode(0x53, tlv.encode(0x01, b"Holder"))


def _changes_key(secrets):
    """The officer knows both keys, and logs in with the one that the token takes."""

    def action(session, card):
        for secret in secrets:
            try:
                session.login(secret, ck.CKU_SO)
            except Failure as failure:
                if failure.code == "PIN_INCORRECT" and secret != secrets[-1]:
                    continue
                raise
            return session.SetPIN(secret.encode(), len(secret), NEW_KEY.encode(), len(NEW_KEY))
        return None

    return action


CHANGE = "token admin-key "
PROTECT, REPLACE = CHANGE + "--protect", CHANGE + "--new-key-file key"
NEW, OLD = token(without=["9C", "9D", "9E"]), token("4.3.7", ["9C", "9D", "9E"])
_job("admin-key-file", NEW, REPLACE + ADMIN, _is_in("key"))
_job("admin-key-generate", NEW, CHANGE + "--generate -o made --algorithm AES-256", _is_in("made"))
_job("admin-key-protect", NEW, PROTECT, _is_new_and_protected)
_job("admin-key-protect-4.3", OLD, PROTECT + ADMIN, _is_new_and_protected)
_job("admin-key-protect-again", NEW, PROTECT, _is_new_and_protected, _protected)
_job("admin-key-protect-derived", OLD, PROTECT, _is_new_and_protected, _derived)
_job("admin-key-unprotect", NEW, REPLACE, _is_in("key"), _protected)
_job("admin-key-refused", NEW, PROTECT, prepare=_with_printed_information, is_refused=True)
_job("admin-key-C_SetPIN", NEW, _changes_key([ADMIN_KEY, NEW_KEY]), _is_in("key"))
_job("admin-key-C_SetPIN-protected", NEW, _changes_key([PIN]), _is_new_and_protected, _protected)


# Retries
def _own_pin(then=lambda card: None):
    def prepare(card):
        card.state.secrets[0x80].value = OWN_PIN.encode()
        then(card)

    return prepare


def _has_retries(before, after):
    secrets = [(each.value, each.limit, each.tries) for each in after.secrets.values()]
    assert secrets == [(b"123456", 5, 5), (b"12345678", 6, 6)]
    derived = hashlib.pbkdf2_hmac("sha1", b"123456", quirks.SALT, 10_000, 24)
    assert after.admin_key == (derived if quirks.SALT in _admin_data(after) else before.admin_key)


def _admin_data(state):
    return state.objects.get(0x5FFF00, b"")


RETRIES = "token retries 5 6 --force"
_job("retries-protected", NEW, RETRIES, _has_retries, _own_pin(_protected), pin=OWN_PIN)
_job("retries-4.3", OLD, RETRIES + ADMIN, _has_retries, _own_pin(), pin=OWN_PIN)
_job("retries-derived", OLD, RETRIES, _has_retries, _own_pin(_derived), pin=OWN_PIN)


# Reset and setting up
def _is_blank(before, after):
    assert not after.keys and set(after.objects) == {0x7E, 0x5FFF01}
    assert after.admin_key == ciphers.DEFAULT and after.secrets[0x80].tries == 3


def _every_key(state):
    return {each.pkcs8 for each in state.keys.values()}


def _federal(card):
    card.state.objects[0x5FC102] = cards.issue(algorithm="P-256").objects[0x5FC102]


def _without_reset(card):
    del card.piv.handlers[0xFB]


def _is_usable(before, after):
    assert [each.value.decode() for each in after.secrets.values()] == [NEW_PIN, NEW_PUK]
    assert after.admin_key != before.admin_key and stored_key(after) == after.admin_key
    assert is_protected(after) and {0x5FC102, 0x5FC107} <= set(after.objects)
    shown = x509.load_der_x509_certificate(cards.certificate_of(after, "9A"))
    shown.verify_directly_issued_by(shown)
    assert shows(after, "9A")


RESET, INIT = "token reset --force", "token init --new-pin-file new --new-puk-file puk2"
_job("reset", NEW, RESET, _is_blank, _protected, may_lose=_every_key, spends_tries=True)
_job("reset-refused-agency", NEW, RESET, prepare=_federal, is_refused=True)
_job("reset-refused-no-command", NEW, RESET, bend=_without_reset, is_refused=True)
_job("init-5.7", blank, INIT, _is_usable)
_job("init-4.3", lambda: blank("4.3.7"), INIT, _is_usable)
_job("init-refused", token(without=["9C", "cert 9D", "9E"]), INIT + " --force", is_refused=True)


# Objects and attestation
def _object_is(tag, content):
    def check(before, after):
        assert after.objects.get(tag) == (content and tlv.encode(0x53, content))

    return check


def _with_note(card):
    card.state.objects[0x5FC301] = tlv.encode(0x53, b"an older note")


def _is_attested(before, after):
    of_key, own = x509.load_pem_x509_certificates(Path("attested.pem").read_bytes())
    of_key.verify_directly_issued_by(own)
    assert of_key.public_key() == cards.public_of(after, "9A")


WRITE = "object write 5FC301 note"
_job("object-write", NEW, WRITE, _object_is(0x5FC301, NOTE))
_job("object-write-refused", NEW, WRITE, prepare=_with_note, is_refused=True)
_job("object-write-printed", OLD, "object write printed note" + ADMIN, _object_is(0x5FC109, NOTE))
_job(
    "object-write-chuid", OLD, "object write chuid note --force" + ADMIN, _object_is(0x5FC102, NOTE)
)
_job("object-delete", NEW, "object delete 5FC301 --force", _object_is(0x5FC301, None), _with_note)
for name in ("printed", "admin-data"):
    line = f"object delete {name} --force"
    _job(f"object-delete-refused-{name}", NEW, line, prepare=_protected, is_refused=True)
_job("attest", token(generated=True), "key attest 9A -o attested.pem", _is_attested, heals=True)


# Moving and deleting a key, and a self-signed certificate
def _is_moved(before, after):
    assert after.keys[0x82] is before.keys[0x9A] and 0x9A not in after.keys and shows(after, "82")
    assert cards.tag_of("9A") not in after.objects


def _has_no_key(before, after):
    assert not after.keys


def _is_self_signed(before, after):
    shown = x509.load_der_x509_certificate(cards.certificate_of(after, "9A"))
    shown.verify_directly_issued_by(shown)
    assert shows(after, "9A")


_job("key-move", NEW, "key move 9A 82", _is_moved)
_job("key-delete", NEW, "key delete 9A --force", _has_no_key, may_lose=_every_key)
_job("cert-generate", OLD, "cert generate 9A --subject CN=Owner --force", _is_self_signed)
