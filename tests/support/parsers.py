"""Every parser that we wrote, with valid input to start from. For property tests and the fuzzer.

A target takes bytes, and must return or raise one of our errors.
"""

import gzip
import io
import os
import struct
import tempfile
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path

from pivp11.cac import properties as cac_properties
from pivp11.card import cache as card_cache
from pivp11.containers import (
    cbeff,
    ccc,
    chuid,
    fascn,
    minutiae,
    security_object,
    stored_certificate,
)
from pivp11.containers.content import Content
from pivp11.errors import Error
from pivp11.iso7816 import atr, part10, simple_tlv, tlv
from pivp11.keys import public
from pivp11.keys.certificates import certificate
from pivp11.keys.files import formats
from pivp11.mail.boxes import mbox
from pivp11.mail.boxes.outlook import compound_files, item_export, mapi, olm, rtf, rtf_compression
from pivp11.mail.boxes.outlook.pst import to_mboxes
from pivp11.mail.boxes.pieces import Form, Piece
from pivp11.mail.buffers import Rope, windows
from pivp11.mail.cms import recipients
from pivp11.mail.cms.keyring import Keyring
from pivp11.mail.detect.input_stream import Budget
from pivp11.mail.mime import plaintext
from pivp11.mail.opening.key_sources import EscrowKey
from pivp11.mail.opening.message import Opener
from pivp11.piv.admin import key_objects
from pivp11.piv.secure import cvc, scp_handshakes
from pivp11.piv.standard import fingerprint, history, properties, slots
from pivp11.piv.tokens import attestation, yubikey
from pivp11.report import reply_outline, report_file
from pivp11.report.report_file import Exchange, Report, Step
from pivp11.system import settings
from pivp11.system.places import Place
from pivp11.verify import certificates, signed_data
from pivp11.virtual import state as card_state
from pivp11.virtual.card import VirtualCard
from pivp11.virtual.copies import from_report
from support import any_card, cards, fingers, outlook
from support.mail import zipped
from support.pst import pst as pst_file


@cache
def _card():
    return cards.issue("contactless", algorithm="P-256", retired=1, intermediate_cvc=True)


@cache
def _scratch():
    return tempfile.TemporaryDirectory()


def _file(data):
    path = Path(_scratch().name, "input")
    path.write_bytes(data)
    return str(path)


def _minutiae(data):
    for view in minutiae.parse(data):
        minutiae.to_compact(view.minutiae, 0, 20, data[-1] % 0x14)


def _content(tag):
    return tlv.find(_card().objects[tag], 0x53)


def _certificate(slot="9D"):
    return certificate.parse(cards.certificate_of(_card(), slot))


@cache
def _opener():
    rsa = cards.issue()
    keys = [
        EscrowKey("key", certificate.parse(cards.certificate_of(state, "9D")), state.keys[0x9D].key)
        for state in (rsa, _card())
    ]
    return Opener(Keyring(keys)), [key.certificate for key in keys]


def _envelopes():
    return [
        bytes(recipients.seal(Rope(b"Content-Type: text/plain\r\n\r\nText"), to))
        for to in _opener()[1]
    ]


def _messages():
    sealed = bytes(plaintext.pkcs7(b"\n", _envelopes()[1], b"enveloped-data"))
    start = b'Subject: =?utf-8?q?x?=\nContent-Type: multipart/%b; boundary="b"\n\n--b\n'
    forwarded = b"Content-Type: message/rfc822\n\n" + sealed
    return [sealed, *(start % kind + forwarded + b"\n--b--\n" for kind in (b"mixed", b"signed"))]


def _mail(data):
    outcome = _opener()[0].open(data, in_mbox=True)
    assert outcome.result is None or bytes(outcome.result) != data


def _mbox(data):
    assert b"".join(piece.data for piece in mbox.pieces(windows(data, 7), 100)) == data


def _pst(data):
    for member in to_mboxes.members(lambda size, at: data[at : at + size], len(data), ""):
        for piece in member.read(0):
            item_export.store(piece)


def _pst_files():
    """Without the space that Outlook leaves for its maps."""
    rich = outlook.note("x", outlook.attachment("", outlook.note("y", HTML=b"<p>")), TEXT="z")
    return [pst_file(("A", [rich]), form=form, start=1024) for form in ("ANSI", "Unicode")]


