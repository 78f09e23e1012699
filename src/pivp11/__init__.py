"""A PKCS#11 module for PIV cards, the CAC and PIV tokens. Only `module_path` is public."""

import os

__all__ = ["module_path"]
__version__ = "0.3.0"


def module_path() -> str:
    """The absolute path of the PKCS#11 library."""
    return os.path.join(os.path.dirname(os.path.abspath(__file__)), "libpivp11.so")
