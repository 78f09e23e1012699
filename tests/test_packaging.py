"""Installs outside the checkout: with pip, pipx and uv, and as a Debian package."""

import re
import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path

import click
import pytest

from pivp11.cli.main import main
from support import outlook, pki, su, traps
from support.checks import tool_signs
from support.engines import probe_served_as_by_0_2_0
from support.mail import sealed
from support.pst import pst
from support.tools import MODULE, ROOT, missing, opensc, pkcs11_tool, run

OURS = f"3.{sys.version_info.minor}"
TOOLS = Path(sys.executable).parent
HOSTILE = {"PATH": "/nowhere", "PYTHONHOME": "/nowhere", "PYTHONPATH": "/nowhere", "LC_ALL": "C"}
# Which installs sooner. Other tests have the optimised library, and bytecode.
UNOPTIMISED = {"CFLAGS": "-O0", "PIP_COMPILE": "0"}
LOAD = """
import ctypes, sys
library = ctypes.CDLL(sys.argv[1])
session = ctypes.c_ulong()
print(library.C_Initialize(None), library.C_OpenSession(0, 4, None, None, ctypes.byref(session)),
      library.C_Login(session, 1, b"123456", 6))
"""


@pytest.fixture
def find_python(users_environment):
    def find(version):
        name = f"bin/python{version}"
        if version == OURS:
            return Path(sys.base_prefix, name)
        pyenv = Path(users_environment.get("PYENV_ROOT", users_environment["HOME"] + "/.pyenv"))
        found = [*pyenv.glob(f"versions/{version}.*/{name}"), *Path("/usr").glob(name)]
        return found[0] if found else missing(f"Python {version}")

    return find


@pytest.fixture
def install(online, tmp_path):
    """Returns the installed command."""
    online = partial(online, **UNOPTIMISED)

    def call(installer, python, what):
        top = tmp_path / f"café {installer}"
        if installer == "pip":
            run(python, "-m", "venv", top)
            online(top / "bin/pip", "install", what)
        elif installer == "pipx":
            folders = {f"PIPX_{name.upper()}_DIR": top / name for name in ("bin", "man")}
            options = "--python", python, "--backend", "pip"
            online(TOOLS / "pipx", "install", *options, what, PIPX_HOME=top, **folders)
        else:
            folders = {"UV_TOOL_DIR": top / "tools", "UV_TOOL_BIN_DIR": top / "bin"}
            options = "--python", python, "--no-cache", "--no-python-downloads"
            online(TOOLS / "uv", "tool", "install", *options, what, **folders)
        return top / "bin/pivp11"

    return call


@pytest.fixture
def source(tmp_path):
    unwanted = ".*", "build", "*.so", "pivp11-probe", "*.deb", "*.egg-info", "__pycache__"
    return shutil.copytree(ROOT, tmp_path / "source", ignore=shutil.ignore_patterns(*unwanted))


def check_installation(command, python, state):
    module = run(command, "module-path").out.strip()
    assert module.startswith(str(command.parents[1]))
    assert "The budget is approved." in run(command, "demo").out
    for route in ("embedded", "separate"):
        tool_signs(state, "9A", "01", module=module, env=HOSTILE | {"PIVP11_ENGINE": route})
    assert run(python, "-c", LOAD, module).out == "0 0 0\n"
    assert "tokens 1" in run(Path(module).with_name("pivp11-probe"), module).out


@pytest.mark.parametrize(
    ("version", "installer"), [("3.11", "pip"), ("3.12", "pipx"), ("3.13", "uv")]
)
def test_installing_from_a_git_url(find_python, install, source, embed, version, installer):
    python = find_python(version)
    identity = "-c", "user.name=test", "-c", "user.email=test@pivp11.example"
    for step in (["init"], ["add", "."], [*identity, "commit", "-m", "test"]):
        run("git", *step, cwd=source)
    command = install(installer, python, f"git+file://{source}")
    shutil.rmtree(source)
    check_installation(command, python, embed())


@pytest.mark.timeout(600)
def test_a_wheel_works_after_auditwheel(find_python, online, install, source, embed, tmp_path):
    python = find_python(OURS)
    # By way of a source distribution, in an environment that is gone afterwards.
    online(
        TOOLS / "uv",
        "build",
        "--no-cache",
        "--python",
        python,
        "-o",
        tmp_path,
        source,
        **UNOPTIMISED,
    )
    shutil.rmtree(source)
    (built,) = tmp_path.glob("*.whl")
    run(TOOLS / "auditwheel", "repair", built, env={"PATH": f"{TOOLS}:/usr/bin"})
    (wheel,) = tmp_path.glob("wheelhouse/*manylinux*.whl")
    state = embed()
    for installer in ("pip", "pipx", "uv"):
        check_installation(install(installer, python, wheel), python, state)


def command_paths(command, path):
    yield path
    if isinstance(command, click.Group):
        for name in command.list_commands(None):
            if not (below := command.get_command(None, name)).hidden:
                yield from command_paths(below, f"{path} {name}")


@pytest.fixture
def package(built_package):
    """The start of a command line that has the package laid over /usr, and `added` over that.

    `make test-deb` installs it in a fresh root.
    """
    Path("added").mkdir()
    script = 'mount -t overlay -o "lowerdir=added:$0/package/usr:/usr" overlay /usr && exec "$@"'
    return "unshare", "--mount", "sh", "-c", script, built_package