def _outlook_item(data):
    """Each text and body at once, and an embedded object."""
    given = {tag: (mapi.STRING8, data[8:]) for tag in mapi.Tag if tag != mapi.Tag.RTF}
    for at, tag in enumerate((mapi.Tag.CODE_PAGE, mapi.Tag.LOCALE, mapi.Tag.INTERNET_CODE_PAGE)):
        given[tag] = mapi.INTEGER, data[2 * at : 2 * at + 2]
    native = compound_files.write(compound_files.Storage(children={"\1Ole10Native": data[8:]}))
    files = [mapi.Attachment(mapi.Properties(), each, is_object=True) for each in (data, native)]
    bytes(
        item_export.message(mapi.Item(mapi.Properties(given), [], files), Piece(b"", Form.COPY, 0))
        or b""
    )
    header = struct.pack("<II4sI", len(data) + 12, 0, b"LZFu", rtf_compression.checksum(data))
    rtf.content(rtf_compression.decompress(header + data))


def _outlook_items():
    streams = outlook.packaged(b"a.txt", b"text", "a.txt")[mapi.Tag.DATA]
    return [
        b"\xe3\4\7\4\0\0\0\0" + each for each in (b"<meta charset=hz>", streams["\1Ole10Native"])
    ]


def _olm(data):
    with olm.opened(io.BytesIO(zipped({f"{olm.MESSAGES}A/a.xml": data, "b": b"b"}))) as file:
        archive = olm.Archive(file, Budget())
        for piece in next(archive.members("")).read(0):
            item_export.store(piece)
        list(archive.rest())


def _either_form(parse):
    def target(data):
        for simple in (False, True):
            with suppress(Error):
                parse(Content(data, simple))

    return target


def _security_object(content):
    security_object.parse_mapping(content)
    signed = signed_data.parse(content.require(0xBB, "the signature"))
    signed.is_by(_certificate())
    security_object.parse_hashes(signed.content or b"")


def _stored_certificate(data):
    stored_certificate.holder_in(data)
    found = stored_certificate.parse(data)
    assert found.serial_number is not None and found.key_bits is not None
    certificates.card_names(found)
    public.parse_spki(found.public_key.spki)


def _cache_entry(data):
    # With the right checksum, or nothing would get past it.
    entry = card_cache.load_entry(Place(_file(b"%08x\n" % zlib.crc32(data) + data)))
    if entry and (found := card_cache.to_certificate(entry[1])):
        assert found.public_key


def _cache_entries():
    with tempfile.TemporaryDirectory() as folder:
        store = card_cache.CardCache(None, settings.Settings())
        store._folder = Place(folder)
        store.put_certificate("9D", b"head", _certificate())
        return [Path(folder, "9D").read_bytes().partition(b"\n")[2]]


def _card_file(data):
    card = VirtualCard(card_state.parse(data))
    for apdu in (
        "00A4040005A000000308",
        "00CB3FFF035C017E00",
        "00200080",
        "0087119E077C058200810100",
    ):
        assert len(card.transmit(bytes.fromhex(apdu))) >= 2


def _small_card_file():
    state = cards.issue(algorithm="P-256")
    state.objects, state.keys = {0x7E: state.objects[0x7E]}, {0x9E: state.keys[0x9E]}
    return [card_state.dump(state)]


def _settings(data):
    os.environ["PIVP11_CONFIG"] = _file(data)
    try:
        assert all(problem.isprintable() for problem in settings.load("ssh").problems)
    finally:
        del os.environ["PIVP11_CONFIG"]


def _reader(data):
    atr.offers_extended_length(data)
    part10.parse_features(data)
    assert 256 <= part10.parse_max_data(data) <= 65536


def _piv_replies(data):
    properties.parse_select(data)
    with suppress(Error):
        properties.parse_discovery(data)
    yubikey.parse_metadata(data)


def _answers(profile, *apdus):
    card = VirtualCard(cards.issue(profile))
    return [card.transmit(bytes.fromhex(apdu))[:-2] for apdu in apdus]


def _cac_replies(data):
    with suppress(Error):
        cac_properties.parse_objects(data)
    cac_properties.parse_applet_table(data)


def _cvc(data):
    cvc.check_chain(cvc.parse(data), cvc.parse_signer(Content(_content(0x5FC122))))


def _cac_ccc():
    return next(iter(cards.issue("cac-v2").cac[bytes.fromhex("A000000116DB00")].values()))


def _attestations():
    card = VirtualCard(cards.issue("yubikey", algorithm="P-256", generated=True))
    return [card.transmit(bytes.fromhex("00F99A00000000"))[:-2]]


def _admin_records(data):
    kept, stored = key_objects.AdminData(data), key_objects.Protected(data)
    return kept.is_foreign, kept.for_new_key(True), kept.for_new_puk(), stored.holding(b"key")


def _report(data):
    from_report.make(report_file.parse(data, "it"), b"123456")


