"""OpenSSL through pkcs11-provider, which Debian has from version 13."""

from pathlib import Path

import pytest

from support import cards, tls
from support.tools import MODULE, cli, key_uri, openssl

# The first provider does the hashing, and TLS copies a hash midway, which a token cannot do.
PROVIDER = "-provider", "default", "-provider", "pkcs11"

pytestmark = pytest.mark.skipif(
    not any(Path("/usr/lib").glob("*/ossl-modules/pkcs11.so")),
    reason="this system has no pkcs11-provider",
)


def provided(command, *arguments, **options):
    env = {"PKCS11_PROVIDER_MODULE": MODULE}
    return openssl(command, *PROVIDER, *arguments, env=env, **options)


@pytest.mark.parametrize(
    ("algorithm", "options"),
    [
        ("RSA-2048", ("-digest", "sha256")),
        ("RSA-2048", ("-digest", "sha256", "-pkeyopt", "rsa_padding_mode:pss")),
        ("P-384", ("-digest", "sha384")),
        ("Ed25519", ()),
    ],
    ids=["v1.5", "PSS", "ECDSA", "EdDSA"],
)
def test_signing(insert, algorithm, options):
    insert(cards.issue("yubikey", algorithm=algorithm))
    cli("export", "public-key", "9A", "-o", "key.pem")
    Path("data").write_text("data")
    common = "-rawin", "-in", "data", *options
    provided("pkeyutl", "-sign", "-inkey", key_uri("01"), "-out", "sig", *common)
    openssl("pkeyutl", "-verify", "-pubin", "-inkey", "key.pem", "-sigfile", "sig", *common)


def test_dgst_as_in_the_manual(insert):
    insert()
    cli("export", "public-key", "9A", "-o", "key.pem")
    provided("dgst", "-sign", key_uri("01"), "-out", "sig", stdin=b"data")
    checked = openssl("dgst", "-verify", "key.pem", "-signature", "sig", stdin=b"data")
    assert "Verified OK" in checked.out


@pytest.mark.parametrize("algorithm", ["RSA-2048", "P-256"])
def test_a_tls_client(insert, algorithm):
    issuer = cards.new_issuer(algorithm=algorithm)
    state = insert(issuer.issue()).state
    cli("export", "certificate", "9A", "-o", "me.pem")
    with tls.server(issuer.ca, "1.3") as (port, clients):
        options = "-quiet", "-cert", "me.pem", "-key", key_uri("01")
        done = provided("s_client", "-connect", f"127.0.0.1:{port}", *options, stdin=b"GET /\n")
    assert "welcome" in done.out
    assert clients == [("TLSv1.3", cards.certificate_of(state, "9A"))]


@pytest.mark.parametrize("algorithm", ["RSA-2048", "P-256"])
def test_mail_to_a_retired_key(insert, algorithm):
    insert(cards.issue(algorithm=algorithm, retired=2))
    cli("export", "certificate", "83", "-o", "old.pem")
    mail = openssl("cms", "-encrypt", "-aes256", "old.pem", stdin=b"old news").stdout
    opened = provided("cms", "-decrypt", "-recip", "old.pem", "-inkey", key_uri("06"), stdin=mail)
    assert opened.out.strip() == "old news"


def test_key_9c_needs_no_second_pin(insert):
    insert()
    cli("export", "public-key", "9C", "-o", "key.pem")
    provided("dgst", "-sign", key_uri("02"), "-out", "sig", stdin=b"data")  # with no terminal
    checked = openssl("dgst", "-verify", "key.pem", "-signature", "sig", stdin=b"data")
    assert "Verified OK" in checked.out
