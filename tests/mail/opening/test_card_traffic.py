"""What `decrypt` asks of a card, and that it has the next question ready."""

import re
from itertools import chain, repeat
from pathlib import Path

import pytest

from pivp11.containers import KEY_HISTORY, stored_certificate
from pivp11.iso7816 import tlv
from pivp11.piv.standard import slots
from support import cards, quirks
from support.cards import AUTHENTICATE, VERIFY
from support.checks import tool_decrypts
from support.link_model import full_size_card
from support.mail import HEADERS, LETTER, as_mbox, counts, decrypt, encrypt, export, sealed
from support.tools import cli, openssl, python, wait_until

RETIRED = [f"{reference:X}" for reference in range(0x82, 0x96)]


def archive(state, names, *options, each=1):
    envelopes = [encrypt(export(state, name), *options) for name in names] * each
    Path("in").write_bytes(
        as_mbox(*(HEADERS + b"X: %d\n" % n + e for n, e in enumerate(envelopes)))
    )


def opens(**options):
    return counts(decrypt("in", "-o", "out", "--force", **options))


def reading(card):
    """APDUs, but for those of the keys and the PIN."""
    others = 3 * len(card.sent(AUTHENTICATE)) + len(card.sent(VERIFY))
    return len(card.apdus) - others


def test_a_retired_certificate_is_read_only_as_far_as_its_key(insert):
    card, costs = insert(full_size_card(retired=20)), []
    archive(card.state, RETIRED)
    for _ in range(2):
        card.clear()
        assert opens() == (20, 0, 0)
        costs.append(reading(card))
    assert costs == [76, 25]


@pytest.mark.parametrize("naming", [(), ("-keyid",)])
def test_mail_to_nobody_here_reads_no_retired_certificate_twice(insert, naming):
    card = insert(full_size_card(retired=20))
    Path("in").write_bytes(HEADERS + sealed(1, *naming))
    assert opens(code=1) == (0, 0, 1)
    assert all(card.objects_read.count(cards.tag_of(name)) == 1 for name in RETIRED)


def with_a_stated_identifier():
    issuer = cards.new_issuer(retired=2)
    state = issuer.issue()
    export(state, "83", "key.pem")
    stating = "-subj", "/CN=Old", "-addext", "subjectKeyIdentifier=0123456789abcdef"
    made = openssl("req", "-x509", "-key", "key.pem", *stating, "-outform", "DER").stdout
    state.objects[cards.tag_of("83")] = tlv.encode(0x53, stored_certificate.encode(made))
    return state


def test_a_key_is_found_by_an_identifier_that_only_the_whole_certificate_has(insert):
    state = with_a_stated_identifier()
    recipient = export(state, "83")
    Path("in").write_bytes(as_mbox(*(HEADERS + encrypt(recipient, *o) for o in ((), ["-keyid"]))))
    insert(state)
    assert opens() == opens() == (2, 0, 0)


def test_a_retired_key_that_was_replaced_is_seen_in_the_next_run(insert):
    card = insert(full_size_card(retired=2))
    archive(card.state, ["82"])
    assert opens() == (1, 0, 0)
    cards.new_issuer().add_key(card.state, slots.BY_NAME["82"], "RSA-1024")
    assert opens(code=1) == (0, 0, 1)
    archive(card.state, ["82"])
    assert opens() == (1, 0, 0) and tool_decrypts(card.state, "82", "05")


def failing(tag, replies):
    def answer(apdu, normal):
        is_asked = apdu[1] == 0xCB and tag.to_bytes(3) in apdu
        return (is_asked and next(replies, None)) or normal(apdu)

    return answer


@pytest.mark.parametrize("damage", [b"\x6f\x00", b"\x53\x82\x05\x00abc\x90\x00"])
@pytest.mark.parametrize("faults", range(1, 9))
def test_a_slot_that_could_not_be_read_is_asked_again_for_the_next_message(insert, damage, faults):
    card = insert(full_size_card(retired=2))
    archive(card.state, ["82"], each=5)
    card.on_apdu = failing(cards.tag_of("82"), iter([damage] * faults))
    report = decrypt("in", "-o", "out", code=None)
    assert report["opened"] >= 3 and report["opened"] + report["failed"] == 5
    assert all("could not be read" in each["cause"] for each in report["failures"])


