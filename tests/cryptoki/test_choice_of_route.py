"""Which route each host gets, and how the library finds its installation."""

import os
import shutil
import sys
import sysconfig
from pathlib import Path

import pytest

from support import cards
from support.checks import check_signature
from support.engines import LOG_IN, obeying, probe
from support.installation import Installation
from support.tools import MODULE, missing, need, python, run, system_file

OURS = f"python{sysconfig.get_python_version()}"
PACKAGE = Path(MODULE).parent

SIGN = """
import ctypes as c, sys
before = list(sys.path), set(sys.modules)
library, session, key, size = c.CDLL(sys.argv[1]), c.c_ulong(), c.c_ulong(), c.c_ulong(256)
identifier, out, words = c.c_byte(1), c.create_string_buffer(256), c.c_ulong * 3
assert not library.C_Initialize(None)
assert not library.C_OpenSession(0, 4, None, None, c.byref(session))
assert not library.C_Login(session, 1, b"123456", 6)
assert not library.C_FindObjectsInit(session, words(0x102, c.addressof(identifier), 1), 1)
assert not library.C_FindObjects(session, c.byref(key), 1, c.byref(c.c_ulong()))
assert not library.C_SignInit(session, words(0x40), key)
assert not library.C_Sign(session, b"data", 4, out, c.byref(size))
open("signature", "wb").write(out.raw)
print("separate" if before == (sys.path, set(sys.modules)) else "embedded")
"""


def route_in(interpreter, state, first="", **options):
    done = run(interpreter, "-c", first + SIGN, MODULE, **options)
    check_signature(state, "9A")
    assert done.err == ""
    return done.out.strip()


def route_of(library=MODULE, **options):
    route, _, tokens = probe(library, **options).out.splitlines()
    assert tokens == "tokens 1"
    return route.removeprefix("route ")


@pytest.fixture
def other_python(users_environment):
    def find(version):
        pyenv = Path(users_environment.get("PYENV_ROOT", users_environment["HOME"] + "/.pyenv"))
        name = f"bin/python{version}"
        found = [*pyenv.glob(f"versions/{version}.*/{name}"), *Path("/usr").glob(name)]
        return found[0] if found else missing(f"Python {version}")

    return find


def install(prefix, base=sys.base_prefix, version=OURS):
    return Installation(prefix, base, version).library


def test_the_library_needs_only_libc():
    needed = [line for line in run("readelf", "-d", MODULE).out.splitlines() if "NEEDED" in line]
    names = {line.partition("[")[2].partition(".so")[0] for line in needed}
    assert "libc" in names and names <= {"libc", "libdl", "libpthread"}


def test_only_our_own_python_has_the_engine_embedded(embed):
    assert (route_in(sys.executable, embed()), route_of()) == ("embedded", "separate")
    assert route_of(env={"PIVP11_ENGINE": "embedded"}) == "embedded"
    assert "must be embedded or separate" in probe(env={"PIVP11_ENGINE": "other"}).err


@pytest.mark.parametrize("version", ["3.10", "3.11", "3.12", "3.13"])
def test_any_other_python_signs_and_is_left_as_it_was(embed, other_python, version):
    assert route_in(other_python(version), embed()) == "separate"


def test_the_systems_python_keeps_its_own_cryptography(embed):
    system_file("python3/dist-packages/cryptography")
    assert route_in("/usr/bin/python3", embed(), "import cryptography.x509") == "separate"


def test_a_python_that_only_borrows_our_package_is_another(embed):
    base = Path(sys.base_prefix, "bin", OURS)
    assert route_in(base, embed(), env={"PYTHONPATH": PACKAGE.parent}) == "separate"


def test_embedding_in_another_version_is_refused_with_the_reason(other_python):
    script = "import ctypes, sys; print(ctypes.CDLL(sys.argv[1]).C_Initialize(None))"
    done = run(other_python("3.10"), "-c", script, MODULE, env={"PIVP11_ENGINE": "embedded"})
    assert done.out == "5\n" and "is not a running Python 3." in done.err


def test_a_host_can_start_its_own_python_after_signing(embed, c_host):
    embed()
    env = {
        "LIBPYTHON": system_file("libpython3.*.so.1.0"),
        "PYTHONHOME": "/usr",
        "MACRO": "import hashlib, ssl, sys; print('pivp11' in sys.modules, flush=True)",
    }
    assert run(c_host, MODULE, "python_later", env=env).out == "False\n"
    office = shutil.copy(c_host, Path("soffice.bin").resolve())
    with obeying(office) as host:  # it would rather fail now than crash later
        assert host("forbid_exec", "initialize", "has_python") == [0, 5, 0]
        assert "cannot start" in host.said()


