"""Key establishment, the host's side."""

from cryptography.hazmat.primitives import constant_time

from pivp11.errors import BadInput, Malformed
from pivp11.iso7816 import tlv
from pivp11.iso7816.apdu import SHORT, Channel, Command, Ins
from pivp11.keys.operations import crypto
from pivp11.keys.operations.software_key import SoftwareKey
from pivp11.piv.secure import cvc
from pivp11.piv.secure.cvc import Cvc, Signer
from pivp11.piv.secure.messaging_session import KEY_REFERENCE, Session, Suite
from pivp11.piv.standard.commands import AUTHENTICATION_TEMPLATE, CHALLENGE, RESPONSE

_HOST_ID = bytes(8)
_CRYPTOGRAM_SIZE = 16


def establish(
    channel: Channel, suite: Suite, signer: Signer, ephemeral: SoftwareKey | None = None
) -> tuple[Session, Cvc]:
    """A session with a card that has proved that it holds the key of its certificate."""
    ours = ephemeral or SoftwareKey.generate(suite.curve.value)
    point = ours.public_key.value
    data = tlv.encode(
        AUTHENTICATION_TEMPLATE, tlv.encode(CHALLENGE, b"\0", _HOST_ID, point), tlv.encode(RESPONSE)
    )
    reply = channel.exchange(
        Command(Ins.GENERAL_AUTHENTICATE, suite.id, KEY_REFERENCE, data, SHORT)
    )
    answer = tlv.find(reply.check("start secure messaging"), AUTHENTICATION_TEMPLATE, RESPONSE)
    nonce, rest = answer[1 : 1 + suite.nonce_size], answer[1 + suite.nonce_size :]
    card = cvc.parse(rest[_CRYPTOGRAM_SIZE:])
    if answer[0] != 0 or card.key.kind is not suite.curve:
        raise Malformed("the card answered for another cipher suite")
    cvc.check_chain(card, signer)
    try:
        secret = crypto.agree(ours, card.key.value)
    except BadInput:
        raise Malformed("the card's key is not on its curve") from None
    session = Session(suite, secret, _HOST_ID, point, card.raw, nonce)
    if not constant_time.bytes_eq(session.cryptogram, rest[:_CRYPTOGRAM_SIZE]):
        raise Malformed("the card's cryptogram does not match")
    return session, card
