"""The reader of .pst files, beside libpff and readpst, and on files that are damaged."""

import os
from pathlib import Path
from random import Random

import pypff
import pytest

from pivp11.errors import Malformed
from pivp11.mail.boxes.outlook import headers
from pivp11.mail.boxes.outlook.mapi import Tag
from pivp11.mail.boxes.outlook.pst import items, to_mboxes
from support.mail import body, counts, files_in, messages_in
from support.outlook import attachment, note
from support.pst import VERSIONS, pst, writer
from support.tools import run

LARGE = Random(1).randbytes(9_000_000)  # in two levels of blocks


def notes(count, start=0):
    return [note(f"N{number}", TEXT=f"Text {number}") for number in range(start, start + count)]


def subjects(messages):
    return [each["Subject"] for each in messages]


def causes(report):
    return " ".join(each["cause"] for each in report.failures)


@pytest.mark.parametrize(
    ("form", "method"), [(form, n) for form in VERSIONS for n in range(1 if "KiB" in form else 3)]
)
def test_it_reads_what_libpff_and_readpst_read(converts, form, method):
    files = {f"{n}.bin": LARGE[n : n + 100 * n] for n in range(1, 320)}
    first = note("First", attachment("a.bin", LARGE), TEXT="x")
    wide = note("Wide", *(attachment(*each) for each in files.items()), TEXT="x" * 20_000)
    wide.recipients = [
        {Tag.RECIPIENT_TYPE: 1, Tag.ADDRESS: f"{n}@pivp11.example"} for n in range(700)
    ]
    report, found = converts(pst(("Inbox", [first, *notes(899), wide]), form=form, method=method))
    *small, last = found["Inbox"]
    assert counts(vars(report)) == (0, 901, 0) and files_in(last) == files
    assert len(last["To"].addresses) == 700 and body(last) == "x" * 20_000
    assert files_in(small[0]) == {"a.bin": LARGE}

    peer = pypff.open("in")
    theirs = peer.root_folder.get_sub_folder(0).get_sub_folder(0).sub_messages
    assert [each.subject for each in theirs] == [*subjects(small), "Wide"]
    assert [each.read_buffer(each.size) for each in theirs[900].attachments] == [*files.values()]
    peer.close()
    run("readpst", "-q", "-j0", "in")  # which finds no attachment of a message with so many
    theirs = messages_in("Inbox.mbox")[:-1]
    assert [*map(body, theirs)] == [*map(body, small)] and files_in(theirs[0]) == {"a.bin": LARGE}


def test_a_file_that_is_scrambled_and_says_that_it_is_not(converts):
    made = writer(("Inbox", notes(2)), method=1)
    made.method = 0
    assert subjects(converts(made.close().getvalue())[1]["Inbox"]) == ["N0", "N1"]


@pytest.mark.parametrize("kind", [0x0000, 0x0001, 0x0052, 0x00FB, 0x1003, 0x101F, 0x2102])
def test_a_property_of_a_rare_type_loses_nothing(saved, kind):
    item = note("Rare", TEXT="Hello")
    item.properties |= {0x6000: (kind, b"odd"), Tag.IMPORTANCE: (kind, b"odd")}
    message, failures = saved(item)
    assert (body(message), failures) == ("Hello", [])


def test_an_attached_message_may_have_another_items_number(converts):
    forward = note("Fw", attachment("", note("Inner", attachment("", note("Innermost")))))
    report, found = converts(pst(("Inbox", [*notes(1), forward]), attached_number=0x200004))
    assert subjects(p for p in found["Inbox"][1].walk() if p["Subject"]) == [
        "Fw",
        "Inner",
        "Innermost",
    ]
    assert not report.failed


@pytest.mark.parametrize(
    "lack",
    [{}, {Tag.SIZE: 300}, {Tag.SIZE: 3900, Tag.DATA: b""}, {Tag.METHOD: 5, Tag.SIZE: 99}],
)
def test_an_attachment_without_its_data_is_named(saved, lack):
    absent = {Tag.METHOD: 1, Tag.FILENAME: "plan.pdf"} | lack
    message, (failure,) = saved(note("x", absent, attachment("b.bin", b"b"), TEXT="Hello"))
    assert '"plan.pdf"' in failure and body(message) == "Hello"
    assert list(files_in(message)) == ["plan.pdf.txt", "b.bin"]


def test_an_empty_attachment_is_no_fault(saved):
    files = attachment("a.bin", b""), attachment("b.bin", b"", SIZE=3700, ICON=bytes(3512))
    message, failures = saved(note("x", *files))
    assert (files_in(message), failures) == ({"a.bin": b"", "b.bin": b""}, [])


