"""OCC-AUTH, the minutiae files that it reads, and SYM-CAK."""

import json
from pathlib import Path

import pytest
from click.testing import CliRunner
from cryptography.hazmat.decrepit.ciphers.algorithms import TripleDES
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from pivp11 import containers
from pivp11.cli.main import main
from pivp11.containers import minutiae
from pivp11.errors import Malformed
from pivp11.iso7816 import tlv
from pivp11.iso7816.apdu import Reply
from pivp11.piv.standard import fingerprint
from support import cards, fingers
from support.faults import FaultyReader, inserted
from support.fingers import LEFT_INDEX, RIGHT_INDEX, points, record
from support.tools import cli

RIGHT, LEFT = points(1), points(2, 90)


def verify(card, check, *options, content=None):
    """The check's result and reason, or "error" and what was said."""
    if content is not None:
        Path("file").write_bytes(content)
    with inserted(FaultyReader(card)):
        said = (
            CliRunner()
            .invoke(main, ["verify", "--json", "--offline", *options], catch_exceptions=False)
            .output
        )
    if not said.startswith("{"):
        return "error", said
    (found,) = (each for each in json.loads(said)["checks"] if each["check"] == check)
    return found["result"], found["reason"]


def compare(card, content, *options):
    return verify(card, "OCC-AUTH", "--minutiae", "file", *options, content=content)


def tries(card):
    return [card.state.secrets[reference].tries for reference in (0x96, 0x97, 0x80)]


def compact(found):
    return minutiae.to_compact(minutiae.parse(record((0, found)))[0].minutiae, 1, 255, 0)


@pytest.fixture
def card():
    return cards.Card(fingers.card()[1])


def test_the_commands_from_making_a_card_to_its_verdict(monkeypatch):
    Path("enrolled").write_bytes(fingers.ENROLLED)
    Path("key").write_text("5A" * 16)
    both = "--minutiae", "enrolled", "--card-key-file", "key"
    cli("virtual", "create", "card.json", "--algorithm=P-256", "--ca=ca.pem", *both)
    monkeypatch.setenv("PIVP11_VIRTUAL_CARD", "card.json")
    assert "left index finger, 12 to 60 minutiae, tries left: 3" in cli("status").out
    said = cli("verify", "--trust=ca.pem", "--crl=ca.pem", "--offline", *both).out
    assert "right index finger (96) matches" in said and "(AES-128)" in said


@pytest.mark.parametrize("profile", ["piv", "contactless"])
def test_minutiae_go_only_over_secure_messaging_and_leave_the_card_locked(profile):
    card = cards.Card(fingers.card(profile)[1])
    assert compare(card, record((RIGHT_INDEX, RIGHT)))[0] == "passed"
    sent = [each for each in card.apdus if each[1] == 0x20 and each[3] == 0x96]
    assert sent and all(each[0] & 0x0C == 0x0C for each in sent) and not card.piv.verified


@pytest.mark.parametrize(
    ("content", "options", "reference"),
    [
        (record((LEFT_INDEX, LEFT), iso=True), (), 97),  # which has too many minutiae
        (record((3, points(5)), (LEFT_INDEX, LEFT)), (), 97),
        (record((0, RIGHT)), (), 96),
        (compact(LEFT), ("--finger", "97"), 97),
        (tlv.encode(0x7F2E, tlv.encode(0x81, compact(RIGHT))), (), 96),
    ],
    ids=range(5),
)
def test_each_form_of_file_reaches_the_right_finger(card, content, options, reference):
    result, reason = compare(card, content, *options)
    assert result == "passed" and f"({reference})" in reason


