"""A process that stays outside the tests' namespaces, to run installers.

They need the user's package index. And pipx refuses a path with another's folder in it, which is
how root's folders look from inside a user namespace.
"""

import os
import subprocess
from multiprocessing import get_context
from multiprocessing.managers import BaseManager

_VARIABLE = "INSTALLER_PROCESS"


class _Manager(BaseManager):
    pass


_Manager.register("subprocess", lambda: subprocess, exposed=["run"])


def start():
    """Returns what stops it."""
    key = os.urandom(16)
    manager = _Manager(authkey=key, ctx=get_context("fork"))
    manager.start()
    os.environ[_VARIABLE] = f"{key.hex()} {manager.address}"
    return lambda: manager.shutdown()  # that alone would let the manager be collected


def run(command, **options):
    key, address = os.environ[_VARIABLE].split(" ", 1)
    manager = _Manager(address, bytes.fromhex(key))
    manager.connect()
    return manager.subprocess().run(command, **options)
