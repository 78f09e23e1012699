"""Fails if `setup` or `doctor` could reach a file by any other way than system/places.py.

Usage: file_access.py SOURCE_FOLDER

It works by a list of what is allowed, so a new way to open a file fails until it is judged here.
"""

import ast
import re
import sys
from fnmatch import fnmatchcase
from pathlib import Path, PurePath

CHECKED = "integrate/**/*.py", "cli/use/setup/*.py", "cli/use/doctor.py"
HARMLESS = """
    collections.* contextlib.ExitStack contextlib.closing contextlib.contextmanager
    contextlib.suppress dataclasses.* datetime.* difflib.* enum.* functools.* html.escape
    html.unescape itertools.* json.dumps json.loads re.* shlex.* struct.* time.* typing.*
    fnmatch.fnmatchcase urllib.parse.unquote zlib.crc32
    platform.python_version pathlib.PurePath subprocess.TimeoutExpired
    sys.argv sys.executable sys.exit sys.stdin sys.stdin.isatty
    os.environ os.environ.get os.fsdecode os.fsencode os.getcwd os.geteuid os.path.abspath
    os.path.basename os.path.dirname os.path.expanduser os.path.isabs os.path.join
    click.Choice click.Path click.UsageError click.argument click.command click.confirm click.option
"""
ON_DESCRIPTORS = (
    "fcntl.LOCK_* fcntl.lockf os.close os.fstat os.fsync os.ftruncate os.pread os.pwrite"
)
# Our own modules that open files, with their parts that open none, or only through places.
OURS = """
    pivp11.system.places.* pivp11.system.fewer_rights.* pivp11.system.environment.get
    pivp11.system.environment.users_socket pivp11.system.log.SERVED
    pivp11.system.settings.Settings pivp11.system.settings.load
    pivp11.system.settings.machines_files
    pivp11.virtual.state.dump pivp11.cli.common.output.say*
    pivp11.cli.common.output.table pivp11.cli.common.output.*_option
    pivp11.cli.common.card.command_settings pivp11.cli.common.card.reader_option
    pivp11.cli.common.editing.confirm
"""
ALSO = {
    "nss.py": "ctypes.*",  # which is given only a copy
    "sqlite_rows.py": "sqlite3.*",  # and so is this
    "installed.py": "shutil.which",  # in the caller's own PATH, and it opens nothing
    # The files of --trust and --password-file are the caller's own choice, and may be pipes.
    "cli/use/setup/__init__.py": "pathlib.Path pivp11.cli.common.secrets.secret_file_option",
    "roots.py": "pathlib.Path pivp11.cli.common.secrets.ask",
    "trust.py": "pathlib.Path pivp11.keys.files.ca_bundles.read",
}
BUILT_IN = {"open", "__import__", "eval", "exec"}
# Whatever the object is. Those that are left out are also the names of harmless things.
METHODS = set(dir(Path)) - set(dir(PurePath)) - {"group", "owner", "replace", "home", "expanduser"}
OPENS_FILES = re.compile(r"\bopen\(|\bfiles\.|^def (read|write)\(path: Location", re.M)


def dotted(node, imported):
    if isinstance(node, ast.Attribute):
        return (base := dotted(node.value, imported)) and f"{base}.{node.attr}"
    return imported.get(node.id) if isinstance(node, ast.Name) else None


def imported_names(tree):
    names = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            for each in node.names:
                names[each.asname or each.name] = f"{node.module}.{each.name}"
        elif isinstance(node, ast.Import):
            for each in node.names:
                first = each.name.partition(".")[0]
                names[each.asname or first] = each.name if each.asname else first
    return names


def opens_files(name, source):
    """Whether a name of ours is in a module that does. Those that are checked do not."""
    parts = name.split(".")
    modules = (source.joinpath(*parts[:count]).with_suffix(".py") for count in range(2, 6))
    texts = (path.read_text() for path in modules if path.is_file() and parts[1] != "integrate")
    return any(map(OPENS_FILES.search, texts))


def faults(path, source):
    tree = ast.parse(path.read_text())
    imported = imported_names(tree)
    also = (names for file, names in ALSO.items() if path.match(file))
    allowed = " ".join([HARMLESS, ON_DESCRIPTORS, OURS, *also]).split()
    inner = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
    for node in ast.walk(tree):
        name = dotted(node, imported)
        if name and id(node) not in inner:
            is_safe = name.startswith("pivp11.") and not opens_files(name, source)
            if not is_safe and not any(fnmatchcase(name, each) for each in allowed):
                yield node, name
        if isinstance(node, ast.Name) and node.id in BUILT_IN:
            yield node, node.id
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            method = node.func.attr
            if method in METHODS or (method == "replace" and len(node.args) == 1):
                yield node, f".{method}()"


def main(source):
    paths = [path for pattern in CHECKED for path in (source / "pivp11").glob(pattern)]
    found = {
        f"{path}:{node.lineno}: {what} may reach a file; use pivp11.system.places"
        for path in paths
        for node, what in faults(path, source)
    }
    return "\n".join(sorted(found)) or (None if paths else f"{source} has nothing to check")


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
