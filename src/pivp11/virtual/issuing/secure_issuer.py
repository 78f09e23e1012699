"""Gives a virtual card its secure messaging key, certificates and pairing code."""

from pivp11 import containers
from pivp11.card.credential import PinRule
from pivp11.containers import Container
from pivp11.iso7816.tlv import encode
from pivp11.keys.certificates import certificate
from pivp11.keys.digests import SHA1
from pivp11.keys.operations import signatures
from pivp11.keys.operations.software_key import SoftwareKey
from pivp11.keys.public import CURVE_OIDS, PublicKey
from pivp11.piv.secure import cvc, pairing
from pivp11.piv.secure.messaging_session import KEY_REFERENCE
from pivp11.piv.standard.properties import PAIRING_CODE
from pivp11.virtual.issuing.signed_objects import ContentSigner
from pivp11.virtual.state import CardState, Secret, StoredKey

CODE = b"13572468"


def make_cvc(
    signer: SoftwareKey, issuer: bytes, subject: bytes, key: PublicKey, role: bytes
) -> bytes:
    template = encode(0x06, CURVE_OIDS[key.kind]) + encode(0x86, key.value)
    signed = b"".join(map(encode, cvc.FIELDS, (b"\x80", issuer, subject, template, role)))
    signature = encode(0x30, signatures.sign(signer, signed))
    return encode(cvc.TAG, signed, encode(cvc.SIGNATURE, signature))


def add(
    state: CardState, signer: ContentSigner, card_uuid: bytes, curve: str, with_intermediate: bool
) -> dict[Container, bytes]:
    """Returns the containers that go with them."""
    key, signing = SoftwareKey.generate(curve), signer.key
    issuer, intermediate = certificate.parse(signer.der).key_id[:8], b""
    if with_intermediate:
        middle = SoftwareKey.generate(curve)
        name = SHA1(encode(0x86, middle.public_key.value))[:8]
        intermediate = make_cvc(signing, issuer, name, middle.public_key, cvc.INTERMEDIATE_ROLE)
        signing, issuer = middle, name
    state.cvc = make_cvc(signing, issuer, card_uuid, key.public_key, cvc.CARD_ROLE)
    state.keys[KEY_REFERENCE] = StoredKey(key.pkcs8, PinRule.NEVER)
    state.secrets[PAIRING_CODE] = Secret(CODE)
    stored = encode(0x70, signer.der) + encode(0x71, b"\0")
    return {
        containers.SM_SIGNER: stored + intermediate + encode(0xFE),
        containers.PAIRING_CODE: encode(pairing.CODE_TAG, CODE) + encode(0xFE),
    }
