"""What this installation is made of."""

import os
import sys

from pivp11.system.places import Place

PACKAGE = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
DEPENDENCIES = ("asn1crypto", "cffi", "cryptography", "Cryptodome", "smartcard")  # of the engine


def weak_spot() -> str | None:
    """A file that a host would load, and that somebody other than root can change."""
    from importlib.util import find_spec

    specs = filter(None, map(find_spec, (*DEPENDENCIES, "_cffi_backend")))
    needed = [(spec.submodule_search_locations or [spec.origin or ""])[0] for spec in specs]
    prefix = os.path.dirname(os.path.dirname(sys.executable))
    python = sys.executable, f"{prefix}/pyvenv.cfg", os.path.dirname(os.__file__)
    others = "site-packages", "dist-packages", "test"
    spots = (Place(path).weak_spot_below(others) for path in (PACKAGE, *python, *needed))
    return next(filter(None, spots), None)
