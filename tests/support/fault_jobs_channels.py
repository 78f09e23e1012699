"""The sweep's jobs for secure channels, fingerprints, the symmetric card key and a PIN pad."""

import json
from pathlib import Path
from unittest import mock

from pivp11.virtual.issuing import extras
from support import fault_jobs as base
from support import fingers, quirks
from support.fault_jobs import JOBS, Job, token
from support.faults import FaultyReader


def _model(name, **choices):
    def make():
        state = token(**choices)()
        extras.make_model(state, name)
        return state

    return make


def _factory_keys(card):
    (Path.home() / "scp").write_text("default")


SIGN = base._found(base._signing("9A", "01"))
for kind, model, settings in (
    ("scp03", token, 'scp03_key_file = "~/scp"'),
    ("scp11b", lambda **choices: _model("fips-nfc", **choices), ""),
):
    shared = {"settings": settings, "prepare": _factory_keys}
    JOBS[f"sign-{kind}"] = Job(model(), SIGN, **shared)
    JOBS[f"pin-change-{kind}"] = Job(model(), base.CHANGE, base.CHANGED, **shared)
    made = base.has_new_key("9D")
    JOBS[f"generate-{kind}"] = Job(model(without=["9D"]), base.GENERATE, made, **shared)
JOBS["pin-change-contactless"] = Job(
    base.LISTED["contactless"], base.CHANGE, base.CHANGED, settings=base.PAIRED
)
JOBS["generate-refused-scp11b"] = Job(
    token(without=["cert 9D"]), base.GENERATE, is_refused=True, settings="scp11b = true"
)
JOBS["list-scp11b"] = Job(token(), base._Listing(), heals=True, settings="scp11b = true")
JOBS["list-scp11b"].prepare = JOBS["list-scp11b"].action.reset


def _sign_by_finger(session, card):
    with mock.patch.object(type(session), "login", lambda self: self.Login(1, b"", 0) or self):
        SIGN(session, card)
    assert all(each.p2 == 0x96 for each in card.sent(0x20) if each.data), "a PIN was sent"


JOBS["sign-by-finger"] = Job(_model("bio"), _sign_by_finger, settings="fingerprint_login = true")


class Verifying(Job):
    """It is done when its own check has passed. No fault may make that check fail."""

    name = ""

    def _command(self, line):
        with mock.patch.dict("os.environ", PIVP11_PIN=""):
            super()._command(line + " --offline --json")
        checks = json.loads(self.said)["checks"] if self.said.startswith("{") else []
        results = [each["result"] for each in checks if each["check"] == self.name]
        assert "failed" not in results, self.said
        return results == ["passed"]


def _card_with_key():
    state = token("")()
    extras.add_card_key(state, bytes(range(24)))
    return state


def _files(card):
    Path("scan").write_bytes(fingers.record((fingers.RIGHT_INDEX, fingers.points(1))))
    Path("key").write_text(bytes(range(24)).hex())


for job, check, card, option in (
    ("occ-auth", "OCC-AUTH", lambda: fingers.card()[1], "--minutiae scan"),
    ("occ-auth-contactless", "OCC-AUTH", lambda: fingers.card("contactless")[1], "--minutiae scan"),
    ("sym-cak", "Symmetric key 9E", _card_with_key, "--card-key-file key"),
):
    JOBS[job] = Verifying(card, f"verify {option}", prepare=_files)
    JOBS[job].name = check


class OnPinPad(Job):
    """A reader's keypad sends its APDU down the same faulty line."""

    def run(self, card, again):
        def keypad(reader, apdu, shortest):
            old = card.state.secrets[0x80].value  # a user who kept both PINs, as told
            return reader.transmit(apdu[:5] + old.ljust(8, b"\xff") + b"246813\xff\xff")

        pad = {"has_pin_pad": True, "pin_pad_changes": True, "send_from_pin_pad": keypad}
        with mock.patch.multiple(FaultyReader, create=True, **pad):
            return super().run(card, again)


def _set_pin(session, card):
    session.login(card.state.secrets[0x80].value.decode()).SetPIN(None, 0, None, 0)


def _derived(card):
    quirks.derive_admin_key(card.state)


JOBS["C_SetPIN-pad"] = OnPinPad(token(""), _set_pin, base.CHANGED)
JOBS["C_SetPIN-pad-refused"] = OnPinPad(token(), _set_pin, prepare=_derived, is_refused=True)
