"""Reads certificates from a PIV card, no further than the cache makes necessary."""

from pivp11.errors import Malformed
from pivp11.iso7816 import tlv
from pivp11.keys.certificate import Certificate
from pivp11.model import stored_certificate
from pivp11.model.cache import HEAD, CardCache
from pivp11.model.content import Content
from pivp11.model.credential import KeySlot
from pivp11.model.stored_certificate import CERTIFICATE_TAG
from pivp11.piv.edge import PivEdge, has_head, unwrap
from pivp11.piv.slots import CERTIFICATES

_HOLDER_ENTRY = "holder"


def _holder_in(start: bytes) -> str | None:
    try:
        tag, value_start, _ = tlv.header(start, tlv.header(start)[1])
    except Malformed:
        return None
    return stored_certificate.holder_in(start[value_start:]) if tag == CERTIFICATE_TAG else None


class Certificates:
    def __init__(self, edge: PivEdge, cache: CardCache) -> None:
        self._edge, self._cache = edge, cache
        self._heads: dict[KeySlot, bytes | None] = {}  # seen in this insertion; None if absent

    def head(self, slot: KeySlot) -> bytes | None:
        """The first bytes, from the card."""
        data = self._edge.get_data(CERTIFICATES[slot].tag, has_head)
        return data and data[:HEAD]

    def seen_head(self, slot: KeySlot) -> bytes | None:
        return self._heads.get(slot)

    def holder(self, slot: KeySlot) -> str | None:
        """The subject's CN, or None if the slot has no certificate."""

        def name_in(data: bytes) -> str | None:
            cached = self._cache.get(_HOLDER_ENTRY, data[:HEAD])
            return cached if isinstance(cached, str) else _holder_in(data)

        data = self._edge.get_data(
            CERTIFICATES[slot].tag, lambda data: has_head(data) and name_in(data) is not None
        )
        self._heads[slot] = data and data[:HEAD]
        if data is None:
            return None
        name = name_in(data)
        if name is None:  # stored in an unusual order, or empty
            certificate = self._parse(slot, data)
            name = certificate.common_name if certificate else None
        if self._cache.get(_HOLDER_ENTRY, data[:HEAD]) != name:
            self._cache.put(_HOLDER_ENTRY, data[:HEAD], name)
        return name

    def get(self, slot: KeySlot) -> Certificate | None:
        def cached(data: bytes) -> Certificate | None:
            return self._cache.certificate(slot.name, data[:HEAD])

        if slot in self._heads:
            head = self._heads[slot]
            if head is None:
                return None
            if certificate := cached(head):
                return certificate
        enough = (lambda data: cached(data) is not None) if self._cache.has(slot.name) else None
        data = self._edge.get_data(CERTIFICATES[slot].tag, enough)
        self._heads[slot] = data and data[:HEAD]
        return None if data is None else cached(data) or self._parse(slot, data)

    def _parse(self, slot: KeySlot, data: bytes) -> Certificate | None:
        stored = Content(unwrap(CERTIFICATES[slot].tag, data)).get(CERTIFICATE_TAG)
        if not stored:
            return None
        certificate = stored_certificate.parse(stored)
        self._cache.put_certificate(slot.name, data[:HEAD], certificate)
        return certificate

    def forget_heads(self) -> None:
        self._heads.clear()

    def forget(self, slot: KeySlot) -> None:
        self._heads.pop(slot, None)
        self._edge.forget_object(CERTIFICATES[slot].tag)
        self._cache.drop(slot.name)
        self._cache.drop(_HOLDER_ENTRY)
