"""A report makes a card that gives the same report, and tells nobody whose the first was."""

import gzip
import re
import zlib
from contextlib import suppress
from pathlib import Path

import pytest
from cryptography import x509

from pivp11.containers import stored_certificate
from pivp11.errors import Malformed
from pivp11.iso7816 import tlv
from pivp11.iso7816.apdu import Reply
from pivp11.keys.operations.software_key import ALGORITHMS
from pivp11.piv.standard import history
from pivp11.piv.tokens.extensions import SHARED_SERIALS
from pivp11.report import reply_outline
from pivp11.virtual.copies.filled_replies import Filler
from pivp11.virtual.issuing import authority, cac_issuer, extras
from support import cards, libcacard, quirks
from support.cards import AUTHENTICATE, GET_DATA, SELECT, VERIFY, Card, refuse
from support.desk import command
from support.fault_jobs import shows
from support.owning import blank, protect
from support.pcscd import has_card
from support.selftest import copy_of, round_trip, selftest, timeless
from support.tools import PIN, ROOT, cli, opensc, pkcs11_tool, wait_until

MODELS = [name for name in extras.MODELS if name != "fips-nfc"]


def token(model=None, **choices):
    state = cards.issue("yubikey", **{"algorithm": "P-256", "retired": 1} | choices)
    if model:
        extras.make_model(state, model)
    return Card(state)


def results(steps):
    return {each["result"] for each in steps.values()}


@pytest.mark.parametrize("model", MODELS)
def test_each_kind_of_token(model):
    assert "passed" in results(round_trip(token(model, generated=True)))


@pytest.mark.parametrize("profile", ["piv", *cac_issuer.PROFILES])
def test_each_kind_of_card(profile):
    steps = round_trip(Card(cards.issue(profile)))
    assert steps["restore"]["result"] == "passed" and "failed" not in results(steps)


@pytest.mark.parametrize("algorithm", [name for name in ALGORITHMS if name != "RSA-4096"])
def test_each_algorithm(algorithm):
    assert results(round_trip(token(algorithm=algorithm, retired=0))) == {"passed"}


@pytest.mark.parametrize("profile", ["piv", "cac-transitional"])
def test_with_no_pin(profile):
    assert round_trip(Card(cards.issue(profile)), pin=None)["login"]["result"] == "skipped"


@pytest.mark.parametrize("name", cards.SHARED_NAMES)
def test_nists_and_gsas_cards(name):
    """NIST's come with no keys, so that each use fails."""
    round_trip(Card(cards.shared_card(name)), code=None)


def test_libcacard(pcscd):
    def report(name):
        cli("selftest", "--report", name, env={"PIVP11_PIN": PIN})
        return timeless(name)

    with libcacard.inserted():
        theirs = report("report")
    wait_until(lambda: not has_card(0), "the removal")
    pcscd.insert(copy_of())
    assert report("again") == theirs
    assert pkcs11_tool("-O", module=opensc()).out.count("Certificate Object") == 3


def _never_verified(sent, normal):
    reply = normal(sent)
    return refuse(0x63C3) if sent.ins == VERIFY and not sent.data and reply.ok else reply


def _refuses_9d(sent, normal):
    return refuse(0x6F00) if (sent.ins, sent.p2) == (AUTHENTICATE, 0x9D) else normal(sent)


def _unreadable(sent, normal):
    return refuse(0x6581) if sent.ins == GET_DATA and sent.data[-1] == 0x0B else normal(sent)


def _cut_short(sent, normal):
    reply = normal(sent)
    return Reply(reply.data[:300], reply.status) if sent.data[-1:] == b"\x0b" else reply


def _refuses_the_pin(sent, normal):
    return refuse(0x6A80) if sent.ins == VERIFY and sent.data else normal(sent)


def _gives(data):
    def answer(sent, normal):
        reply = normal(sent)
        return (
            Reply(data, 0x9000)
            if (sent.ins, sent.p2) == (AUTHENTICATE, 0x9A) and reply.ok
            else reply
        )

    return answer


def _unknown(sent, normal):
    return refuse(0x6A82)


