import os
from pathlib import Path

import pytest

from support import cards, tls
from support.tools import cli, engine_env, key_uri, openssl

ENGINE = "-engine", "pkcs11", "-keyform", "engine"


@pytest.fixture
def engine(home):
    """openssl, set up as the manual says."""
    engine_env()
    cli("setup", "openssl")
    env = {"OPENSSL_CONF": home / ".config/pivp11/openssl.cnf"}
    return lambda command, *arguments, **options: openssl(
        command, *ENGINE, *arguments, env=env, **options
    )


@pytest.fixture
def provider(home):
    """The same with pkcs11-provider, which Debian has from 13 on."""
    folder = os.environ.get("OPENSSL_MODULES") or openssl("version", "-m").out.split('"')[1]
    if not Path(folder, "pkcs11.so").exists():
        pytest.skip("pkcs11-provider is not installed")
    assert "pkcs11: URI" in cli("setup", "openssl").out
    env = {"OPENSSL_CONF": home / ".config/pivp11/openssl-provider.cnf"}
    return lambda *arguments, **options: openssl(*arguments, env=env, **options)


@pytest.mark.parametrize("algorithm", ["RSA-2048", "P-256"])
def test_the_provider_uses_the_card_and_leaves_files_alone(insert, provider, algorithm):
    issuer = cards.new_issuer(algorithm=algorithm, retired=1)
    state = insert(issuer.issue()).state
    cli("export", "certificate", "9A", "-o", "me.pem")
    with tls.server(issuer.ca, "1.3") as (port, clients):
        options = "-quiet", "-cert", "me.pem", "-key", key_uri("01")
        provider("s_client", "-connect", f"127.0.0.1:{port}", *options, stdin=b"GET /\n")
    assert clients == [("TLSv1.3", cards.certificate_of(state, "9A"))]
    cli("export", "certificate", "82", "-o", "old.pem")
    mail = provider("cms", "-encrypt", "-aes256", "old.pem", stdin=b"old news").stdout
    opened = provider("cms", "-decrypt", "-recip", "old.pem", "-inkey", key_uri("05"), stdin=mail)
    assert opened.out.strip() == "old news"
    provider("req", "-new", "-newkey", "rsa:2048", "-nodes", "-keyout", "new", "-subj", "/CN=me")
    assert "BEGIN PRIVATE KEY" in Path("new").read_text()


def test_setup_follows_what_is_installed(home):
    for name in ("with", "without"):
        Path(name).mkdir()
    Path("with/pkcs11.so").touch()

    def written(provider, engine, *options):
        cli(
            "setup",
            "openssl",
            *options,
            env={"OPENSSL_MODULES": provider, "OPENSSL_ENGINES": engine},
        )
        texts = {path.stem: path.read_text() for path in home.glob(".config/pivp11/*.cnf")}
        marks = {"provider": "default = default_sect\npkcs11 = ", "engine": "engines = "}
        return {name: [k for k in marks if marks[k] in text] for name, text in texts.items()}

    assert written("with", "without") == {"openssl": ["provider"], "openssl-provider": ["provider"]}
    assert written("without", "with") == {"openssl": ["engine"]}
    assert written("with", "with") == {"openssl": ["engine"], "openssl-provider": ["provider"]}
    assert not written("with", "with", "--undo")


@pytest.mark.parametrize("algorithm", ["RSA-2048", "P-384"])
def test_dgst_pkeyutl_and_req(insert, engine, algorithm):
    insert(cards.issue(algorithm=algorithm))
    cli("export", "public-key", "9A", "-o", "key.pem")
    options = [(), ("-sigopt", "rsa_padding_mode:pss")] if algorithm == "RSA-2048" else [()]
    for each in options:
        engine("dgst", "-sha256", "-sign", key_uri("01"), *each, "-out", "sig", stdin=b"data")
        checked = openssl(
            "dgst", "-sha256", "-verify", "key.pem", *each, "-signature", "sig", stdin=b"data"
        )
        assert "Verified OK" in checked.out
    engine("pkeyutl", "-sign", "-inkey", key_uri("01"), "-out", "sig", stdin=bytes(range(32)))
    openssl(
        "pkeyutl",
        "-verify",
        "-pubin",
        "-inkey",
        "key.pem",
        "-sigfile",
        "sig",
        stdin=bytes(range(32)),
    )
    request = engine("req", "-new", "-key", key_uri("01"), "-subj", "/CN=me").stdout
    checked = openssl("req", "-verify", "-noout", "-pubkey", stdin=request)
    assert "verify OK" in checked.err + checked.out  # OpenSSL 3.0 and 3.5 differ in which
    assert checked.out.endswith(Path("key.pem").read_text())


@pytest.mark.parametrize("algorithm", ["RSA-2048", "P-256"])
def test_s_client_logs_in_with_the_card(insert, engine, algorithm):
    issuer = cards.new_issuer(algorithm=algorithm)
    state = insert(issuer.issue()).state
    cli("export", "certificate", "9A", "-o", "me.pem")
    for version in ("1.3", "1.2"):
        with tls.server(issuer.ca, version) as (port, clients):
            options = "-quiet", "-cert", "me.pem", "-key", key_uri("01")
            done = engine("s_client", "-connect", f"127.0.0.1:{port}", *options, stdin=b"GET /\n")
        assert "welcome" in done.out
        assert clients == [(f"TLSv{version}", cards.certificate_of(state, "9A"))]


@pytest.mark.parametrize(
    ("algorithm", "options"),
    [("RSA-2048", ()), ("RSA-2048", ("-keyopt", "rsa_padding_mode:oaep")), ("P-256", ())],
    ids=["v1.5", "OAEP", "ECDH"],
)
def test_cms_with_key_95_of_twenty(insert, engine, algorithm, options):
    insert(cards.issue(algorithm=algorithm, retired=20))
    cli("export", "certificate", "95", "-o", "old.pem")
    mail = openssl(
        "cms", "-encrypt", "-aes256", "-recip", "old.pem", *options, stdin=b"old news"
    ).stdout
    opened = engine("cms", "-decrypt", "-recip", "old.pem", "-inkey", key_uri("24"), stdin=mail)
    assert opened.out.strip() == "old news"


def test_the_engine_as_the_hosts_default_for_everything(insert):
    insert()
    Path("all.cnf").write_text(
        "openssl_conf = a\n[a]\nengines = b\n[b]\npkcs11 = c\n[c]\ndefault_algorithms = ALL\n"
    )
    env = engine_env() | {"OPENSSL_CONF": "all.cnf"}
    options = "-sigopt", "rsa_padding_mode:pss"
    assert len(openssl("dgst", *ENGINE, "-sign", key_uri("01"), *options, env=env).stdout) == 256
