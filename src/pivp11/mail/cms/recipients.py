"""Gets a content key out of a recipient's entry (RFC 3560, RFC 5753), and seals to a new one."""

import os

from asn1crypto import algos, core
from cryptography.hazmat.primitives import keywrap

from pivp11.errors import Unsupported
from pivp11.iso7816.tlv import encode
from pivp11.keys import digests
from pivp11.keys.asn1_guard import reading
from pivp11.keys.certificates.certificate import Certificate
from pivp11.keys.operations import crypto, padding
from pivp11.keys.operations.software_key import SoftwareKey
from pivp11.keys.public import EC_KINDS, KeyKind
from pivp11.mail.buffers import Rope
from pivp11.mail.cms import ber, ciphers, envelope
from pivp11.mail.cms.envelope import Recipient
from pivp11.mail.cms.keyring import MailKey

_RSA, _OAEP, _EC = "1.2.840.113549.1.1.1", "1.2.840.113549.1.1.7", "1.2.840.10045.2.1"
_DATA = "1.2.840.113549.1.7.1"
_SHA2 = (digests.SHA224, digests.SHA256, digests.SHA384, digests.SHA512)
# Standard and cofactor ECDH, which are the same on these curves.
_KDFS = {
    **{f"1.3.133.16.840.63.0.{arc}": digests.SHA1 for arc in (2, 3)},
    **{f"1.3.132.1.{arc}.{n}": digest for arc in (11, 14) for n, digest in enumerate(_SHA2)},
}


def _oaep(parameters: bytes) -> padding.Oaep:
    with reading("the OAEP parameters"):
        given = algos.RSAESOAEPParams.load(parameters if parameters[:1] == b"\x30" else b"\x30\0")
        names = given["hash_algorithm"], given["mask_gen_algorithm"]["parameters"]
        digest, mask = (digests.BY_NAME.get(name["algorithm"].native) for name in names)
        label = bytes(given["p_source_algorithm"]["parameters"].native or b"")
    if digest is None or mask is None:
        raise Unsupported("Its OAEP hash is not supported.")
    return padding.Oaep(digest, mask, label)


def _wrapping_key(kdf: str, secret: bytes, wrap: bytes, nonce: bytes | None, size: int) -> bytes:
    optional = b"" if nonce is None else encode(0xA0, encode(0x04, nonce))
    shared_info = encode(0x30, wrap, optional, encode(0xA2, encode(0x04, (8 * size).to_bytes(4))))
    return _KDFS[kdf].x963_kdf(secret, shared_info, size)


def content_key(recipient: Recipient, key: MailKey) -> bytes:
    """One private-key operation, and none if the entry cannot be used."""
    oid, parameters = recipient.algorithm.oid, recipient.algorithm.parameters
    if key.public_key.kind is KeyKind.RSA and oid in (_RSA, _OAEP):
        scheme = padding.Pkcs1Encryption() if oid == _RSA else _oaep(parameters)
        # Some old clients drop a leading zero, and some add one.
        block = recipient.encrypted_key.lstrip(b"\0").rjust(key.public_key.size, b"\0")
        return key.decrypt(block, scheme)
    if key.public_key.kind is KeyKind.RSA or oid not in _KDFS or not recipient.originator:
        raise Unsupported(f"Its key encryption, {oid[:40]}, is not supported.")
    with reading("the key wrap"):
        wrap = envelope.parse_algorithm(parameters).oid
    if wrap not in ciphers.WRAP_KEY_SIZES:
        raise Unsupported(f"Its key wrap, {wrap[:40]}, is not supported.")
    secret, size = key.agree(recipient.originator), ciphers.WRAP_KEY_SIZES[wrap]
    wrapping = _wrapping_key(oid, secret, parameters, recipient.nonce, size)
    return ciphers.unwrap_key(wrap, wrapping, recipient.encrypted_key)


def _oid(dotted: str) -> bytes:
    return bytes(core.ObjectIdentifier(dotted).dump())


def _algorithm(dotted: str, parameters: bytes = b"") -> bytes:
    return encode(0x30, _oid(dotted), parameters)


def _entry_for(certificate: Certificate, key: bytes) -> bytes:
    public, name = certificate.public_key, encode(0x30, certificate.issuer, certificate.serial)
    if public.kind is KeyKind.RSA:
        block = crypto.encrypt(public, key, padding.Pkcs1Encryption())
        return encode(0x30, b"\2\1\0", name, _algorithm(_RSA, b"\5\0"), encode(0x04, block))
    ours, wrap = SoftwareKey.generate(public.algorithm), _algorithm(ciphers.AES256_WRAP)
    kdf = "1.3.132.1.11.1" if public.kind is KeyKind.P256 else "1.3.132.1.11.2"
    wrapping = _wrapping_key(kdf, crypto.agree(ours, public.value), wrap, None, 32)
    sender = encode(0xA1, _algorithm(_EC), encode(0x03, b"\0", ours.public_key.value))
    keys = encode(0x30, encode(0x30, name, encode(0x04, keywrap.aes_key_wrap(wrapping, key))))
    return encode(0xA1, b"\2\1\3", encode(0xA0, sender), _algorithm(kdf, wrap), keys)


def check_can_receive(certificate: Certificate) -> None:
    if certificate.public_key.kind not in (KeyKind.RSA, *EC_KINDS):
        raise Unsupported("Mail clients need an RSA, P-256 or P-384 certificate; choose another.")


def seal(content: Rope, certificate: Certificate) -> Rope:
    """A DER envelope that only that certificate's key opens."""
    key, iv = os.urandom(32), os.urandom(16)
    version = b"\2\1\0" if certificate.public_key.kind is KeyKind.RSA else b"\2\1\2"
    cipher = _algorithm(ciphers.AES256_CBC, encode(0x04, iv))
    return ber.wrap(
        (content.size() // 16 + 1) * 16,
        Rope(lambda: ciphers.encrypt(key, iv, content)),
        (0x80, b"", b""),
        (0x30, _oid(_DATA) + cipher, b""),
        (0x30, version + encode(0x31, _entry_for(certificate, key)), b""),
        (0xA0, b"", b""),
        (0x30, encode(0x06, envelope.ENVELOPED), b""),
    )
