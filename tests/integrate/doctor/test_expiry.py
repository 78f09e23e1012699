from datetime import UTC, date, datetime, timedelta

import pytest

from pivp11.cac import identifiers
from pivp11.card.credential import Credential, PinRule
from pivp11.integrate.doctor import expiry
from pivp11.integrate.doctor.finding import Level
from pivp11.keys.certificates import certificate
from pivp11.keys.private import Usage
from pivp11.virtual.issuing.authority import YEAR, Authority, der
from support import cards
from support.tools import findings


def valid(state, slot, first, last):
    """From and until these days, counted from now."""
    start, years = datetime.now(UTC) + timedelta(first), timedelta(last - first) / YEAR
    key = state.keys[int(slot, 16)].key.public_key
    made = Authority().certify(key, "Holder", start=start, years=years)
    cards.put_certificate(state, slot, der(made))
    return state


@pytest.mark.parametrize(
    ("first", "last", "words"),
    [
        (-400, -2, "expired on"),
        (-400, 1, "will expire"),
        (-9, 30, "will expire"),
        (3, 99, "before"),
    ],
)
def test_doctor_says_when_a_certificate_stops_working(embed, first, last, words):
    embed(valid(valid(cards.issue(), "9A", first, last), "9D", first, last))
    ((result, detail, fix),) = findings("certificates")
    assert result == "warning" and detail.startswith("9A, 9D: ") and words in detail
    assert ("last chance to open old mail" in fix) == (first < 0)


def test_retired_keys_are_expired_by_nature(embed):
    embed(valid(valid(cards.issue(retired=1), "82", -900, -400), "9A", -9, 34))
    assert [result for result, *_ in findings("certificates")] == ["ok"]


@pytest.mark.parametrize(
    ("number", "usage", "level"),
    [(3, Usage.DECRYPT, Level.WARNING), (4, Usage.SIGN, Level.WARNING), (4, Usage.DECRYPT, None)],
)
def test_a_cac_has_retired_keys_after_its_first_three(number, usage, level):
    found = certificate.parse(der(Authority().root))
    key = Credential(identifiers.SLOTS[number - 1], None, found, usage, PinRule.ONCE)
    later = date.fromisoformat(found.not_after) + timedelta(1)
    assert next((each.level for each in expiry.findings([key], later)), None) is level


def test_the_card_that_gsa_made_with_expired_certificates(embed):
    embed(cards.shared_card("gsa-13"))
    assert "9A" in findings("certificates")[0][1] and "expired on" in findings("certificates")[0][1]
