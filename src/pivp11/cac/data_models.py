"""Data model discovery (DoD guide, section 3): which CAC this is, and where its parts are."""

from contextlib import suppress

from pivp11 import containers
from pivp11.cac import identifiers, properties
from pivp11.cac.commands import VALUES, CacEdge
from pivp11.cac.identifiers import Location
from pivp11.card.cache import HEAD, CardCache
from pivp11.card.credential import KeySlot
from pivp11.card.problems import Problems, noting
from pivp11.containers import Container, ccc
from pivp11.containers.ccc import CardUrl, Ccc
from pivp11.containers.content import Content
from pivp11.errors import Malformed, UnknownCard, UnreadCard
from pivp11.system.settings import Settings

CAC_V1, CAC_V2, ALT_TOKEN = "CACv1", "CACv2", "Alt token"
TRANSITIONAL = "CAC with transitional PIV"
_DATA_MODELS = {0x02: "CAC contactless pilot", 0x10: TRANSITIONAL}
_CCC_ENTRY = "ccc"
_MAX_CCCS = 8
_MAX_APPLETS = 32


class Layout:
    def __init__(self, data_model: str, card_id: bytes = b"") -> None:
        self.data_model, self.card_id = data_model, card_id
        self.keys: dict[KeySlot, Location] = {}
        self.containers: dict[Container, Location] = {}
        self.pin_applet: Location | None = None  # where VERIFY must go, if the card minds
        self.problems = Problems()
        self.identified = False  # by more than 9000 to SELECT, which some cards always say
        self.rests_on_noes = False  # that another applet, selected in between, would also give


def names_cac_keys(capabilities: Ccc) -> bool:
    return any(
        u.type == ccc.PKI_TYPE and u.aid[:5] == identifiers.DOD_RID for u in capabilities.urls
    )


def from_ccc(edge: CacEdge, first: Ccc) -> Layout:
    layout = Layout(_DATA_MODELS.get(first.data_model or 0, CAC_V2), card_id=first.card_id)
    layout.identified = True
    urls, following = list(first.urls), first.next
    seen: list[CardUrl] = []
    with noting(layout.problems, containers.CCC.label):
        while following:
            if following in seen or len(seen) == _MAX_CCCS:
                raise Malformed("its chain of containers loops, or is too long")
            seen.append(following)
            edge.select(Location(following.aid, following.object_id))
            further = ccc.parse(edge.read_container()[0])
            urls, following = urls + list(further.urls), further.next
    free = iter(identifiers.SLOTS)
    for url in dict.fromkeys(urls):
        location = Location(url.aid, url.object_id)
        # The guide gives the Security Object the type of a key, so the ID decides first.
        if url.object_id in identifiers.CONTAINERS:
            layout.containers[identifiers.CONTAINERS[url.object_id]] = location
        elif url.type == ccc.PKI_TYPE and (slot := next(free, None)):
            layout.keys[slot] = location
    layout.containers[containers.CCC] = Location(identifiers.CCC_AID)
    return layout


def _from_applet_table(edge: CacEdge) -> Layout:
    layout = Layout(ALT_TOKEN)
    layout.pin_applet = Location(identifiers.ALT_ACA_AID)
    aids: tuple[bytes, ...] = ()
    with noting(layout.problems, "Applet table"):
        aids = properties.parse_applet_table(edge.applet_table() or b"")[:_MAX_APPLETS]
    layout.rests_on_noes = not aids
    free = iter(identifiers.SLOTS)
    for aid in aids:
        if len(aid) != 7 or aid[:5] != identifiers.DOD_RID or aid[5] > 1:
            continue
        with noting(layout.problems, f"Applet {aid.hex().upper()}"):
            edge.select(Location(aid))
            listed = edge.properties() or b""
            layout.rests_on_noes |= not listed
            # An object with no key still takes a number, as in OpenSC.
            for each, slot in zip(properties.parse_objects(listed), free, strict=False):
                if each.has_private_key:
                    layout.keys[slot] = Location(aid, each.id)
    layout.identified = bool(layout.keys)
    return layout


def _by_probing(edge: CacEdge) -> Layout:
    applets = {
        slot: Location(identifiers.dod_aid(0x100 + n)) for n, slot in enumerate(identifiers.SLOTS)
    }
    layout = Layout(CAC_V1)
    layout.keys = {slot: at for slot, at in applets.items() if edge.try_select(at)}
    if layout.keys:
        if edge.try_select(Location(identifiers.ACA_AID)) and edge.properties() is not None:
            layout.data_model = CAC_V2
        elif edge.try_select(next(iter(layout.keys.values()))) and edge.has_buffers():
            layout.data_model = ALT_TOKEN
        for each in (identifiers.PERSON, identifiers.PERSONNEL):
            layout.containers[each] = Location(identifiers.dod_aid(each.id))
    return layout


def _read_ccc(edge: CacEdge, settings: Settings) -> Ccc:
    """That of the last CAC with this ATR, if this one shows the same length and start."""
    cache = CardCache.of_model(edge.channel.connection.atr, settings)
    head, stored = cache.entry(_CCC_ENTRY) or (b"", "")
    if 0 < len(head) <= HEAD and edge.glance(VALUES, len(head)) == head:
        with suppress(TypeError, ValueError, Malformed):
            return ccc.parse(Content(bytes.fromhex(stored), simple=True))
    content, values = edge.read_container()
    found = ccc.parse(content)
    if any(found.card_id) and found.card_id in values[:HEAD]:
        cache.put(_CCC_ENTRY, values[:HEAD], content.data.hex())
    return found


def discover(edge: CacEdge, settings: Settings) -> Layout:
    """Raises UnknownCard."""
    problems = Problems()
    if edge.try_select(Location(identifiers.CCC_AID)):
        with noting(problems, containers.CCC.label):
            return from_ccc(edge, _read_ccc(edge, settings))
    if edge.try_select(Location(identifiers.ALT_ACA_AID)):
        layout = _from_applet_table(edge)
        if not layout.keys:
            layout.keys = _by_probing(edge).keys
    else:
        layout = _by_probing(edge)
    # Over contactless a transitional card has no CCC, and nothing but its CHUID.
    if edge.try_select(Location(identifiers.TRANSITIONAL_AID)):
        if not layout.keys:
            layout.data_model = TRANSITIONAL
        for each in identifiers.TRANSITIONAL:
            layout.containers[each] = Location(identifiers.TRANSITIONAL_AID, each.id)
    if not layout.containers and not layout.keys:
        raise UnreadCard if layout.pin_applet or problems else UnknownCard
    layout.problems.update(problems)
    layout.problems.unread.update(problems.unread)
    return layout
