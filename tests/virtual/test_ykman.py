"""ykman drives the virtual YubiKey."""

import json

from cryptography import x509

from pivp11.piv.admin import ciphers
from pivp11.virtual import state as card_state
from support import cards
from support.managing import ADMIN_KEY
from support.tools import PIN
from support.ykman import plug_in, ykman


def test_ykman_attests_sets_retries_and_resets(stopped_pcscd):
    state = cards.issue("yubikey", algorithm="P-256", generated=True)
    plug_in(stopped_pcscd, state)
    attested = x509.load_pem_x509_certificate(ykman("piv", "keys", "attest", "9a", "-").stdout)
    own = x509.load_pem_x509_certificate(ykman("piv", "certificates", "export", "f9", "-").stdout)
    attested.verify_directly_issued_by(own)
    assert attested.public_key() == cards.public_of(state, "9A")

    state.secrets[0x81].value = b"87654321"
    ykman("piv", "access", "set-retries", 20, 5, "-m", ADMIN_KEY, "-P", PIN, "-f")
    assert [(each.value, each.tries) for each in state.secrets.values()] == [
        (b"123456", 20),
        (b"12345678", 5),
    ]
    assert card_state.parse(card_state.dump(state)) == state

    state.admin_key = bytes(24)
    ykman("piv", "reset", "-f")
    assert not state.keys and set(state.objects) == {0x7E, 0x5FFF01}
    assert state.admin_key == ciphers.DEFAULT and state.secrets[0x80].tries == 3


def test_a_file_from_before_attestation_opens():
    state = cards.issue("yubikey", algorithm="P-256", generated=True)
    document = json.loads(card_state.dump(state))
    del document["attestation_key"], document["objects"]["5FFF01"]
    card = cards.Card(card_state.parse(json.dumps(document).encode()))
    assert card.state.keys == state.keys
    assert card.transmit(bytes.fromhex("00F99A0000")).hex() == "6a88"