def _reports():
    stored = reply_outline.Outliner().reply(
        _card().objects[0x5FC105], reply_outline.of_object(0x5FC105)
    )
    answers = [
        Exchange("00 A4 04 00 A000000308", "9000", reply="6102 (5000)"),
        Exchange("00 CB 3F FF 5C035FC105", "9000", "PIV", reply=stored),
        Exchange("00 20 00 80", "63C3", "PIV"),
        Exchange("00 A4 04 00 A0000000790100", "9000"),
        Exchange("80 52", "9000", "A0000000790100", reply="<9 elements>"),
    ]
    return [report_file.dump(Report("3B00", steps=[Step("sign", "passed", "9A")], answers=answers))]


def _outline(data):
    for tag in (0x5FC102, 0x5FC105, 0x5FC107, 0x5FC109):
        reply_outline.Outliner().reply(data, reply_outline.of_object(tag))
    reply_outline.Outliner().content(data, reply_outline.METADATA)
    reply_outline.Outliner().content(data, reply_outline.APPLET, simple=True)
    reply_outline.of_atr(data[:33], data[33:37])


TARGETS = {
    "report": (_report, _reports),
    "outline": (_outline, lambda: [_card().objects[tag] for tag in (0x5FC102, 0x5FC105)]),
    "attestation": (lambda data: attestation.parse(certificate.parse(data)), _attestations),
    "admin-records": (_admin_records, lambda: [bytes.fromhex("800781010382020102880489020102")]),
    "ber-tlv": (tlv.fields, lambda: [_content(0x5FC102), _card().cvc]),
    "simple-tlv": (lambda data: simple_tlv.join(*simple_tlv.split(data)), lambda: [_cac_ccc()]),
    "buffers": (
        lambda data: simple_tlv.join(data[:8], data[8:]),
        lambda: [b"\1\2\3\xff\4\0\5\0abcdef"],
    ),
    "ccc": (_either_form(ccc.parse), lambda: [_content(0x5FC107), _cac_ccc()]),
    "chuid": (_either_form(chuid.parse), lambda: [_content(0x5FC102)]),
    "fascn": (fascn.parse, lambda: [tlv.find(_content(0x5FC102), 0x30)]),
    "key-history": (
        history.parse,
        lambda: [history.encode(history.KeyHistory(1, 2, "http://h/" + "a" * 64))],
    ),
    "history-file": (
        history.parse_file,
        lambda: [history.encode_file({slots.RETIRED[0]: _certificate()})],
    ),
    "cbeff": (
        _either_form(lambda c: cbeff.facial_image(cbeff.parse(c).record)),
        lambda: [_content(0x5FC108)],
    ),
    "security-object": (_either_form(_security_object), lambda: [_content(0x5FC106)]),
    "minutiae": (_minutiae, lambda: [fingers.ENROLLED, bytes(range(1, 61))]),
    "finger-templates": (
        fingerprint.parse_templates,
        lambda: [tlv.find(fingers.card()[1].objects[0x7F61], 0x7F61)],
    ),
    "security-domain": (
        lambda data: (scp_handshakes.key_versions(data), scp_handshakes.parse_chain(data)),
        lambda: [bytes.fromhex("C0061301B120F000"), _certificate().der],
    ),
    "cvc": (_cvc, lambda: [_card().cvc]),
    "certificate": (
        _stored_certificate,
        lambda: [_certificate("9A").der, gzip.compress(_certificate().der)],
    ),
    "certificate-file": (
        formats.certificates_in,
        lambda: [_certificate().der, tlv.find(_content(0x5FC102), 0x3E)],
    ),
    "cms": (_mail, _envelopes),
    "mime": (_mail, _messages),
    "pst": (_pst, _pst_files),
    "outlook-item": (_outlook_item, _outlook_items),
    "olm": (
        _olm,
        lambda: [
            outlook.mac_message(("a", "b"), Body="&", SentTime="2014-03-04T09:15:00").encode()
        ],
    ),
    "mbox": (_mbox, lambda: [b"From a Tue 1 10:00 2005\nA: b\n\nFrom c\n\n" * 5]),
    "cache": (_cache_entry, _cache_entries),
    "card-file": (_card_file, _small_card_file),
    "settings": (_settings, lambda: [b'timeout = 3\n[program.ssh]\nkeys = [\n"9A"]\ncache = 1\n']),
    "reader": (_reader, lambda: [cards.issue("yubikey").atr, b"\x0a\4\0\4\0\0"]),
    "piv-replies": (
        _piv_replies,
        lambda: _answers("yubikey", "00A4040005A000000308", "00F7009A000000"),
    ),
    "cac-replies": (
        _cac_replies,
        lambda: _answers("alt", "00A4040007A0000000791000", "804C210000", "8056010000"),
    ),
    "any-card": (any_card.use, any_card.scripts),
}


def run(name, data):
    with suppress(Error):
        TARGETS[name][0](data)