@pytest.mark.parametrize(
    ("spoil", "words"),
    [(b"\0" * 9000, '"a.bin" is not in the file'), (b"x", "checksum")],
    ids=["zeroed", "one byte"],
)
def test_a_spoilt_attachment_is_never_passed_as_whole(converts, spoil, words):
    data = bytearray(pst(("Inbox", [note("x", attachment("a.bin", LARGE[:50_000])), *notes(1)])))
    at = data.index(LARGE[20_000:20_020])
    data[at : at + len(spoil)] = spoil
    report, found = converts(data)
    assert words in causes(report) and subjects(found["Inbox"]) == ["x", "N0"]


def test_items_that_have_lost_their_folder_are_recovered(converts):
    made = writer(("Inbox", notes(2)))
    inbox = next(node[0] for node in made.nodes if node[3] == 0x8022)
    for item, parent in zip(notes(3, 2), (0, 0x99902, inbox), strict=True):
        made.add_message(item, parent)
    made.folder(0x77702, "Adrift", notes(1, 5))
    made.folder(0x66602, "Its own parent", notes(1, 6), 0x66602)
    report, found = converts(made.close().getvalue())
    assert {name: subjects(each) for name, each in found.items()} == {
        "Inbox": ["N0", "N1"],
        "Recovered": ["N2", "N3", "N4"],
        "Recovered.sbd/Adrift": ["N5"],
        "Recovered.sbd/Its own parent": ["N6"],
    }
    assert not report.failed


def test_folders_that_are_nested_too_deeply_keep_their_mail(converts):
    content = []
    for number in range(80):
        content = [*notes(1, number), ("d", content)]
    assert converts(pst(*content))[0].plain == 80


def test_an_item_that_a_folder_lists_and_the_file_lacks_is_a_failure(converts):
    made = writer(("Inbox", notes(3)))
    made.nodes.remove(next(node for node in made.nodes if node[0] & 0x1F == 4))
    report, found = converts(made.close().getvalue())
    assert "1 of its 3 items" in causes(report) and subjects(found["Inbox"]) == ["N1", "N2"]


def test_a_broken_page_of_the_index_costs_only_its_items(converts):
    data = bytearray(pst(("Inbox", notes(60))))
    pages = [at for at in range(0, len(data), 512) if data[at + 496 : at + 498] == b"\x81\x81"]
    data[pages[2] : pages[2] + 512] = bytes(512)
    report, _ = converts(data)
    assert (report.plain, report.failed) == (45, 16) and "scanpst" in causes(report)


@pytest.mark.parametrize("size", [100, 0x5000, -600])
def test_a_file_that_is_cut_short_is_copied_and_fails(converts, size):
    data = pst(("Inbox", notes(3)))[:size]
    report, _ = converts(data)
    assert "cut short" in causes(report) and Path("out/in").read_bytes() == data


def test_a_bad_sector_costs_one_item():
    data = pst(("Inbox", notes(3)))
    bad = data.index("Text 1".encode("utf-16-le"))

    def read(size, at):
        if at <= bad < at + size:
            raise OSError(5, os.strerror(5))
        return data[at : at + size]

    pieces = [piece for each in to_mboxes.members(read, len(data), "") for piece in each.read(0)]
    assert ["Input/output error" in each.fault for each in pieces] == [False, True, False]


def test_an_item_cannot_claim_more_than_its_file_could_hold(converts, monkeypatch):
    monkeypatch.setattr(items, "_ALLOWED", 0)
    made = writer(("Inbox", notes(1)))
    data = made.listing(2, 1 << 31, [made.listing(1, 1, [made.block(bytes(8000))] * 1000)] * 200)
    given = {Tag.METHOD: 1, Tag.FILENAME: "bomb", Tag.DATA: (0x102, bytes(5000))}
    heap, _ = made.properties(given, below := {})
    bomb = heap, made.subnodes(dict.fromkeys(below, (data, 0)))
    made.add(0x400004, 0, made.properties(note("Bomb").properties, {0x25: bomb}))
    report, _ = converts(made.close().getvalue())
    assert (report.plain, report.failed) == (1, 1) and '"bomb"' in causes(report)


