"""The user's systemd, and the pair of units with which it starts `pivp11 serve` on demand."""

import os
import subprocess
import sys
from functools import partial

from pivp11.integrate.programs import library_paths
from pivp11.integrate.setup.plan import Plan
from pivp11.system import fewer_rights
from pivp11.system.places import Home, Place

_SECONDS = 30


def folder() -> Place:
    return Home().config / "systemd/user"


def is_running() -> bool:
    return Place("/run/systemd/system").is_folder()  # as sd_booted(3) decides


def is_masked(file: str) -> bool:
    return (folder() / file).link_target() == "/dev/null"


def our_command() -> str:
    """As it was called: a link in ~/.local/bin outlasts the environment behind it."""
    if os.path.basename(sys.argv[0]) == "pivp11":
        return os.path.abspath(sys.argv[0])
    return os.path.join(os.path.dirname(sys.executable), "pivp11")


def units(name: str, whom: str, socket: str, needed: str, command: str) -> dict[str, list[str]]:
    """Their lines, by file. The socket is made only while the file `needed` exists."""
    return {
        f"{name}.socket": [
            "[Unit]",
            f"Description=Smart card socket for {whom}",
            f"ConditionPathExists={library_paths.plain(needed)}",
            "[Socket]",
            f"ListenStream={socket}",
            "SocketMode=0600",
            "DirectoryMode=0700",
            "RemoveOnStop=yes",
            "[Install]",
            "WantedBy=sockets.target",
        ],
        f"{name}.service": [
            "[Unit]",
            f"Description=Smart cards for {whom}",
            f"Requires={name}.socket",
            "[Service]",
            f'ExecStart="{library_paths.plain(command)}" serve',
            "KillMode=process",  # an engine in place of a child ends with its host
        ],
    }


def write(plan: Plan, files: dict[str, list[str]]) -> None:
    for name, lines in files.items():
        plan.block(folder() / name, lines)


def remove(plan: Plan, name: str) -> None:
    if is_running():
        plan.first.append(partial(stop, name))
    for kind in ("socket", "service"):
        plan.block(folder() / f"{name}.{kind}", None)


def tell(*arguments: str) -> str | None:
    """Runs systemctl. Returns why it failed."""
    user = folder().facts().user
    theirs = {"HOME": Home().path, "XDG_RUNTIME_DIR": f"/run/user/{user.number}"} if user else {}
    try:
        done = fewer_rights.run(["systemctl", "--user", *arguments], _SECONDS, user, theirs)
    except (OSError, subprocess.TimeoutExpired) as problem:
        return str(problem)
    return (done.stderr.strip().partition("\n")[0] or "it failed") if done.returncode else None


def stop(name: str) -> list[str]:
    """Before the edits, while systemd still has the unit."""
    both = f"{name}.socket", f"{name}.service"
    tell("reset-failed", *both)  # or a service that could not start is not tried again
    cause = tell("stop", *both) or tell("disable", both[0])
    return [f"systemd did not stop {both[0]}: {cause}"] if cause else []
