"""Builds the PKCS#11 library from p11shim/ with cffi. `pip install .` runs this."""

import json
import os
import re
import sys
import sysconfig
from pathlib import Path

from cffi import FFI
from setuptools import Extension
from setuptools.command.build_ext import build_ext

SHIM = Path(__file__).resolve().parent / "p11shim"
PYTHON = f"python{sysconfig.get_config_var('LDVERSION')}"

START = "from pivp11.cryptoki.abi import dispatch; dispatch.attach()"


def libpython_folder() -> str:
    """Where the shared libpython is. Ends the build, with the reason, if it cannot work."""
    if sys.platform != "linux" or sys.implementation.name != "cpython":
        sys.exit("pivp11 cannot be built: it needs CPython on Linux.")
    folder = sysconfig.get_config_var("LIBDIR")
    if not Path(folder, f"lib{PYTHON}.so").exists():
        sys.exit(
            f"pivp11 cannot be built: it embeds Python, and {sys.executable} has no shared "
            f"libpython (lib{PYTHON}.so is not in {folder}). On Debian or Ubuntu install "
            f"{PYTHON}-dev; elsewhere use a Python that was configured with --enable-shared."
        )
    return folder


def engine_declarations() -> str:
    """One `extern "Python"` declaration for each row of functions.h."""
    rows = re.findall(r"^FORWARD\((\w+),\s*(\([^)]*\))", (SHIM / "functions.h").read_text(), re.M)
    return "\n".join(f'extern "Python" CK_RV engine_{name}{params};' for name, params in rows)


def write_source(path: Path) -> None:
    ffi = FFI()
    ffi.cdef((SHIM / "types.h").read_text())
    ffi.cdef("int pivp11_owns_python(void); int pivp11_privileged(void);")
    ffi.cdef("void pivp11_defer(uintptr_t exception);")
    ffi.cdef(engine_declarations())
    ffi.embedding_api("")
    ffi.embedding_init_code(START)
    ffi.set_source("_pivp11_shim", '#include "start.c"\n#include "exports.c"')
    ffi.emit_c_code(str(path))


def c_string(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def extension() -> Extension:
    return Extension("pivp11.libpivp11", sources=[])


class BuildLibrary(build_ext):
    def get_ext_filename(self, fullname: str) -> str:
        if not fullname.endswith("libpivp11"):
            return super().get_ext_filename(fullname)
        # No Python tag in the name: people save this path in browser profiles and ssh configs.
        return os.path.join(*fullname.split(".")) + ".so"

    def build_extension(self, ext: Extension) -> None:
        folder = libpython_folder()
        if ext.sources:  # an ordinary extension module
            super().build_extension(ext)
            return
        source = Path(self.build_temp, "libpivp11.c")
        source.parent.mkdir(parents=True, exist_ok=True)
        write_source(source)
        ext.sources = [str(source)]
        ext.include_dirs = [str(SHIM)]
        ext.libraries = [PYTHON, "dl", "pthread"]
        ext.library_dirs = ext.runtime_library_dirs = [folder]
        ext.define_macros = [
            ("_CFFI_NO_LIMITED_API", None),
            ("BUILD_PYTHON", c_string(sys.executable)),
            ("BUILD_PACKAGES", c_string(sysconfig.get_path("platlib"))),
        ]
        # Python cannot be unloaded, so neither can we.
        ext.extra_link_args = ["-Wl,-z,nodelete", f"-Wl,--version-script={SHIM / 'exports.map'}"]
        self.force = True
        super().build_extension(ext)
