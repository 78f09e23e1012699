"""GnuTLS, Java, p11-kit, and OpenSC's own test of a module."""

import os
from pathlib import Path

import pytest

from support import cards
from support.checks import check_signature, tool_decrypts, tool_signs
from support.ssh import running
from support.tools import MODULE, PIN, ROOT, cli, pkcs11_tool, run, system_file, wait_until


def test_pkcs11_tool_finds_no_error(insert):
    insert(cards.issue(retired=2))
    done = pkcs11_tool("--test", login=True)
    assert done.out.endswith("No errors\n") and done.out.count(": OK") > 15


@pytest.mark.parametrize("algorithm", ["RSA-2048", "P-256", "Ed25519"])
def test_p11tool(insert, algorithm):
    insert(cards.issue("yubikey", algorithm=algorithm, retired=1))
    assert run("p11tool", "--provider", MODULE, "--list-all-certs").out.count("X.509") == 5
    for key in ("pkcs11:id=%01", "pkcs11:id=%02"):
        done = run(
            "p11tool",
            "--provider",
            MODULE,
            "--login",
            "--hash=sha512",
            "--test-sign",
            key,
            env={"GNUTLS_PIN": PIN},
        )
        assert done.err.count("... ok") == 3


@pytest.mark.parametrize(("algorithm", "name"), [("RSA-2048", "RSA"), ("P-256", "ECDSA")])
def test_java_signs_through_sunpkcs11(insert, configure, algorithm, name):
    insert(cards.issue(algorithm=algorithm, retired=2))
    configure("[program.java]\nreuse_pin_for_signatures = true")
    Path("card.cfg").write_text(f'name = pivp11\nlibrary = "{MODULE}"\n')
    done = run("java", ROOT / "tests/clients/Sign.java", "card.cfg", f"SHA256with{name}")
    assert done.out.split() == ["6"] + ["true"] * 4


@pytest.fixture
def own_p11_kit(private_etc):
    """Hides the system's modules."""
    run("mount", "-t", "tmpfs", "none", "/usr/share/p11-kit/modules")
    yield
    run("umount", "/usr/share/p11-kit/modules")


@pytest.mark.parametrize("options", [(), ("--remote",)])
def test_p11_kit(insert, own_p11_kit, options):
    state = insert(cards.issue(retired=1)).state
    cli("setup", "p11-kit", *options)
    assert "Test Cardholder" in run("p11-kit", "list-modules").out
    proxy = system_file("p11-kit-proxy.so")
    tool_signs(state, "9A", "01", module=proxy)
    assert tool_decrypts(state, "82", "05", module=proxy)
    cli("setup", "p11-kit", "--undo")
    assert "pivp11" not in run("p11-kit", "list-modules").out


def test_a_sandbox_that_sees_neither_python_nor_pcscd_is_served(insert):
    state, socket = insert().state, f"/run/p11-{os.getpid()}"
    with running("p11-kit", "server", "-f", "-n", socket, "--provider", MODULE, "pkcs11:"):
        wait_until(Path(socket).exists, "the server")
        Path("data").write_bytes(b"data")
        hide = f"mount -t tmpfs none {Path(MODULE).parent} && mount -t tmpfs none /run/pcscd"
        client = system_file("pkcs11/p11-kit-client.so")
        sign = f"pkcs11-tool --module {client} -l -p {PIN} -s -m SHA256-RSA-PKCS -d 01"
        env = {"P11_KIT_SERVER_ADDRESS": f"unix:path={socket}"}
        run("unshare", "-m", "sh", "-c", f"{hide} && {sign} -i data -o signature", env=env)
    check_signature(state, "9A")
