"""Unusual spellings of a key on a NIST curve: explicit parameters, and a compressed point."""

from pivp11.errors import Malformed, Unsupported
from pivp11.iso7816 import tlv

_PRIME_FIELD = bytes.fromhex("2A8648CE3D0101")
# By name: the prime, b, the base point's x and y, and the order (SP 800-186, section 3.2.1).
_DOMAINS = {
    "P-256": (
        2**256 - 2**224 + 2**192 + 2**96 - 1,
        0x5AC635D8AA3A93E7B3EBBD55769886BC651D06B0CC53B0F63BCE3C3E27D2604B,
        0x6B17D1F2E12C4247F8BCE6E563A440F277037D812DEB33A0F4A13945D898C296,
        0x4FE342E2FE1A7F9B8EE7EB4A7C0F9E162BCE33576B315ECECBB6406837BF51F5,
        0xFFFFFFFF00000000FFFFFFFFFFFFFFFFBCE6FAADA7179E84F3B9CAC2FC632551,
    ),
    "P-384": (
        2**384 - 2**128 - 2**96 + 2**32 - 1,
        0xB3312FA7E23EE7E4988E056BE3F82D19181D9C6EFE814112 << 192
        | 0x0314088F5013875AC656398D8A2ED19D2A85C8EDD3EC2AEF,
        0xAA87CA22BE8B05378EB1C71EF320AD746E1D3B628BA79B98 << 192
        | 0x59F741E082542A385502F25DBF55296C3A545E3872760AB7,
        0x3617DE4A96262C6F5D9E98BF9292DC29F8F41DBD289A147C << 192
        | 0xE9DA3113B5F0B8C00A60B1CE1D7E819D7A431D7C90EA0E5F,
        0xFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFF << 192
        | 0xC7634D81F4372DDF581A0DB248B0A77AECEC196ACCC52973,
    ),
}


def order(name: str) -> int:
    return _DOMAINS[name][-1]


def name_of(parameters: bytes) -> str:
    """The curve that the content of an ECParameters (RFC 3279, section 2.3.5) spells out.

    Every number must match: with a base point of their choice, anyone owns any public key.
    """
    try:
        _, field, curve, base, order, *cofactor = (each.value for each in tlv.each(parameters))
        a, b = [int.from_bytes(each.value) for each in tlv.each(curve)][:2]
    except ValueError:
        raise Malformed("the curve's parameters are incomplete") from None
    if tlv.find(field, 0x06) == _PRIME_FIELD and cofactor in ([], [b"\1"]):
        given = int.from_bytes(tlv.find(field, 0x02)), a, b, int.from_bytes(order)
        for name, (prime, known_b, x, y, known_order) in _DOMAINS.items():
            size = prime.bit_length() // 8
            forms = (
                b"\4" + x.to_bytes(size) + y.to_bytes(size),
                bytes([2 | y & 1]) + x.to_bytes(size),
            )
            if given == (prime, prime - 3, known_b, known_order) and base in forms:
                return name
    raise Unsupported("Keys on curves other than P-256 and P-384 are not supported.")


def uncompressed(name: str, point: bytes) -> bytes:
    from cryptography.hazmat.primitives.asymmetric import ec

    curve = ec.SECP256R1() if name == "P-256" else ec.SECP384R1()
    try:
        numbers = ec.EllipticCurvePublicKey.from_encoded_point(curve, point).public_numbers()
    except ValueError:
        raise Malformed(f"the {name} public key is invalid") from None
    size = curve.key_size // 8
    return b"\4" + numbers.x.to_bytes(size) + numbers.y.to_bytes(size)
