"""Where LibreOffice looks for certificates: see its nssinitializer.cxx."""

import html
import os
import re

from pivp11.integrate.programs import installed, mozilla, texts
from pivp11.integrate.programs.profiles import Found
from pivp11.system.places import Home, Place

# It takes the default profile of the first of these that has one.
_MOZILLAS = (
    ".thunderbird",
    ".mozilla-thunderbird",
    ".mozilla/thunderbird",
    ".icedove",
    ".mozilla/firefox",
)
MARK = "/."  # ends each path that `setup` writes, so that --undo leaves the user's own alone
SETTING = re.compile(
    rb'<item oor:path="/org\.openoffice\.Office\.Common/Security/Scripting">\s*'
    rb'<prop oor:name="CertDir"[^>]*>\s*(?:<value>([^<]*)</value>|<value[^>]*/>)\s*'
    rb"</prop>\s*</item>\r?\n?"
)


def settings() -> Place:
    return Home().config / "libreoffice/4/user/registrymodifications.xcu"


def is_installed() -> bool:
    return installed.has_command(*installed.OFFICE)


def chosen_in(text: bytes) -> str:
    """The folder of its option "Certificate Path", or empty."""
    values = SETTING.findall(text)
    return html.unescape(os.fsdecode(values[-1])).removeprefix("sql:") if values else ""


def databases(found: Found) -> list[Place] | None:
    """Those that it may open. None if it has no profile, and was told of no folder."""
    home, file = found.home, settings()
    named = os.environ.get("MOZILLA_CERTIFICATE_FOLDER", "").removeprefix("sql:")
    if chosen := named or chosen_in(texts.read(file)):
        folder = home / named if named else file.naming(chosen)
        if there := found.existing(folder) if os.path.isabs(chosen) else []:
            return there
        if not chosen.endswith(MARK):
            found.unread.append(f"LibreOffice is told to use {chosen}, which is not there.")
            return []
        return None
    lists = (found.all_existing(mozilla.in_index(home / name)) for name in _MOZILLAS)
    return next(filter(None, lists), None)
