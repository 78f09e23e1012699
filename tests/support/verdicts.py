"""`pivp11 verify`, for tests."""

import json
from pathlib import Path

from pivp11.keys.files import pem
from pivp11.virtual.issuing import authority
from support.tools import PIN, cli

VERDICTS = {0: "valid", 1: "invalid", 3: "could not tell"}


def verify(*arguments, code, pin=PIN, online=False):
    """Offline unless asked: other people's certificates name real hosts."""
    options = "--json", *(() if online else ("--offline",)), *arguments
    report = json.loads(cli("verify", *options, code=code, env={"PIVP11_PIN": pin}).out)
    assert report["verdict"] == VERDICTS[code] and all(c["reason"] for c in report["checks"])
    return report["checks"]


def having(result, checks):
    return {each["check"]: each["reason"] for each in checks if each["result"] == result}


def trusting(ca, revoked=()):
    Path("root.pem").write_bytes(pem.encode("CERTIFICATE", authority.der(ca.root)))
    Path("list.crl").write_bytes(ca.crl(revoked))
    return "--trust", "root.pem", "--crl", "list.crl"
