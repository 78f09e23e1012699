"""Installs outside the checkout, in each way and on each Python that this machine has."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from support import sandbox
from support.checks import tool_signs
from support.tools import MODULE, ROOT, pkcs11_tool, run

OURS = f"3.{sys.version_info.minor}"
LOAD = """
import ctypes, sys
library = ctypes.CDLL(sys.argv[1])
session = ctypes.c_ulong()
print(library.C_Initialize(None), library.C_OpenSession(0, 4, None, None, ctypes.byref(session)),
      library.C_Login(session, 1, b"123456", 6))
"""


@pytest.fixture
def pythons(users_environment):
    """One interpreter of each version, ours first."""
    pyenv = Path(users_environment.get("PYENV_ROOT", users_environment["HOME"] + "/.pyenv"))
    found = {OURS: Path(sys.base_prefix, f"bin/python{OURS}")}
    for version in ("3.11", "3.12", "3.13"):
        name = f"bin/python{version}"
        for path in (*pyenv.glob(f"versions/{version}.*/{name}"), *Path("/usr").glob(name)):
            found.setdefault(version, path)
    return found


@pytest.fixture
def pip(users_environment):
    def call(environment, *arguments):
        command = [environment / "bin/pip", *arguments]
        options = {"env": users_environment, "capture_output": True, "text": True}
        done = sandbox.outside.submit(subprocess.run, command, **options).result()
        assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]

    return call


@pytest.fixture
def source(tmp_path):
    copy = tmp_path / "source"
    ignored = shutil.ignore_patterns(".*", "build", "*.so", "*.egg-info", "__pycache__")
    return shutil.copytree(ROOT, copy, ignore=ignored)


def new_environment(python, path):
    run(python, "-m", "venv", path)
    return path


@pytest.mark.parametrize(
    ("version", "way"), [("3.11", "wheel"), ("3.12", "git"), ("3.13", "folder")]
)
def test_an_installed_library_works(pythons, pip, source, embed, tmp_path, version, way):
    python = pythons.get(version, pythons[OURS])
    target = new_environment(python, tmp_path / "café env")
    if way == "wheel":
        builder = new_environment(python, tmp_path / "builder")
        pip(builder, "wheel", "--no-deps", "-w", tmp_path, source)
        shutil.rmtree(builder)
        pip(target, "install", *tmp_path.glob("pivp11-*.whl"))
    elif way == "git":
        identity = "-c", "user.name=test", "-c", "user.email=test@pivp11.example"
        for step in (["init"], ["add", "."], [*identity, "commit", "-m", "test"]):
            run("git", *step, cwd=source)
        pip(target, "install", f"git+file://{source}")
    else:
        pip(target, "install", source)
    shutil.rmtree(source)
    module = run(target / "bin/pivp11", "module-path").out.strip()
    assert module.startswith(str(target))
    assert "The budget is approved." in run(target / "bin/pivp11", "demo").out
    hostile = {
        "PATH": "/nowhere",
        "PYTHONHOME": "/nowhere",
        "PYTHONPATH": "/nowhere",
        "LC_ALL": "C",
    }
    tool_signs(embed(), "9A", "01", module=module, env=hostile)
    other = new_environment(python, tmp_path / "other")
    assert run(other / "bin/python", "-c", LOAD, module).out == "0 0 0\n"


def test_a_broken_install_fails_every_call(embed, tmp_path):
    (tmp_path / "pivp11").mkdir()
    (tmp_path / "pivp11/__init__.py").write_text("raise RuntimeError('broken')")
    done = run(sys.executable, "-c", LOAD, MODULE, env={"PYTHONPATH": tmp_path})
    assert done.out == "5 400 400\n" and "broken" in done.err


def test_the_library_finds_itself_by_a_relative_path(embed):
    embed()
    assert (
        "Test Cardholder" in pkcs11_tool("-T", module="./libpivp11.so", cwd=Path(MODULE).parent).out
    )