@pytest.mark.parametrize(
    ("quirk", "failed"),
    [
        (_never_verified, []),
        (_refuses_9d, ["derive 9D"]),
        (_unreadable, ["list"]),
        (_cut_short, ["list"]),
        (_unknown, ["identify"]),
        (_refuses_the_pin, ["login"]),
        (_gives(b""), ["sign 9A"]),
        (_gives(bytes(range(70))), ["sign 9A"]),
    ],
)
def test_a_fault_of_the_card_is_the_copys_too(quirk, failed):
    card = Card(cards.issue(algorithm="P-256"))
    card.on_command = quirk
    steps = round_trip(card, code=len(failed))
    assert [name for name in steps if steps[name]["result"] == "failed"] == failed


def test_a_key_that_is_refused_one_of_two_uses():
    card = token("5.4")
    del card.state.objects[cards.tag_of("9D")]
    is_signature = lambda c: (c.ins, c.p2, c.data[4:5]) == (AUTHENTICATE, 0x9D, b"\x81")  # noqa: E731
    card.on_command = lambda c, normal: refuse(0x6A86) if is_signature(c) else normal(c)
    steps = round_trip(card, code=1)
    assert (steps["sign 9D"]["result"], steps["derive 9D"]["result"]) == ("failed", "passed")


@pytest.mark.parametrize("profile", ["piv", "cac"])
def test_a_select_that_ends_the_login(profile):
    card = Card(cards.issue(profile))
    card.on_command = lambda c, normal: (c.ins == SELECT and card.piv.deselect()) or normal(c)
    round_trip(card)
    assert "select_ends_login = true" in timeless("report")


@pytest.mark.parametrize("habit", ["ignored", "cut", "6700"])
def test_short_reads_and_blocks(habit):
    def answer(apdu, normal):
        is_short = apdu[1] == GET_DATA and apdu[-1] and len(apdu) == 6 + apdu[4]
        if is_short and habit != "ignored":
            whole = normal(apdu)
            return (
                whole
                if whole[-2] != 0x61
                else whole[:-2] + b"\x90\0"
                if habit == "cut"
                else b"\x67\0"
            )
        return normal(apdu[:-1] + b"\xc8" if apdu[1] in (GET_DATA, 0xC0) else apdu)

    card = Card(cards.issue(algorithm="P-256"))
    card.on_apdu = answer
    round_trip(card)
    assert {"block = 200", f'short_le = "{habit}"'} <= set(timeless("report"))


def test_odd_certificates_and_a_key_that_is_not_its_certificates():
    card = token("4", retired=4)
    state, der = card.state, cards.certificate_of(card.state, "82")
    cards.put_certificate(state, "82", gzip.compress(der), 1)
    cards.put_certificate(
        state, "83", b"\1\0\0\0" + zlib.compress(cards.certificate_of(state, "83"))
    )
    cards.put_certificate(state, "84", cards.certificate_of(state, "84") + bytes(40))
    cards.put_certificate(state, "86", authority.der(authority.Authority().root))
    cards.put_certificate(state, "87", b"\x30\3odd")
    state.keys[0x9A] = state.keys[0x85]
    steps = round_trip(card, code=1)
    assert steps["sign 9A"]["detail"] == "the card's result is wrong"
    assert steps["derive 83"]["result"] == "passed" and "derive 86" not in steps


@pytest.mark.parametrize(
    ("facts", "least"), [("algorithm=Ed25519 self-issued", 205), ("algorithm=P-256 ca", 290)]
)
def test_a_certificate_of_any_length_is_made(facts, least):
    gaps = {207, 259, 337} if "Ed25519" in facts else set()  # where a DER length takes a byte more
    for size in set(range(least, least + 300)) - gaps:
        data = Filler().fill(f"<{size} certificate id=1 key=1 der={size} {facts}>").data
        assert len(authority.der(x509.load_der_x509_certificate(data))) == size


@pytest.mark.parametrize("host", ["a", "pki.gov", "pki1.gov", "keys.agency.example"])
def test_key_historys_address_is_left_out_and_another_takes_its_place(host):
    state = cards.issue(algorithm="P-256", retired=1)
    cards.put_history(state, history.encode(history.KeyHistory(1, 0, f"http://{host}/{'5E' * 32}")))
    round_trip(Card(state))
    text = Path("report").read_text()
    assert f"<{72 + len(host)} url>" in text and "5E5E" not in text and "3545" not in text


