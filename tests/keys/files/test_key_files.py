"""Key files as OpenSSL and Java write them, and as faulty exporters do."""

import base64
from functools import cache
from pathlib import Path

import pytest
from asn1crypto import keys, pkcs12

from pivp11.errors import BadInput
from pivp11.keys.files import formats, pem
from pivp11.keys.operations.software_key import SoftwareKey
from support.mail import LEGACY
from support.tools import openssl, run

SCHEMES = """NONE aes-128-cbc aes-256-cbc des-ede3-cbc des-cbc camellia-192-cbc rc2-cbc
PBE-SHA1-3DES PBE-SHA1-2DES PBE-SHA1-RC2-40 PBE-SHA1-RC2-128 PBE-SHA1-RC4-40 PBE-SHA1-RC4-128
PBE-MD5-DES PBE-SHA1-RC2-64"""
RSA, EC = ("-newkey", "rsa:2048"), ("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256")


@cache
def identity(name, *options):
    common = "req", "-x509", "-nodes", "-keyout", "-", "-subj", f"/CN={name}"
    return openssl(*common, *options).stdout


def read(data, password="pass"):
    Path("file").write_bytes(data)
    return formats.read_keys("file", password.encode)


def names(found):
    return [[each.common_name for each in key.certificates] for key in found.keys]


def export(source, *options, password="pass"):
    Path("source").write_bytes(source)
    common = "pkcs12", "-export", "-in", "source", "-passout", f"pass:{password}"
    return openssl(*common, *options, *LEGACY).stdout


def test_every_key_of_a_java_store():
    store = "-keystore", "store.p12", "-storepass", "secret"
    for name, algorithm in (("a", "RSA"), ("b", "DSA"), ("c", "EC")):
        made = "-alias", name, "-keyalg", algorithm, "-dname", f"CN={name}"
        run("keytool", "-genkeypair", *made, *store)
    found = read(Path("store.p12").read_bytes(), "secret")
    assert sorted(names(found)) == [["a"], ["c"]] and "not supported" in found.passed_over[0]


def test_every_key_of_a_pem_file_with_every_certificate():
    Path("a").write_bytes(identity("a", *RSA))
    again = openssl("req", "-x509", "-key", "a", "-subj", "/CN=renewed", "-days", "900").stdout
    locked = openssl("pkey", "-aes128", "-passout", "pass:pass", stdin=identity("b", *EC)).stdout
    certificate = openssl("x509", stdin=identity("b", *EC)).stdout
    bare = pem.encode("PRIVATE KEY", SoftwareKey.generate("P-256").pkcs8)
    found = read(identity("a", *RSA) + certificate + locked + again + bare)
    assert names(found) == [["a", "renewed"], ["b"], []]
    assert found.keys[0].certificate.common_name == "renewed"
    assert found.certified().passed_over == ("A key lacks its certificate.",)


@pytest.mark.parametrize("scheme", SCHEMES.split())
def test_each_scheme_of_pkcs12(scheme):
    data = export(identity("b", *EC), "-keypbe", scheme, "-certpbe", scheme, password="pâss")
    assert names(read(data, "pâss")) == [["b"]]
    with pytest.raises(BadInput, match="password of file is wrong"):
        read(data, "other")


@pytest.mark.parametrize("options", [("-macalg", "sha512"), ("-macalg", "md5"), ("-nomac",)])
def test_each_mac_and_armour(options):
    data = export(identity("b", *EC), *options)
    for form in (data, pem.encode("PKCS12", data), base64.encodebytes(data)):
        assert names(read(form)) == [["b"]]


def test_an_empty_password_is_not_asked_for():
    Path("file").write_bytes(export(identity("b", *EC), "-legacy", password=""))
    assert names(formats.read_keys("file", pytest.fail)) == [["b"]]


@pytest.mark.parametrize(
    "command",
    ["pkcs8 -topk8 -scrypt", "pkcs8 -topk8 -outform DER", "ec -aes192", "ec -des3"],
)
def test_encrypted_keys(command):
    data = openssl(*command.split(), "-passout", "pass:pass", stdin=identity("b", *EC)).stdout
    assert read(data).keys[0].key.pkcs8 == read(identity("b", *EC)).keys[0].key.pkcs8
    with pytest.raises(BadInput, match="password of file is wrong"):
        read(data, "other")


def test_damage_is_not_called_a_wrong_password():
    data = export(identity("b", *EC))
    at = data.index(pkcs12.Pfx.load(data)["mac_data"]["mac"]["digest"].native)
    for damaged in (data[:-40], data[:at] + bytes(4) + data[at + 4 :]):
        with pytest.raises(BadInput, match="file is damaged"):
            read(damaged)


def test_faults_that_openssl_forgives():
    right = read(identity("a", *RSA)).keys[0]
    numbers = keys.PrivateKeyInfo.load(right.key.pkcs8)["private_key"].parsed
    numbers["coefficient"] = 5
    faulty = pem.encode("RSA PRIVATE KEY", numbers.dump(force=True))
    (found,) = read(export(faulty + pem.encode("CERTIFICATE", right.certificate.der))).keys
    assert found.key.key.private_numbers().iqmp == right.key.key.private_numbers().iqmp
    explicit = identity("e", *EC, "-pkeyopt", "ec_param_enc:explicit")
    assert names(read(export(explicit))) == [["e"]]
