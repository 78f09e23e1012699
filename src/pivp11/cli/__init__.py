"""The pivp11 command."""

import os
import sys


def _keep_root_apart() -> None:
    """Under sudo, and before anything has loaded OpenSSL."""
    # Root's bytecode in a user's installation would keep that user from removing it.
    sys.dont_write_bytecode |= os.stat(__file__).st_uid != 0
    from pivp11.system.places import Place

    # `setup openssl` has users set the first of these, to a file that names libraries.
    for name in ("OPENSSL_CONF", "OPENSSL_CONF_INCLUDE", "OPENSSL_ENGINES", "OPENSSL_MODULES"):
        try:
            is_roots = not (os.environ.get(name) and Place(os.environ[name]).facts().weak_spot)
        except OSError:
            is_roots = False
        if not is_roots:
            del os.environ[name]


if os.geteuid() == 0:
    _keep_root_apart()