def test_a_copy_is_a_card_that_can_be_managed(monkeypatch):
    card = quirks.pivapplet(Card(protect(blank())))
    round_trip(card)
    copy = copy_of()
    monkeypatch.setenv("PIVP11_PIN", PIN)
    command("key generate 9A --algorithm P-256", copy, code=0)
    assert shows(copy.state, "9A") and selftest(copy)["sign 9A"]["result"] == "passed"
    assert "placeholder" in "".join(round_trip(copy) and timeless("report"))


def test_a_card_behind_a_secure_channel_is_tested_and_not_copied(monkeypatch):
    monkeypatch.setenv("PIVP11_PAIRING_CODE", "13572468")
    card = Card(cards.issue("contactless", algorithm="P-256"))
    assert selftest(card, "--report", "report")["sign 9A"]["result"] == "passed"
    assert "secure channel" in command("virtual create a --like report", code=1).stderr


def _leaves(data, depth=0):
    """Each value that holds no others."""
    if depth < 2 and tlv.is_run(data):
        for each in tlv.each(data):
            yield from _leaves(each.value, depth + 1)
    else:
        yield data


def identifying(state):
    """Every run of bytes that could tell this card from another of its model."""
    found = [state.serial.to_bytes(4)] * (state.serial not in SHARED_SERIALS)
    found += [str(state.serial).encode(), *(each.value for each in state.secrets.values())]
    found += [state.admin_key, *(each.key.public_key.value for each in state.keys.values())]
    for tag, data in state.objects.items():
        if tag == 0x5FC107:
            found.append(tlv.find(data, 0x53, 0xF0)[7:])
        elif tag not in (0x7E, 0x5FFF00):  # their flags are those of every such card
            found += _leaves(data)
    for content in (each for objects in state.cac.values() for each in objects.values()):
        found += [content[6:]] * (content[:1] != b"\xf0")
    for stored in list(found):
        with suppress(Malformed, ValueError):
            certificate = x509.load_der_x509_certificate(stored_certificate.parse(stored).der)
            found += [certificate.tbs_certificate_bytes, *_names(certificate)]
    return [each for each in found if len(set(each)) > 2]


def _names(certificate):
    return [part.value.encode() for part in (*certificate.subject, *certificate.issuer)]


def _runs(data, size):
    return {data[start : start + size] for start in range(max(1, len(data) - size + 1))}


def leaks(state, text):
    """Runs of 6 bytes, or a whole shorter value, as text or in hex. The format's words are none."""
    sources = [
        *(ROOT / "src/pivp11/report").glob("*.py"),
        *(ROOT / "src/pivp11/cli/testing").glob("[tb]*.py"),
    ]
    words = " ".join([*(path.read_text() for path in sources), *ALGORITHMS, ""]).encode()
    runs = {run for each in identifying(state) for run in _runs(each, 6) if len(set(run)) > 2}
    digits = re.sub(r"[ ()]", "", text).upper().encode()
    shown = _runs(text.encode(), 6) | _runs(digits, 12)

    def is_shown(run):
        forms = run, run.hex().upper().encode()
        return bool(shown & {*forms}) if len(run) == 6 else forms[1] in digits or run in digits

    return {run for run in runs if is_shown(run) and run not in words}


@pytest.mark.parametrize("name", cards.SHARED_NAMES)
def test_a_report_has_no_run_of_bytes_that_identifies_nists_or_gsas_card(name):
    state = cards.shared_card(name)
    selftest(Card(state), "--report", "report", code=None)
    text = Path("report").read_text()
    assert not leaks(state, text) and "://" not in text
    fascn = tlv.find(state.objects[0x5FC102], 0x53, 0x30)
    assert leaks(state, text.replace("<25 fasc-n", f"{fascn[9:15].hex()} <19"))


