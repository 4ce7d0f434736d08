"""The queries as a processor without AVX-512 runs them. Where there is none, `queries` has shown that already."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator

from threadpoolctl import threadpool_limits

from .measure import Figure, vector_path
from .queries import beside_numpy

# Our products and unpacking, OpenBLAS and numpy. Our loops over single columns, a small part, keep the widest vectors.
WITHOUT_AVX512 = {
    "ZOOMSVD_TEST_NO_AVX512": "1",
    "OPENBLAS_CORETYPE": "Haswell",
    "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512F AVX512_SKX AVX512_ICL AVX512_SPR",
}


def run() -> Iterator[Figure]:
    if vector_path() != "AVX-512":
        yield Figure("AVX2 beside AVX-512", "", "", "", f"not measured: this processor's path is {vector_path()}")
        return
    yield from narrowed()


def narrowed() -> Iterator[Figure]:
    command = [sys.executable, "-m", __name__]
    printed = subprocess.run(command, env=os.environ | WITHOUT_AVX512, stdout=subprocess.PIPE, check=True).stdout
    for work, *rest in json.loads(printed):
        yield Figure(f"AVX2: {work}", *rest)


if __name__ == "__main__":
    with threadpool_limits(1):
        json.dump(list(beside_numpy()), sys.stdout)