@pytest.mark.timeout(600)
def test_su_takes_a_card_through_pam_pkcs11_and_nothing_of_the_caller(package, insert, public):
    agency = pki.Agency()
    card = insert(agency.card(holder="root"))
    trap = traps.lay(public / "trap")
    others = Path("added/lib/python3/dist-packages")
    others.mkdir(parents=True)
    (others / "other.pth").write_text(trap.code)
    command = *package, *su.with_card_login(agency, "/usr/lib/pivp11/pivp11/libpivp11.so", trap)
    done = run(*command, "/usr/bin/id -u", stdin=b"123456\n")
    assert done.out.endswith("0\n") and card.pins == ["123456"] and not trap.was_sprung
    assert run(*command, "/usr/bin/id -u", stdin=b"654321\n", code=1).out.count("0\n") == 0
    run(*package, "/usr/bin/python3", "-c", "")
    assert trap.was_sprung


@pytest.mark.timeout(600)
def test_the_debian_package(package, embed):
    def installed(*command, **variables):
        return run(*package, *command, env={"PATH": "/usr/bin"} | variables)

    module = installed("pivp11", "module-path").out.strip()
    assert module == "/usr/lib/pivp11/pivp11/libpivp11.so"
    assert "The budget is approved." in installed("pivp11", "demo", PYTHONPATH="/nowhere").out
    embed()
    for route in ("embedded", "separate"):
        signing = "p11tool", "--login", "--test-sign", "pkcs11:manufacturer=pivp11;id=%01"
        assert installed(*signing, GNUTLS_PIN="123456", PIVP11_ENGINE=route).err.count("ok") >= 3
    assert " 0 failed, 0 skipped" in installed("pivp11", "selftest", PIVP11_PIN="123456").out
    script = "import pivp11, sys; sys.argv.append(pivp11.module_path())" + LOAD
    assert installed("python3", "-c", script).out == "0 0 0\n"

    Path("root.crt").write_bytes(pki.Agency().root.public_bytes(pki.PEM))
    Path("profile").mkdir()
    trusting = "setup", "firefox", "--profile", "profile", "--trust", "root.crt"
    assert "Trusted Agency Root" in installed("pivp11", *trusting).out

    secret = outlook.smime("x", sealed(1, "-outform", "DER"))
    Path("a.pst").write_bytes(pst(("Inbox", [secret] * 200)))
    opening = "decrypt", "a.pst", "-o", "opened", "--key", "key.pem", "--jobs", "2"
    assert "200 opened" in installed("pivp11", *opening).out

    extras = "import olefile, pyhanko_certvalidator"
    installed("python3", "-S", "-c", extras, PYTHONPATH="/usr/lib/pivp11")
    page = installed("man", "--warnings", "pivp11", MANWIDTH="200")
    assert "warning" not in page.err
    for path in command_paths(main, "pivp11"):
        assert re.search(rf"^ +{path} \[OPTIONS\]", page.out, re.M), path
    completing = (
        ". /usr/share/bash-completion/completions/pivp11; COMP_WORDS=(pivp11 history ro);"
        "COMP_CWORD=2; _pivp11_completion pivp11; echo $COMPREPLY"
    )
    assert installed("bash", "-c", completing).out == "rotate\n"


@pytest.mark.timeout(600)
def test_the_package_ships_the_users_socket(package, embed, monkeypatch):
    embed()
    units = "/usr/lib/systemd/user"
    monkeypatch.setenv("XDG_RUNTIME_DIR", runtime := tempfile.mkdtemp(dir="/run"))
    enabled = run(*package, "cat", f"{units}/sockets.target.wants/pivp11-serve.socket").out
    address = re.search(r"ListenStream=(.*)", enabled)[1].replace("%t", runtime)
    both = (f"{units}/pivp11-serve.{kind}" for kind in ("socket", "service"))
    assert not run(*package, "systemd-analyze", "--user", "verify", *both).err
    start = re.search(r"ExecStart=(.*)", run(*package, "cat", f"{units}/pivp11-serve.service").out)
    script = f"""
        systemd-socket-activate -l {address} {start[1]} & trap 'kill $!' EXIT
        until [ -S {address} ]; do sleep 0.1; done
        PIVP11_SOCKET={address} p11tool --list-tokens
        PIVP11_LOG=stderr p11tool --login --test-sign 'pkcs11:manufacturer=pivp11;id=%01'
        pivp11 setup service
        pivp11 setup service --undo"""
    done = run(*package, "sh", "-ec", script, env={"PATH": "/usr/bin", "GNUTLS_PIN": "123456"})
    assert "comes from `pivp11 serve`" in done.err and "C_Sign: CKR_OK" in done.err
    assert done.out.count("systemctl --user mask") == 2 and not Path("home/.config").exists()


@pytest.mark.timeout(600)
def test_the_package_gives_engines_to_a_server_that_runs_on_after_the_upgrade(package, embed):
    embed()
    script = "/usr/lib/pivp11/pivp11/cryptoki/abi/separate.py"
    assert "tokens 1" in probe_served_as_by_0_2_0([*package, "/usr/bin/python3"], script)


@pytest.mark.timeout(600)
def test_the_package_says_what_to_do_beside_opensc(as_root, package, private_etc):
    opensc()
    run("dpkg", "--control", *package[-1].glob("pivp11_*.deb"), "control")
    assert "/usr/share/p11-kit/modules" in Path("control/triggers").read_text()
    told = run(*package, "control/postinst", "triggered").err
    for line in re.findall(r"For pivp11: +sudo (.*)", told):
        run(*package, *line.split(), env={"PATH": "/usr/bin"})
    assert "opensc" in told and "opensc" not in run(*package, "p11-kit", "list-modules").out
    assert not run(*package, "control/postinst", "triggered").err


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
