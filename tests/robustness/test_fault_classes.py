"""Each class of fault that other modules have had, in a host with capped memory and time."""

import gzip
import os

import pytest

from pivp11.cac import identifiers
from pivp11.iso7816 import simple_tlv, tlv
from pivp11.iso7816.apdu import Reply
from pivp11.virtual.issuing import cac_issuer
from support import cards
from support.cards import AUTHENTICATE, certificate_of, put_certificate, tag_of
from support.pcscd import OtherProgram
from support.tools import MODULE, PIN, run

CAPS = "--data=200000000", "--cpu=10"


def capped(*arguments, code=0):
    return run(
        "prlimit", *CAPS, "pkcs11-tool", "--module", MODULE, *arguments, code=code, timeout=60
    )


def keys_listed():
    return capped("-O").out.count("Public Key Object")


def test_the_cap_can_fail():
    assert (
        "MemoryError" in run("prlimit", *CAPS, "python3", "-c", "bytearray(3 * 10**8)", code=1).err
    )


def test_a_length_that_lies(insert):
    state = insert().state
    state.objects[tag_of("9A")] = b"\x53\x84\x7f\xff\xff\xff\x70\x84\x7f\xff\xff\xf0\x30\x84\x7f"
    state.objects[0x5FC102] = b"\x53\x04\x30\x83\xff\xff"
    assert keys_listed() == 3


def test_a_reply_without_end(insert):
    card = insert()
    card.on_apdu = lambda apdu, normal: normal(apdu) if apdu[1] == 0xA4 else bytes(256) + b"\x61\0"
    assert "TOKEN_NOT_RECOGNIZED" in capped("-O", code=1).err and len(card.apdus) < 10_000


def test_containers_that_lead_to_each_other(insert):
    state = insert(cards.issue("cac-v2")).state
    for here in range(0xDB00, 0xDB40):
        link = simple_tlv.encode(0xFD, cac_issuer.card_url(identifiers.CCC_AID, here + 1))
        state.cac[identifiers.CCC_AID][here] = state.cac[identifiers.CCC_AID].get(here, b"") + link
    assert keys_listed() == 3


@pytest.mark.parametrize(
    "reply", [Reply(b"", 0x9000), Reply(b"\x7c\3\x82\1\1", 0x9000), Reply(bytes(260), 0x6F00)]
)
def test_a_short_or_failed_reply_is_not_a_signature(insert, reply):
    card = insert()
    card.on_command = lambda command, normal: (
        reply if command.ins == AUTHENTICATE else normal(command)
    )
    assert (
        "DEVICE_ERROR"
        in capped("-l", "-p", PIN, "-s", "-m", "SHA256-RSA-PKCS", "-d", "01", code=1).err
    )


@pytest.mark.parametrize("name", [b"../" * 21 + b"x", b"a" * 4000])
def test_card_text_is_no_path(insert, home, name):
    (home / ".local/share/pivp11/history/v1").mkdir(parents=True)
    cards.put_history(insert().state, b"\xc1\1\0\xc2\1\1" + tlv.encode(0xF3, b"http://h/" + name))
    run(
        "strace",
        "-f",
        "-o",
        "calls",
        "-e",
        "trace=%file",
        "prlimit",
        *CAPS,
        "pkcs11-tool",
        "--module",
        MODULE,
        "-O",
        # Only root's strace may read a separate engine's memory.
        env={} if os.geteuid() == 0 else {"PIVP11_ENGINE": "embedded"},
    )
    with open("calls", "rb") as calls:
        paths = calls.read()
    assert b'"cards"' in paths and name[-40:] not in paths and b'"x"' not in paths


def test_a_malformed_atr_and_public_key(insert):
    state = cards.issue()
    state.atr = bytes.fromhex("3B03807F73")
    der, modulus = certificate_of(state, "9C"), state.keys[0x9C].key.public_key.value
    put_certificate(state, "9C", der.replace(modulus, bytes(256)))
    insert(state)
    assert keys_listed() == 3


def test_a_login_is_no_proof_of_the_pin(insert):
    insert()
    with OtherProgram() as other:
        other.send("0020008008" + PIN.encode().hex() + "FFFF")
        assert "PIN_INCORRECT" in capped("-O", "-l", "-p", "1", code=1).err


def test_bad_padding_is_uniform(insert):
    card, seen = insert(), set()
    numbers = cards.public_of(card.state, "9D").public_numbers()
    capped("-O")
    for start in (b"\0\1", b"\0\2", b"\0\2\1\0", b"\1\2"):
        with open("block", "wb") as block:
            block.write(
                pow(int.from_bytes(start.ljust(256, b"x")), numbers.e, numbers.n).to_bytes(256)
            )
        card.clear()
        done = capped(
            "-l", "-p", PIN, "--decrypt", "-m", "RSA-PKCS", "-d", "03", "-i", "block", code=1
        )
        seen.add((done.err, tuple(apdu[:4] for apdu in card.apdus)))
    assert len(seen) == 1 and "ENCRYPTED_DATA_INVALID" in seen.pop()[0]


def test_a_compression_bomb(insert):
    state = insert().state
    for slot in ("9A", "9C"):
        put_certificate(state, slot, gzip.compress(b"\x30\x84\x03\0\0\0" + bytes(60_000_000)), 1)
    assert keys_listed() == 2
