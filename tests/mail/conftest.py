import pytest

from pivp11.keys import formats
from pivp11.mail.cms.keyring import Keyring
from pivp11.mail.opening.key_sources import EscrowKey
from pivp11.mail.opening.message import Opener
from support.mail import key_file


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
