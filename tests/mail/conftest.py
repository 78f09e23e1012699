import shutil
from pathlib import Path

import pytest

from pivp11.keys.files import formats
from pivp11.mail.cms.keyring import Keyring
from pivp11.mail.opening.key_sources import EscrowKey
from pivp11.mail.opening.message import Opener
from pivp11.mail.run.inputs_and_outputs import Layout
from pivp11.mail.run.runner import Run
from support import outlook
from support.mail import key_file, messages_in, parsed, read_files
from support.pst import pst


@pytest.fixture(scope="session")
def keyring(tmp_path_factory):
    (found,) = formats.read_keys(key_file(tmp_path_factory.mktemp("key") / "key.pem"), bytes).keys
    return Keyring([EscrowKey("key", found.certificate, found.key)])


@pytest.fixture
def reads(keyring):
    """Opens a message in this process, and returns what it becomes."""

    def read(message, **options):
        outcome = Opener(keyring, **options).open(message)
        assert outcome.failures == []
        return bytes(outcome.result) if outcome.changed else message

    return read


@pytest.fixture
def converts(keyring):
    """Runs over one file in this process. Returns the report, and the messages by their files."""

    def convert(data, name="in"):
        shutil.rmtree("out", ignore_errors=True)
        Path(name).write_bytes(data)
        run = Run(Opener(keyring), lambda _: None)
        run.go(Layout((Path(name),), Path("out"), names_folder=True), len)
        return run.report, {
            path: messages_in(f"out/{path}") if data.startswith(b"From ") else [parsed(data)]
            for path, data in read_files("out").items()
            if data
        }

    return convert


@pytest.fixture(params=["msg", "pst"])
def saved(request, converts):
    """An Outlook item as the message that it becomes, with the causes of its failures."""

    def save(item):
        report, files = converts(
            outlook.msg(item) if request.param == "msg" else pst(("In", [item]))
        )
        ((message,),) = files.values()
        return message, [each["cause"] for each in report.failures]

    return save
