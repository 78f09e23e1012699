import pytest

from pivp11.virtual.issuing.authority import Authority
from support import firefox, pki
from support.tools import cli


def test_firefox_offers_the_certificate_only_once_the_chain_is_stored(insert, home, configure):
    agency = pki.Agency()
    card = insert(agency.card())
    configure('[program.firefox-esr]\nkeys = ["9A"]')
    profile = firefox.new_profile(home / ".mozilla/firefox")
    cli("setup", "firefox", "--trust", pki.save("root.pem", agency.root))
    with firefox.site(agency.root_ca) as address:
        assert "no client certificate" in firefox.visit(profile, address) and not card.pins
        cli("chain", "add", pki.save("cas.pem", agency.issuing, agency.policy))
        assert "CN=Test Cardholder" in firefox.visit(profile, address)


@pytest.mark.parametrize("way", ["in the profile", "on the card"])
def test_firefox_trusts_a_site_below_another_of_the_agencys_cas(insert, home, way):
    agency = pki.Agency()
    profile = firefox.new_profile(home / ".mozilla/firefox")
    bundle = pki.save("all.pem", agency.root, agency.policy, agency.issuing, agency.sites)
    steps = [("chain", "add", bundle), ("setup", "firefox", "--trust", bundle)]
    if way == "on the card":
        insert(agency.card())
        steps.reverse()
    for words in steps:
        cli(*words)
    with firefox.site(agency.sites_ca, clients=Authority("Stranger").root) as address:
        assert "no client certificate" in firefox.visit(profile, address)
