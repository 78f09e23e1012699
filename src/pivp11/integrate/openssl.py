"""A configuration for OpenSSL: pkcs11-provider where it is installed, and the engine."""

import os
import re
import subprocess

from pivp11.integrate import edits, locations
from pivp11.integrate.edits import Edit
from pivp11.system import apart, environment
from pivp11.system.places import Home, Place

_SYSTEM = Place("/etc/ssl/openssl.cnf")


def _installed(variable: str, flag: str) -> Place | None:
    """pkcs11.so in the folder that the variable names, or else that openssl was built with."""
    folder = environment.get(variable)
    if folder is None:
        try:
            done = apart.run(["openssl", "version", flag], 30)
        except (OSError, subprocess.TimeoutExpired):
            return None
        named = re.search(r'DIR: "(.+)"', done.stdout)
        folder = named[1] if named else None
    path = Place(os.path.abspath(folder)) / "pkcs11.so" if folder else None
    return path if path and path.is_there() else None


def _start() -> list[str]:
    system = [f".include {_SYSTEM}"] if _SYSTEM.is_there() else []
    return [*system, "[default]", "openssl_conf = openssl_init", "[openssl_init]"]


def _with_provider(provider: Place, library: str) -> list[str]:
    # The distributions' own section names, so that providers which they activate stay.
    # `default` is first, since the first one hashes, and TLS copies a hash, which a token cannot.
    return [
        *_start(),
        "providers = provider_sect",
        "[provider_sect]",
        "default = default_sect",
        "pkcs11 = pivp11_provider",
        "[default_sect]",
        "activate = 1",
        "[pivp11_provider]",
        f'module = "{locations.plain(provider)}"',
        f'pkcs11-module-path = "{library}"',
        "activate = 1",
    ]


def _with_engine(library: str) -> list[str]:
    return [
        *_start(),
        "engines = pivp11_engines",
        "[pivp11_engines]",
        "pkcs11 = pivp11_engine",
        "[pivp11_engine]",
        f'MODULE_PATH = "{library}"',
        "init = 0",
    ]


def paths() -> tuple[Place, Place]:
    """The usual file, and the provider's beside it."""
    folder = Home().config / "pivp11"
    return folder / "openssl.cnf", folder / "openssl-provider.cnf"


def plan(library: str | None) -> tuple[list[Edit], list[str]]:
    """The changes, and how openssl is then given a key. None takes the configuration out."""
    usual, second = paths()
    lines: dict[Place, list[str]] = {}
    advice = []
    if library:
        provider, engine = _installed("OPENSSL_MODULES", "-m"), _installed("OPENSSL_ENGINES", "-e")
        if provider:
            locations.refuse_if_lent(usual, provider, provider.facts().weak_spot)
            lines[usual] = lines[second] = _with_provider(provider, library)
            advice.append(f"Set OPENSSL_CONF={second}, and give openssl a pkcs11: URI as the key.")
        # Not in one file: a configured engine takes the provider's keys, and openssl crashes.
        # Scripts that say -engine name the usual file, so that stays the engine's.
        if engine or not provider:
            lines[usual] = _with_engine(library)
            how = f"OPENSSL_CONF={usual}, and give openssl `-engine pkcs11 -keyform engine`."
            advice.append(f"Or, for the older engine, set {how}" if provider else f"Set {how}")
        if not engine and not provider:
            advice.append("First install libengine-pkcs11-openssl, or pkcs11-provider and rerun.")
    changes = [edits.block_edit(path, lines.get(path)) for path in (usual, second)]
    return [each for each in changes if each.path == usual or each.before or each.after], advice
