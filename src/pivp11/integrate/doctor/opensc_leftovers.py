"""Where the machine's services still name OpenSC's library, or its names for a token.

A finding gives the file and the line, and never the line's text, which may hold a PIN.
"""

import os
import re
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from urllib.parse import unquote

from pivp11.errors import BadInput, sentence
from pivp11.integrate.doctor.finding import Finding, Level
from pivp11.integrate.programs import includes, library_paths, p11_kit, texts
from pivp11.system import fewer_rights, settings
from pivp11.system.places import Place

_CHECK, _MOST_FILES = "OpenSC", 10_000
_SETTINGS = "/etc/pivp11/config.toml"
_LIBRARY = re.compile(r"opensc-pkcs11\.so")
_MODULE_IN_URI = re.compile(r"(library-(description|manufacturer)|module-name)=[\w-]*opensc", re.I)
_NAMES = re.compile(r"PKCS#15 emulated|manufacturer=(piv_II|Common Access Card)")
_OUR_NAMES = re.compile(r"manufacturer=pivp11|pkcs11-id\s+.?pivp11/")
_OLD_LABEL = re.compile(r"PIV Card Holder pin")


@dataclass(frozen=True, slots=True)
class _Service:
    title: str
    program: str  # as in [program.NAME]
    patterns: tuple[str, ...]
    library_fix: str
    include: str = ""  # the words by which a file names another
    folder: str = ""  # where a relative one of those is, if not beside it


_SERVICES = (
    _Service("SSSD", "p11_child", ("sssd/sssd.conf", "sssd/conf.d/*.conf"), "Name {} instead."),
    _Service("pam_pkcs11", "", ("pam_pkcs11/pam_pkcs11.conf",), "Write `module = {};`."),
    _Service("the screen lock", "", ("pam_pkcs11/*eventmgr.conf",), "Write `pkcs11_module = {};`."),
    _Service("PAM", "", ("pam.d/*",), "Name {} instead, with a root shell open as you try it."),
    _Service(
        "Kerberos",
        "kinit",
        ("krb5.conf", "krb5.conf.d/*"),
        "Write `PKCS11:{}`, and keep the options after it, such as `:certid=01`.",
        "include|includedir",
    ),
    _Service(
        "ssh", "ssh", ("ssh/ssh_config",), "Write `PKCS11Provider {}`.", "Include", "/etc/ssh"
    ),
    _Service("a LUKS disk", "systemd-cryptsetup", ("crypttab",), "Take that out of the URI."),
    _Service(
        "OpenVPN",
        "openvpn",
        ("openvpn/**/*.conf", "openvpn/**/*.ovpn"),
        "Write `pkcs11-providers {}`.",
        "config",
    ),
    _Service(
        "802.1X or NetworkManager",
        "wpa_supplicant",
        ("wpa_supplicant.conf", "wpa_supplicant/*.conf", "NetworkManager/system-connections/*"),
        "Name {} instead.",
    ),
)


def _spelled_out(text: str) -> str:
    """A URI writes %23 for #, and OpenVPN \\x23, with one backslash or two."""
    return unquote(re.sub(r"\\+x([0-9A-Fa-f]{2})", r"%\1", text))


def _lines(file: Place) -> Iterator[tuple[int, str]]:
    """But for comments, and pam_pkcs11's blocks for modules that it does not use."""
    text = re.sub(r"(?m)(^[ \t]*[#;]|[ \t]#).*", "", os.fsdecode(texts.read(file)))
    used, block = re.search(r'use_pkcs11_module\s*=\s*"?([\w.-]+)', text), None
    for number, line in enumerate(text.split("\n"), 1):
        block = found[1] if (found := re.search(r'\bpkcs11_module\s+"?([\w.-]+)', line)) else block
        if not (used and block and block != used[1]):
            yield number, line
        block = None if "}" in line else block