@pytest.mark.parametrize("width", [1, 50])
def test_a_message_that_holds_itself_ends(converts, width):
    made = writer(("Inbox", notes(1)))
    heap, _ = made.properties(note("Loop").properties)
    holder, _ = made.properties({Tag.METHOD: 5, Tag.DATA: (13, b"\x24" + bytes(7))})
    own = next(made.bids) + 8 | 2  # the number that its subnodes are about to get
    inner = made.subnodes({0x24: (heap, own)})
    assert made.subnodes({n << 5 | 5: (holder, inner) for n in range(1, width + 1)}) == own
    made.add(0x400004, 0, (heap, own))
    report, _ = converts(made.close().getvalue())
    assert (report.plain, report.failed) == (1, 1)


def test_the_first_message_comes_before_most_of_the_file_is_read():
    def reads_before_it(count):
        made, reads = writer(("Inbox", notes(9)), ("Years", [])), []
        years, shared = max(n[0] for n in made.nodes if n[3] == 0x8022), made.message(note("x"))
        for number in range(count):
            made.add(0x20000 + number << 5 | 4, years, shared)
        data = made.close().getvalue()
        members = to_mboxes.members(
            lambda n, at: reads.append(n) or data[at : at + n], len(data), ""
        )
        assert next(next(members).read(0)).item.subject == "N0"
        return len(reads)

    assert reads_before_it(200_000) < reads_before_it(25_000) + 20


@pytest.mark.parametrize("form", VERSIONS)
def test_no_change_of_a_few_bytes_does_more_than_fail(form):
    forward = note("Fw", attachment("a", LARGE[:9000]), attachment("", note("In")), TEXT="x")
    seed, random, found = pst(("A", [forward, ("B", notes(1))]), form=form), Random(2), 0
    places = [at for at, byte in enumerate(seed) if byte and seed[at : at + 9] not in LARGE[:9000]]
    for _ in range(1500):
        data = bytearray(seed)
        for at in random.sample(places, 3):
            data[at] = random.choice([0, 0xFF, data[at] ^ 1 << random.randrange(8)])
        try:
            members = to_mboxes.members(lambda n, at: bytes(data[at : at + n]), len(data), "")  # noqa: B023
        except Malformed:
            continue
        found += sum(bool(piece.item) for each in members for piece in each.read(0))
    assert found > 1500


def test_a_header_that_points_into_the_index_is_damage(converts):
    data = bytearray(pst(("Inbox", notes(40))))
    data[224:232] = (int.from_bytes(data[224:232], "little") - 512).to_bytes(8, "little")
    assert "scanpst" in causes(converts(data)[0])


def test_a_block_that_another_has_overwritten_is_not_taken_for_it(converts):
    items = (note(name, attachment(name, name.encode() * 20_000)) for name in "ab")
    data = bytearray(pst(("Inbox", [*items])))
    ours, theirs = data.index(b"a" * 8176), data.index(b"b" * 8176)
    data[ours : ours + 8192] = data[theirs : theirs + 8192]
    assert '"a" is not in the file' in causes(converts(data)[0])


def test_a_folders_name_cannot_fill_the_memory():
    made = writer()
    data = made.listing(2, 0, [made.listing(1, 0, [made.block(bytes(8000))] * 1000)] * 9)
    heap, _ = made.properties({Tag.NAME: "x" * 5000}, below := {})
    made.add(0x9002, 0x8022, (heap, made.subnodes(dict.fromkeys(below, (data, 0)))))
    file, reads = made.close().getvalue(), []
    members = to_mboxes.members(lambda n, at: reads.append(n) or file[at : at + n], len(file), "")
    assert next(members).path == ("Unnamed",) and sum(reads) < 2 << 20


def test_a_folder_whose_name_cannot_be_read_keeps_its_mail_and_is_a_failure(converts):
    made = writer(("Inbox", notes(2)))
    made.nodes = [(n[0], 0x7770, *n[2:]) if n[3] == 0x8022 else n for n in made.nodes]
    report, found = converts(made.close().getvalue())
    assert subjects(found["Unnamed"]) == ["N0", "N1"] and "name of a folder" in causes(report)


def test_an_item_that_cannot_be_converted_fails_alone(converts, monkeypatch):
    normal = headers.of
    monkeypatch.setattr(headers, "of", lambda item: {}[0] if item.subject == "N1" else normal(item))
    half = note("Half", TEXT=(0x1E, b"+2AA- x"), CODE_PAGE=65000)
    report, found = converts(pst(("Inbox", [*notes(3), half])))
    assert subjects(found["Inbox"]) == ["N0", "N2", "Half"] and "KeyError" in causes(report)


def test_a_task_with_damaged_encrypted_mail_in_it_is_a_failure(converts):
    task = note("Task", attachment("", note("x", kind="IPM.Note.SMIME")), kind="IPM.Task")
    assert "S/MIME content" in causes(converts(pst(("Inbox", [task])))[0])
