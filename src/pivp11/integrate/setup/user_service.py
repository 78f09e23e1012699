"""The plan for the user's own socket, through which every program gets its engine sooner."""

from functools import partial

from pivp11.errors import Unsupported
from pivp11.integrate.programs import library_paths
from pivp11.integrate.setup import edits, systemd
from pivp11.integrate.setup.plan import Plan
from pivp11.system.places import Place

_NAME = "pivp11-serve"  # 0.2.0 gave the name pivp11 to the sandboxes' units
_SOCKET = f"{_NAME}.socket"
_FILES = _SOCKET, f"{_NAME}.service"
_PACKAGES = Place("/usr/lib/systemd/user") / _SOCKET
_HOW_TO_STOP = f"The package enables it. To stop it: systemctl --user mask --now {_SOCKET}"


def units(command: str) -> dict[str, list[str]]:
    """The Debian package has them too."""
    return systemd.units(_NAME, "your programs", "%t/pivp11/socket", command, command)


def _start(*words: str) -> list[str]:
    """Nothing depends on it, so a failure is only told."""
    systemd.tell("reset-failed", *_FILES)
    cause = systemd.tell("daemon-reload") or systemd.tell(*words, _SOCKET)
    return [f"systemd did not start {_SOCKET}: {cause}"] if cause else []


def make(plan: Plan) -> None:
    is_packaged = library_paths.packaged() is not None and _PACKAGES.is_there()
    if masked := [file for file in _FILES if systemd.is_masked(file)]:
        if not plan.request.undo:
            plan.notes.append(f"Left off, since you have masked {masked[0]}.")
        return
    has_units = any(edits.has_block(plan.read(systemd.folder() / file)) for file in _FILES)
    if plan.request.undo or is_packaged:  # units of the user's would hide the package's
        if has_units:
            systemd.remove(plan, _NAME)
        if is_packaged:
            plan.notes.append(_HOW_TO_STOP)
        if is_packaged and not plan.request.undo and systemd.is_running():
            plan.last.append(partial(_start, "start"))  # it is enabled from the next login on
        return
    if not systemd.is_running():
        raise Unsupported("This machine has no systemd; start `pivp11 serve` with your session.")
    command = Place(systemd.our_command())
    library_paths.refuse_if_library_is_lent(systemd.folder())
    library_paths.refuse_if_lent(systemd.folder(), command, command.facts().weak_spot)
    systemd.write(plan, units(str(command)))
    if has_units and any(step.diff() for step in plan.steps):  # another installation's may run
        plan.first.append(partial(systemd.stop, _NAME))
    plan.last.append(partial(_start, "enable", "--now"))
