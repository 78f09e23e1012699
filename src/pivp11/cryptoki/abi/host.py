"""What a separate engine learns of its host before each C_Initialize. separate.c writes it."""

import os
from contextlib import suppress

from pivp11.system import environment

_VARIABLES = (b"PIVP11_", b"XDG_", b"PCSCLITE_", b"HOME=")


def adopt(description: bytes, is_child: bool) -> None:
    """A host that came through the user's socket says only what it is: it may be in a sandbox."""
    program, _, rest = description.partition(b"\0")
    loaded, _, rest = rest.partition(b"\0")
    libraries = set(map(os.fsdecode, loaded.splitlines()))
    if not is_child:
        environment.stand_in_for(os.fsdecode(program), os.isatty(2), libraries)
        return
    terminal, folder, *variables = rest.split(b"\0")
    environment.stand_in_for(os.fsdecode(program), bool(terminal), libraries)
    with suppress(OSError):
        os.chdir(folder)
    for name in list(os.environb):
        if (name + b"=").startswith(_VARIABLES):
            del os.environb[name]
    for variable in filter(None, variables):
        name, _, value = variable.partition(b"=")
        os.environb.setdefault(name, value)