@pytest.mark.parametrize("ban", ["forbid_clone", "forbid_exec", "punish_exec"])
def test_a_host_that_may_start_no_process_gets_the_engine_embedded(embed, c_host, ban):
    embed()
    with obeying(c_host) as host:
        assert host(ban, *LOG_IN, "sign", "finalize", *LOG_IN, "sign") == [0] * 10
        assert host("has_python") == [1] and host.said() == ""
    with obeying(c_host, env=os.environ | {"PIVP11_ENGINE": "separate"}) as host:
        assert host(ban, "initialize", "has_python") == [0, 5, 0]
        assert "cannot start" in host.said()


def test_starting_python_leaves_its_import_function_alone(embed, tmp_path):
    embed()
    library = install(tmp_path / "env")
    with open(library.parent / "cryptoki/abi/general.py", "a") as last_imported:
        last_imported.write("\nprint(__import__, flush=True)\n")
    said = probe(library, env={"PIVP11_ENGINE": "embedded"}).out
    assert said.startswith("<built-in function __import__>\nroute embedded")


def test_a_python_without_a_shared_library_gets_a_child(embed, tmp_path):
    embed()
    base = tmp_path / "base"
    for folder in ("bin", "lib"):
        (base / folder).mkdir(parents=True)
    shutil.copy(Path(sys.base_prefix, "bin", OURS), base / "bin")
    (base / "lib" / OURS).symlink_to(sysconfig.get_path("stdlib"))
    library = install(tmp_path / "env", base)
    assert route_of(library) == "separate"
    assert "no shared libpython" in probe(library, env={"PIVP11_ENGINE": "embedded"}, code=1).err


def test_a_private_folder_comes_before_the_systems_packages(embed, route, tmp_path):
    embed()
    folder = tmp_path / "private"
    shutil.copytree(PACKAGE, folder / "pivp11")
    (folder / "_cffi_backend.py").write_text("raise ImportError('the private one was chosen')")
    assert "the private one was chosen" in probe(folder / "pivp11/libpivp11.so", code=1).err


def test_a_link_works_from_anywhere(embed, route):
    embed()
    os.symlink(MODULE, "link.so")
    assert route_of("./link.so") == route


def test_a_copy_follows_its_installation_through_an_upgrade(embed, route, tmp_path):
    embed()
    copy = shutil.copy(MODULE, tmp_path)
    pattern = tmp_path / "env/lib/python3.*/site-packages/pivp11/libpivp11.so"
    Path("installation").write_text(f"# version 1\n/absent/libpivp11.so\n{copy}\n{pattern}\n")
    old = install(tmp_path / "env", version="python3.9")
    with open(old.parent / "__init__.py", "a") as marked:
        marked.write("\nos.write(2, b'the old one')\n")
    assert probe(copy).err == "the old one"
    shutil.copytree(PACKAGE, tmp_path / "env/lib/python3.99/site-packages/pivp11")
    assert probe(copy).err == "" and route_of(copy) == route


def test_a_copy_with_no_installation_and_no_socket_says_what_to_run(isolated, tmp_path):
    if not isolated:
        missing("a mount namespace")
    copy, host = shutil.copy(MODULE, tmp_path), shutil.copy(PACKAGE / "pivp11-probe", tmp_path)
    hide = 'mount -t tmpfs none "$0" && exec "$1" "$2"'
    done = run("unshare", "-m", need("sh"), "-c", hide, PACKAGE, host, copy, code=1)
    assert "Run `pivp11 setup` again" in done.err


@pytest.mark.parametrize("form", ["\ufeff{}\n", "# version 1\r{}\r", "\n\t{}  \r\n", "{}"])
def test_a_copy_reads_its_file_as_editors_save_it(tmp_path, form):
    copy, library = shutil.copy(MODULE, tmp_path), install(tmp_path / "env")
    Path("installation").write_bytes(form.format(library).encode())
    script = "import ctypes, sys; ctypes.CDLL(sys.argv[1]); print(open('/proc/self/maps').read())"
    assert str(library) in run(sys.executable, "-c", script, copy).out


def test_the_engine_knows_a_host_by_its_libraries(embed, route):
    embed(cards.issue(holder="Test Holder:A1"))
    label = "from support.p11 import Module; print(Module().start().token().label)"
    assert "Test Holder:A1" in python(label).out
    assert "Test Holder_A1" in python(f"import ctypes; ctypes.CDLL('libnss3.so'); {label}").out
