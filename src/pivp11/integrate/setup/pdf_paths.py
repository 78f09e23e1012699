"""Leading poppler and LibreOffice to Chromium's database, where they would find none."""

import html
import os
from functools import partial

from pivp11.errors import BadInput
from pivp11.integrate.programs import (
    BROWSERS,
    chromium,
    libreoffice,
    module_list,
    pdf,
    profile_search,
)
from pivp11.integrate.programs.libreoffice import MARK
from pivp11.integrate.programs.profiles import Profile
from pivp11.integrate.setup import nss
from pivp11.integrate.setup.edits import Action
from pivp11.integrate.setup.plan import Plan
from pivp11.system.places import Place

_END = b"</oor:items>"
_NO_SETTINGS = (
    b'<?xml version="1.0" encoding="UTF-8"?>\n'
    b'<oor:items xmlns:oor="http://openoffice.org/2001/registry">\n' + _END + b"\n"
)


def _make_database(folder: Place) -> None:
    """poppler only reads, so it does not make one by itself."""
    with nss.copied(folder) as database:
        database.change([], password=lambda: b"")
        database.put_back()


def _tell_office(plan: Plan, folder: Place) -> None:
    file = libreoffice.settings()
    text = libreoffice.SETTING.sub(b"", plan.read(file) or _NO_SETTINGS)
    start, end, rest = text.rpartition(_END)
    if not end:
        raise BadInput(f"{file} is damaged; start LibreOffice once to mend it.")
    item = (
        '<item oor:path="/org.openoffice.Office.Common/Security/Scripting">'
        f'<prop oor:name="CertDir" oor:op="fuse"><value>{html.escape(f"{folder}{MARK}")}</value>'
        "</prop></item>\n"
    )
    plan.write(file, start + os.fsencode(item) + end + rest)
    plan.advice.append("If LibreOffice is open, close it and run this again: it would undo this.")


def make(plan: Plan, found: pdf.Databases) -> None:
    if (fallback := found.fallback) is None:
        return
    folder = fallback.folder
    if not fallback.has_database:
        plan.act(Action(folder, "+an empty certificate database", partial(_make_database, folder)))
    if link := found.link:
        plan.act(Action(link, f"+a link to {folder}", partial(link.link_to, f"{folder}{MARK}")))
    if found.office_has_none:
        _tell_office(plan, folder)
    if found.obstacle:
        plan.advice.append(found.obstacle)


def undo(plan: Plan, found: pdf.Databases) -> list[Profile]:
    """Returns the databases that had the module for PDFs alone."""
    link, file = found.home / chromium.OLD, libreoffice.settings()
    if (link.link_target() or "").endswith(MARK):
        plan.act(Action(link, "-the link", link.remove))
    if libreoffice.chosen_in(text := plan.read(file)).endswith(MARK):
        text = libreoffice.SETTING.sub(b"", text)
        plan.write(file, b"" if text == _NO_SETTINGS else text)
    for program in BROWSERS:  # PDF programs may have moved on from one
        with plan.side_look():
            found.take(profile_search.find(program).profiles)
    alone = []
    for profile in found.profiles:
        with plan.side_look():
            if module_list.is_for_pdf_alone(text := plan.read(profile.modules)):
                alone.append(profile)
            elif (restored := module_list.switched_on(text, only_for_pdf=True)) != text:
                plan.write(profile.modules, restored)
    return alone
