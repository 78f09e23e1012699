"""A root, two CAs below it and a card below those, as a federal card has."""

from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.serialization import pkcs7
from cryptography.x509.oid import AuthorityInformationAccessOID

from pivp11.virtual.issuing.authority import Authority, der, key_usage
from support import cards

PEM, DER = serialization.Encoding.PEM, serialization.Encoding.DER


def links(*urls):
    kind = AuthorityInformationAccessOID.CA_ISSUERS
    access = [x509.AccessDescription(kind, x509.UniformResourceIdentifier(url)) for url in urls]
    return (x509.AuthorityInformationAccess(access),) if urls else ()


def certify(parent, ca, *urls):
    spki = ca.key.public_key().public_bytes(DER, serialization.PublicFormat.SubjectPublicKeyInfo)
    name = ca.name.get_attributes_for_oid(x509.NameOID.COMMON_NAME)[0].value
    usage = x509.BasicConstraints(True, None), key_usage("key_cert_sign", "crl_sign")
    return parent.certify(spki, name, [*usage, *links(*urls)], years=9)


def bundle(*certificates, encoding=DER):
    return pkcs7.serialize_certificates(list(certificates), encoding)


def save(name, *certificates):
    Path(name).write_bytes(b"".join(each.public_bytes(PEM) for each in certificates))
    return name


class Agency:
    """With a `host`, each certificate links to its issuer there."""

    def __init__(self, host=None):
        def link(name):
            return [f"ldap://{host}/cn={name}", f"http://{host}/{name}"] if host else []

        self.root_ca, self.policy_ca = Authority("Agency Root"), Authority("Policy CA")
        self.issuing_ca = Authority("Issuing CA")
        self.root = self.root_ca.root
        self.policy = certify(self.root_ca, self.policy_ca, *link("root"))
        self.issuing = certify(self.policy_ca, self.issuing_ca, *link("policy"))
        self.sites_ca = Authority("Sites CA")  # which is above no card
        self.sites = certify(self.root_ca, self.sites_ca)
        self._links = links(*link("issuing"))
        self.ders = [der(each) for each in (self.issuing, self.policy, self.root)]

    def card(self, profile="piv", **choices):
        return cards.issue(profile, ca=self.issuing_ca, extensions=self._links, **choices)
