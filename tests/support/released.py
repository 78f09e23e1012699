"""What programs can rely on, observed from outside. `released/*/interface.json` is its record."""

import ctypes as c
import json
import os
import re
import shutil
from pathlib import Path

import click

import pivp11
from pivp11.cli.main import main
from pivp11.system.settings import Settings
from support.p11 import Module
from support.tools import MODULE, PIN, ROOT, cli, run

RELEASES = Path(__file__).resolve().parents[1] / "released"
_REPORTS = (
    "status",
    "doctor",
    "history show",
    "cache show",
    "chain show",
    "verify --offline",
    "decrypt to-9D.der to-95.der to-another.der -o opened",
)


def restore(folder, setenv):
    """Puts a user's stored files in the current folder, and points the variables at them."""
    shutil.copytree(folder, ".", dirs_exist_ok=True)
    for kind in ("cache", "data", "config"):
        setenv(f"XDG_{kind.upper()}_HOME", os.path.abspath(kind))
    setenv("PIVP11_VIRTUAL_CARD", os.path.abspath("card.json"))
    setenv("PIVP11_PIN", PIN)


def _usage(command, path):
    yield path
    arguments = [each for each in command.params if isinstance(each, click.Argument)]
    for each in command.params:
        names = [f"argument {arguments.index(each) + 1}"] if each in arguments else each.opts
        for name in (*names, *each.secondary_opts):
            yield f"{path} {name}{' (flag)' * getattr(each, 'is_flag', False)}"
            for choice in getattr(each.type, "choices", ()):
                yield f"{path} {name} = {str(getattr(choice, 'name', choice)).lower()}"
    for name in command.list_commands(None) if isinstance(command, click.Group) else ():
        yield from _usage(command.get_command(None, name), f"{path} {name}")


def _fields(value, path):
    if value is not None:
        yield f"{path}: {type(value).__name__}"
    for each in value if isinstance(value, list) else ():
        yield from _fields(each, f"{path}[]")
    for name in value if isinstance(value, dict) and not path.endswith("problems") else ():
        yield from _fields(value[name], f"{path}.{name}")


def _reports():
    for line in _REPORTS:
        done, name = (
            cli(*line.split(), "--json", code=None),
            line.partition(" -")[0].split(" to")[0],
        )
        yield f"{name} exits {done.returncode}"
        yield from _fields(json.loads(done.out), f"{name} ")
    yield f"wrong usage exits {cli('status', '--no-such-flag', code=None).returncode}"
    yield f"failure exits {cli('export', 'certificate', '9E', code=None).returncode}"


def _pkcs11():
    module = Module().start()
    token, count, mechanisms = module.token(), c.c_ulong(200), (c.c_ulong * 200)()
    yield "token " + "|".join(
        getattr(token, n).decode().strip() for n in ("label", "maker", "model")
    )
    yield f"serial {token.serial.decode().strip()}"
    module.GetMechanismList(0, mechanisms, count)
    yield from (f"mechanism {code:#x}" for code in mechanisms[: count.value])
    session = module.open(login=True)
    for each in session.find():
        kind = int.from_bytes(session.get(each, "CLASS"), "little")
        key_id = session.get(each, "ID").hex() if kind in (1, 2, 3) else ""
        yield f"object {kind} {key_id} {session.get(each, 'LABEL').decode()}"
    module.Finalize(None)
    yield from re.findall(r"\bC_\w+", run("nm", "-D", "--defined-only", MODULE).out)


def observe():
    """With the files of `in-use` restored."""
    sources = "".join(path.read_text() for path in (ROOT / "src").rglob("*.py"))
    defaults = {name: getattr(Settings, name) for name in Settings.__annotations__}
    found = {
        "commands": _usage(main, "pivp11"),
        "settings": (f"{name} = {json.dumps(value)}" for name, value in defaults.items()),
        "variables": re.findall(r'"(PIVP11_[A-Z_]+)"', sources),
        "reports": _reports(),
        "pkcs11": _pkcs11(),
        "library": [os.path.relpath(pivp11.module_path(), Path(pivp11.__file__).parents[1])],
    }
    return {name: sorted(set(each)) for name, each in found.items()}


def lost_since(release):
    promised, today = json.loads((release / "interface.json").read_text()), observe()
    assert promised.keys() == today.keys() and all(promised.values())
    return {kind: lost for kind in promised if (lost := set(promised[kind]) - set(today[kind]))}
