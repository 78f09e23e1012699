"""Writes the units of the user's socket into a folder, as `pivp11 setup service` has them."""

import sys
from pathlib import Path

from pivp11.integrate.setup import user_service

folder = Path(sys.argv[1])
folder.mkdir(parents=True)
for name, lines in user_service.units("/usr/bin/pivp11").items():
    (folder / name).write_text("\n".join([*lines, ""]))
