"""Holds BLAS to one thread while the product computes, and then gives the caller's numpy its threads back.

Our matrices are the size of a block. On those, the thread pools of numpy's and SciPy's BLAS gain nothing, and on a busy
machine they wait for each other: a query can take ten times as long.
"""

import ctypes
import os
from collections.abc import Callable
from functools import cache
from importlib import import_module
from itertools import product
from threading import Lock
from typing import Any, NamedTuple

from threadpoolctl import ThreadpoolController


class _Library(NamedTuple):
    get_threads: Callable[[], int]
    set_threads: Callable[[int], object]


_Lowered = list[tuple[_Library, int]]  # each with the threads that it had


class _Holders:
    """The calls that are under way. OpenBLAS has one setting for the process, so the last to end puts it back."""

    lock = Lock()
    count = 0
    lowered: _Lowered = []  # noqa: RUF012


class OneBlasThread:
    """`with OneBlasThread():`. It may be nested, and entered by several threads at once.

    Meanwhile, numpy in the program's other threads may have one thread too.
    """

    def __enter__(self) -> None:
        with _Holders.lock:
            shared, others = _libraries()
            if not _Holders.count:
                _Holders.lowered = _lower(shared)
            _Holders.count += 1
        self._lowered = _lower(others)

    def __exit__(self, *exception: object) -> None:
        _restore(self._lowered)
        with _Holders.lock:
            _Holders.count -= 1
            if not _Holders.count:
                _restore(_Holders.lowered)


def allowed_threads() -> int:
    """Within `OneBlasThread`: how many threads the caller lets OpenBLAS use, which our own work may use instead."""
    return min((threads for _, threads in _Holders.lowered), default=1)


def _lower(libraries: list[_Library]) -> _Lowered:
    lowered = []
    for library in libraries:
        if (threads := library.get_threads() or 1) > 1:
            library.set_threads(1)
            lowered.append((library, threads))
    return lowered


def _restore(lowered: _Lowered) -> None:
    while lowered:
        library, threads = lowered.pop()
        if library.get_threads() == 1:  # or else the caller has chosen another number since
            library.set_threads(threads)


@cache
def _libraries() -> tuple[list[_Library], list[_Library]]:
    """The libraries that have one setting for the process, and the others, such as MKL, which have one a thread."""
    import_module("._ext.kernels.linalg", __package__)  # loads SciPy's BLAS, as only what is loaded is found
    shared, others = [], []
    for found in ThreadpoolController().select(user_api="blas").lib_controllers:
        if found.internal_api == "openblas" and found.threading_layer == "pthreads" and (own := _openblas(found)):
            shared.append(own)
        else:
            others.append(_Library(found.get_num_threads, found.set_num_threads))
    return shared, others


def _openblas(found: Any) -> _Library | None:
    """OpenBLAS's own functions. threadpoolctl's ignore every thread but the first that has called them."""
    library = ctypes.PyDLL(found.filepath)  # these calls are too short to give up the GIL for
    for prefix, suffix in product(("", "scipy_"), ("", "64_", "_64")):
        names = [f"{prefix}openblas_{verb}_num_threads{suffix}" for verb in ("get", "set")]
        if hasattr(library, names[0]):
            return _Library(*(getattr(library, name) for name in names))
    return None


def _forget_other_threads() -> None:
    """A forked child has only the thread that forked, so the others' calls never end there."""
    _Holders.lock, _Holders.count = Lock(), 0
    _restore(_Holders.lowered)


os.register_at_fork(after_in_child=_forget_other_threads)
