import os
import re
from pathlib import Path

import pytest

from support import cards
from support.cards import SELECT_OTHER
from support.pcscd import OtherProgram
from support.retired import card_with
from support.ssh import askpass, running, sshd
from support.tools import MODULE, cli, run, wait_until


@pytest.mark.parametrize("algorithm", ["RSA-2048", "P-256"])
def test_ssh_logs_in_with_a_card_of_24_keys(insert, home, algorithm):
    insert(cards.issue(retired=20, algorithm=algorithm))
    assert len(run("ssh-keygen", "-D", MODULE).out.splitlines()) == 24
    cli("setup", "ssh")
    with sshd(cli("export", "ssh", "9A").out) as ssh:
        assert ssh("-I", MODULE).out == "welcome\n"
        assert ssh("-F", home / ".ssh/config").out == "welcome\n"
        # Attempts remain for a key that is not on the card.
        run("ssh-keygen", "-q", "-N", "", "-f", "own")
        Path("authorized").write_text(Path("own.pub").read_text())
        done = ssh("-v", "-I", MODULE, "-i", "own")
        assert done.out == "welcome\n" and done.err.count("Offering public key") == 4


def test_an_ed25519_key_logs_in_or_is_passed_over(insert):
    """OpenSSH takes Ed25519 keys from a module since 10.1. Before that they must do no harm."""
    insert(cards.issue("yubikey", algorithm="Ed25519"))
    version = tuple(map(int, re.search(r"OpenSSH_(\d+)\.(\d+)", run("ssh", "-V").err).groups()))
    line = cli("export", "ssh", "9A").out
    assert line.startswith("ssh-ed25519 ")
    with sshd(line) as ssh:
        if version >= (10, 1):
            assert ssh("-I", MODULE).out == "welcome\n"
        else:
            assert "Permission denied" in ssh("-I", MODULE, code=255).err


def test_each_program_can_be_shown_its_own_keys(insert, configure):
    insert(card_with(["82"], "yubikey"))
    configure('[program.ssh]\nkeys = ["9E"]\n[program.ssh-pkcs11-helper]\nkeys = ["9E"]')
    assert len(run("ssh-keygen", "-D", MODULE).out.splitlines()) == 5
    with sshd(cli("export", "ssh", "9E").out) as ssh:
        assert ssh("-v", "-I", MODULE).err.count("Offering public key") == 1


@pytest.mark.parametrize(("slot", "reuse"), [("9A", "false"), ("9C", "true")])
def test_ssh_agent_outlasts_an_abandoned_signature_and_another_applet(
    insert, configure, slot, reuse
):
    configure(f"[program.ssh-pkcs11-helper]\nreuse_pin_for_signatures = {reuse}")
    insert(cards.issue(algorithm="P-256"))
    agent = {"SSH_AUTH_SOCK": f"/run/agent-{os.getpid()}"}
    Path("key.pub").write_text(line := cli("export", "ssh", slot).out)
    with running("ssh-agent", "-D", "-a", agent["SSH_AUTH_SOCK"], "-P", MODULE), sshd(line) as ssh:
        wait_until(Path(agent["SSH_AUTH_SOCK"]).exists, "the agent")
        run("ssh-add", "-s", MODULE, env=agent | askpass())
        with OtherProgram() as other:
            for disturb in (int, lambda: other.send(SELECT_OTHER), other.reset):
                disturb()
                assert ssh(env=agent).out == "welcome\n"
        signed = run(
            "ssh-keygen", "-Y", "sign", "-f", "key.pub", "-n", "file", env=agent, stdin=b"text"
        )
    Path("signature").write_bytes(signed.stdout)
    Path("signers").write_text(f"me {line}")
    check = "-f", "signers", "-I", "me", "-n", "file", "-s", "signature"
    assert "Good" in run("ssh-keygen", "-Y", "verify", *check, stdin=b"text").out
    assert Path("askpass.log").read_text() == "asked\n"