@pytest.mark.parametrize("unread", ["the slot", "its end", "Key History"])
def test_a_failed_read_is_not_told_as_a_missing_key(insert, unread):
    card = insert(with_a_stated_identifier())
    first = HEADERS + encrypt(export(card.state, "83"))
    last = HEADERS + (
        sealed(1) if unread == "Key History" else encrypt(export(card.state, "83"), "-keyid")
    )
    Path("in").write_bytes(as_mbox(first, last))
    refusals = chain([None] * (unread == "its end"), repeat(b"\x6f\x00"))
    card.on_apdu = failing(
        KEY_HISTORY.tag if unread == "Key History" else cards.tag_of("83"), refusals
    )
    report = decrypt("in", "-o", "out", code=1)
    assert report["opened"] == (unread != "the slot") and report["failures"]
    named = "Key History" if unread == "Key History" else "83"
    for failure in report["failures"]:
        assert re.search(f"{named}.* could not be read", failure["cause"]) and failure["wanted"]
    said = cli("decrypt", "in", "--dry-run", code=1).out
    assert "Missing or unread: " in said and "Missing: " not in said


def test_a_failed_read_is_not_told_as_no_certificate_to_encrypt_to(insert):
    insert().on_apdu = failing(cards.tag_of("9D"), repeat(b"\x6f\x00"))
    assert "Key 9D could not be read" in cli("decrypt", "-", "--to", "card", code=1).err


def test_a_failed_read_is_not_told_as_no_retired_keys(insert):
    card = insert(full_size_card(retired=1))
    card.on_apdu = failing(cards.tag_of("82"), repeat(b"\x6f\x00"))
    said = cli("history", "show").out
    assert "Warning: Key 82" in said and "has no retired keys" not in said


WATCHED = """
from pathlib import Path
from pivp11.cli.main import main
from pivp11.keys.operations import crypto as operations
blind = operations._blind
def noted(*arguments):
    with open("prepared", "a") as file:
        file.write("x")
    return blind(*arguments)
operations._blind = noted
main()"""


def test_the_next_message_is_ready_while_the_card_works(insert):
    card = insert()
    archive(card.state, ["9D"], each=30)

    def slow(command, normal):
        # The first proves the key. Of the next two, either may come to the card first.
        if command.ins == AUTHENTICATE and len(card.sent(AUTHENTICATE)) == 2:
            wait_until(lambda: len(Path("prepared").read_text()) == 3, "the next message")
        return normal(command)

    card.on_command = slow
    python(WATCHED, "decrypt", "in", "-o", "out", env={"PIVP11_PIN": "123456"})
    numbers = re.findall(rb"^X: (\d+)", Path("out").read_bytes(), re.M)
    assert list(map(int, numbers)) == list(range(30))
    assert len(card.sent(AUTHENTICATE)) == 30 and card.pins == ["123456"]


def test_a_pin_that_is_changed_in_mid_run_costs_one_try_and_the_run_is_resumed(insert):
    card = insert()
    archive(card.state, ["9D"], each=30)

    def changing(command, normal):
        if command.ins == AUTHENTICATE and len(card.sent(AUTHENTICATE)) == 10:
            card.state.secrets[0x80].value = b"654321"
            card.piv.verified.clear()
        return normal(command)

    card.on_command = changing
    done = cli("decrypt", "in", "-o", "out", env={"PIVP11_PIN": "123456"}, code=1)
    assert "--resume" in done.err and card.state.secrets[0x80].tries == 2
    assert counts(decrypt("in", "-o", "out", "--resume", pin="654321")) == (30, 0, 0)
    assert Path("out").read_bytes().count(LETTER[-17:-2]) == 30


def test_the_short_read_works_with_the_uneven_blocks_of_openfips201(insert):
    card = insert(full_size_card(retired=2))
    archive(card.state, ["82", "83"])

    def uneven(apdu, normal):
        return re.sub(rb"\x61\x00\Z", b"\x61\xff", normal(apdu))

    card.on_apdu = uneven
    decrypt("in", "--dry-run")
    assert b"\x00\xc0\x00\x00\xff" in card.apdus
    assert {path.name for path in Path("home").rglob("8[23]*")} == {"82-start", "83-start"}
    assert opens() == (2, 0, 0)


def test_a_key_that_pivapplet_cannot_describe_costs_neither_the_cache_nor_a_doubt(insert):
    card = insert(quirks.pivapplet(cards.Card(full_size_card(retired=2))))
    Path("in").write_bytes(HEADERS + sealed(1))

    def failing_metadata(command, normal):
        is_imported = command.ins == quirks.METADATA and command.p2 in card.state.keys
        return cards.refuse(0x6F00) if is_imported else normal(command)

    card.on_command = failing_metadata
    card.on_apdu = lambda apdu, normal: normal(apdu[:-1] + b"\0" if apdu[1] == 0xCB else apdu)
    costs = []
    for _ in range(2):
        card.clear()
        (failure,) = decrypt("in", "--dry-run", code=1)["failures"]
        assert failure["cause"] == "No key here opens it."
        costs.append(sum(apdu[1] == cards.GET_RESPONSE for apdu in card.apdus))
    assert costs[1] < costs[0] / 2, costs
