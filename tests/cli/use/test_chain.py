import io
import json
import zipfile
from pathlib import Path

import pytest

from pivp11.errors import BadInput
from pivp11.keys.files import ca_bundles, pem
from pivp11.virtual.issuing.authority import Authority, der
from support import cards, pki
from support.tools import cli, findings, openssl


@pytest.fixture
def agency():
    return pki.Agency()


def shown():
    return json.loads(cli("chain", "show", "--json").out)


def stored():
    return sorted(each["subject"] for each in shown()["stored"])


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(data := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def test_every_form_of_a_bundle_gives_the_same_certificates(agency):
    pair = agency.issuing, agency.policy
    text = Path(pki.save("pair.pem", *pair)).read_text()
    by_openssl = openssl("crl2pkcs7", "-nocrl", "-certfile", "pair.pem").stdout
    like_the_dod = {
        "Certificates/": b"",
        "Certificates/README.txt": b"0. Check the hashes first.",
        "Certificates/all.der.p7b": pki.bundle(*pair),
        "Certificates/all.pem.p7b": by_openssl,
        "__MACOSX/Certificates/._all.der.p7b": b"\0\5\x16\7",
    }
    for data in (
        f"subject=Issuing CA\r\n{text}".encode("utf-16"),
        by_openssl,
        pki.bundle(*pair),
        zipped(like_the_dod),
        zipped({"a.cer": agency.ders[0], "inner.zip": zipped({"../b": agency.ders[1]})}),
    ):
        found = ca_bundles.parse("file", data)
        assert sorted(each.der for each in found.certificates) == sorted(agency.ders[:2])
        assert not found.problems


def test_what_is_not_a_bundle_is_refused_with_its_cause(agency):
    whole = zipped({"a.cer": agency.ders[0]})
    for data, cause in (
        (b"", "holds no certificate"),
        (b"<html>Log in</html>", "not PEM"),
        (whole[:-30], "cut short"),
        (zipped({"a.cer": agency.ders[0]}, zipfile.ZIP_BZIP2), "unpack it"),
        (zipped({"a.zip": zipped({"b.zip": whole})}), "nested"),
        (zipped({"a": bytes(ca_bundles.MAX_BYTES + 1)}), "expands past"),
        (zipped({str(number): b"" for number in range(5000)}), "more than 4096"),
    ):
        with pytest.raises(BadInput, match=cause):
            ca_bundles.parse("file", data)


def test_damage_is_reported_and_the_rest_is_stored(agency):
    Path("a.zip").write_bytes(zipped({"a.cer": agency.ders[0], "b.cer": agency.ders[1][:-9]}))
    assert "b.cer" in cli("chain", "add", "a.zip", code=1).err
    Path("cut.pem").write_bytes(
        Path(pki.save("cut.pem", agency.root, agency.policy)).read_bytes()[:-99]
    )
    assert "cut short" in cli("chain", "add", "cut.pem", code=1).err
    assert stored() == ["Agency Root", "Issuing CA"]


def test_add_show_remove_and_doctor(agency, embed, home):
    state = embed(agency.card())
    ((result, detail, fix),) = findings("chain")
    assert result == "warning" and "pivp11 chain fetch" in fix
    cli("doctor")  # a warning is no failure
    assert "issuer's certificate is missing" in detail

    Path("me.pem").write_bytes(pem.encode("CERTIFICATE", cards.certificate_of(state, "9A")))
    assert "not a CA" in cli("chain", "add", "me.pem", code=1).out
    assert "Stored 2" in cli("chain", "add", pki.save("a.pem", agency.issuing, agency.policy)).out
    assert "Issuing CA < Policy CA < Agency Root (missing)" in cli("chain", "show").out
    assert "only the root" in findings("chain")[0][1]
    cli("setup", "chromium", "--trust", pki.save("root.pem", agency.root))
    assert [result for result, *_ in findings("chain")] == ["ok"]
    assert "had 2 already" in cli("chain", "add", "a.pem", "root.pem").out

    fingerprint = openssl("x509", "-in", "root.pem", "-noout", "-fingerprint", "-sha256").out
    cli("chain", "remove", "policy ca", "unknown", code=1)
    cli("chain", "remove", "policy ca", fingerprint.strip().partition("=")[2])
    assert stored() == ["Issuing CA"]
    cli("chain", "remove", "--all")
    assert not (home / ".local/share/pivp11/chains").exists()


def test_a_damaged_copy_in_the_store_is_reported_and_replaced(agency, embed, home):
    embed(agency.card())
    cli("chain", "add", pki.save("a.pem", agency.issuing))
    (copy,) = (home / ".local/share/pivp11/chains/v1").iterdir()
    assert copy.read_bytes() == agency.ders[0]
    copy.write_bytes(agency.ders[1])
    assert "damaged" in findings("chain")[0][1]
    cli("chain", "add", "a.pem")
    assert copy.read_bytes() == agency.ders[0]


def test_fetch_keeps_only_what_signed_the_chain(embed, web):
    agency = pki.Agency(web.host)
    embed(agency.card(retired=1))
    strangers = Authority("Issuing CA").root, Authority("Other").root
    files = {"/issuing": pki.bundle(agency.issuing, *strangers), "/root": der(agency.root)}
    web.answer = lambda request: files.get(request.path) or request.send_error(404)
    cli("chain", "fetch", "--offline", code=1)
    assert not web.requests
    assert "answered 404" in cli("chain", "fetch", code=1).err
    assert web.requests == ["/issuing", "/policy"] and stored() == ["Issuing CA"]

    files["/policy"] = agency.policy.public_bytes(pki.PEM)
    cli("chain", "fetch")
    assert stored() == ["Agency Root", "Issuing CA", "Policy CA"]
    cli("chain", "fetch")
    assert web.requests[2:] == ["/policy", "/root"]


def test_fetch_ends_on_an_endless_chain(embed, web):
    cas = [Authority("CA 0")]
    embed(cards.issue(ca=cas[0], extensions=pki.links(f"http://{web.host}/0")))

    def answer(request):
        cas.append(Authority(f"CA {len(cas)}"))
        return der(pki.certify(cas[-1], cas[-2], f"http://{web.host}/{len(cas)}"))

    web.answer = answer
    assert "More than 64" in cli("chain", "fetch", code=1).err and len(web.requests) == 64


def test_the_chains_of_a_gsa_card(embed):
    embed(cards.shared_card("gsa-46"))
    folder = cards.shared_file("cards/gsa-pki")
    cli("chain", "add", folder / "intermediates.pem", folder / "roots.pem")
    assert [each["complete"] for each in shown()["card"]] == [True] * 4
