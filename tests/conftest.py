import fcntl
import gc
import os
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest

pytest.register_assert_rewrite("support")

from pivp11.virtual import state as card_state  # noqa: E402
from support import cards, engines, outside, quick, sandbox, tools  # noqa: E402
from support.http import web_server  # noqa: E402
from support.p11 import Module  # noqa: E402
from support.pcscd import Pcscd  # noqa: E402


def pytest_configure(config):
    if not hasattr(config, "workerinput"):
        config.add_cleanup(outside.start())
        with suppress(OSError):  # `isolated` reports it
            sandbox.gain_rights()


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out the slow tests")


def pytest_ignore_collect(collection_path, config):
    return (config.option.quick and collection_path.resolve() in quick.SLOW_PATHS) or None


def pytest_collection_modifyitems(config, items):
    if config.option.quick:
        items[:] = [test for test in items if quick.SLOW_FIXTURES.isdisjoint(test.fixturenames)]


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks every module and test again
    gc.set_threshold(20_000)


def pytest_xdist_auto_num_workers(config):
    """Many tests wait, for pcscd to notice a card or for a browser. The quick ones do not."""
    return len(os.sched_getaffinity(0)) + (0 if config.option.quick else 2)


@pytest.fixture(scope="session", autouse=True)
def isolated():
    os.environ.pop("PCSCLITE_CSOCK_NAME", None)
    try:
        sandbox.enter()
    except OSError:
        os.environ["PCSCLITE_CSOCK_NAME"] = os.devnull
        return False
    return True


@pytest.fixture(scope="session")
def users_environment():
    return dict(os.environ)


@pytest.fixture(autouse=True)
def home(users_environment, tmp_path, monkeypatch):
    """Each test has an empty home, and works in its own folder."""
    for name in list(os.environ):
        if name.startswith(("PIVP11_", "XDG_", "SSH_")) or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    (tmp_path / "home").mkdir()
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    engines.note_earlier_engines()
    return tmp_path / "home"


@pytest.fixture
def in_memory(isolated, home, tmp_path):
    """For a test that repeats a job thousands of times, and would mostly wait for the disk."""
    if isolated:
        tools.run("mount", "-t", "tmpfs", "-o", "mode=700", "none", tmp_path)
        home.mkdir()
        os.chdir(tmp_path)
    yield
    if isolated:
        tools.run("umount", "--lazy", tmp_path)


@pytest.fixture
def as_root():
    if os.geteuid() != 0:
        pytest.skip("only root can act as two users, or for the machine")


@pytest.fixture
def public(isolated, as_root):
    """A folder of root's that other users can enter, and where set-uid programs work."""
    if not isolated:
        tools.missing("a mount namespace")
    folder = Path(tempfile.mkdtemp(dir="/run"))
    tools.run("mount", "-t", "tmpfs", "-o", "mode=755", "none", folder)
    yield folder
    tools.run("umount", "--lazy", folder)


@pytest.fixture
def private_etc(isolated):
    """Keeps root's `setup` out of the real /etc and /usr/local/lib."""
    if not isolated:
        tools.missing("a mount namespace")
    covered = ("/etc", "/usr/local/lib") if os.geteuid() == 0 else ()
    for folder in covered:
        upper, work = (tempfile.mkdtemp(dir="/run") for _ in range(2))
        os.chmod(upper, 0o755)
        layers = f"lowerdir={folder},upperdir={upper},workdir={work}"
        tools.run("mount", "-t", "overlay", "-o", layers, "overlay", folder)
    yield
    for folder in covered:
        tools.run("umount", "--lazy", folder)


@pytest.fixture
def online(users_environment):
    """Runs an installer where it can reach the user's package index."""

    def call(*command, **variables):
        env = users_environment | {name: str(value) for name, value in variables.items()}
        options = {"env": env, "capture_output": True, "text": True}
        done = outside.run(command, **options)
        assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]

    return call


@pytest.fixture
def built_package(isolated, online, tmp_path_factory):
    """The folder that has the Debian package, and in `package` its files."""
    tools.need("dh")
    if not isolated:
        tools.missing("a mount namespace")
    shared = tmp_path_factory.getbasetemp()
    shared = shared.parent if "PYTEST_XDIST_WORKER" in os.environ else shared
    with open(shared / "package.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (shared / "package").exists():
            online("sh", tools.ROOT / "packaging/build-deb", shared)
            tools.run("dpkg", "--extract", *shared.glob("pivp11_*.deb"), shared / "package")
            # As `postinst` does. Without it, every start would compile the engine.
            compiling = "-I", "-m", "compileall", "-qq", "-x", "/olefile2.py"
            tools.run("/usr/bin/python3", *compiling, shared / "package/usr/lib/pivp11")
    return shared


@pytest.fixture
def machine(tmp_path):
    """Gives the variables under which the command finds these programs, and no other."""

    def having(*programs):
        (folder := tmp_path / "bin").mkdir(exist_ok=True)
        for name in programs:
            (folder / name).symlink_to(shutil.which(name) or shutil.which("false"))
        return {"PATH": folder}

    return having


@pytest.fixture
def configure(home):
    def write(text):
        path = home / ".config/pivp11/config.toml"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(text.encode() if isinstance(text, str) else text)
        return path

    return write


@pytest.fixture
def stopped_pcscd(isolated, tmp_path):
    if not isolated:
        tools.missing("a mount and network namespace")
    service = Pcscd(tmp_path)
    yield service
    service.stop()


@pytest.fixture
def pcscd(stopped_pcscd):
    return stopped_pcscd.start()


@pytest.fixture
def insert(pcscd):
    """Puts a card, or a card with that state, in a real PC/SC reader."""

    def put(card=None, index=0):
        return pcscd.insert(card if hasattr(card, "transmit") else cards.Card(card), index)

    return put


@pytest.fixture
def embed(tmp_path, monkeypatch):
    """Makes a card's state the one that PIVP11_VIRTUAL_CARD names."""

    def put(state=None):
        state = state or cards.issue()
        card_state.save(state, tmp_path / "card.json")
        monkeypatch.setenv("PIVP11_VIRTUAL_CARD", str(tmp_path / "card.json"))
        return state

    return put


@pytest.fixture(params=["embedded", "separate"])
def route(request, home, monkeypatch):
    """Each way to the engine, for this process and for the hosts that it starts."""
    monkeypatch.setenv("PIVP11_ENGINE", request.param)
    return request.param


@pytest.fixture
def p11():
    """The built library, not yet initialised."""
    module = Module()
    yield module
    module.code("Finalize", None)


@pytest.fixture(scope="session")
def c_host(tmp_path_factory):
    return tools.compile_c(tools.ROOT / "tests/c/host.c", tmp_path_factory.mktemp("c") / "host")


@pytest.fixture
def web():
    with web_server() as server:
        yield server
