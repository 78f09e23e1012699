"""What 0.2.0 offered still works, and what it stored still opens.

Its folder holds files as that release wrote them, and the source of its small library.
"""

import json
import os
import shutil
import sysconfig
from pathlib import Path

import pytest

from pivp11.virtual import state as card_state
from support import cards, firefox, released
from support.checks import tool_decrypts, tool_signs
from support.confinement import SNAP, confined
from support.engines import serving
from support.installation import Installation
from support.mail import body, counts, messages_in, with_key
from support.tools import MODULE, cli, pkcs11_tool, run

SECOND = released.RELEASES / "0.2.0"
COPY = Path("data/pivp11/libpivp11.so")


@pytest.fixture(scope="module")
def old_library(tmp_path_factory):
    folder = tmp_path_factory.mktemp("0.2.0")
    run("tar", "-xf", SECOND / "library.tar.xz", "-C", folder)
    facts = {"PYTHON_VERSION": sysconfig.get_python_version(), "PYTHON_ABI_FLAGS": ""}
    facts |= {"MULTIARCH": "", "BUILD_PYTHON": "/gone", "BUILD_LIBRARY": "/gone"}
    flags = [
        "-shared",
        "-fPIC",
        "-fvisibility=hidden",
        "-D_GNU_SOURCE",
        "-pthread",
        "-Wl,-z,nodelete",
    ]
    flags += (f'-D{name}="{text}"' for name, text in facts.items())
    run("gcc", *flags, *folder.glob("*.c"), "-ldl", "-o", folder / "libpivp11.so")
    return folder / "libpivp11.so"


@pytest.fixture
def in_use(monkeypatch):
    released.restore(SECOND / "in-use", monkeypatch.setenv)
    return card_state.load("card.json")


def fill_in(path, **places):
    text = Path(path).read_text()
    for name, place in places.items():
        text = text.replace(f"@{name}@", str(place))
    Path(path).write_text(text)


def test_every_command_flag_setting_field_and_name_is_still_there(monkeypatch):
    released.restore(released.RELEASES / "0.1.0/in-use", monkeypatch.setenv)
    shutil.copytree(SECOND / "in-use/data/pivp11/chains", "data/pivp11/chains")
    assert released.lost_since(SECOND) == {}


def test_the_chain_store_and_the_cache_are_taken_as_they_are(in_use, p11):
    entries = {path: path.stat().st_ino for path in Path("cache").rglob("*")}
    session = p11.start().open()
    labels = {session.get(each, "LABEL").decode() for each in session.find(CLASS=1)}
    assert {"CA certificate Issuing CA", "CA certificate Policy CA"} <= labels
    assert session.certificate("01") == cards.certificate_of(in_use, "9A")
    assert entries == {path: path.stat().st_ino for path in Path("cache").rglob("*")}
    assert len(json.loads(cli("chain", "show", "--json").out)["stored"]) == 2


def test_its_setup_is_undone_by_its_trust_record(in_use, home):
    def trusted():
        lines = run("certutil", "-L", "-d", database).out.splitlines()[4:]
        return {line.split()[0]: line.split()[-1] for line in lines}

    profile = firefox.new_profile(home / ".thunderbird")
    run("certutil", "-N", "--empty-password", "-d", database := f"sql:{profile}")
    for name, flags in (("root", "CT,C,"), ("barred", "CT,C,p")):
        run("certutil", "-A", "-n", name, "-t", flags, "-i", f"{name}.der", "-d", database)
    fill_in("pkcs11.txt", PROFILE=profile, FOLDER=os.getcwd())
    for name in ("pkcs11.txt", "pivp11-trust.json"):
        shutil.copy(name, profile)
    cli("setup", "thunderbird", "--undo")
    assert trusted() == {"barred": "p,p,p"} and not (profile / "pivp11-trust.json").exists()
    assert "libpivp11" not in (profile / "pkcs11.txt").read_text()


@pytest.mark.parametrize("copy", ["its own", "today's"])
def test_the_installation_file_leads_a_copy_to_the_upgrade(in_use, old_library, tmp_path, copy):
    installed = Installation(tmp_path / "env")
    fill_in(COPY.with_name("installation"), PREFIX=installed.prefix)
    shutil.copy(old_library if copy == "its own" else MODULE, COPY)
    listing = pkcs11_tool("-L", module=COPY.resolve(), env={"LD_DEBUG": "files"})
    assert "Test Cardholder" in listing.out and str(installed.library) in listing.err


def test_a_sandboxs_copy_of_its_library_works_with_todays_serve(insert, home, old_library):
    card, folder = insert(), home / SNAP / "common/pivp11"
    folder.mkdir(parents=True)
    copy = shutil.copy(old_library, folder)
    with serving(folder / "socket"):
        listing = run(*confined(home, home / SNAP), "pkcs11-tool", "--module", copy, "-IO").out
        assert listing.count("Certificate Object") == 4
        tool_signs(card.state, "9A", "01", module=copy)
        assert tool_decrypts(card.state, "9D", "03", module=copy)
        assert "PIN_INCORRECT" in pkcs11_tool("-l", "-p", "654321", "-O", module=copy, code=1).err
    assert card.pins == ["123456", "123456", "654321"]
    pkcs11_tool("-L", module=copy, code=1)  # so it was `serve` that answered


@pytest.mark.parametrize(
    ("kind", "texts"),
    [("pst", {"Inbox": "013456", "Inbox.sbd/Old": "2", "Sent": "78"}), ("olm", {"Inbox": "012"})],
)
def test_an_outlook_file_that_was_left_unfinished_is_resumed(monkeypatch, kind, texts):
    released.restore(SECOND / f"unfinished-{kind}", monkeypatch.setenv)
    monkeypatch.delenv("PIVP11_VIRTUAL_CARD")
    journal = Path("out/.pivp11-resume")
    fill_in(journal, FOLDER=os.getcwd())
    os.utime(f"in.{kind}", ns=(10**18, 10**18))
    for path in Path("out").glob("*.part"):  # so that we see that its work is kept
        path.write_bytes(path.read_bytes().replace(b"Text", b"Kept"))
    report = with_key(f"in.{kind}", "-o", "out", "--resume")
    assert counts(report) == (0, len("".join(texts.values())), 0)
    found = {name: [body(each) for each in messages_in(f"out/{name}")] for name in texts}
    assert {name: "".join(each[5] for each in found[name]) for name in texts} == texts
    assert sum("Kept" in each for each in found["Inbox"]) == 4 * (kind == "pst")
    assert len(report["not_mail"]) == (kind == "pst") and not journal.exists()
