"""A virtual YubiKey's attestation key, and the certificates that it signs."""

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from pivp11.containers import stored_certificate
from pivp11.iso7816 import tlv
from pivp11.iso7816.apdu import Status
from pivp11.keys.operations.software_key import SoftwareKey
from pivp11.piv.standard.commands import DATA_WRAPPER
from pivp11.piv.tokens import attestation, yubikey
from pivp11.virtual.applets.base import Refusal, require
from pivp11.virtual.issuing import authority
from pivp11.virtual.state import CardState

_USB_A_KEYCHAIN = b"\1"


def add_key(state: CardState, ca: authority.Authority) -> None:
    key = SoftwareKey.generate("P-256")
    signer = [x509.BasicConstraints(True, 0)]
    der = authority.der(ca.certify(key.public_key, "Virtual PIV Attestation", signer, years=19))
    state.attestation_key = key.pkcs8
    content = stored_certificate.encode(der)
    state.objects[yubikey.ATTESTATION_CERTIFICATE] = tlv.encode(DATA_WRAPPER, content)


def attest(state: CardState, reference: int) -> bytes:
    """Issuer and dates come from the token's certificate, as on a YubiKey."""
    require(reference in state.keys, Status.UNKNOWN_REFERENCE)
    stored, own = state.keys[reference], state.objects.get(yubikey.ATTESTATION_CERTIFICATE)
    require(stored.generated, Status.WRONG_DATA)
    if not (own and state.attestation_key):
        raise Refusal(Status.UNKNOWN_REFERENCE)
    signer = SoftwareKey.from_pkcs8(state.attestation_key).key
    if not isinstance(signer, ec.EllipticCurvePrivateKey):
        raise Refusal(Status.WRONG_DATA)
    name = x509.NameAttribute(x509.NameOID.COMMON_NAME, f"{attestation.SUBJECT}{reference:02x}")
    try:
        above = x509.load_der_x509_certificate(tlv.find(own, DATA_WRAPPER, 0x70))
        builder = x509.CertificateBuilder(
            issuer_name=above.subject,
            subject_name=x509.Name([name]),
            public_key=stored.key.key.public_key(),  # type: ignore[arg-type]  # never DH
            serial_number=x509.random_serial_number(),
            not_valid_before=above.not_valid_before_utc.replace(tzinfo=None),
            not_valid_after=above.not_valid_after_utc.replace(tzinfo=None),
        )
    except (ValueError, x509.InvalidVersion):
        raise Refusal(Status.WRONG_DATA) from None
    policy = yubikey.PIN_CODES[stored.pin], yubikey.TOUCH_CODES[stored.touch]
    serial = state.serial.to_bytes(state.serial.bit_length() // 8 + 1)
    for oid, value in {
        attestation.FIRMWARE: state.firmware,
        attestation.SERIAL: tlv.encode(0x02, serial),
        attestation.POLICY: bytes(policy),
        attestation.FORM_FACTOR: _USB_A_KEYCHAIN,
    }.items():
        extension = x509.UnrecognizedExtension(x509.ObjectIdentifier(oid), value)
        builder = builder.add_extension(extension, critical=False)
    return builder.sign(signer, hashes.SHA256()).public_bytes(serialization.Encoding.DER)
