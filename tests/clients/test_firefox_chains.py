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
