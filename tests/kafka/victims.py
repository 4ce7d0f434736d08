"""Services in processes that a test may kill. They are forked from a server that has done the imports."""

import multiprocessing
import os
import signal
from contextlib import contextmanager
from itertools import count
from pkgutil import resolve_name
from threading import Event

from tests.kafka.ingesting import use_small_batches
from zoomsvd_stream.consumers.worker import worker  # noqa: F401

_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload([__name__])


@contextmanager
def victim(service, *arguments, dies_at=None, **options):
    """The process is killed at the end of the block.

    Given `dies_at=("module:Class.method", n)`, it kills itself at the nth call of that method.
    """
    process = _context.Process(target=_run, args=(service, arguments, options, dies_at))
    process.start()
    try:
        yield process
    finally:
        process.kill()
        process.join()


def _run(service, arguments, options, dies_at):
    if dies_at:
        _die_at(*dies_at)
    else:
        use_small_batches()  # a backlog takes many commits, for a kill to fall among
    service(*arguments, Event(), **options)


def _die_at(method, nth):
    owner, name = method.rsplit(".", 1)
    original, calls = resolve_name(method), count(1)

    def call(*arguments):
        if next(calls) == nth:
            os.kill(os.getpid(), signal.SIGKILL)
        return original(*arguments)

    setattr(resolve_name(owner), name, call)
