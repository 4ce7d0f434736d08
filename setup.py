"""The Cython build. ZOOMSVD_CHECKED=1 turns bounds checks on, and optimises less."""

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
        ".".join([PACKAGE, *source.with_suffix("").parts]),
        [source.as_posix()],
        include_dirs=["_ext/kernels/c", "_ext/kafka", numpy.get_include()],
        depends=[header.as_posix() for header in source.parent.rglob("*.h")],
        define_macros=[("NPY_NO_DEPRECATED_API", "NPY_2_0_API_VERSION"), ("ZOOMSVD_CHECKED", str(int(CHECKED)))],
        extra_compile_args=["-fopenmp-simd", "-fno-math-errno", *(["-O1", "-g1"] if CHECKED else ["-O3", "-g0"])],
    )
    for source in sorted(Path("_ext").rglob("*.pyx"))
]

setup(
    packages=[
        *find_packages(include=[f"{PACKAGE}*"]),
        *FOLDERS,
        *(f"{package}.{name}" for package, folder in FOLDERS.items() for name in find_packages(folder)),
    ],
    package_dir={PACKAGE: PACKAGE, **FOLDERS},
    include_package_data=False,  # the sdist has the Cython and C sources, and the wheel needs none
    ext_modules=cythonize(
        extensions,
        build_dir="build/checked" if CHECKED else "build/cython",
        include_path=["_ext", "_ext/decode", "_ext/kafka", "_ext/kernels"],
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
