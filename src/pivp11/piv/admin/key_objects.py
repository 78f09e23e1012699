"""The two objects in which Yubico's tools keep the administration key, and say that they do."""

from contextlib import suppress
from dataclasses import dataclass, field

from pivp11.errors import Malformed
from pivp11.iso7816 import tlv
from pivp11.piv.tokens.yubikey import PROTECTED_DATA

_SETTINGS, _FLAGS, _SALT = 0x80, 0x81, 0x82
_PUK_IS_BLOCKED, _KEY_IS_PROTECTED = 0x01, 0x02
_KEY = 0x89
_NEXT_KEY = 0x8A  # ours, and there only while the key is being changed


def _record(content: bytes, tag: int) -> dict[int, bytes]:
    with suppress(Malformed):
        return tlv.fields(tlv.find(content, tag))
    return {}


def _has_more(content: bytes, tag: int) -> bool:
    """Whether the object holds anything but that record."""
    with suppress(Malformed):
        parts = list(tlv.each(content))
        return any(part.tag != tag or (part.value and not tlv.is_run(part.value)) for part in parts)
    return True


def _changed(content: bytes, tag: int, changes: dict[int, bytes]) -> bytes:
    """Fields that we do not know are kept. An empty one goes, and so does an empty record."""
    fields = _record(content, tag) | changes
    parts = [tlv.encode(each, value) for each, value in sorted(fields.items()) if value]
    return tlv.encode(tag, *parts) if parts else b""


@dataclass(frozen=True, slots=True)
class AdminData:
    """The content of object 5FFF00."""

    content: bytes = b""
    has_place: bool = True  # without one, nothing marks a key that is stored behind the PIN

    def _get(self, tag: int) -> bytes:
        return _record(self.content, _SETTINGS).get(tag, b"")

    @property
    def is_foreign(self) -> bool:
        """Another maker's use of the tag."""
        return _has_more(self.content, _SETTINGS)

    @property
    def _flags(self) -> int:
        return int.from_bytes(self._get(_FLAGS)[-1:])

    @property
    def is_protected(self) -> bool:
        """The key is stored behind the PIN."""
        return bool(self._flags & _KEY_IS_PROTECTED)

    @property
    def salt(self) -> bytes:
        """Not empty if the key is derived from the PIN."""
        return b"" if self.is_protected else self._get(_SALT)

    @property
    def is_behind_pin(self) -> bool:
        return self.is_protected or bool(self.salt)

    @property
    def may_be_behind_pin(self) -> bool:
        return self.is_behind_pin or not self.has_place

    def _with(self, flags: int, salt: bytes) -> bytes:
        if (flags, salt) == (self._flags, self._get(_SALT)):
            return self.content
        changes = {_FLAGS: bytes([flags]) if flags else b"", _SALT: salt}
        return _changed(self.content, _SETTINGS, changes)

    def for_new_key(self, protected: bool) -> bytes:
        others = self._flags & ~_KEY_IS_PROTECTED
        return self._with(others | _KEY_IS_PROTECTED if protected else others, b"")

    def for_derived_key(self, salt: bytes) -> bytes:
        return self._with(self._flags & ~_KEY_IS_PROTECTED, salt)

    def for_new_puk(self) -> bytes:
        return self._with(self._flags & ~_PUK_IS_BLOCKED, self._get(_SALT))


@dataclass(frozen=True, slots=True)
class Protected:
    """The content of Printed Information, which only the PIN can read."""

    content: bytes = field(default=b"", repr=False)

    def _get(self, tag: int) -> bytes | None:
        return _record(self.content, PROTECTED_DATA).get(tag) or None

    @property
    def is_foreign(self) -> bool:
        """It is what the standard has there: the words on the card's face."""
        return _has_more(self.content, PROTECTED_DATA)

    @property
    def key(self) -> bytes | None:
        return self._get(_KEY)

    @property
    def next_key(self) -> bytes | None:
        return self._get(_NEXT_KEY)

    def holding(self, key: bytes = b"", next_key: bytes = b"") -> bytes:
        return _changed(self.content, PROTECTED_DATA, {_KEY: key, _NEXT_KEY: next_key})
