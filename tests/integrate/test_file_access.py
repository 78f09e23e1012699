"""The part of `make lint` that keeps setup and doctor to one way of opening files."""

import shutil
import sys
from pathlib import Path

from support.tools import ROOT, run

WAYS = [
    "open(path)",
    "path.read_text()",
    "path.exists()",
    "path.replace(path)",
    "import os.path; os.path.realpath(path)",
    "from os import stat as look; look(path)",
    "import shutil; shutil.copy(path, path)",
    "import subprocess; subprocess.run(['cat', path])",
    "import configparser; configparser.RawConfigParser().read(path)",
    "import click; click.File()",
    "from pivp11.system import files; files.read(path, 1)",
    "from pivp11.keys.files.formats import read_keys; read_keys(path)",
]


def test_each_other_way_to_a_file_is_found():
    shutil.copytree(ROOT / "src", "src", ignore=shutil.ignore_patterns("*.so", "__pycache__"))
    check = sys.executable, ROOT / ".ci/file_access.py", "src"
    run(*check)
    Path("src/pivp11/integrate/new.py").write_text("\n".join(WAYS))
    Path("src/pivp11/cli/use/setup/new.py").write_text(WAYS[0])
    found = {line.partition(": ")[0] for line in run(*check, code=1).err.splitlines()}
    expected = {f"src/pivp11/integrate/new.py:{number + 1}" for number in range(len(WAYS))}
    assert found == {*expected, "src/pivp11/cli/use/setup/new.py:1"}
