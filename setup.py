"""Builds the compiled kernels. PSOMH_DEBUG=1 restores bounds checks; see docs/building.md."""

import multiprocessing
import os
import sys
from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, setup

DEBUG = os.environ.get("PSOMH_DEBUG") == "1"
CORE = Path("psomh/_core")
NUMPY = Path(numpy.get_include()).parent
WINDOWS = sys.platform == "win32"
BUILD = "build/debug" if DEBUG else "build/release"
JOBS = min(os.cpu_count() or 1, 8)  # a container may see far more cores than it has memory for

# The two -fno options let loops with sqrt or a selection vectorise; neither changes a result.
RELEASE = ["-O3", "-fno-math-errno", "-fno-trapping-math", "-g0"]
FLAGS = ["/O2"] if WINDOWS else ["-O1", "-g1"] if DEBUG else RELEASE


def extension(module: str, source: Path) -> Extension:
    return Extension(
        module,
        [str(source)],
        include_dirs=[numpy.get_include(), str(CORE)],
        library_dirs=[str(NUMPY.parent / "random" / "lib"), str(NUMPY / "lib")],
        libraries=["npyrandom", "npymath"] + ([] if WINDOWS else ["m"]),
        define_macros=[("NPY_NO_DEPRECATED_API", "NPY_2_0_API_VERSION")],
        depends=[str(header) for header in source.parent.glob(f"{source.stem}*.h")],
        extra_compile_args=FLAGS,
    )


kernels = [
    extension(".".join(source.with_suffix("").parts), source)
    for source in sorted(CORE.rglob("*.pyx"))
]
# Memoryview support is compiled once and shared, which halves the build time and the wheel.
SHARED = "psomh._core._cython"

setup(
    ext_modules=cythonize(
        [*kernels, extension(SHARED, CORE / "_cython.c")],
        build_dir=BUILD,
        # Workers that are not forked would run this script again.
        nthreads=JOBS if multiprocessing.get_start_method() == "fork" else 0,
        shared_utility_qualified_name=SHARED,
        compiler_directives={
            "language_level": 3,
            "boundscheck": DEBUG,
            "initializedcheck": DEBUG,
            "show_performance_hints": not DEBUG,
            "wraparound": False,
            "cdivision": True,
            "cpow": True,
            "auto_pickle": False,
        },
    ),
    options={"build_ext": {"parallel": JOBS}} | ({"build": {"build_base": BUILD}} if DEBUG else {}),
)
