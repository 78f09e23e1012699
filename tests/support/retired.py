"""Cards with retired keys, and their OffCardKeyHistoryFile as NISTIR 7676 describes it."""

import hashlib

from asn1crypto import core, x509

from pivp11.iso7816 import tlv
from pivp11.piv.standard import slots
from pivp11.virtual.issuing.authority import YEAR, today
from support import cards

MAIN_IDS = ["01", "02", "03", "04"]


class Entry(core.Sequence):
    _fields = [("reference", core.OctetString), ("certificate", x509.Certificate)]  # noqa: RUF012


class HistoryFile(core.SequenceOf):
    _child_spec = Entry


def id_of(slot):
    return f"{int(slot, 16) - 0x82 + 5:02}"


def card_with(names, profile="piv", **choices):
    """Retired keys in just those slots, with expired certificates and no Key History."""
    issuer = cards.new_issuer(profile, **choices)
    state = issuer.issue()
    for age, name in enumerate(names, 4):
        issuer.add_key(state, slots.BY_NAME[name], start=today() - age * YEAR)
    return state


def history_file(certificates):
    return HistoryFile(
        [
            {"reference": bytes.fromhex(slot), "certificate": x509.Certificate.load(der)}
            for slot, der in certificates.items()
        ]
    ).dump()


def point_at(state, on, off, file, host="history.invalid"):
    url = f"http://{host}/{hashlib.sha256(file).hexdigest().upper()}".encode()
    counts = bytes([0xC1, 1, on, 0xC2, 1, off])
    cards.put_history(state, counts + (tlv.encode(0xF3, url) if off else b"") + b"\xfe\0")


def off_card(state, on, off, host="history.invalid"):
    """Takes the `off` certificates off the card. Returns the file that lists them all."""
    file = history_file({slot: cards.certificate_of(state, slot) for slot in (*off, *on)})
    for slot in off:
        del state.objects[cards.tag_of(slot)]
    point_at(state, len(on), len(off), file, host)
    return file
