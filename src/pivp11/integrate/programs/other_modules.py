"""Other modules for the same cards. Beside one, a program shows each key twice, or fails."""

import os

from pivp11.integrate.programs import module_list, p11_kit, texts
from pivp11.integrate.programs.p11_kit import Module
from pivp11.integrate.programs.texts import Reader
from pivp11.system.places import Place

_NAMES = ("opensc", "cackey", "coolkey", "ykcs11")

# Those of a PIV card differ in nothing else.
URI_HINT = "If your pkcs11: URIs name OpenSC's model or manufacturer, set `opensc_names = true`."


def name_of(library: str) -> str | None:
    return next((each for each in _NAMES if each in os.path.basename(library).lower()), None)


def among(modules: list[Module]) -> dict[str, str]:
    """The name of each, by its file."""
    return {each.file: name for each in modules if (name := name_of(each.library))}


def through_proxy(
    listed: list[str], read: Reader = texts.read, own: Place | None = None
) -> list[Module]:
    """What a database with these libraries gets from p11-kit: by default, from the user's."""
    if not any(p11_kit.PROXY in each for each in listed):
        return []
    return [each for each in p11_kit.loaded(own or p11_kit.users(), read) if each.is_in_proxy]


def in_list(text: bytes, read: Reader = texts.read) -> dict[str, str]:
    """The name of each in a pkcs11.txt, by its library."""
    listed = module_list.libraries(text)
    found = {each: name for each in listed if (name := name_of(each))}
    brought = through_proxy(listed, read)
    if among(brought) or any(each.is_ours for each in brought):
        names = ", ".join(each.file.removesuffix(".module") for each in brought)
        found |= {
            each: f"p11-kit's proxy (with {names})" for each in listed if p11_kit.PROXY in each
        }
    return found
