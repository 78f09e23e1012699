"""Having `pivp11 serve` listen for the sandboxes: by systemd, or else by the user's own hand.

Each sandbox has units of its own, so that a change for one takes the card from no other.
"""

import os
import re
import shlex
import zlib
from collections.abc import Collection
from functools import partial

from pivp11.integrate.programs import library_paths, probe, sandboxes
from pivp11.integrate.setup import edits, systemd
from pivp11.integrate.setup.plan import Plan
from pivp11.system.places import Home, Place

_LONGEST_PATH = 107  # that systemd can bind


def listening(plan: Plan) -> dict[str, str]:
    """The unit of each socket that was set up. Only our own units say so: a sandbox has no say."""
    folder, found = systemd.folder(), dict[str, str]()
    for name in folder.names():
        if re.fullmatch(r"pivp11(-[\w-]+)?\.socket", name) and not systemd.is_masked(name):
            text = plan.read(folder / name)
            if edits.has_block(text):
                paths = re.findall(r"^ListenStream=(/.*?)\r?$", os.fsdecode(text), re.M)
                found |= dict.fromkeys(paths, name.removesuffix(".socket"))
    return found


def library_beside(socket: str) -> Place:
    return Home() / os.path.dirname(socket) / library_paths.NAME


def _unit_for(socket: str) -> str:
    return f"pivp11-{sandboxes.program_served_at(socket)}-{zlib.crc32(os.fsencode(socket)):08x}"


def _write(plan: Plan, unit: str, socket: str) -> None:
    # Without the condition, each login would make the folders of a sandbox that is gone.
    paths = library_paths.plain(socket), str(library_beside(socket)), systemd.our_command()
    systemd.write(plan, systemd.units(unit, "a snap or flatpak", *paths))


def _start(units: dict[str, str], by_hand: list[str], reloads: bool) -> list[str]:
    lines, reloading = [], systemd.tell("daemon-reload") if reloads else None
    for socket, unit in units.items():
        if cause := reloading or systemd.tell("enable", "--now", f"{unit}.socket"):
            lines.append(f"systemd did not start {unit}.socket: {cause}")
            by_hand = [*by_hand, socket]
        else:
            lines.append(f"systemd now listens for the sandbox ({unit}.socket).")
    if unserved := [each for each in by_hand if not _answers(each)]:
        lines.append("Keep this running while you use the card, as from your autostart:")
        lines.append("  " + shlex.join([systemd.our_command(), "serve", *unserved]))
    return lines


def _answers(socket: str) -> bool:
    """A sandbox that was installed anew has lost the socket on which systemd still listens."""
    return probe.socket_failure(Home() / socket) is None


def arrange(plan: Plan, wanted: Collection[str], unwanted: Collection[str]) -> None:
    """Of these sockets, the first are served from now on, and the second no longer."""
    served, has_systemd = listening(plan), systemd.is_running()
    dead = [each for each in wanted if each in served and not _answers(each)]
    for socket in dead:
        plan.act(edits.Action(Home() / socket, "+a socket in place of one that does not answer"))
    ended = {served[each] for each in (*dead, *unwanted) if each in served}
    for unit in sorted(ended):
        systemd.remove(plan, unit)
    # Release 0.2.0 had one unit for all. That is left running until one of them needs a change.
    orphans = [each for each, unit in served.items() if unit in ended and each not in unwanted]
    units, by_hand = {}, []
    for socket in dict.fromkeys([*wanted, *orphans]):
        if not has_systemd or len(os.fsencode(socket)) > _LONGEST_PATH:
            by_hand.append(socket)
        elif socket in orphans or served.get(socket, _unit_for(socket)) == _unit_for(socket):
            units[socket] = _unit_for(socket)
            _write(plan, units[socket], socket)
    plan.last.append(partial(_start, units, by_hand, has_systemd and bool(units or ended)))
