"""The data containers (SP 800-73-4 part 1, tables 2 and 3), under OpenSC's labels.

The modules in this package parse their content. None talks to a card.
"""

from pivp11.system.record import Record

ARC = "2.16.840.1.101.3.7."


class Container(Record):
    label: str
    id: int  # as the Security Object and GSC-IS name it
    tag: int = 0  # as GET DATA names it
    oid: str = ""
    private: bool = False


CCC = Container("Card Capability Container", 0xDB00, 0x5FC107, ARC + "1.219.0")
CHUID = Container("Card Holder Unique Identifier", 0x3000, 0x5FC102, ARC + "2.48.0")
FINGERPRINTS = Container("Cardholder Fingerprints", 0x6010, 0x5FC103, ARC + "2.96.16", True)
PRINTED = Container("Printed Information", 0x3001, 0x5FC109, ARC + "2.48.1", True)
FACE = Container("Cardholder Facial Image", 0x6030, 0x5FC108, ARC + "2.96.48", True)
SECURITY_OBJECT = Container("Security Object", 0x9000, 0x5FC106, ARC + "2.144.0")
DISCOVERY = Container("Discovery Object", 0x6050, 0x7E, ARC + "2.96.80")
KEY_HISTORY = Container("Key History Object", 0x6060, 0x5FC10C, ARC + "2.96.96")
IRIS = Container("Cardholder Iris Image", 0x1015, 0x5FC121, ARC + "2.16.21", True)
BIT_GROUP = Container(
    "Biometric Information Templates Group Template", 0x1016, 0x7F61, ARC + "2.16.22"
)
SM_SIGNER = Container("Secure Messaging Certificate Signer", 0x1017, 0x5FC122, ARC + "2.16.23")
PAIRING_CODE = Container(
    "Pairing Code Reference Data Container", 0x1018, 0x5FC123, ARC + "2.16.24", True
)

PIV = (
    CCC,
    CHUID,
    FINGERPRINTS,
    PRINTED,
    FACE,
    SECURITY_OBJECT,
    DISCOVERY,
    KEY_HISTORY,
    IRIS,
    BIT_GROUP,
    SM_SIGNER,
    PAIRING_CODE,
)
