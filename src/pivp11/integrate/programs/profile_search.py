"""The NSS databases of any program, by its name."""

from pivp11.integrate.programs import chromium, mozilla, pdf
from pivp11.integrate.programs.profiles import Found


def find(program: str) -> Found:
    if program == "pdf":
        return pdf.find()
    return chromium.find() if program == "chromium" else mozilla.find(program)
