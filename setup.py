"""Hands the libraries that build_ffi.py describes to setuptools."""

import runpy
from pathlib import Path

from setuptools import Extension, setup

build_ffi = runpy.run_path(str(Path(__file__).with_name("build_ffi.py")))
constant_time = Extension(
    "pivp11.keys.operations._constant_time", ["src/pivp11/keys/operations/_constant_time.c"]
)
rights = Extension("pivp11.system._rights", ["src/pivp11/system/_rights.c"])
setup(
    ext_modules=[*build_ffi["extensions"](), constant_time, rights],
    cmdclass={"build_ext": build_ffi["BuildLibrary"]},
)