def test_a_mismatch_costs_one_try_and_a_script_never_spends_the_last(card):
    wrong = record((RIGHT_INDEX, points(7)), (LEFT_INDEX, points(8)))
    for left in (2, 1):
        result, reason = compare(card, wrong)
        assert result == "failed" and f"tries left: {left}" in reason
    assert "one try left" in compare(card, wrong)[1] and tries(card) == [1, 3, 3]
    card.state.secrets[0x96].tries = 0
    assert "fingerprint is blocked" in compare(card, wrong)[1]


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (b"", "holds no minutiae"),
        (b"123456" * 9, "it is text"),
        (b"\xff\xd8\xff" * 20, "holds no minutiae"),
        (record((RIGHT_INDEX, RIGHT))[:-9], "length"),
        (record((RIGHT_INDEX, RIGHT[:5])), "at least 12"),
        (record((RIGHT_INDEX, [])), "at least 12"),
        (record((5, RIGHT)), "has only: right index finger as 96"),
    ],
    ids=range(7),
)
def test_what_cannot_match_costs_no_try(card, content, said):
    result, reason = compare(card, content)
    assert result == "error" and said in reason and tries(card) == [3, 3, 3]


def test_a_match_in_the_clear_is_not_occ_auth(card):
    card.state.cvc = b""
    result, reason = compare(cards.Card(card.state), record((0, RIGHT)))
    assert result == "not checked" and "matches, but with no secure messaging" in reason


def test_a_card_with_no_fingers_or_a_failed_check_is_shown_none(card):
    assert "compares no finger" in compare(cards.Card(), record((0, RIGHT)))[1]
    del card.state.objects[containers.SECURITY_OBJECT.tag]
    assert "not valid" in compare(card, record((0, points(9))))[1] and tries(card) == [3, 3, 3]


def test_a_template_that_names_the_pin_is_damage(card):
    group = card.state.objects[0x7F61].replace(b"\x83\1\x96", b"\x83\1\x80")
    with pytest.raises(Malformed, match="not a finger's"):
        fingerprint.parse_templates(tlv.find(group, 0x7F61))


def test_nists_card_with_no_finger_enrolled_lists_none():
    group = cards.shared_card("nist-02").objects[0x7F61]
    assert fingerprint.parse_templates(tlv.find(group, 0x7F61)) == []


def test_conversion_thinning_and_order():
    found = [(1, 197, 394, 90, 50), (2, 394, 197, 180, 90), (1, 20, 20, 358, 10)]
    for iso in (False, True):
        (view,) = minutiae.parse(record((1, found), iso=iso))
        first, second, third = "64c850", "c864a0", "0a0a7f"
        for most, order, expected in (
            (3, 0x00, first + second + third),
            (3, 0x05, third + first + second),
            (3, 0x0A, first + second + third),
            (2, 0x09, second + first),
        ):
            assert minutiae.to_compact(view.minutiae, 1, most, order).hex() == expected


def with_key(algorithm, cipher):
    """A card whose answer does not come from the code under test."""
    card = cards.Card(cards.issue(algorithm="P-256"))

    def answer(command, normal):
        if (command.ins, command.p1, command.p2) != (0x87, algorithm, 0x9E):
            return normal(command)
        assert command.data[2:5] == b"\x82\0\x81"
        block = Cipher(cipher, modes.ECB()).encryptor().update(command.data[6:])
        return Reply(tlv.encode(0x7C, tlv.encode(0x82, block)), 0x9000)

    card.on_command = answer
    return card


@pytest.mark.parametrize(
    ("algorithm", "cipher", "size"),
    [
        (8, algorithms.AES, 16),
        (10, algorithms.AES, 24),
        (12, algorithms.AES, 32),
        (3, TripleDES, 24),
    ],
)
def test_the_symmetric_key_in_each_cipher(algorithm, cipher, size):
    key = bytes(range(size))
    card, asking = with_key(algorithm, cipher(key)), ("Symmetric key 9E", "--card-key-file", "file")
    assert verify(card, *asking, content=key.hex().encode())[0] == "passed"
    assert verify(card, *asking, content=b"77" * size) == ("failed", "the card holds another key")


def test_a_card_with_no_symmetric_key_and_a_file_with_none(card):
    asking = "Symmetric key 9E", "--card-key-file"
    result, reason = verify(card, *asking, "file", content=b"77" * 24)
    assert result == "failed" and "no AES-192 or TDES key" in reason
    Path("short").write_text("1234")
    assert "holds no card key" in verify(card, *asking, "short")[1]