@pytest.mark.parametrize(
    "make", ["cac", "cac-v1", "cac-pilot", "alt", "token2", "5.4", "pivapplet"]
)
def test_a_report_has_no_run_of_bytes_that_identifies_our_card(make):
    is_cac = make in cac_issuer.PROFILES
    card = Card(cards.issue(make, holder="Zebulon Quixote")) if is_cac else token(make)
    if not is_cac:
        protect(card.state)
    selftest(card, "--report", "report")
    text = Path("report").read_text()
    assert not leaks(card.state, text) and "Zebulon" not in text


def test_serial_numbers_and_addresses_are_taken_from_the_atr_and_the_label():
    def answer(sent, normal):
        reply = quirks.named(b"OpenFIPS201 of John Smith", sent, normal(sent))
        url = tlv.encode(0x5F50, b"https://card.example/20451177")
        return (
            Reply(tlv.encode(0x61, tlv.find(reply.data, 0x61), url), 0x9000)
            if sent.ins == SELECT
            else reply
        )

    card = token("token2")
    card.state.atr = bytes.fromhex("3B8F8001544B00504956040230343531313737") + b"\x6e"
    card.on_command = answer
    round_trip(card)
    text = Path("report").read_text()
    assert "'OpenFIPS201' <14>" in text
    assert not re.search("451177|343531313737|example|6578616D|Smith|536D", text)


@pytest.mark.parametrize("text", ["John Smith 20451177", "20452046", "Jo" * 100])
@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "ascii"])
def test_text_that_looks_like_tags_is_left_out(text, encoding):
    data, state = text.encode(encoding), cards.issue("cac")
    for tag in (0x5FC109, 0x5FC106):
        state.objects[tag] = tlv.encode(0x53, data)
    if encoding == "utf-16-le":
        state.cac[bytes.fromhex("A0000000790200")][0x200] = data
    round_trip(Card(state))
    shown = [
        line
        for line in timeless("report")
        if re.search("5FC10[69]|0200", line) and "80 56" not in line
    ]
    assert shown and not any(
        re.search(r"\b(4A|6F|3[0245])00\b", line.partition("reply")[2]) for line in shown
    )


@pytest.mark.parametrize(
    "name",
    ["Key CCID 0012345678", "ACR1252 [SN 2045-1177]", "Reader (20451177)", "Maker 1A2B3C4D"],
)
def test_a_readers_name_keeps_only_its_model(name):
    assert not re.search(r"\d{4}", reply_outline.of_reader(name).replace("ACR1252", "") + " 00 00")
    assert reply_outline.of_reader("SCM SCR3310 v2.0 00 00") == "SCM SCR3310 v2.0 00 00"


@pytest.mark.parametrize("size", [*range(2, 6), 99, 100, 127, 128, 129, 130, 199, 200, 257, 1234])
def test_unknown_elements_are_filled_to_their_length(size):
    data = Filler().fill(f"<{size} elements>").data
    assert reply_outline.Outliner().content(data, {}) == f"<{size} elements>"
    assert reply_outline.Outliner().content(data, {}, simple=True) == f"<{size} elements>"


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("version = 1", "version = 2", "newer pivp11"),
        ("format =", "form =", "another format"),
        ("\nanswers", "\nothers", "cut short"),
        ('status = "9000"', "status = 9000", "wrong type"),
        ('status = "9000"', 'status = "90"', "status cannot be"),
        ("<25 ", "<99999 ", "too many"),
        ("<25 ", "<x ", "No card can be made"),
        (" key=1", "", "a part is missing"),
        (" der=", " der=1 was=", "no certificate can be made"),
        ('reply = "61', 'reply = "6X', "no outline"),
        ("5C035FC102", "5C09" + "5F" * 9, "out of range"),
        ("]\n", "", "not a self-test report"),
    ],
)
def test_a_damaged_report_is_refused_with_its_cause(old, new, words):
    selftest(Card(cards.issue(algorithm="P-256")), "--report", "report", pin=None)
    Path("report").write_text(Path("report").read_text().replace(old, new))
    assert words in command("virtual create a --like report", code=1).stderr
    assert not Path("a").exists()


def test_a_report_opens_as_windows_saves_it():
    selftest(token(), "--report", "report")
    Path("saved").write_text(Path("report").read_text(), "utf-16", newline="\r\n")
    assert len(copy_of("saved").state.keys) == 5
    command("virtual create a --like saved --retired 2", code=2)
