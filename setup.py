"""Hands the library that build_ffi.py describes to setuptools."""

import runpy
from pathlib import Path

from setuptools import setup

build_ffi = runpy.run_path(str(Path(__file__).with_name("build_ffi.py")))
setup(ext_modules=[build_ffi["extension"]()], cmdclass={"build_ext": build_ffi["BuildLibrary"]})