def _enrolled(line: str) -> str:
    """With `auto`, the token's URI is in the disk's own header."""
    device = [*line.split(), ""][1]
    try:
        done = fewer_rights.run(
            ["cryptsetup", "luksDump", "--dump-json-metadata", "--", device], 30
        )
    except subprocess.TimeoutExpired:
        raise BadInput(f"cryptsetup does not answer for {device}.") from None
    if done.returncode:
        raise BadInput(f"The header of {device} cannot be read.")
    return done.stdout


def _faults(service: _Service, line: str) -> Iterator[tuple[str, str]]:
    text = _spelled_out(line)
    # MIT Kerberos 1.20 loads OpenSC where no module is named.
    options = re.search(r"pkinit_identities\s*=\s*\"?PKCS11:([^\"]*)", text)
    is_default = options and all(
        "=" in each and not each.startswith("module_name=")
        for each in filter(None, options[1].strip().split(":"))
    )
    if _LIBRARY.search(text) or is_default:
        library = library_paths.stable(p11_kit.MACHINES, for_everyone=True).path
        yield "loads OpenSC's library", service.library_fix.format(library)
    if _MODULE_IN_URI.search(text):
        yield "names OpenSC in a URI", "Take library-* and module-name out of the URI."
    if _OLD_LABEL.search(text):
        yield "has an older OpenSC's label", "Take the token's from `p11tool --list-token-urls`."
    is_theirs, is_ours = _NAMES.search(text), _OUR_NAMES.search(text)
    if not (is_theirs or is_ours):
        return
    has_their_names, table = settings.load(service.program, True).opensc_names, ""
    if service.program:
        table = f" To change no other service, put it under [program.{service.program}]."
    if is_theirs and not has_their_names:
        fix = f"Put `opensc_names = true` in {_SETTINGS}.{table}"
        yield "has OpenSC's names for the token", fix
    if is_ours and has_their_names:
        fix = f"Put `opensc_names = false` in {_SETTINGS}.{table}"
        yield "has pivp11's names for the token, which opensc_names hides", fix


def _in_file(service: _Service, file: Place) -> Iterator[Finding]:
    for number, line in _lines(file):
        if "pkcs11-uri=auto" in line:
            if os.geteuid() != 0:
                raise PermissionError  # the disk's header is root's
            try:
                line += _enrolled(line)
            except (OSError, BadInput):
                detail = f"{service.title}, {file} line {number}: cryptsetup cannot read its header"
                fix = f"If it was enrolled under OpenSC, put `opensc_names = true` in {_SETTINGS}."
                yield Finding(_CHECK, Level.WARNING, detail, fix)
        for fault, fix in _faults(service, line):
            detail = f"{service.title}, {file} line {number}: {fault}"
            yield Finding(_CHECK, Level.WARNING, detail, fix)


def findings() -> Iterator[Finding]:
    found, closed = list[Finding](), list[str]()

    @contextmanager
    def reading(service: _Service) -> Iterator[None]:
        try:
            yield
        except PermissionError:
            closed.append(service.title)
        except (OSError, BadInput) as problem:
            found.append(Finding(_CHECK, Level.WARNING, sentence(problem), "Look at it yourself."))

    for service in _SERVICES:
        patterns, seen = [f"/etc/{each}" for each in service.patterns], set[Place]()
        for pattern in patterns:  # which grows: a file that cannot be read must hide no other
            files = []
            with reading(service):
                files = [each for each in includes.matching(pattern) if each not in seen]
            seen.update(files)
            if len(seen) > _MOST_FILES:
                detail = f"{service.title} has more than {_MOST_FILES} files, so some were not read"
                found.append(Finding(_CHECK, Level.WARNING, detail, "Look at them yourself."))
                break
            for file in files:
                with reading(service):
                    found += _in_file(service, file)
                    if service.include:
                        patterns += includes.included(file, service.include, service.folder)
    yield from found
    if closed:
        titles = ", ".join(dict.fromkeys(closed))
        yield Finding(_CHECK, Level.OK, f"not looked for in root's files for {titles}; use sudo")
    elif not found:
        yield Finding(_CHECK, Level.OK, "no service names it")
