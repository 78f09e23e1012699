"""A loopback sshd, and an ssh that knows nothing of the developer's own keys or hosts."""

import getpass
import subprocess
from contextlib import contextmanager
from pathlib import Path

from support.tools import PIN, free_port, need, run, wait_for_port


def askpass():
    script = Path("askpass").resolve()
    script.write_text(f"#!/bin/sh\necho asked >> {script}.log\necho {PIN}\n")
    script.chmod(0o755)
    return {"SSH_ASKPASS": str(script), "SSH_ASKPASS_REQUIRE": "force"}


@contextmanager
def running(*command, **options):
    with subprocess.Popen([need(command[0]), *map(str, command[1:])], **options) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextmanager
def sshd(authorized):
    """Yields a function that logs in with the given options."""
    here, port = Path.cwd(), free_port()
    run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", "host_key")
    Path("authorized").write_text(authorized)
    Path("sshd_config").write_text(
        f"ListenAddress 127.0.0.1:{port}\nHostKey {here}/host_key\nPidFile none\nStrictModes no\n"
        f"AuthorizedKeysFile {here}/authorized\nMaxAuthTries 6\nPasswordAuthentication no\n"
    )

    def ssh(*options, env=None, code=0):
        private = "UserKnownHostsFile=/dev/null", "StrictHostKeyChecking=no", "IdentityFile=none"
        fixed = [word for each in private for word in ("-o", each)]
        target = "-p", port, f"{getpass.getuser()}@127.0.0.1", "echo welcome"
        return run(
            "ssh", "-F", "none", *fixed, *options, *target, env=askpass() | (env or {}), code=code
        )

    with running("sshd", "-D", "-e", "-f", here / "sshd_config"):
        wait_for_port(port)
        yield ssh
