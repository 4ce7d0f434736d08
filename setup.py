"""The Cython build. ZOOMSVD_CHECKED=1 turns bounds checks on."""

import os
from pathlib import Path

import numpy
from Cython.Build import cythonize
from setuptools import Extension, find_packages, setup

PACKAGE = "zoomsvd_stream"
FOLDERS = {f"{PACKAGE}._ext": "_ext", f"{PACKAGE}.consumers": "consumers"}
CHECKED = os.environ.get("ZOOMSVD_CHECKED") == "1"

extensions = [
    Extension(
        f"{PACKAGE}._ext.{source.stem}",
        [source.as_posix()],
        include_dirs=["_ext", numpy.get_include()],
        depends=[header.as_posix() for header in Path("_ext").glob("*.h")],
        define_macros=[("NPY_NO_DEPRECATED_API", "NPY_2_0_API_VERSION")],
        extra_compile_args=["-O3", "-fopenmp-simd", "-fno-math-errno", "-g" if CHECKED else "-g0"],
    )
    for source in sorted(Path("_ext").glob("*.pyx"))
]

setup(
    packages=[
        *find_packages(include=[f"{PACKAGE}*"]),
        *FOLDERS,
        *(f"{PACKAGE}.consumers.{name}" for name in find_packages("consumers")),
    ],
    package_dir={PACKAGE: PACKAGE, **FOLDERS},
    ext_modules=cythonize(
        extensions,
        build_dir="build/checked" if CHECKED else "build/cython",
        include_path=["_ext"],
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKED,
            "initializedcheck": CHECKED,
            "wraparound": False,
            "cdivision": True,
        },
    ),
    options={"build_ext": {"parallel": os.cpu_count() or 1}},
)
