"""The two ways in which a .pst hides its blocks (MS-PST 5.1 and 5.2). Neither has a key."""

from collections.abc import Callable
from functools import cache

_R = bytes.fromhex(
    "41361362A8216EBBF416CC047F64E85D1EF2CB2A74C55E35D295479E962D9A88"
    "4C7D843FDBAC31B6485FF6C4D8398BE7233B388EC8C1DF25B120A546604E9CFB"
    "AAD35651457C550007C92B9D859B09A08FADB30F63AB894BD7A7155A716642BF"
    "264A6B98FAEA7753B270052CFD593A867ECE06EB827857C78D43AFB41CD45BCD"
    "E2E9274FC3087280CFB0EFF5286DBE304D3492D50E3C2232E5E4F99FC2D10A81"
    "12E1EE918376E397E6618A1779A4B7DC907A5C8C02A6CA69DE501A1193B95287"
    "58FCED1D37491B6AE0293399BD6CD994F340546FF0C673B8D63E6518441FDD67"
    "10F10C19ECAE03A1147BA90BFFF8A3C0A201F72EBC2468750DFEBA2FB5D0DA3D"
)
_S = bytes.fromhex(
    "14530F56B3C87A9CEB65481716159F02CC547C83000D0C0BA262A876DBD9EDC7"
    "C5A4DCAC8574D6D0A79BAE9A967166C36399B8DD73928E847DA55ED15D93B157"
    "5150808952944F4E0A6BBC8D7F6E47464140440111CB033FF7F4E1A98F3C3AF9"
    "FBF0193082092EC99DA08649EE6F4D6DC42D813425871B88AAFC06A11238FD4C"
    "4272641337246A757743FFE6B44B365CE4D8353D45B92CECB7312B290768A30E"
    "697B189E2139BE281A5B78F523CA2AB0AF3EFE048CE7E5983295D3F64AE8A6EA"
    "E9F3D52F7020F21F0567AD5510CECDE3273BDABAD7C226D4911DD21C2233F8FA"
    "F15AEFCF90B68BB5BDC0BF08971E6CE261E0C6C159ABBB58DE5FDF60797EB28A"
)
_RAMP = bytes(range(256))
_I = bytes.maketrans(_R, _RAMP)
_DOWN = bytes(-each & 0xFF for each in _RAMP)


@cache
def _middle(high: int) -> bytes:
    return bytes(_I[_S[_R[byte] + high & 0xFF] - high & 0xFF] for byte in _RAMP)


def _added(left: bytes, right: bytes) -> bytes:
    """Byte by byte, as one sum in which nothing carries."""
    a, b, tops = map(int.from_bytes, (left, right, b"\x80" * len(left)))
    return (((a & ~tops) + (b & ~tops)) ^ ((a ^ b) & tops)).to_bytes(len(left))


def cyclic(data: bytes, block: int) -> bytes:
    """A 16-bit counter runs along the data. Its high byte holds for 256 bytes at a time."""
    high, low = divmod((block ^ block >> 16) & 0xFFFF, 256)
    lows = (_RAMP * (len(data) // 256 + 2))[low : low + len(data)]
    data = _added(data, lows)
    runs = (
        data[max(at, 0) : at + 256].translate(_middle(high + number & 0xFF))
        for number, at in enumerate(range(-low, len(data), 256))
    )
    return _added(b"".join(runs), lows.translate(_DOWN))


METHODS: dict[int, Callable[[bytes, int], bytes]] = {
    0: lambda data, _: data,
    1: lambda data, _: data.translate(_I),
    2: cyclic,
}
