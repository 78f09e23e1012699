import random
from datetime import timedelta
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.x509 import ocsp
from cryptography.x509.oid import AuthorityInformationAccessOID as Access

from pivp11 import containers
from pivp11.cac import identifiers
from pivp11.iso7816 import tlv
from pivp11.keys.certificates.certificate import parse
from pivp11.keys.operations.software_key import public_key_of
from pivp11.system.settings import Settings
from pivp11.token.token import Token
from pivp11.verify.all_checks import examine
from pivp11.verify.trust import Trust
from pivp11.virtual.issuing import authority
from pivp11.virtual.issuing import issuer as issuing
from pivp11.virtual.reader import VirtualConnection
from support import cards
from support.tools import PIN, cli, openssl, python
from support.verdicts import having, trusting, verify


def serial_of(state, slot):
    return x509.load_der_x509_certificate(cards.certificate_of(state, slot)).serial_number


@pytest.mark.parametrize("profile", ["piv", "cac", "cac-transitional"])
def test_a_virtual_card_verifies(monkeypatch, profile):
    cli("virtual", "create", "card.json", "--profile", profile, "--ca", "ca.pem")
    monkeypatch.setenv("PIVP11_VIRTUAL_CARD", "card.json")
    options = "--trust", "ca.pem", "--crl", "ca.pem"
    passed = having("passed", verify(*options, code=0))
    key = "Key CAC2" if profile == "cac-transitional" else "Key 9A"
    assert {key, "Facial image signature", "Hash of Printed Information"} < set(passed)
    skipped = having("not checked", verify(*options, code=0 if key == "Key 9A" else 3, pin=""))
    assert skipped[key] == skipped["Fingerprints header"] == "it needs the PIN"


def test_openssl_accepts_the_virtual_cards_signatures():
    issuer = cards.new_issuer()
    objects = issuer.issue().objects
    trusting(issuer.ca)
    elements = list(tlv.each(tlv.find(objects[0x5FC102], 0x53)))
    Path("content").write_bytes(b"".join(each.raw for each in elements if each.tag != 0x3E))
    options = "-inform", "DER", "-binary", "-CAfile", "root.pem", "-purpose", "any"
    signature = tlv.find(objects[0x5FC102], 0x53, 0x3E)
    openssl("cms", "-verify", *options, "-content", "content", "-signer", "signer", stdin=signature)
    signed = tlv.find(objects[0x5FC106], 0x53, 0xBB)
    assert (
        openssl("cms", "-verify", *options, "-certfile", "signer", stdin=signed).stdout[0] == 0x30
    )


def test_could_not_tell_is_never_valid(embed):
    issuer = cards.new_issuer()
    embed(issuer.issue())
    text = cli("verify", "--offline", code=3).out
    assert "Could not tell" in text and "card is valid:" not in text
    root = trusting(issuer.ca)[:2]
    assert "CRL or OCSP" in having("not checked", verify(*root, code=3))["Certificate 9A path"]
    verify(*root, "--no-revocation", code=0)
    script = "import sys; sys.modules['pyhanko_certvalidator'] = None\n"
    script += "from pivp11.cli.main import main; main()"
    assert "[verify]" in python(script, "verify", "--offline", *root, code=3).out
    other = trusting(authority.Authority("Other"))
    assert "no path" in having("not checked", verify(*other, code=3))["Certificate 9A path"]


def test_a_piv_i_card_is_known_by_its_uuid(embed):
    first, second = cards.new_issuer("yubikey"), cards.new_issuer("yubikey")
    second.ca = first.ca
    first.profile = second.profile = "piv"
    state = embed(first.issue())
    verify(*trusting(first.ca), code=0)
    state.objects[containers.FACE.tag] = second.issue().objects[containers.FACE.tag]
    embed(state)
    assert "UUID differs" in having("failed", verify(code=1))["Facial image identifiers"]


def test_key_history_and_a_hidden_container(embed):
    issuer = cards.new_issuer(retired=2)
    state = issuer.issue()
    cards.put_history(state, bytes.fromhex("C10101C20100FE00"))
    embed(state)
    assert list(having("failed", verify(code=1))) == ["Hash of Key History Object"]
    fields = tlv.fields(tlv.find(state.objects[0x5FC106], 0x53))
    parts = tlv.encode(0xBA, fields[0xBA][:-3]), tlv.encode(0xBB, fields[0xBB])
    issuing.put(state, containers.SECURITY_OBJECT, *parts)
    embed(state)
    assert "leaves out" in having("failed", verify(code=1))["Security Object"]


def test_an_altered_transitional_card(embed):
    state = cards.issue("cac-transitional")
    objects = state.cac[identifiers.TRANSITIONAL_AID]
    objects[0x3001] = objects[0x3001].replace(b"Test", b"Best")
    embed(state)
    assert list(having("failed", verify(code=1))) == ["Hash of Printed Information"]


def test_a_signer_with_another_purpose(embed):
    issuer = cards.new_issuer()
    signer = issuer.signer
    signer.use(authority.der(issuer.ca.certify(signer.key.public_key, "Anyone")))
    embed(issuer.issue())
    assert (
        "not for signing" in having("failed", verify(*trusting(issuer.ca), code=1))["CHUID signer"]
    )


