"""Reads certificates from a PIV card, no further than the cache makes necessary."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from pivp11.card.cache import HEAD, CardCache
from pivp11.card.credential import KeySlot
from pivp11.containers import stored_certificate, telling_bytes
from pivp11.containers.content import Content
from pivp11.containers.stored_certificate import CERTIFICATE_TAG
from pivp11.errors import Malformed
from pivp11.iso7816 import tlv
from pivp11.keys.certificates.certificate import Certificate, Start, expect_parsing
from pivp11.piv.standard.commands import Glance, PivEdge, has_head, unwrap
from pivp11.piv.standard.slots import CERTIFICATES, MAIN, RETIRED
from pivp11.system import deadline

T = TypeVar("T")
_HOLDER_ENTRY = "holder"


def _certificate_offset(start: bytes) -> int | None:
    try:
        tag, value_start, _ = tlv.header(start, tlv.header(start)[1])
    except Malformed:
        return None
    return value_start if tag == CERTIFICATE_TAG else None


def _holder_in(start: bytes) -> str | None:
    offset = _certificate_offset(start)
    return None if offset is None else stored_certificate.holder_in(start[offset:])


def _start_in(start: bytes) -> Start | None:
    offset = _certificate_offset(start)
    return None if offset is None else stored_certificate.start_in(start[offset:])


def _start_entry(slot: KeySlot) -> str:
    return f"{slot.name}-start"


def _glance_for(head: bytes) -> Glance | None:
    """A card that shows the telling part of a known head has that head."""
    offset = _certificate_offset(head)
    size = HEAD if offset is None else telling_bytes.telling_size(head, offset)
    if size >= len(head):
        return None
    return Glance(size, lambda data: head if data[:HEAD] == head[: max(size, len(data))] else None)


class Certificates:
    def __init__(self, edge: PivEdge, cache: CardCache) -> None:
        self._edge, self._cache = edge, cache
        self._cached = cache.names()  # one look, in place of one for each empty slot
        if _HOLDER_ENTRY not in self._cached:
            expect_parsing()
        self._recalled: dict[KeySlot, tuple[bytes, Certificate | None]] = {}  # with their heads
        self._heads: dict[KeySlot, bytes | None] = {}  # seen in this insertion; None if absent

    def head(self, slot: KeySlot) -> bytes | None:
        """The first bytes, from the card."""
        data = self._edge.get_data(CERTIFICATES[slot].tag, has_head)
        return data and data[:HEAD]

    def seen_head(self, slot: KeySlot) -> bytes | None:
        return self._heads.get(slot)

    def _read_until(
        self, slot: KeySlot, find: Callable[[bytes], T | None], head: bytes, known: T | None
    ) -> tuple[bytes | None, T | None]:
        """As much as `find` needs, and what it finds. After that `head`, it is already `known`."""

        def found_in(data: bytes) -> T | None:
            return known if data[:HEAD] == head else find(data)

        data = self._edge.get_data(
            CERTIFICATES[slot].tag,
            lambda data: has_head(data) and found_in(data) is not None,
            _glance_for(head),
        )
        return data, found_in(data) if data else None

    def holder(self, slot: KeySlot) -> str | None:
        """The subject's CN, or None if the slot has no certificate."""
        head, cached = self._cache.entry(_HOLDER_ENTRY) or (b"", None)
        head = head if isinstance(cached, str) else b""
        data, name = self._read_until(slot, _holder_in, head, cached)
        self._heads[slot] = data and data[:HEAD]
        if data is None:
            return None
        if name is None:  # stored in an unusual order, or empty
            certificate = self._parse(slot, data)
            name = certificate.common_name if certificate else None
        if name is not None and (head, cached) != (data[:HEAD], name):
            self._cache.put(_HOLDER_ENTRY, data[:HEAD], name)
        return name

    def start(self, slot: KeySlot) -> Start | None:
        """At half the cost of `get`. None if that must be asked, or would cost no more."""
        if slot.name in self._cached or slot in self._heads:
            return None
        head, kept = self._cache.entry(_start_entry(slot)) or (b"", "")
        known = None
        with suppress(ValueError, TypeError):
            known = _start_in(bytes.fromhex(kept))
        head = head if known else b""
        data, start = self._read_until(slot, _start_in, head, known)
        if data is None:
            self._heads[slot] = None
        elif data[:HEAD] != head:
            self._cache.put(_start_entry(slot), data[:HEAD], data.hex())
        return start

    def _recall(self, slot: KeySlot) -> tuple[bytes, Certificate | None]:
        if slot not in self._recalled:
            entry = self._cache.certificate(slot.name) if slot.name in self._cached else None
            self._recalled[slot] = entry or (b"", None)
        return self._recalled[slot]

    def _recall_another(self) -> None:
        """In the order in which a listing asks for them."""
        unread = (
            s for s in (*RETIRED, *MAIN) if s.name in self._cached and s not in self._recalled
        )
        if slot := next(unread, None):
            self._recall(slot)

    def get(self, slot: KeySlot) -> Certificate | None:
        head, cached = self._recall(slot)
        if slot in self._heads and self._heads[slot] in (None, head):
            return cached if self._heads[slot] else None
        enough = (lambda data: data[:HEAD] == head) if cached else None
        with deadline.meanwhile(self._recall_another):
            data = self._edge.get_data(CERTIFICATES[slot].tag, enough, _glance_for(head))
        self._heads[slot] = data and data[:HEAD]
        if data is None:
            return None
        return cached if data[:HEAD] == head else self._parse(slot, data)

    def _parse(self, slot: KeySlot, data: bytes) -> Certificate | None:
        stored = Content(unwrap(CERTIFICATES[slot].tag, data)).get(CERTIFICATE_TAG)
        if not stored:
            return None
        certificate = stored_certificate.parse(stored)
        self._cache.put_certificate(slot.name, data[:HEAD], certificate)
        self._cached.add(slot.name)
        self._recalled.pop(slot, None)
        return certificate

    def forget_heads(self) -> None:
        self._heads.clear()

    def forget(self, slot: KeySlot) -> None:
        self._heads.pop(slot, None)
        self._edge.forget_object(CERTIFICATES[slot].tag)
        self._recalled.pop(slot, None)
        self._cache.drop(slot.name)
        self._cache.drop(_start_entry(slot))
        self._cache.drop(_HOLDER_ENTRY)