def test_damage_to_any_signed_object_is_a_result(embed):
    issuer = cards.new_issuer(algorithm="P-256")
    state, chance = issuer.issue(), random.Random(7)
    roots = [parse(authority.der(issuer.ca.root))]
    for tag in (0x5FC102, 0x5FC103, 0x5FC106, 0x5FC108, 0x5FC109, 0x5FC105):
        whole, verdicts = state.objects[tag], []
        for _ in range(25):
            at = chance.randrange(len(whole))
            state.objects[tag] = (
                whole[:at] + bytes([whole[at] ^ 1 << chance.randrange(8)]) + whole[at + 1 :]
            )
            embed(state)
            settings = Settings()
            settings.cache = False
            token = Token(VirtualConnection("card.json", 5), settings)
            token.log_in(PIN.encode())
            verdicts.append(examine(token, Trust(roots, offline=True, revocation=False)).verdict)
        state.objects[tag] = whole
        # A few bytes are outside every signature, as the version of the CMS around one.
        assert verdicts.count("valid") <= (5 if tag in (0x5FC105, 0x5FC106) else 0)


def uri(web, path):
    return x509.UniformResourceIdentifier(f"http://{web.host}/{path}")


def test_revocation_by_crl_and_an_issuer_by_aia(embed, web):
    root, middle = authority.Authority("Root"), authority.Authority("Middle")

    def pointers(name):
        point = x509.DistributionPoint([uri(web, f"{name}.crl")], None, None, None)
        issuer = x509.AccessDescription(Access.CA_ISSUERS, uri(web, f"{name}.cer"))
        return x509.CRLDistributionPoints([point]), x509.AuthorityInformationAccess([issuer])

    rights = x509.BasicConstraints(True, None), authority.key_usage("key_cert_sign", "crl_sign")
    signed = root.certify(
        public_key_of(middle.key.public_key()), "Middle", [*rights, *pointers("root")]
    )
    state = embed(cards.issue(ca=middle, extensions=pointers("middle")))
    served = {
        "/root.crl": root.crl(),
        "/middle.crl": middle.crl(),
        "/middle.cer": authority.der(signed),
    }
    web.answer = lambda request: served.get(request.path) or request.send_error(404)
    options = trusting(root)[:2]
    verify(*options, code=3)
    assert not web.requests
    verify(*options, online=True, code=0)
    assert len(web.requests) == len(set(web.requests))
    served["/middle.crl"] = middle.crl([serial_of(state, "9A")])
    failed = having("failed", verify(*options, online=True, code=1))
    assert list(failed) == ["Certificate 9A path"] and "revoked" in failed["Certificate 9A path"]
    for useless in (None, b"junk", authority.Authority("Middle").crl()):
        served["/middle.crl"] = useless
        verify(*options, online=True, code=3)


def test_revocation_by_ocsp(embed, web):
    access = x509.AuthorityInformationAccess(
        [x509.AccessDescription(Access.OCSP, uri(web, "ocsp"))]
    )
    issuer = cards.new_issuer(extensions=(access,))
    state, signers, revoked = embed(issuer.issue()), [issuer.ca], set()

    def respond(request):
        asked, start = ocsp.load_der_ocsp_request(request.body), authority.today()
        gone = asked.serial_number in revoked
        builder = ocsp.OCSPResponseBuilder().add_response_by_hash(
            asked.issuer_name_hash,
            asked.issuer_key_hash,
            asked.serial_number,
            asked.hash_algorithm,
            ocsp.OCSPCertStatus.REVOKED if gone else ocsp.OCSPCertStatus.GOOD,
            start,
            start + timedelta(days=2),
            start if gone else None,
            None,
        )
        builder = builder.responder_id(ocsp.OCSPResponderEncoding.NAME, signers[-1].root)
        return builder.sign(signers[-1].key, hashes.SHA256()).public_bytes(
            serialization.Encoding.DER
        )

    web.answer = respond
    options = trusting(issuer.ca)[:2]
    verify(*options, online=True, code=0)
    revoked.add(serial_of(state, "9E"))
    assert (
        "revoked" in having("failed", verify(*options, online=True, code=1))["Certificate 9E path"]
    )
    revoked.clear()
    signers.append(authority.Authority())  # the same name, and another key
    verify(*options, online=True, code=3)
    web.answer = lambda request: b"junk"
    verify(*options, online=True, code=3)


def test_a_copy_with_no_keys_is_not_valid(embed):
    issuer = cards.new_issuer()
    state = issuer.issue()
    state.keys.clear()
    del state.objects[cards.tag_of("9E")]
    embed(state)
    assert "Possession" in having("not checked", verify(*trusting(issuer.ca), code=3, pin=""))


def test_printed_information_cannot_be_mapped_away(embed):
    state = cards.issue()
    state.objects[0x5FC123] = state.objects[0x5FC109]
    state.objects[0x5FC109] = state.objects[0x5FC109].replace(b"Test", b"Best")
    state.objects[0x5FC106] = state.objects[0x5FC106].replace(b"\x04\x30\x01", b"\x04\x10\x18", 1)
    embed(state)
    assert list(having("failed", verify(code=1))) == ["Printed Information"]


def test_the_card_is_checked_and_not_the_cache(embed):
    issuer = cards.new_issuer()
    state, options = embed(issuer.issue()), trusting(issuer.ca)
    verify(*options, code=0)
    cards.put_certificate(state, "9A", cards.certificate_of(state, "9A")[:-9] + bytes(9))
    embed(state)
    assert list(having("failed", verify(*options, code=1))) == ["Certificate 9A path"]
